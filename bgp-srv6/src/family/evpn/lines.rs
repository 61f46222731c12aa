//! The lines: which routes each imports, and the events that keep the caller in step with it.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use super::nlri::{AutoDiscovery, Esi};
use super::remote_end::{EligibleRoute, choose};
use super::routes::{EthernetRoute, EthernetRoutes, Key};
use crate::codec::ServiceTlv;
use crate::rib::{Advertisement, Rib};
use crate::sid::Label;
use crate::{Config, Event, LineConfig, LineProblem, RemoteEnd, RouteTarget};

struct Line {
    config: LineConfig,
    routes: BTreeSet<Key>,
    /// Whether a PE has claimed to be the primary since the line last had no route.
    had_primary: bool,
    /// The SIDs that are tracked for it: those of every route that it could move to.
    sids: BTreeSet<Ipv6Addr>,
    told: Option<Result<RemoteEnd, LineProblem>>,
}

#[derive(Default)]
pub(super) struct Lines {
    pub routes: EthernetRoutes,
    lines: BTreeMap<Arc<str>, Line>,
    /// The lines that want a route with this tag and this target.
    importers: BTreeMap<(u32, RouteTarget), Vec<Arc<str>>>,
    users: BTreeSet<(Ipv6Addr, Arc<str>)>,
    /// The neighbours with which EVPN is negotiated.
    sessions: BTreeSet<IpAddr>,
    /// Those that had a route with a segment when they were last looked at.
    multihomed: BTreeSet<Arc<str>>,
    changed: BTreeSet<Arc<str>>,
    segments_changed: bool,
    serial: u64,
}

/// Its keys in [`Lines::importers`].
fn imports(line: &LineConfig) -> impl Iterator<Item = (u32, RouteTarget)> {
    line.import.iter().map(|target| (line.remote_id, *target))
}

impl Lines {
    pub fn names(&self) -> impl Iterator<Item = &Arc<str>> {
        self.lines.keys()
    }

    pub fn config(&self, name: &str) -> Option<&LineConfig> {
        self.lines.get(name).map(|line| &line.config)
    }

    /// With `None`, the line is removed.
    pub fn configure(&mut self, name: &str, config: Option<&LineConfig>, rib: &mut Rib) {
        if self.config(name) == config {
            return;
        }
        let (known, name) = (self.lines.remove(name), Arc::<str>::from(name));
        for key in known.iter().flat_map(|line| imports(&line.config)) {
            if let Entry::Occupied(mut importers) = self.importers.entry(key) {
                importers.get_mut().retain(|other| *other != name);
                if importers.get().is_empty() {
                    importers.remove();
                }
            }
        }
        let Some(config) = config else {
            self.multihomed.remove(&name);
            for sid in known.into_iter().flat_map(|line| line.sids) {
                self.users.remove(&(sid, name.clone()));
                rib.unwatch(sid);
            }
            return;
        };
        for key in imports(config) {
            self.importers.entry(key).or_default().push(name.clone());
        }
        let line = self.reconfigured(known, config);
        self.lines.insert(name.clone(), line);
        self.changed.insert(name);
    }

    fn reconfigured(&self, known: Option<Line>, config: &LineConfig) -> Line {
        let config = config.clone();
        let (sids, told) = match known {
            Some(line)
                if (line.config.remote_id, &line.config.import)
                    == (config.remote_id, &config.import) =>
            {
                return Line { config, ..line };
            }
            // The caller takes it to have no route now, so any other outcome is told, even again.
            Some(line) => (
                line.sids,
                line.told.filter(|it| *it == Err(LineProblem::NoRoute)),
            ),
            None => Default::default(),
        };
        let imported = self.routes.with_tag(config.remote_id);
        let imported = Vec::from_iter(imported.filter(|(_, r)| r.has_target(&config.import)));
        Line {
            had_primary: imported.iter().any(|(_, route)| route.layer2().primary),
            routes: imported.iter().map(|(key, _)| **key).collect(),
            config,
            sids,
            told,
        }
    }

    pub fn set_session(&mut self, neighbor: IpAddr, is_up: bool) {
        let had_none = self.sessions.is_empty();
        match is_up {
            true => self.sessions.insert(neighbor),
            false => self.sessions.remove(&neighbor),
        };
        if had_none != self.sessions.is_empty() {
            self.changed.extend(self.lines.keys().cloned());
        }
    }

    pub fn advertise(
        &mut self,
        local: &Config,
        shared: &Arc<Advertisement>,
        name: AutoDiscovery,
        label: Option<Label>,
    ) {
        let key = (name, shared.source.address);
        let candidate = shared.candidate(ServiceTlv::L2, Some(name.rd), label, local);
        // A route that is only repeated must not count as the latest word on who is primary.
        let repeated = self.routes.get(&key).filter(|old| {
            (&old.shared.attributes, &old.candidate) == (&shared.attributes, &candidate)
        });
        self.serial += 1;
        let serial = repeated.map_or(self.serial, |old| old.serial);
        let route = EthernetRoute {
            shared: shared.clone(),
            candidate,
            serial,
        };
        self.set(key, Some(route));
    }

    pub fn withdraw(&mut self, key: Key) {
        self.set(key, None);
    }

    fn set(&mut self, key: Key, route: Option<EthernetRoute>) {
        let importers = |route: Option<&EthernetRoute>| -> BTreeSet<_> {
            let targets = route
                .iter()
                .flat_map(|r| r.shared.attributes.route_targets());
            let lists = targets.filter_map(|target| self.importers.get(&(key.0.tag, target)));
            lists.flatten().cloned().collect()
        };
        let is_primary = route.as_ref().is_some_and(|route| route.layer2().primary);
        let new = importers(route.as_ref());
        let old = importers(self.routes.set(key, route).as_ref());
        for name in old.union(&new) {
            let Some(line) = self.lines.get_mut(name) else {
                continue;
            };
            if new.contains(name) {
                line.routes.insert(key);
                line.had_primary |= is_primary;
            } else {
                line.routes.remove(&key);
                line.had_primary &= !line.routes.is_empty();
            }
            self.changed.insert(name.clone());
        }
        self.segments_changed |= key.0.tag == AutoDiscovery::PER_SEGMENT;
    }

    pub fn reconsider_users_of(&mut self, sid: Ipv6Addr) {
        let users = self.users.range((sid, Arc::default())..);
        let users = users.take_while(|user| user.0 == sid);
        self.changed.extend(users.map(|user| user.1.clone()));
    }

    pub fn reconsider_multihomed(&mut self) {
        self.changed.extend(self.multihomed.iter().cloned());
    }

    /// The next `Line` event, or a `Track` that the caller should answer before it.
    pub fn poll(&mut self, rib: &mut Rib) -> Option<Event> {
        if std::mem::take(&mut self.segments_changed) {
            self.reconsider_multihomed();
        }
        while let Some(name) = self.changed.pop_first() {
            let Some(line) = self.lines.get_mut(&name) else {
                continue;
            };
            match line.routes.iter().any(|key| key.0.esi != Esi::SINGLE_HOMED) {
                true => self.multihomed.insert(name.clone()),
                false => self.multihomed.remove(&name),
            };
            let routes = line.routes.iter();
            let eligible: Vec<_> = routes
                .filter_map(|key| Some((key, self.routes.get(key)?)))
                .map(|route| EligibleRoute::of(&line.config, line.had_primary, route, &self.routes))
                .collect();

            let sids: BTreeSet<_> = eligible.iter().flatten().map(EligibleRoute::sid).collect();
            for &sid in sids.difference(&line.sids) {
                self.users.insert((sid, name.clone()));
                rib.watch(sid);
            }
            for &sid in line.sids.difference(&sids) {
                self.users.remove(&(sid, name.clone()));
                rib.unwatch(sid);
            }
            line.sids = sids;
            if let Some(event) = rib.poll_tracking() {
                self.changed.insert(name);
                return Some(event);
            }

            let remote = match choose(&eligible, rib) {
                Err(LineProblem::NoRoute) if self.sessions.is_empty() => {
                    Err(LineProblem::NoSession)
                }
                remote => remote,
            };
            if line.told.as_ref() != Some(&remote) {
                line.told = Some(remote.clone());
                return Some(Event::Line { name, remote });
            }
        }
        None
    }

    #[cfg(test)]
    pub fn held(&self) -> usize {
        let imported: usize = self.lines.values().map(|line| line.routes.len()).sum();
        self.routes.len() + self.users.len() + self.sessions.len() + imported
    }
}
