//! What is done for the ports each second, and when their traffic calls for it. An idle port costs
//! a look at its counters.

use std::collections::BTreeSet;
use std::sync::Arc;

use packet_engine::PortId;

use super::interface::Stage;
use super::jobs::{Outcome, Report};
use super::{Ports, budget};
use crate::fastpath::Surroundings;
use crate::fastpath::crew::Crew;
use crate::fastpath::worker::Need;

/// So many ports are surveyed in each tick though they have had no traffic, in turn.
const IDLE_SURVEYED: usize = 32;

pub(super) struct Upkeep {
    /// One thread, so that its results come in order.
    pub surveyor: Crew,
    pub unsurveyed: BTreeSet<PortId>,
    /// The position of the next idle port to survey.
    next: usize,
    /// Whether a busy port has gone without rings since the budget last had room.
    is_short: bool,
}

impl Default for Upkeep {
    fn default() -> Self {
        Self {
            surveyor: Crew::new(1),
            unsurveyed: BTreeSet::new(),
            next: 0,
            is_short: false,
        }
    }
}

impl Ports {
    /// [`Self::reconcile`] does the rest.
    pub fn tick(&mut self) {
        self.collect_overruns();
        for port in std::mem::take(&mut self.failed) {
            self.misplaced.insert(port);
            if let Stage::Attached(attached) = &mut self.interfaces[port.0 as usize].stage {
                attached.asked.0 = None;
            }
        }
        self.tend_rings();
        if self.upkeep.surveyor.is_idle() {
            self.choose_for_survey();
        }
    }

    /// A link that has left its namespace and returned may look the same as before.
    pub(super) fn detach_if_unbound(&mut self, port: PortId, around: &mut Surroundings<'_>) {
        let attached = self.interfaces[port.0 as usize].attached();
        if attached.is_some_and(|it| it.sockets.as_ref().is_some_and(|it| !it.is_bound())) {
            self.detach(port, around);
        }
    }

    /// What the sockets have dropped. The kernel's counts are of 32 bits, so each tick asks too.
    pub fn collect_overruns(&mut self) -> u64 {
        for interface in &mut self.interfaces {
            if let Stage::Attached(attached) = &mut interface.stage
                && let Some(sockets) = &mut attached.sockets
                && let (received, _) = interface.received.total()
                // Only a ring that is jammed drops frames and gives none.
                && (std::mem::replace(&mut attached.collected_at, received) != received
                    || sockets.has_rings())
            {
                self.overruns += sockets.take_overruns();
            }
        }
        self.overruns
    }

    fn tend_rings(&mut self) {
        let of = |port: PortId| &self.interfaces[port.0 as usize];
        for port in Vec::from_iter(self.rings.holders()) {
            match of(port).attached().and_then(|it| it.sockets.as_ref()) {
                // They could not be made. Its traffic may ask again.
                Some(sockets) if !sockets.has_rings() => self.rings.give_back(port),
                Some(sockets) if sockets.is_jammed() => {}
                _ => continue,
            }
            self.due.insert(port);
        }
        (self.due).extend(self.rings.tick(|port| of(port).received.total().0));
        self.upkeep.is_short &= self.rings.holders().count() == budget::MOST;
    }

    fn choose_for_survey(&mut self) {
        let (count, first) = (self.interfaces.len().max(1), self.upkeep.next);
        for (index, interface) in self.interfaces.iter_mut().enumerate() {
            if let Stage::Attached(attached) = &mut interface.stage {
                let frames = interface.received.total().0 + interface.sent.total().0;
                let is_used = std::mem::replace(&mut attached.surveyed_at, frames) != frames;
                if is_used || (index + count - first) % count < IDLE_SURVEYED {
                    self.upkeep.unsurveyed.insert(PortId(index as u32));
                }
            }
        }
        self.upkeep.next = (first + IDLE_SURVEYED) % count;
    }

    pub(super) fn survey(&mut self) {
        let ports = std::mem::take(&mut self.upkeep.unsurveyed).into_iter();
        let of = |port: PortId| {
            let attached = self.interfaces[port.0 as usize].attached()?;
            Some((port, Arc::clone(&attached.survey)))
        };
        let surveys = Vec::from_iter(ports.filter_map(of));
        if surveys.is_empty() {
            return;
        }
        let reports = self.reports.sender.clone();
        self.upkeep.surveyor.run(move || {
            for (port, survey) in surveys {
                if let Some(settings) = survey.changes() {
                    let _ = reports.send(Report(port, Outcome::Surveyed(survey, settings)));
                }
            }
        });
    }

    pub(super) fn meet(&mut self, port: PortId, need: Need) {
        let interface = &mut self.interfaces[port.0 as usize];
        let Stage::Attached(attached) = &mut interface.stage else {
            return;
        };
        match need {
            Need::TunnelProgram => attached.needs_tunnel_program = true,
            Need::Rings if self.rings.ask(port) => {}
            Need::Rings => {
                if !std::mem::replace(&mut self.upkeep.is_short, true) {
                    tracing::info!(
                        "{} is busy, but {} other ports have all the receive rings; its frames cost \
                         a little more",
                        interface.name,
                        budget::MOST
                    );
                }
                return;
            }
        }
        self.due.insert(port);
    }
}
