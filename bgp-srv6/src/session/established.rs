//! The exchange of routes on an established session.

use std::net::IpAddr;
use std::time::Instant;

use tracing::{debug, warn};

use super::adj_rib_out::AdjRibOut;
use super::negotiation::NegotiatedCapabilities;
use super::{Record, Shared};
use crate::codec::{Code, Notification, Update};
use crate::rib::Source;
use crate::route_tables::RouteTables;
use crate::{ConnectionId, Family, FamilyStatus, GracefulRestart, NeighborConfig};

pub(super) struct Session {
    pub id: ConnectionId,
    pub negotiated: NegotiatedCapabilities,
    pub since: Instant,
    pub adj_rib_out: AdjRibOut,
    end_of_rib: [bool; Family::ALL.len()],
    has_ended_our_rib: bool,
}

impl Session {
    pub fn new(
        id: ConnectionId,
        config: &NeighborConfig,
        negotiated: NegotiatedCapabilities,
        shared: &mut Shared,
        now: Instant,
    ) -> Self {
        let neighbor = config.address;
        shared.tables.set_session(neighbor, &negotiated.families);
        for &family in &negotiated.families {
            if let Err(why) = negotiated.next_hop(&shared.config, family) {
                warn!(%neighbor, %family, "no BGP routes will be advertised: {why}");
            }
        }
        let mut adj_rib_out = AdjRibOut::default();
        adj_rib_out.enqueue_updates(shared.tables.originated(), &negotiated.families);
        let mut session = Self {
            id,
            negotiated,
            since: now,
            adj_rib_out,
            end_of_rib: Default::default(),
            has_ended_our_rib: false,
        };
        session.end_our_rib(config, shared);
        session
    }

    /// Queues End-of-RIB, once, unless some of our first routes are yet to come. It would have the
    /// neighbour choose without them, or drop those that it has kept for us.
    pub fn end_our_rib(&mut self, config: &NeighborConfig, shared: &Shared) {
        let is_kept = shared.is_restarting && config.graceful_restart == GracefulRestart::On;
        if !(is_kept || shared.is_filling || self.has_ended_our_rib) {
            self.has_ended_our_rib = true;
            self.adj_rib_out
                .enqueue_end_of_rib(&self.negotiated.families);
        }
    }

    /// Returns the family whose End-of-RIB it was, if it was one.
    pub fn receive_update(
        &mut self,
        body: &[u8],
        neighbor: &NeighborConfig,
        record: &mut Record,
        shared: &mut Shared,
    ) -> Result<Option<Family>, Notification> {
        let mut update = Update::parse(body, self.negotiated.dialect())?;
        let address = neighbor.address;
        let reach = update.reach;
        // RFC 4271, 6.3, as RFC 7606, 7.2 revises it.
        if reach.is_some()
            && self.negotiated.external
            && neighbor.enforce_first_as
            && update.attributes.as_path.neighbor_as() != Some(neighbor.asn)
        {
            let why = || format!("AS_PATH does not start with {}", neighbor.asn);
            update.malformed.get_or_insert_with(why);
        }

        if let Some(family) = update.end_of_rib {
            self.end_of_rib[family as usize] = true;
        }
        for nlri in update.withdrawn {
            shared.tables.withdraw(address, nlri);
        }
        record.counters.attributes_discarded += update.discarded.len() as u64;
        if let Some(why) = update.discarded.first() {
            record.update_error(address, format!("attribute discarded: {why}"));
        }
        if let Some(why) = update.bad_route.filter(|_| update.malformed.is_none()) {
            record.counters.treated_as_withdraw += 1;
            record.update_error(address, why);
        }
        if let Some(why) = update.malformed {
            let routes = reach.map(|reach| reach.routes).unwrap_or_default();
            let which = match &routes[..] {
                [] => "no route".to_owned(),
                [(only, _)] => only.to_string(),
                [(first, _), others @ ..] => format!("{first} and {} more", others.len()),
            };
            record.counters.treated_as_withdraw += 1;
            record.update_error(address, format!("{why}: treated {which} as withdrawn"));
            debug!(neighbor = %address, "the malformed UPDATE was {body:02x?}");
            for (nlri, _) in routes {
                shared.tables.withdraw(address, nlri);
            }
        } else if let Some(reach) = reach {
            let source = Source {
                address,
                session: self.id,
                router_id: self.negotiated.router_id,
                local_address: self.negotiated.local_address,
                external: self.negotiated.external,
            };
            let family = reach.family;
            shared
                .tables
                .import(&shared.config, source, reach, update.attributes);
            check_limit(neighbor, family, &shared.tables)?;
        }
        Ok(update.end_of_rib)
    }

    pub fn families(&self, neighbor: IpAddr, shared: &Shared) -> Vec<FamilyStatus> {
        let status = |&family: &Family| FamilyStatus {
            family,
            received: shared.tables.received_count(neighbor, family),
            advertised: self.adj_rib_out.advertised(family),
            end_of_rib: self.end_of_rib[family as usize],
            withheld: self.negotiated.next_hop(&shared.config, family).err(),
        };
        self.negotiated.families.iter().map(status).collect()
    }
}

/// Refuses more routes than `max_prefixes`, and blames `family` (RFC 4486, 4).
pub(super) fn check_limit(
    neighbor: &NeighborConfig,
    family: Family,
    tables: &RouteTables,
) -> Result<(), Notification> {
    let Some(limit) = neighbor.max_prefixes else {
        return Ok(());
    };
    let counts = Family::ALL.map(|family| tables.received_count(neighbor.address, family));
    if counts.iter().sum::<usize>() <= limit as usize {
        return Ok(());
    }
    let (afi, safi) = family.code();
    let data = [&afi.to_be_bytes()[..], &[safi], &limit.to_be_bytes()].concat();
    let why = format!("it sent more than max-prefixes, which is {limit}");
    Err(Code::MAX_PREFIXES.with(&data).because(why))
}
