//! The routes and far ends of an earlier run, from the start until BGP has told its own.

use std::collections::{BTreeMap, HashMap};

use bgp_srv6::{LineProblem, PathSetId};

use super::format::{Contents, Encoder, Terms};
use crate::core::resolver::{Remote, Resolver};

/// Marks the id of a restored path set. BGP's count up from 0.
const RESTORED: u32 = 1 << 31;

pub struct Restored {
    /// See [`Contents::alive`].
    pub alive: u64,
    /// The lines that BGP has found no far end for yet, with its latest reason.
    lines: BTreeMap<String, LineProblem>,
}

impl Restored {
    /// The lines that it restores are put into `lines` too.
    pub fn new(
        contents: Contents,
        terms: &Terms,
        resolver: &mut Resolver,
        lines: &mut BTreeMap<String, Remote>,
    ) -> Self {
        let (mut kept, mut ids, mut routes) = (contents.facts.terms, HashMap::new(), 0);
        kept.keep_common(terms);
        for (vrf, table) in contents.routes.into_iter().filter(|it| !it.1.is_empty()) {
            if !kept.vpns.contains_key(&vrf) {
                tracing::info!("the saved routes of the VRF {vrf} are for other settings");
                continue;
            }
            // In order, each route finds its way down the tries in the processor's cache.
            let mut table = Vec::from_iter(table);
            table.sort_unstable_by_key(|(prefix, _)| prefix.addr());
            for (prefix, old) in table {
                let set = contents.path_sets.get(&old);
                let Some((_, services)) = set.filter(|set| set.0 == vrf) else {
                    continue;
                };
                let next = PathSetId(RESTORED | ids.len() as u32);
                let id = *ids.entry(old).or_insert_with(|| {
                    resolver.set_path_set(next, vrf.clone(), services.iter().cloned());
                    next
                });
                resolver.import(vrf.clone(), prefix, Some(id));
                routes += 1;
            }
        }
        *lines = contents.lines;
        lines.retain(|name, _| kept.lines.contains_key(name));
        for (name, remote) in &*lines {
            resolver.set_remote_end(name, Ok(remote.clone()));
        }
        tracing::info!(routes, lines = lines.len(), "forwarding by saved state");
        Self {
            alive: contents.alive.unwrap_or(0),
            lines: (lines.keys().map(|it| (it.clone(), LineProblem::NoRoute))).collect(),
        }
    }

    /// Whether this is bad news for a restored line, which BGP may yet take back.
    pub fn holds_back(&mut self, name: &str, remote: &Result<Remote, LineProblem>) -> bool {
        let is_restored = self.lines.remove(name).is_some();
        if let (true, Err(problem)) = (is_restored, remote) {
            self.lines.insert(name.to_owned(), *problem);
        }
        is_restored && remote.is_err()
    }

    /// Removes the routes of all VPNs but those in `kept`. Returns the lines that are to go down.
    pub fn sweep(
        &mut self,
        kept: &Terms,
        resolver: &mut Resolver,
        log: &mut Encoder,
    ) -> Vec<(String, LineProblem)> {
        let goes = |vrf: &_, id: PathSetId| id.0 & RESTORED != 0 && !kept.vpns.contains_key(vrf);
        let routes = resolver.imports().filter(|(vrf, _, id)| goes(*vrf, *id));
        for (vrf, prefix) in Vec::from_iter(routes.map(|(vrf, to, _)| (vrf.clone(), to))) {
            log.route(&vrf, prefix, None);
            resolver.import(vrf, prefix, None);
        }
        let sets = resolver.path_sets().filter(|(id, vrf, _)| goes(*vrf, *id));
        for id in Vec::from_iter(sets.map(|(id, ..)| id)) {
            log.path_set_removed(id.0);
            resolver.remove_path_set(id);
        }
        let lines = (self.lines).extract_if(.., |name, _| !kept.lines.contains_key(name));
        lines.collect()
    }
}
