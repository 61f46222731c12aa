//! The routes of every family, received and originated, as the sessions and the speaker use them.

use std::net::{IpAddr, Ipv6Addr};

use crate::codec::{Attributes, Reach};
use crate::export::{ExportAttributes, Exports};
use crate::family::{Change, Families, Nlri};
use crate::rib::{Advertisement, Rib, Source};
use crate::{Config, ConnectionId, Event, Family};

#[derive(Default)]
pub(crate) struct RouteTables {
    pub rib: Rib,
    pub exports: Exports,
    pub families: Families,
}

impl RouteTables {
    /// The families of the neighbour's session; none once that has ended.
    pub fn set_session(&mut self, neighbor: IpAddr, negotiated: &[Family]) {
        (self.families).notify(|family| Change::Session(neighbor, negotiated.contains(&family)));
    }

    pub fn import(&mut self, local: &Config, source: Source, reach: Reach, attributes: Attributes) {
        let advertisement = Advertisement {
            source,
            family: reach.family,
            next_hop: reach.next_hop,
            attributes,
        };
        self.rib.with_advertisement(advertisement, |rib, id| {
            for route in reach.routes {
                self.families.import(rib, local, id, route);
            }
        });
    }

    pub fn withdraw(&mut self, neighbor: IpAddr, nlri: Nlri) {
        self.families.withdraw(&mut self.rib, neighbor, nlri);
    }

    /// Withdraws the neighbour's routes, but for those whose family and session `keep` accepts.
    pub fn retain(&mut self, neighbor: IpAddr, keep: impl Fn(Family, ConnectionId) -> bool) {
        self.families.retain(neighbor, &keep);
        self.rib.retain(neighbor, keep);
    }

    pub fn received_count(&self, neighbor: IpAddr, family: Family) -> usize {
        self.rib.received_count(neighbor, family) + self.families.received_count(neighbor, family)
    }

    pub fn set_reachability(&mut self, sid: Ipv6Addr, metric: Option<u32>) {
        self.rib.set_reachability(sid, metric);
        self.families.notify(|_| Change::Reachability(sid));
    }

    pub fn set_max_paths(&mut self, max_paths: usize) {
        self.rib.set_max_paths(max_paths);
        self.families.notify(|_| Change::MaxPaths);
    }

    /// All of our routes. Plain ones come first, since the others' SIDs may be reached through
    /// them, and the VRFs' come last, since they may be many.
    pub fn originated(&self) -> impl Iterator<Item = Nlri> {
        (self.exports.plain_prefixes().filter_map(Nlri::of))
            .chain(self.families.originated())
            .chain(self.exports.vrf_prefixes().filter_map(Nlri::of))
    }

    /// The attributes and the label field of one of our routes, while it is to be advertised.
    pub fn export(&self, nlri: Nlri) -> Option<(ExportAttributes<'_>, u32)> {
        self.families.export(&self.exports, nlri)
    }

    /// The families' own events and those of whole sets do not wait behind a table of prefixes.
    fn poll_urgent(&mut self) -> Option<Event> {
        (self.rib.poll_queued())
            .or_else(|| self.families.poll_event(&mut self.rib))
            .or_else(|| self.rib.poll_path_sets())
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        loop {
            let event = self.poll_urgent().or_else(|| self.rib.poll_prefixes());
            if event.is_some() || !self.rib.forget_one() {
                return event;
            }
        }
    }

    pub fn poll_events(&mut self, limit: usize) -> Vec<Event> {
        let mut batch = Vec::from_iter(std::iter::from_fn(|| self.poll_urgent()).take(limit));
        if !batch.iter().any(Event::moves_traffic) {
            let room = limit - batch.len();
            batch.extend(std::iter::from_fn(|| self.poll_event()).take(room));
        }
        batch
    }
}
