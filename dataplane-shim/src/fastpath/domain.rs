//! Gives the engine the HMAC keys and the domain's edge, and closes that edge in the kernel too.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;

use ipnet::Ipv6Net;
use packet_engine::{Domain, Key, Setting, Update};

use super::FastPath;
use crate::guard::{Guard, Lifetime, Policy, Ruleset, SharedAddress, Sight};
use crate::host::NamespaceId;
use crate::netlink::Refusal;
use crate::netlink::route::RouteId;
use crate::{Host, InterfaceName, InterfacePolicy, VrfName};

/// The kernel's part in who reaches the SIDs.
#[derive(Default)]
pub(super) struct Edge {
    /// Something has changed that the guard depends on.
    pub due: bool,
    /// See [`Policy::watched`].
    pub watched: BTreeSet<VrfName>,
    /// What the fence is to keep up after a crash.
    pub lasting: Ruleset,
    guards: BTreeMap<NamespaceId, Guard>,
    failure: Option<String>,
    /// The SIDs that the kernel has been told of.
    routed: BTreeSet<RouteId>,
    /// What the engine has been told of.
    shared: BTreeMap<Ipv6Addr, packet_engine::SharedAddress>,
    tunnel_ends: BTreeSet<Ipv6Net>,
}

impl Edge {
    pub fn problem(&self) -> Option<String> {
        self.failure.clone()
    }

    /// What the guards have dropped under this name.
    pub fn dropped(&mut self, reason: &str) -> u64 {
        let guards = self.guards.values_mut();
        let counting = guards.filter(|_| crate::guard::COUNTERS.contains(&reason));
        counting.map(|guard| guard.dropped(reason)).sum()
    }

    fn sync(
        &mut self,
        host: &Host,
        policies: &BTreeMap<NamespaceId, Policy>,
    ) -> Result<(), Refusal> {
        self.guards.retain(|id, _| policies.contains_key(id));
        let mut outcome = Ok(());
        for (id, policy) in policies {
            let (ruleset, guard) = (Ruleset::from(policy), self.guards.remove(id));
            let namespace = host.namespace(*id);
            let Some(namespace) = namespace.filter(|_| guard.is_some() || !ruleset.is_empty())
            else {
                continue;
            };
            let open = || Ok(namespace.enter(|| Ok(Guard::open(Lifetime::Process)?))?);
            let guard = guard.map_or_else(open, Ok);
            outcome = outcome
                .and(guard.and_then(|it| self.guards.entry(*id).or_insert(it).sync(ruleset)));
        }
        outcome
    }
}

impl FastPath {
    pub(super) fn describe_domain(&mut self) {
        let domain = &self.wanted.domain;
        self.tables.append(Update::Domain(Domain {
            blocks: domain.blocks.iter().copied().collect(),
            keys: domain
                .keys
                .iter()
                .map(|(id, key)| Key::new(*id, key))
                .collect(),
        }));
    }

    /// A link of a VRF device has two names, with and without its VRF.
    pub(super) fn policy_of(&self, host: &Host, vrf: &VrfName, link: &str) -> InterfacePolicy {
        let names = |name: &InterfaceName| {
            name.link() == link
                && host
                    .link(name, &VrfName::default())
                    .is_ok_and(|it| it.0 == vrf)
        };
        let mut policies = self.wanted.domain.interfaces.iter();
        policies
            .find(|(name, _)| names(name))
            .map(|(_, policy)| *policy)
            .unwrap_or_default()
    }

    pub(super) fn describe_sid_sources(&mut self) {
        let sources = self.wanted.edge.sid_sources.as_ref();
        let sources = sources.map(|all| all.iter().copied().collect());
        self.tables.set(Setting::SidSources(sources));
    }

    pub(super) fn describe_tunnel_ends(&mut self, host: &Host) {
        let all = self.wanted.tunnel_ends(host);
        if all != self.edge.tunnel_ends {
            (self.tables).set(Setting::TunnelEnds(all.iter().copied().collect()));
            self.edge.tunnel_ends = all;
        }
    }

    /// Tells the engine which of the host's addresses are a SID's too, and returns them.
    pub(super) fn share_addresses(&mut self, host: &Host) -> BTreeMap<Ipv6Addr, SharedAddress> {
        let all = SharedAddress::all(host, |prefix| Some(self.sids.in_force(prefix)?.1));
        let shared = all.iter().filter_map(|(address, it)| {
            let (slot, _) = self.sids.in_force(&it.sid)?;
            Some((
                *address,
                packet_engine::SharedAddress::new(slot, it.decapsulates),
            ))
        });
        let shared = BTreeMap::from_iter(shared);
        for address in self.edge.shared.keys().chain(shared.keys()) {
            let new = shared.get(address);
            if new != self.edge.shared.get(address) {
                self.tables
                    .set(Setting::SharedAddress(*address, new.copied()));
            }
        }
        self.edge.shared = shared;
        all
    }

    /// The links that the workers are on, each with its VRF.
    fn ports<'a>(&self, host: &'a Host) -> BTreeSet<(&'a VrfName, &'a str)> {
        let attached = self.interfaces.iter().filter(|it| it.attached.is_some());
        let links = attached.filter_map(|it| host.link(&it.name, &VrfName::default()).ok());
        links.map(|(vrf, link)| (vrf, &*link.name)).collect()
    }

    /// The kernel gets what is for the host, and all from interfaces that the fast path is not on.
    /// It also routes the router's own packets to the SIDs. The engine trusts what comes that way,
    /// so those routes exist only while the guard keeps forwarded packets off them.
    pub(super) fn reconcile_guard(
        &mut self,
        host: &Host,
        shared: BTreeMap<Ipv6Addr, SharedAddress>,
    ) {
        let ports = self.ports(host);
        let sight = Sight {
            host,
            wanted: &self.wanted,
            is_closed: &|_| true,
            is_kernels: &|name| {
                let link = host.link(name, &VrfName::default());
                !link.is_ok_and(|(vrf, link)| ports.contains(&(vrf, &*link.name)))
            },
            is_installed: &|key| self.own_route(host, key).is_some(),
        };
        // The kernel would serve its own copy of FRR's SIDs to an interface that is not listed.
        let sids = self.sids.entries.keys().copied().collect();
        let mut policies = sight.policies(sids, std::iter::empty());
        let watched = policies.values().flat_map(|it| it.watched.iter().cloned());
        self.edge.watched = watched.collect();

        let default = self.vrfs.get_mut(&VrfName::default());
        let Some(default) = default.and_then(|it| it.present.as_mut()) else {
            return;
        };
        let (sids, mut routes): (Vec<_>, BTreeSet<RouteId>) = self.sids.routes().unzip();
        let (edge, link) = (&mut self.edge, default.host_link.as_ref().ok());
        let own = policies.entry(host.own().id()).or_default();
        edge.lasting = Ruleset::from(&*own);
        own.host_only = link.map(|link| (link.tun.name().to_owned(), sids));
        let global = ports.iter().filter(|(vrf, _)| vrf.is_default());
        own.ports = Some(global.map(|(_, link)| (*link).to_owned()).collect());
        own.shared = shared;

        let failure = edge.sync(host, &policies).err();
        let failure = failure.map(|why| format!("cannot guard the SIDs with nftables: {why}"));
        if let Some(failure) = failure.as_ref().filter(|_| failure != edge.failure) {
            tracing::warn!("{failure}");
        }
        let target = link
            .filter(|_| failure.is_none())
            .map(|link| link.target.clone());
        edge.failure = failure;
        for route in &routes {
            default.installer.set(*route, target.clone());
        }
        std::mem::swap(&mut edge.routed, &mut routes);
        for gone in routes.difference(&edge.routed) {
            default.installer.set(*gone, None);
        }
    }
}
