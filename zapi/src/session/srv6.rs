//! Locators, the encapsulation source, and SID reservations.
//!
//! The first two come from surveys of zebra's configuration over its vty socket. ZAPI's locator
//! messages only say when to look. That also hides the delete and add with which zebra announces
//! a mere change.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::net::Ipv6Addr;
use std::ops::RangeInclusive;
use std::time::Instant;

use ipnet::Ipv6Net;
use tracing::warn;

use super::mirror::{Key, Mirror};
use super::{Session, count};
use crate::codec::Request;
use crate::dialect::Dialect;
use crate::show::Survey;
use crate::{Event, Locator, SidState, Want};

/// Refused SIDs are asked for again after this many surveys. zebra logs each refusal.
const SURVEYS_BETWEEN_RETRIES: u32 = 6;
/// zebra keeps a function in a `u32`, and would take two longer ones for the same.
const LONGEST_FUNCTION: u8 = 32;

pub(super) struct Srv6 {
    /// `None` until the first survey, and from a locator message until the next.
    locators: Option<Vec<Locator>>,
    /// See [`Survey::node_sids`].
    pub node_sids: BTreeSet<Ipv6Net>,
    /// See [`Survey::explicit_functions`].
    explicit_functions: BTreeMap<String, RangeInclusive<u16>>,
    /// Whether a survey has ended, well or not.
    pub has_looked: bool,
    schedule: Schedule,
    /// The SIDs that we have asked for, with their locators' names.
    asked: BTreeMap<Ipv6Addr, String>,
    /// Those that await an answer which may never come, and whether a marker has been sent since.
    pending: BTreeMap<Ipv6Addr, bool>,
    refused: BTreeSet<Ipv6Addr>,
    surveys_since_retry: u32,
}

enum Schedule {
    At(Instant),
    /// `outdated`: a locator has changed since the survey began.
    Running {
        outdated: bool,
    },
}

impl Srv6 {
    pub fn new(now: Instant) -> Self {
        Self {
            locators: None,
            node_sids: BTreeSet::new(),
            explicit_functions: BTreeMap::new(),
            has_looked: false,
            schedule: Schedule::At(now),
            asked: BTreeMap::new(),
            pending: BTreeMap::new(),
            refused: BTreeSet::new(),
            surveys_since_retry: 0,
        }
    }

    pub fn is_known(&self) -> bool {
        self.locators.is_some()
    }

    pub fn next_survey(&self) -> Option<Instant> {
        match self.schedule {
            Schedule::At(time) => Some(time),
            Schedule::Running { .. } => None,
        }
    }

    pub fn locator_changed(&mut self, now: Instant) {
        self.locators = None;
        self.schedule = match self.schedule {
            Schedule::At(_) => Schedule::At(now),
            Schedule::Running { .. } => Schedule::Running { outdated: true },
        };
    }

    /// Reports what the last survey says of a locator, if that is still true.
    pub fn report(&self, name: &str, mirror: &mut Mirror) {
        if let Some(locators) = &self.locators {
            let found = locators.iter().find(|locator| locator.name == name);
            let state = found.cloned().map(Event::Locator);
            mirror.propose(Key::Locator(name.to_owned()), state);
        }
    }

    /// Asks zebra for a SID, or returns the outcome if that is known without asking. While the
    /// locators are not known it does neither: the survey brings every SID here again.
    pub fn reserve(
        &mut self,
        sid: Ipv6Addr,
        dialect: &Dialect,
        mut send: impl FnMut(Request<'_>),
    ) -> Option<SidState> {
        if !dialect.has_sid_manager() {
            return Some(SidState::NoManager);
        }
        // The first match, as in zebra.
        let mut locators = self.locators.as_ref()?.iter();
        let Some(locator) = locators.find(|locator| locator.prefix.contains(&sid)) else {
            return Some(SidState::NoLocator);
        };
        if locator.is_wide_usid(sid) {
            return Some(SidState::Refused);
        }
        let would_overflow = dialect.writes_wide_function && !locator.has_room_for_wide_function();
        if would_overflow || locator.function_bits > LONGEST_FUNCTION {
            return Some(SidState::Unrecorded);
        }
        send(Request::Sid(true, sid, &locator.name));
        self.asked.insert(sid, locator.name.clone());
        if dialect.refuses_silently {
            self.pending.insert(sid, false);
        }
        None
    }

    pub fn marker_sent(&mut self) {
        self.pending.values_mut().for_each(|is_due| *is_due = true);
    }

    /// The SIDs that zebra has refused by answering the marker behind them, and not them.
    pub fn passed_over(&self) -> Vec<Ipv6Addr> {
        let due = self.pending.iter().filter(|(_, is_due)| **is_due);
        due.map(|(sid, _)| *sid).collect()
    }

    pub fn has_asked_for(&self, sid: Ipv6Addr) -> bool {
        self.asked.contains_key(&sid)
    }

    pub fn release(&mut self, sid: Ipv6Addr, mut send: impl FnMut(Request<'_>)) {
        self.refused.remove(&sid);
        self.pending.remove(&sid);
        if let Some(locator) = self.asked.remove(&sid) {
            send(Request::Sid(false, sid, &locator));
        }
    }

    /// The outcome that zebra's answer stands for, if any.
    pub fn answered(&mut self, sid: Ipv6Addr, granted: bool) -> Option<SidState> {
        self.pending.remove(&sid);
        // A refusal just after a locator changed may only mean that the locator is gone.
        if !self.has_asked_for(sid) || self.locators.is_none() {
            None
        } else if granted {
            self.refused.remove(&sid);
            Some(SidState::Granted)
        } else if self.is_outside_format(sid) {
            self.refused.remove(&sid);
            Some(SidState::Unrecorded)
        } else {
            self.refused.insert(sid);
            Some(SidState::Refused)
        }
    }

    /// FRR 10.3 grants such a SID without recording it. From 10.2.3 and 10.3.1 zebra refuses it,
    /// which does not mean that another daemon holds it.
    fn is_outside_format(&self, sid: Ipv6Addr) -> bool {
        let mut locators = self.locators.iter().flatten();
        let locator = locators.find(|locator| locator.prefix.contains(&sid));
        let found = locator
            .and_then(|it| (self.explicit_functions.get(&it.name)).zip(it.usid_function(sid)));
        found.is_some_and(|(explicit, function)| !explicit.contains(&function))
    }
}

impl Session {
    /// Whether the caller must now survey zebra, and hand the outcome to
    /// [`surveyed`](Self::surveyed).
    pub fn start_survey(&mut self, now: Instant) -> bool {
        let Some(connection) = self.connection.as_mut().filter(|c| c.is_accepted()) else {
            return false;
        };
        let due = connection.srv6.next_survey().is_some_and(|at| at <= now);
        if due {
            connection.srv6.schedule = Schedule::Running { outdated: false };
        }
        due
    }

    pub fn surveyed(&mut self, outcome: Result<Survey, impl Display>, now: Instant) {
        let Some(connection) = &mut self.connection else {
            return;
        };
        connection.repeat_unanswered();
        let srv6 = &mut connection.srv6;
        if matches!(srv6.schedule, Schedule::Running { outdated: true }) {
            srv6.schedule = Schedule::At(now);
            return;
        }
        if !std::mem::replace(&mut srv6.has_looked, true) {
            let held = (self.wants.iter()).filter(|want| matches!(want, Want::Announce(_)));
            connection.unsent.extend(held.cloned());
        }
        let survey = match outcome {
            Ok(survey) => survey,
            Err(error) => {
                if count(&mut self.counters.vty_errors) {
                    warn!(%error, "cannot read FRR's locators; keeping those last seen");
                }
                srv6.schedule = Schedule::At(now + self.config.retry_interval);
                return;
            }
        };
        srv6.schedule = Schedule::At(now + self.config.poll_interval);

        let address = survey.encap_source;
        let source = address.map(|_| Event::EncapSource { address });
        self.mirror.propose(Key::EncapSource, source);

        if let Some(stated) = survey.via_default {
            let state = stated.then_some(Event::ResolveViaDefault { stated });
            self.mirror.propose(Key::ResolveViaDefault, state);
        }
        srv6.explicit_functions = survey.explicit_functions;

        let changed = srv6.node_sids.symmetric_difference(&survey.node_sids);
        let changed = changed.copied().map(Want::Announce);
        (connection.unsent).extend(changed.filter(|want| self.wants.contains(want)));
        srv6.node_sids = survey.node_sids;

        srv6.surveys_since_retry = (srv6.surveys_since_retry + 1) % SURVEYS_BETWEEN_RETRIES;
        if srv6.surveys_since_retry == 0 {
            connection
                .unsent
                .extend(srv6.refused.iter().copied().map(Want::Sid));
            if connection.dialect.loses_tracking_updates {
                connection.refresh_tracked();
            }
        }
        let srv6 = &mut connection.srv6;
        if srv6.locators.as_ref() == Some(&survey.locators) {
            return;
        }
        srv6.locators = Some(survey.locators);
        for want in &self.wants {
            match want {
                Want::Locator(name) => srv6.report(name, &mut self.mirror),
                // zebra silently forgets a locator's SIDs when the locator changes.
                Want::Sid(_) => {
                    connection.unsent.insert(want.clone());
                }
                _ => {}
            }
        }
    }
}
