//! L2VPN EVPN (RFC 7432), as far as Ethernet lines need it (RFC 8214).
//!
//! Its routes are few, and are kept plainly, beside the lines that import them.

mod communities;
mod lines;
mod local_ends;
mod nlri;
mod remote_end;
mod routes;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use bytes::BytesMut;

use self::lines::Lines;
use self::local_ends::LocalEnds;
use self::nlri::AutoDiscovery;
use super::{AddressFamily, Change, Descriptor, Entry, Nlri};
use crate::codec::{NextHopFormat, NextHopVersion, Parsed};
use crate::export::{ExportAttributes, Exports};
use crate::rib::{AdvertisementId, Rib};
use crate::sid::Label;
use crate::{Config, ConfigError, ConnectionId, Event, LineConfig};

#[derive(Default)]
pub(crate) struct Evpn {
    local_ends: LocalEnds,
    lines: Lines,
}

impl Evpn {
    pub fn line_names(&self) -> impl Iterator<Item = &Arc<str>> {
        self.lines.names()
    }

    /// Returns those of our routes that have changed.
    pub fn update_lines(
        &mut self,
        rib: &mut Rib,
        changes: &BTreeMap<&str, Option<&LineConfig>>,
    ) -> Result<Vec<Nlri>, ConfigError> {
        let changed = (self.local_ends).update(changes, |name| self.lines.config(name))?;
        for (name, config) in changes {
            self.lines.configure(name, *config, rib);
        }
        Ok(changed.into_iter().map(Nlri::Evpn).collect())
    }
}

impl AddressFamily for Evpn {
    type Nlri = AutoDiscovery;

    const DESCRIPTOR: Descriptor = Descriptor {
        afi: 25,
        safi: 70,
        name: "evpn",
        next_hop: NextHopFormat {
            has_rd: false,
            version: NextHopVersion::Either,
        },
    };

    fn parse(input: &[u8]) -> Parsed<'_, Entry<AutoDiscovery>> {
        nlri::parse(input)
    }

    fn emit(nlri: AutoDiscovery, label_field: Option<u32>, out: &mut BytesMut) {
        nlri.emit(out, label_field.unwrap_or(0));
    }

    fn import(
        &mut self,
        rib: &mut Rib,
        local: &Config,
        advertisement: AdvertisementId,
        nlri: AutoDiscovery,
        label: Option<Label>,
    ) {
        let shared = rib.advertisement(advertisement);
        self.lines.advertise(local, shared, nlri, label);
    }

    fn withdraw(&mut self, _: &mut Rib, neighbor: IpAddr, nlri: AutoDiscovery) {
        self.lines.withdraw((nlri, neighbor));
    }

    fn received_count(&self, neighbor: IpAddr) -> usize {
        self.lines.routes.count(neighbor)
    }

    fn retain(&mut self, neighbor: IpAddr, keep: impl Fn(ConnectionId) -> bool) {
        for key in self.lines.routes.keys_of(neighbor, |from| !keep(from)) {
            self.lines.withdraw(key);
        }
    }

    fn notify(&mut self, change: Change) {
        match change {
            Change::Session(neighbor, is_up) => self.lines.set_session(neighbor, is_up),
            Change::Reachability(sid) => self.lines.reconsider_users_of(sid),
            Change::MaxPaths => self.lines.reconsider_multihomed(),
        }
    }

    fn poll_event(&mut self, rib: &mut Rib) -> Option<Event> {
        self.lines.poll(rib)
    }

    fn originated(&self) -> impl Iterator<Item = AutoDiscovery> {
        self.local_ends.routes()
    }

    fn export<'a>(
        &'a self,
        _: &'a Exports,
        nlri: AutoDiscovery,
    ) -> Option<(ExportAttributes<'a>, u32)> {
        self.local_ends.export(nlri)
    }

    #[cfg(test)]
    fn held(&self) -> usize {
        self.lines.held()
    }
}
