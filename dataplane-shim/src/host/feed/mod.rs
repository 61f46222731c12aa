//! zebra's FPM stream as a second source of routes, beside the kernel.

#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
mod store;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use ipnet::{IpNet, Ipv6Net};

use super::{BATCH, Host, HostEvent, HostRoute, HostState, Place, Prefixes};
use crate::netlink::route;
use crate::netlink::seg6::Action;
use crate::{RouteKey, VrfName};
use store::{Key, Store};

const MIXED: &str = "zebra's VRFs are namespaces, whose routes FPM does not tell apart, \
    so only the SIDs that name no VRF are taken from it";
const UNKNOWN_VRF: &str = "zebra's VRFs are namespaces, which FPM does not tell apart, so the VRF \
    that it leads into is unknown; give srv6d a [[sid]] with this address";

/// How many routes are looked at in one round, for a fate that has changed since zebra was told.
const RECHECKED: usize = 2048;

/// What happens on zebra's FPM connection.
#[derive(Clone, Copy, Debug)]
pub enum FpmNews<'a> {
    /// zebra now sends all its routes.
    Connected {
        /// Then every VRF's routes name the main table.
        vrfs_are_namespaces: bool,
    },
    /// The netlink messages of each frame.
    Frames(&'a [Vec<u8>]),
    /// What [`Host::fpm_frames`] gave an earlier run. It counts as a lost connection's.
    Restored(&'a [Vec<u8>]),
    /// The routes stay in force until they are repeated or swept.
    Disconnected,
    /// What an earlier connection has left, and no later one has repeated, is to go.
    Sweep,
}

#[derive(Clone, Debug)]
pub struct FpmState {
    /// The SIDs, segment routes and source-specific routes that are kept.
    pub routes: usize,
    /// Those of them that an earlier connection has left.
    pub stale: usize,
    pub messages: u64,
    pub malformed: u64,
    pub problem: Option<String>,
}

#[derive(Debug, Default)]
pub(super) struct Feed {
    store: Store,
    unanswered: BTreeSet<Key>,
    last_rechecked: Option<Key>,
}

/// Why a route could be another VRF's, or lead into one, where every VRF has the main table's number.
/// isisd, staticd and bgpd put all their SIDs into the default VRF, with next hops that are there.
fn ambiguity(route: &HostRoute) -> Option<&'static str> {
    let is_daemons = matches!(route.frr_protocol(), Some("isis" | "static" | "bgp"));
    match route.endpoint().filter(|_| is_daemons) {
        Some((_, _, Ok(sid)))
            if matches!(sid.action, Action::End | Action::X | Action::B6Encaps) =>
        {
            None
        }
        Some(_) => Some(UNKNOWN_VRF),
        None => Some(MIXED),
    }
}

impl Feed {
    /// Why a route of the stream may not be used.
    fn distrusts(&self, route: &HostRoute) -> Option<&'static str> {
        ambiguity(route).filter(|_| self.store.is_mixed)
    }

    /// What an earlier zebra's route meant may not be what it would mean from this one.
    fn set_mixed(&mut self, is_mixed: bool) {
        let store = &mut self.store;
        if std::mem::replace(&mut store.is_mixed, is_mixed) != is_mixed {
            for key in store.stale.clone() {
                if store.route(&key).is_none_or(|it| ambiguity(it).is_some()) {
                    store.remove(key);
                }
            }
        }
    }

    pub fn route(&self, table: u32, key: Prefixes) -> Option<&HostRoute> {
        self.store.route(&(table, key))
    }

    pub fn keys(&self, table: u32) -> impl Iterator<Item = Prefixes> {
        self.store.keys(table)
    }

    pub fn sids(&self) -> &BTreeSet<Ipv6Net> {
        &self.store.sids
    }
}

impl Host {
    /// The result is for [`crate::Dataplane::observe`], like that of [`Self::changes`].
    pub fn follow_fpm(&mut self, news: FpmNews<'_>) -> Vec<HostEvent> {
        let mut events = self.state.take_fpm(news);
        self.finish(BATCH, &mut events);
        events
    }

    /// True once after a message that only a replay of all of zebra's routes can explain.
    pub fn fpm_needs_replay(&mut self) -> bool {
        std::mem::take(&mut self.state.feed.store.needs_replay)
    }

    /// The netlink messages that tell zebra which of its routes are offloaded: the new ones, and if
    /// `recheck` some older ones whose fate has changed. `problem` says why one is not forwarded.
    pub fn fpm_answers(
        &mut self,
        recheck: bool,
        problem: impl Fn(&Self, &RouteKey) -> Option<String>,
    ) -> Vec<Vec<u8>> {
        let feed = &mut self.state.feed;
        let mut keys = std::mem::take(&mut feed.unanswered);
        if recheck {
            let next = feed.store.keys_after(feed.last_rechecked, RECHECKED);
            feed.last_rechecked = next.last().copied().filter(|_| next.len() == RECHECKED);
            keys.extend(next);
        }
        keys.retain(|key| {
            let is_distrusted = feed.store.route(key).and_then(|it| feed.distrusts(it));
            is_distrusted.is_none() && !feed.store.stale.contains(key)
        });
        let mut answers = Vec::new();
        for key @ (table, (to, from)) in keys {
            let Some(vrf) = self.vrf_of_table(table) else {
                continue;
            };
            let route = RouteKey { vrf, to, from };
            let offloaded = match (self.foreign_route(&route), problem(self, &route)) {
                (Some(_), None) => true,
                (Some((_, false)), Some(_)) => false,
                // The kernel forwards it, which is neither an offload nor a failure.
                _ => continue,
            };
            if let Some(entry) = self.state.feed.store.entries.get_mut(&key)
                && entry.answer.replace(offloaded) != Some(offloaded)
            {
                answers.push(route::offload_note(&entry.message, offloaded));
            }
        }
        answers
    }
}

impl HostState {
    pub(super) fn take_fpm(&mut self, news: FpmNews<'_>) -> Vec<HostEvent> {
        match news {
            FpmNews::Connected {
                vrfs_are_namespaces,
            } => self.feed.set_mixed(vrfs_are_namespaces),
            FpmNews::Frames(frames) => frames.iter().for_each(|it| self.feed.store.take(it)),
            FpmNews::Restored(frames) => {
                self.feed.store.restore(frames);
                self.leave_to_kernel();
            }
            FpmNews::Disconnected => self.leave_to_kernel(),
            FpmNews::Sweep => self.feed.store.sweep(),
        }
        let touched = self.feed.store.take_touched();
        let mut events = Vec::new();
        for (key, differs) in touched {
            let vrfs = self.places.at(self.own_id, Some(key.0)).filter(|_| differs);
            events.extend(vrfs.map(|vrf| HostEvent::route(vrf.clone(), key.1)));
            match self.feed.store.entries.get(&key) {
                Some(_) => self.feed.unanswered.insert(key),
                None => self.feed.unanswered.remove(&key),
            };
        }
        events
    }

    /// Where the kernel has a route too, it alone stays current from now on.
    fn leave_to_kernel(&mut self) {
        let tables = &self.own_mirror().tables;
        let copied = self.feed.store.entries.iter().filter(|(key, entry)| {
            let kernel = tables.get(&key.0).and_then(|table| table.best(key.1));
            (kernel.zip(entry.route.as_ref())).is_some_and(|(it, fpm)| it.is_copy_of(fpm))
        });
        for key in Vec::from_iter(copied.map(|(key, _)| *key)) {
            self.feed.store.remove(key);
        }
        self.feed.store.age();
    }

    /// Why a route of the FPM stream may not be used.
    pub(crate) fn distrusts_fpm(&self, route: &HostRoute) -> Option<&'static str> {
        self.feed.distrusts(route)
    }

    /// Whether zebra has a SID here that the kernel lacks, whether or not it may be used.
    pub(crate) fn has_fpm_sid(&self, place: Place, key: Prefixes) -> bool {
        (self.fpm_at(place, key)).is_some_and(|route| route.endpoint().is_some())
    }

    /// zebra's route from FPM that is in force and may be used.
    pub(crate) fn fpm_route(&self, place: Place, key: Prefixes) -> Option<&HostRoute> {
        (self.fpm_at(place, key)).filter(|route| self.feed.distrusts(route).is_none())
    }

    /// zebra's routes from FPM to one destination that are in force, from any source.
    pub(crate) fn fpm_routes_to(&self, vrf: &VrfName, to: IpNet) -> Vec<&HostRoute> {
        let Some(place) = self.places.get(vrf) else {
            return Vec::new();
        };
        let from_here = self.feed.store.entries.range((place.table, (to, None))..);
        let keys = from_here
            .map_while(|(&(table, key), _)| (table == place.table && key.0 == to).then_some(key));
        keys.filter_map(|key| self.fpm_at(place, key)).collect()
    }

    /// For each route that may be used, netlink messages that make it.
    pub fn fpm_frames(&self) -> impl Iterator<Item = &[u8]> {
        let entries = self.feed.store.entries.values();
        let is_trusted = |route| self.feed.distrusts(route).is_none();
        let usable = entries.filter(move |entry| entry.route.as_ref().is_some_and(is_trusted));
        usable.map(|entry| &entry.frame[..])
    }

    pub fn fpm_state(&self) -> FpmState {
        let store = &self.feed.store;
        let overflow = store.overflowed.then(|| {
            let limit = store::LIMIT;
            format!("zebra has sent over {limit} routes or next hops, and the rest are left out")
        });
        let waiting = Some(store.waiting.len()).filter(|count| *count > 0);
        let waiting = waiting.map(|count| {
            format!(
                "zebra has not sent the next hops of {count} routes; \
                 if that lasts, configure `no fpm use-next-hop-groups`"
            )
        });
        let mut routes = store.entries.values().filter_map(|it| it.route.as_ref());
        let is_left_out = store.is_mixed && routes.any(|it| ambiguity(it).is_some());
        let mixed = is_left_out.then(|| MIXED.to_owned());
        FpmState {
            routes: store.entries.len(),
            stale: store.stale.len(),
            messages: store.messages,
            malformed: store.malformed,
            problem: mixed.or(overflow).or(waiting),
        }
    }
}
