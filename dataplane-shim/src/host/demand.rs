//! Which VRFs are needed, and for which of them that or their device may have changed.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::{IpNet, Ipv6Net};

use super::{Foreign, HostEvent, HostState, Link};
use crate::netlink::route::MAIN_TABLE;
use crate::{InterfaceName, VrfName};

#[derive(Debug, Default)]
pub(super) struct Demand {
    /// Those that the configuration names.
    pub wanted: BTreeSet<VrfName>,
    /// If the fast path is in use, its interfaces that are in srv6d's own namespace. It needs their
    /// VRF devices, and those that others' SIDs lead into.
    ports: Option<BTreeSet<String>>,
    table_of_sid: BTreeMap<Ipv6Net, u32>,
    sids_of_table: BTreeMap<u32, usize>,
    /// The VRFs that may need another place.
    pub unsettled: BTreeSet<VrfName>,
}

impl HostState {
    pub(super) fn want(&mut self, vrfs: BTreeSet<VrfName>) {
        let demand = &mut self.demand;
        demand
            .unsettled
            .extend(demand.wanted.symmetric_difference(&vrfs).cloned());
        demand.wanted = vrfs;
    }

    pub(super) fn set_ports(&mut self, interfaces: &[InterfaceName]) {
        let own = interfaces.iter().filter(|name| name.vrf().is_none());
        let new = BTreeSet::from_iter(own.map(|name| name.link().to_owned()));
        let old = self.demand.ports.replace(new.clone());
        if old.is_none() {
            self.foreign_sids()
                .into_iter()
                .for_each(|sid| self.note_sid(sid));
        }
        for name in old.unwrap_or_default().symmetric_difference(&new) {
            if let Some(link) = self.own_mirror().link_named(name).cloned() {
                self.note_link(&link);
            }
        }
    }

    pub(super) fn needs(&self, vrf: &VrfName) -> bool {
        let is_implied = || {
            let (ports, mirror) = (self.demand.ports.as_ref()?, self.own_mirror());
            let (device, table) = mirror.vrf_device(vrf.as_str())?;
            let has_sids = self.demand.sids_of_table.contains_key(&table)
                && self.vrf_of_table(table).as_ref() == Some(vrf);
            let has_port = || mirror.ports_of(device).any(|it| ports.contains(&it.name));
            Some(has_sids || ports.contains(vrf.as_str()) || has_port())
        };
        self.wants(vrf) || is_implied().unwrap_or(false)
    }

    /// Takes a link of srv6d's own namespace, both as it was and as it is.
    pub(super) fn note_link(&mut self, link: &Link) {
        self.demand.unsettled.insert(self.vrf_of_link(link));
        link.vrf_table
            .into_iter()
            .for_each(|table| self.note_table(table));
    }

    fn note_table(&mut self, table: u32) {
        let devices = self.own_mirror().vrf_devices_of(table);
        let names = Vec::from_iter(devices.filter_map(|it| it.name.parse().ok()));
        self.demand.unsettled.extend(names);
    }

    pub(super) fn note_sids(&mut self, events: &[HostEvent]) {
        for event in events {
            if let HostEvent::Route {
                vrf,
                prefix: IpNet::V6(sid),
            } = event
                && vrf.is_default()
                && self.may_be_sid(sid)
            {
                self.note_sid(*sid);
            }
        }
    }

    fn may_be_sid(&self, prefix: &Ipv6Net) -> bool {
        let in_kernel = self.own_mirror().tables.get(&MAIN_TABLE);
        self.demand.ports.is_some()
            && (self.demand.table_of_sid.contains_key(prefix)
                || self.feed.sids().contains(prefix)
                || in_kernel.is_some_and(|it| it.sids.contains(prefix)))
    }

    fn note_sid(&mut self, sid: Ipv6Net) {
        let route = self.foreign_route(&Foreign::key_of(sid));
        let new = route.and_then(|it| it.0.endpoint()?.2.as_ref().ok()?.table);
        let old = match new {
            Some(table) => self.demand.table_of_sid.insert(sid, table),
            None => self.demand.table_of_sid.remove(&sid),
        };
        for (table, step) in [(new, 1), (old, -1)] {
            if let Some(table) = table.filter(|_| old != new) {
                let count = self.demand.sids_of_table.entry(table).or_default();
                *count = count.saturating_add_signed(step);
                if *count == 0 {
                    self.demand.sids_of_table.remove(&table);
                }
                self.note_table(table);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vrf_device_is_needed_while_a_port_of_the_fast_path_is_in_it() {
        let (mut host, own, red) = (
            HostState::fake(),
            VrfName::default(),
            "red".parse().unwrap(),
        );
        let device = Link {
            vrf_table: Some(7),
            ..Link::ethernet("red", 2, [2; 6])
        };
        let port = |master| Link {
            master,
            ..Link::ethernet("eth0", 3, [4; 6])
        };
        let verdict = |host: &mut HostState| {
            let unsettled = std::mem::take(&mut host.demand.unsettled);
            unsettled.contains(&red).then(|| host.needs(&red))
        };
        host.set_link(&own, device);
        host.set_link(&own, port(Some(2)));
        assert_eq!(verdict(&mut host), Some(false));
        host.set_ports(&["eth0".parse().unwrap()]);
        assert_eq!(verdict(&mut host), Some(true));
        host.set_link(&own, Link::ethernet("eth1", 4, [6; 6]));
        assert_eq!(verdict(&mut host), None);
        host.set_link(&own, port(None));
        assert_eq!(verdict(&mut host), Some(false));
        host.set_link(&own, port(Some(2)));
        assert_eq!(verdict(&mut host), Some(true));
        host.set_ports(&[]);
        assert_eq!(verdict(&mut host), Some(false));
    }
}
