//! Which lines' warnings about the core's MTU are out of date.
//!
//! Only `show` and the watchers read a warning, so it is worked out when they ask. A route that
//! moves thousands of lines' frames costs the main loop one note.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::net::IpAddr;

use dataplane_shim::{Change, Host, HostEvent};
use ipnet::IpNet;
use rustc_hash::FxHashMap;

use super::rows::Rows;
use crate::core::resolver::Resolver;
use crate::model::collections::MultiMap;
use crate::model::locator::underlay_prefix;

#[derive(Default)]
pub struct LineWarnings {
    /// The first SIDs and the gateways whose routes each line's warning was made from.
    addresses: FxHashMap<String, Vec<IpAddr>>,
    lines: MultiMap<IpAddr, String>,
    stale_lines: BTreeSet<String>,
    stale_prefixes: BTreeSet<IpNet>,
    have_links_changed: bool,
}

impl LineWarnings {
    pub fn observe(&mut self, events: &[HostEvent]) {
        for event in events {
            match event {
                HostEvent::Route { vrf, prefix } if vrf.is_default() => self.touch(*prefix),
                HostEvent::Links => self.have_links_changed = true,
                _ => {}
            }
        }
    }

    pub fn note_changes<'a>(&mut self, changes: impl Iterator<Item = &'a Change>) {
        let prefixes = changes.filter_map(|change| match change {
            Change::SetRoute(key, _) | Change::RemoveRoute(key) => underlay_prefix(key),
            Change::SetSid(prefix, _) | Change::RemoveSid(prefix) => Some(*prefix),
            _ => None,
        });
        prefixes.for_each(|prefix| self.touch(prefix.into()));
    }

    pub fn note_lines(&mut self, names: BTreeSet<String>, rows: &Rows) {
        for name in names {
            if rows.lines.contains_key(&name) {
                self.stale_lines.insert(name);
            } else {
                self.stale_lines.remove(&name);
                self.forget(&name);
            }
        }
    }

    fn within(&self, prefix: IpNet) -> impl Iterator<Item = &String> {
        self.lines.range(prefix.network()..=prefix.broadcast())
    }

    fn touch(&mut self, prefix: IpNet) {
        if self.within(prefix).next().is_some() {
            self.stale_prefixes.insert(prefix);
        }
    }

    fn forget(&mut self, name: &str) {
        for address in self.addresses.remove(name).into_iter().flatten() {
            self.lines.remove(address, name.to_owned());
        }
    }

    pub fn refresh(&mut self, rows: &mut Rows, resolver: &Resolver, host: &Host) {
        let mut names = std::mem::take(&mut self.stale_lines);
        for prefix in std::mem::take(&mut self.stale_prefixes) {
            names.extend(self.within(prefix).cloned());
        }
        if std::mem::take(&mut self.have_links_changed) {
            names.extend(self.addresses.keys().cloned());
        }
        for name in names {
            let paths = rows.lines.get(&name).into_iter().flat_map(|it| &it.paths);
            let first_sids = paths.filter_map(|path| Some(path.sent.as_ref()?.first().into()));
            let addresses = RefCell::new(BTreeSet::from_iter(first_sids));
            let warning = resolver.line_warning(&name, |address| {
                addresses.borrow_mut().insert(address);
                host.mtu_towards(address)
            });
            rows.set_warning(&name, warning);
            let addresses = Vec::from_iter(addresses.into_inner());
            if self.addresses.get(&name) != Some(&addresses) {
                self.forget(&name);
                (addresses.iter()).for_each(|it| self.lines.insert(*it, name.clone()));
                self.addresses.insert(name, addresses);
            }
        }
    }
}
