//! Brings the speaker from one set of [`Settings`] to the next.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use bgp_srv6::{ConfigError, Family, Speaker, State};

use super::Settings;
use super::listener::Listener;
use crate::model::config::{Neighbor, SharedMap};

#[derive(Default)]
pub struct Applied {
    pub settings: Option<Settings>,
    /// The id in use. Until there is one, the speaker is given no neighbours.
    pub router_id: Option<Ipv4Addr>,
    /// Each that [`service_families`] has ever named. Taking one away would reset the sessions.
    added_families: BTreeSet<Family>,
}

static NO_NEIGHBORS: BTreeMap<IpAddr, Neighbor> = BTreeMap::new();

fn neighbors(settings: &Option<Settings>) -> &BTreeMap<IpAddr, Neighbor> {
    settings
        .as_ref()
        .map_or(&NO_NEIGHBORS, |s| &s.bgp.neighbors)
}

/// The families that are offered only once a service needs them.
fn service_families(settings: &Settings) -> impl Iterator<Item = Family> {
    let needs = [(Family::Evpn, !settings.lines.is_empty())];
    (needs.into_iter()).filter_map(|(family, is_needed)| is_needed.then_some(family))
}

/// The configuration was validated by the same rules, so a refusal is a fault of ours.
pub fn accepted(result: Result<(), ConfigError>) {
    if let Err(error) = result {
        tracing::error!(%error, "BGP refuses a setting");
    }
}

impl Applied {
    pub fn neighbors(&self) -> &BTreeMap<IpAddr, Neighbor> {
        neighbors(&self.settings)
    }

    pub fn replace(
        &mut self,
        new: Option<Settings>,
        speaker: &mut Speaker,
        mut listener: Option<&mut Listener>,
        now: Instant,
    ) {
        let old = std::mem::replace(&mut self.settings, new);
        let (before, after) = (neighbors(&old), self.neighbors());
        for &address in before
            .keys()
            .chain(after.keys().filter(|a| !before.contains_key(a)))
        {
            let [before, after] = [before, after].map(|all| Some(&all.get(&address)?.transport));
            if let Some(listener) = &mut listener {
                listener.set_key(address, before, after);
            }
            if after.is_none() {
                speaker.remove_neighbor(address, now);
            } else if before.is_some() && before != after {
                speaker.reset_neighbor(address, "port, source or password changed", now);
            }
        }
        self.replace_vrfs(old.as_ref(), speaker);
        self.replace_lines(old.as_ref(), speaker);
        self.added_families
            .extend(self.settings.iter().flat_map(service_families));

        let was_configured = old.is_some_and(|old| old.bgp.router_id.is_some());
        match self.settings.as_ref().map(|new| new.bgp.router_id) {
            None => self.router_id = None,
            Some(Some(id)) => self.router_id = Some(id),
            Some(None) if was_configured => self.router_id = self.frr_id().or(self.router_id),
            Some(None) => {}
        }
        self.follow_frr(speaker, now);
        self.tell_speaker(speaker, now);
    }

    fn replace_vrfs(&self, old: Option<&Settings>, speaker: &mut Speaker) {
        let none = SharedMap::default();
        let [old, new] = [old, self.settings.as_ref()].map(|s| s.map_or(&none, |s| &s.vrfs));
        let mut changed = Vec::new();
        for change in new.changes_since(old) {
            match change.new {
                Some(vrf) => changed.push((change.key, change.old, vrf)),
                None => speaker.remove_vrf(change.key.as_str()),
            }
        }
        // VRFs may swap distinguishers, and the speaker never lets two have the same one.
        for (index, (name, old, vrf)) in changed.iter().enumerate() {
            if old.is_some_and(|old| old.rd != vrf.rd) {
                let mut parked = (*vrf).clone();
                parked.rd = format!("0:{index}").parse().ok();
                (parked.ipv4_sid, parked.ipv6_sid) = (None, None);
                accepted(speaker.set_vrf(name.as_str(), parked));
            }
        }
        for (name, _, vrf) in changed {
            accepted(speaker.set_vrf(name.as_str(), vrf.clone()));
        }
    }

    fn replace_lines(&self, old: Option<&Settings>, speaker: &mut Speaker) {
        let none = SharedMap::default();
        let [old, new] = [old, self.settings.as_ref()].map(|s| s.map_or(&none, |s| &s.lines));
        let changes = new.changes_since(old).map(|it| (it.key.as_str(), it.new));
        accepted(speaker.update_lines(&changes.collect()));
    }

    fn frr_id(&self) -> Option<Ipv4Addr> {
        let settings = self.settings.as_ref()?;
        settings
            .frr_router_id
            .filter(|_| settings.bgp.router_id.is_none())
    }

    /// Takes FRR's router id, unless that would reset a session or drop the routes of one that is
    /// restarting: zebra's choice can change whenever an interface gains an address.
    pub fn follow_frr(&mut self, speaker: &mut Speaker, now: Instant) {
        let id = self.frr_id();
        let is_in_use = || {
            let neighbors = speaker.neighbors(now);
            neighbors
                .iter()
                .any(|n| n.state == State::Established || n.stale_seconds.is_some())
        };
        if id.is_some() && id != self.router_id && !is_in_use() {
            self.router_id = id;
            self.tell_speaker(speaker, now);
        }
    }

    fn tell_speaker(&self, speaker: &mut Speaker, now: Instant) {
        let Some((Settings { bgp, .. }, id)) = self.settings.as_ref().zip(self.router_id) else {
            return;
        };
        let mut config = bgp_srv6::Config::new(bgp.asn, id);
        config.next_hop = bgp.next_hop;
        config.max_paths = bgp.max_paths;
        if config != *speaker.config() {
            accepted(speaker.set_config(config, now));
        }
        for neighbor in bgp.neighbors.values() {
            let mut session = neighbor.session.clone();
            match &neighbor.families {
                Some(named) => session.families.clone_from(named),
                None => session.families.extend(&self.added_families),
            }
            accepted(speaker.set_neighbor(session, now));
        }
    }
}
