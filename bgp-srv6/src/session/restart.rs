//! Graceful restart (RFC 4724): what we offer, and the routes that we keep for a neighbour.

use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::connection::Stage;
use super::established::Session;
use super::{Ending, Neighbor, Shared};
use crate::codec::{Notification, RestartCapability};
use crate::{ConnectionId, Family, GracefulRestart};

/// How long a neighbour that is back may take to send End-of-RIB (RFC 4724, 4.2).
const STALE_TIME: Duration = Duration::from_secs(360);

/// Routes that have outlived their session.
pub(super) struct Stale {
    pub families: Vec<Family>,
    pub until: Instant,
}

impl Neighbor {
    /// With no family it asks nobody to keep a route. It is sent even when we keep none either,
    /// since without it FRR 8.4 sends no End-of-RIB (RFC 4724, 4).
    pub(super) fn restart_capability(&self, shared: &Shared) -> RestartCapability {
        if self.config.graceful_restart != GracefulRestart::On {
            return RestartCapability::default();
        }
        let is_first = self.record.counters.established == 0;
        let kept_forwarding = shared.restart.kept_forwarding || !is_first;
        let families = self.config.families.iter();
        let mut families = Vec::from_iter(families.map(|family| (*family, kept_forwarding)));
        families.sort_unstable();
        families.dedup();
        RestartCapability {
            restarting: shared.is_restarting || shared.restart.kept_forwarding && is_first,
            seconds: self.config.restart_time,
            families,
        }
    }

    /// Drops the routes of a session that has ended, or keeps them as stale.
    pub(super) fn retire_routes(
        &mut self,
        session: &Session,
        ending: &Ending,
        shared: &mut Shared,
        now: Instant,
    ) {
        let neighbor = self.config.address;
        // After a NOTIFICATION, either way, the neighbour is not restarting.
        let kept = session.negotiated.kept_on_restart();
        let kept = kept.filter(|_| ending.notification().is_none());
        self.stale = kept.map(|theirs| {
            let seconds = theirs.seconds;
            info!(%neighbor, seconds, "keeping the BGP neighbor's routes while it restarts");
            Stale {
                families: theirs.families.iter().map(|(family, _)| *family).collect(),
                until: now + Duration::from_secs(seconds.into()),
            }
        });
        let kept = self.stale.as_ref().map_or(&[][..], |stale| &stale.families);
        // What was stale already does not outlive a second session.
        shared.tables.set_session(neighbor, &[]);
        shared.tables.retain(neighbor, |family, from| {
            from == session.id && kept.contains(&family)
        });
    }

    /// A session has come up. Stale routes stay where the neighbour says that it kept forwarding.
    pub(super) fn resume(&mut self, shared: &mut Shared, now: Instant) {
        let theirs = self.session().and_then(|it| it.negotiated.restart.clone());
        let kept = theirs.unwrap_or_default().families;
        self.drop_stale(|family| !kept.contains(&(family, true)), shared);
        if let Some(stale) = &mut self.stale {
            stale.until = now + STALE_TIME;
        }
    }

    /// Drops the routes of these families that the present session has not repeated.
    pub(super) fn drop_stale(&mut self, doomed: impl Fn(Family) -> bool, shared: &mut Shared) {
        let present = self.session().map(|session| session.id);
        let is_concerned = |stale: &&mut Stale| stale.families.iter().any(|it| doomed(*it));
        let Some(stale) = self.stale.as_mut().filter(is_concerned) else {
            return;
        };
        stale.families.retain(|family| !doomed(*family));
        let keep = |family, from: ConnectionId| Some(from) == present || !doomed(family);
        shared.tables.retain(self.config.address, keep);
        self.stale.take_if(|stale| stale.families.is_empty());
    }

    pub(super) fn expire_stale(&mut self, shared: &mut Shared, now: Instant) {
        if self.stale.as_ref().is_some_and(|stale| stale.until <= now) {
            let neighbor = self.config.address;
            warn!(%neighbor, "the BGP neighbor's restart took too long: dropping its stale routes");
            self.drop_stale(|_| true, shared);
        }
    }

    /// Sends the End-of-RIB markers that waited for our first routes, if those are all there.
    pub fn end_our_rib(&mut self, shared: &Shared) {
        for connection in &mut self.connections {
            if let Stage::Established(session) = &mut connection.stage {
                session.end_our_rib(&self.config, shared);
            }
        }
    }

    /// Ends the session: with no NOTIFICATION if the neighbour is to keep our routes.
    pub fn leave(&mut self, notification: &Notification, shared: &mut Shared, now: Instant) {
        let is_kept =
            shared.restart.outlives_us && self.config.graceful_restart == GracefulRestart::On;
        let helper = self
            .session()
            .filter(|it| is_kept && it.negotiated.restart.is_some());
        if let Some(id) = helper.map(|session| session.id) {
            self.close(
                id,
                Ending::Silent("closed for a graceful restart"),
                shared,
                now,
            );
        }
        self.close_all(notification, shared, now);
    }
}
