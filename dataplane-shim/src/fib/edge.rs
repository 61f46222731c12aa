//! The domain's edge: what the tables know of it, and what the kernel must be kept from doing.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;

use ipnet::Ipv6Net;
use packet_engine::SidSlot;

use super::sids::{Owner, ResolvedSid};
use super::view::View;
use super::{FibUpdate, SidAction};
use crate::VrfName;
use crate::guard::{Policy, Ruleset, SharedAddress, Sight};
use crate::host::NamespaceId;
use crate::installer::Target;
use crate::netlink::route::RouteId;

/// So many SIDs that came or went are still told one by one.
const FEW: usize = 256;

/// What the kernel's guards must hear of.
pub(crate) enum GuardNews {
    /// These SIDs of srv6d's have got or lost their routes to the host link, and nothing else has
    /// changed. No other SID lies within one of them.
    Sids(BTreeMap<Ipv6Net, bool>),
    All,
}

/// All that the kernel's guards do.
pub(crate) struct GuardPlan {
    pub policies: BTreeMap<NamespaceId, Policy>,
    /// What is to stay up after a crash.
    pub lasting: Ruleset,
    /// The router's own packets reach the SIDs by these, which lead to `target`.
    pub routes: BTreeSet<RouteId>,
    pub target: Option<Target>,
}

#[derive(Default)]
pub(super) struct Edge {
    /// Something has changed that the guards' plan depends on.
    pub is_due: bool,
    /// The same for the shared addresses and the tunnels' ends.
    pub are_ends_due: bool,
    /// See [`Policy::watched`].
    pub watched: BTreeSet<VrfName>,
    /// Whether the rules name a SID that is inside the blocks, and one that is outside.
    names_sids: [bool; 2],
    routed: BTreeMap<Ipv6Net, bool>,
    shared: BTreeMap<Ipv6Addr, (SidSlot, SharedAddress)>,
    tunnel_ends: BTreeSet<Ipv6Net>,
}

impl Edge {
    /// For after the change.
    pub fn note_sid(&mut self, view: View<'_>, prefix: Ipv6Net, old: Option<&ResolvedSid>) {
        let both = [old, view.sids.get(&prefix)];
        let address = Ipv6Net::from(prefix.addr()).into();
        let table = view.host.vrf_table(&VrfName::default());
        let is_shared = table.is_some_and(|table| table.local.contains_key(&address));
        if is_shared || both.iter().flatten().any(|it| it.owner != Owner::Srv6d) {
            (self.is_due, self.are_ends_due) = (true, true);
            return;
        }
        if both[0].is_some() != both[1].is_some() {
            let is_inside = (view.wanted.domain.blocks.iter()).any(|it| it.contains(&prefix));
            self.is_due |= self.names_sids[usize::from(!is_inside)];
            self.are_ends_due |= view.wanted.edge.others_end_tunnels
                && (view.host.foreign_route(&crate::Foreign::key_of(prefix))).is_some();
        }
        let [was, is] = both.map(|sid| sid.is_some_and(|it| it.local.is_ok()));
        if was != is && !self.is_due {
            // Twice is not at all.
            if self.routed.remove(&prefix).is_none() {
                self.routed.insert(prefix, is);
            }
            self.is_due |= self.routed.len() > FEW || view.sids.has_nested(&prefix);
        }
    }

    pub fn describe_ends(&mut self, view: View<'_>, out: &mut Vec<FibUpdate>) {
        if !std::mem::take(&mut self.are_ends_due) {
            return;
        }
        let ends = view.wanted.tunnel_ends(view.host);
        if ends != self.tunnel_ends {
            out.push(FibUpdate::TunnelEnds(ends.clone()));
            self.tunnel_ends = ends;
        }
        let all = SharedAddress::all(view.host, |prefix| {
            let (_, sid) = view.sids.in_force(prefix)?;
            Some(sid.flavors.usd || decapsulates(&sid.action))
        });
        let slotted = |(address, it): (_, SharedAddress)| {
            Some((address, (view.sids.in_force(&it.sid)?.0, it)))
        };
        let new = BTreeMap::from_iter(all.into_iter().filter_map(slotted));
        for address in BTreeSet::from_iter(self.shared.keys().chain(new.keys())) {
            if new.get(address) != self.shared.get(address) {
                let shared = new.get(address).map(|(slot, it)| (*slot, it.decapsulates));
                out.push(FibUpdate::SharedAddress(*address, shared));
            }
        }
        self.shared = new;
    }

    pub fn take_news(&mut self) -> Option<GuardNews> {
        let routed = std::mem::take(&mut self.routed);
        match std::mem::take(&mut self.is_due) {
            true => Some(GuardNews::All),
            false => (!routed.is_empty()).then_some(GuardNews::Sids(routed)),
        }
    }

    /// The kernel gets what is for the host, and all from interfaces that the fast path is not on.
    pub fn plan(&mut self, view: View<'_>) -> GuardPlan {
        let host = view.host;
        let ports = BTreeSet::from_iter(view.ports.links().filter_map(|port| {
            let link = host.mirror(port.namespace)?.links.get(&port.ifindex)?;
            Some((&port.vrf, &*link.name))
        }));
        let sight = Sight {
            host,
            wanted: view.wanted,
            is_closed: &|_| true,
            is_kernels: &|name| {
                let link = host.link(name, &VrfName::default());
                !link.is_ok_and(|(vrf, link)| ports.contains(&(vrf, &*link.name)))
            },
            is_installed: &|key| view.own_route(key).is_some(),
        };
        // The kernel would serve its own copy of FRR's SIDs to an interface that is not listed.
        let sids = view.sids.iter().map(|(prefix, ..)| prefix).collect();
        let mut policies = sight.policies(sids, std::iter::empty());
        let watched = policies.values().flat_map(|it| it.watched.iter().cloned());
        self.watched = watched.collect();

        let own = policies.entry(host.own_id()).or_default();
        let names_all = own.sid_sources.is_some() || !own.services.is_empty();
        self.names_sids = [names_all, names_all || !own.external.is_empty()];
        let lasting = Ruleset::from(&*own);
        let routed = (view.sids.iter()).filter_map(|(it, _, sid)| Some((it, sid.route(it)?)));
        let (sids, routes) = routed.unzip();
        let link = view.vrfs.host_link(&VrfName::default());
        own.host_only = link.map(|link| (link.name.clone(), sids));
        let global = ports.iter().filter(|(vrf, _)| vrf.is_default());
        own.ports = Some(global.map(|(_, link)| (*link).to_owned()).collect());
        own.shared = (self.shared.iter().map(|(address, it)| (*address, it.1))).collect();
        GuardPlan {
            policies,
            lasting,
            routes,
            target: link.map(|link| link.target.clone()),
        }
    }
}

fn decapsulates(action: &SidAction) -> bool {
    use SidAction::{Dt4, Dt6, Dt46, Dx2, Dx4, Dx6};
    matches!(
        action,
        Dx2(_) | Dx4(..) | Dx6(..) | Dt4(_) | Dt6(_) | Dt46(_)
    )
}
