//! Who may reach what in one namespace, worked out from the wanted state and the kernel's.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;

use ipnet::{IpNet, Ipv6Net};
use prefix_trie::PrefixSet;

use crate::host::{HostState, NamespaceId, RouteKind};
use crate::wanted::Wanted;
use crate::{Foreign, HostRoute, InterfaceName, Route, RouteKey, Sid, Via, VrfName};

/// An address of the host that is also the first address of a SID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SharedAddress {
    pub sid: Ipv6Net,
    /// The SID takes the tunnels that end there, besides the packets that have a segment left.
    pub decapsulates: bool,
}

impl SharedAddress {
    /// Finds them among the host's addresses. `sid_at` says of the installed SID with a prefix
    /// whether it decapsulates.
    pub fn all(
        host: &HostState,
        sid_at: impl Fn(&Ipv6Net) -> Option<bool>,
    ) -> BTreeMap<Ipv6Addr, Self> {
        let addresses = addresses(host).filter(|it| it.prefix_len() == 128);
        let shared = addresses.filter_map(|address| {
            let wider = std::iter::successors(address.supernet(), Ipv6Net::supernet);
            let mut wider = wider.take_while(|prefix| prefix.addr() == address.addr());
            wider.find_map(|prefix| {
                let shared = Self {
                    sid: prefix,
                    decapsulates: sid_at(&prefix)?,
                };
                Some((address.addr(), shared))
            })
        });
        shared.collect()
    }

    /// Another address of the SID, which is not the host's.
    pub fn alias(&self) -> Ipv6Addr {
        self.sid.broadcast()
    }
}

/// Links go by their names, so that one is guarded from the moment that it is made.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Policy {
    /// The rules take packets from this address out of a VRF, so no customer may use it.
    pub source: Option<Ipv6Addr>,
    pub blocks: BTreeSet<Ipv6Net>,
    pub sids: BTreeSet<Ipv6Net>,
    pub sid_sources: Option<BTreeSet<Ipv6Net>>,
    /// The host's own, in the default VRF.
    pub addresses: Vec<Ipv6Net>,
    /// The external links that lead into the default VRF.
    pub external: BTreeSet<String>,
    /// Those in other VRFs, each with the parts of the blocks that it may send to.
    pub customers: BTreeMap<String, Vec<Ipv6Net>>,
    /// The links whose packets are in a VRF, where a SID's address is only an address.
    pub vrf_links: BTreeSet<String>,
    /// The kernel's SIDs that take IPv6 out of a tunnel into the default VRF.
    pub services: BTreeSet<Ipv6Net>,
    pub tunnel_ends: BTreeSet<Ipv6Net>,
    /// The default VRF's routes within the blocks that lead out of the domain, and those under them
    /// that do not.
    pub exits: Vec<Ipv6Net>,
    pub under_exits: Vec<Ipv6Net>,
    pub shared: BTreeMap<Ipv6Addr, SharedAddress>,
    /// With the fast path, the links whose packets for those its engine takes. Else the kernel does.
    pub ports: Option<BTreeSet<String>>,
    /// A device, and the SIDs that only the router's own packets may reach through it.
    pub host_only: Option<(String, Vec<Ipv6Net>)>,
    /// The VRFs whose routes to the blocks all this depends on.
    pub watched: BTreeSet<VrfName>,
}

/// What a back end knows, and a [`Policy`] is made from.
pub(crate) struct Sight<'a> {
    pub host: &'a HostState,
    pub wanted: &'a Wanted,
    /// Whether a VRF's packets stay in it, and do not fall through to the default VRF.
    pub is_closed: &'a dyn Fn(&VrfName) -> bool,
    /// Whether the kernel forwards the packets of an external interface that is in a VRF.
    pub is_kernels: &'a dyn Fn(&InterfaceName) -> bool,
    pub is_installed: &'a dyn Fn(&RouteKey) -> bool,
}

fn ipv6(prefix: IpNet) -> Option<Ipv6Net> {
    match prefix {
        IpNet::V4(_) => None,
        IpNet::V6(prefix) => Some(prefix),
    }
}

/// The links that a route leads out of. It is `None` if the route encapsulates, or might.
type Links = Option<Vec<u32>>;

fn exits_of(route: &HostRoute) -> Links {
    let links = route.hops().iter();
    let links = links.map(|hop| (!hop.encapsulates).then_some(hop.ifindex));
    Option::from_iter(links).filter(|_| route.kind != RouteKind::Opaque)
}

fn addresses(host: &HostState) -> impl Iterator<Item = Ipv6Net> {
    let table = host.vrf_table(&VrfName::default()).into_iter();
    table.flat_map(|table| table.local.keys().copied().filter_map(ipv6))
}

impl Policy {
    /// Whether a change of this route may change the policy.
    pub fn depends_on(watched: &BTreeSet<VrfName>, wanted: &Wanted, key: &RouteKey) -> bool {
        let mut blocks = wanted.domain.blocks.iter();
        let overlaps = |to: Ipv6Net| blocks.any(|it| it.contains(&to) || to.contains(it));
        watched.contains(&key.vrf) && ipv6(key.to).is_some_and(overlaps)
    }
}

impl Sight<'_> {
    /// The policy of srv6d's own namespace, and of each other one that has something to guard.
    /// `sids` are all local ones; of those, the kernel has others' and `in_kernel`.
    pub fn policies<'s>(
        &self,
        sids: BTreeSet<Ipv6Net>,
        in_kernel: impl Iterator<Item = (&'s Ipv6Net, &'s Sid)>,
    ) -> BTreeMap<NamespaceId, Policy> {
        let (host, wanted) = (self.host, self.wanted);
        let mut policies = self.external_links();
        let own = policies.entry(host.own_id()).or_default();
        own.sids = sids;
        own.sid_sources = wanted.edge.sid_sources.clone();
        own.tunnel_ends = wanted.tunnel_ends(host);
        own.addresses = addresses(host).collect();
        own.vrf_links = self.vrf_links();
        let mut services = BTreeSet::new();
        let mut note = |prefix: Ipv6Net, sid: &Sid| {
            services.extend(self.is_global_service(sid, &own.external).then_some(prefix));
        };
        in_kernel.for_each(|(prefix, sid)| note(*prefix, sid));
        for prefix in host.foreign_sids() {
            if let Some((route, true)) = host.foreign_route(&Foreign::key_of(prefix))
                && let Some(Ok(sid)) = host.sid_of(prefix.into(), route)
            {
                note(prefix, &sid);
            }
        }
        own.services = services;
        if !own.services.is_empty() && !own.external.is_empty() {
            self.find_exits(own);
        }
        for policy in policies.values_mut() {
            policy.blocks = wanted.domain.blocks.clone();
        }
        policies
    }

    fn external_links(&self) -> BTreeMap<NamespaceId, Policy> {
        let (host, default) = (self.host, VrfName::default());
        let (mut policies, mut routes) = (BTreeMap::<_, Policy>::new(), BTreeMap::new());
        let interfaces = self.wanted.domain.interfaces.iter();
        for (name, _) in interfaces.filter(|(_, policy)| policy.external) {
            let found = host.link(name, &default).ok().map(|(vrf, _)| vrf);
            let vrf = found.or(name.vrf()).unwrap_or(&default);
            let namespace = host.place(vrf).map_or(host.own_id(), |it| it.namespace);
            let is_apart = namespace != host.own_id();
            if vrf.is_default() || !(is_apart || (self.is_closed)(vrf)) {
                let policy = policies.entry(namespace).or_default();
                policy.external.insert(name.link().to_owned());
            } else if host.has_vrf(vrf) && (self.is_kernels)(name) {
                let own = routes.entry(vrf).or_insert_with(|| self.open_in(vrf));
                let policy = policies.entry(namespace).or_default();
                (policy.customers).insert(name.link().to_owned(), own.clone());
                policy.watched.insert(vrf.clone());
            }
        }
        policies
    }

    fn vrf_links(&self) -> BTreeSet<String> {
        let closed = self.host.places().filter(|(vrf, _)| (self.is_closed)(vrf));
        let devices = BTreeSet::from_iter(closed.filter_map(|(_, place)| place.device));
        let links = self.host.own_mirror().links.values();
        let inside = links.filter(|link| devices.contains(&link.master.unwrap_or(link.ifindex)));
        inside.map(|link| link.name.clone()).collect()
    }

    fn is_among(&self, links: &BTreeSet<String>, ifindex: u32) -> bool {
        let link = self.host.own_mirror().links.get(&ifindex);
        link.is_some_and(|link| links.contains(&link.name))
    }

    fn is_global_service(&self, sid: &Sid, external: &BTreeSet<String>) -> bool {
        let link = sid
            .behavior
            .adjacency()
            .map(|to| self.host.adjacency_link(to));
        let leads_out = matches!(link, Some(Ok((_, ifindex))) if self.is_among(external, ifindex));
        sid.behavior.uncovers_global_ipv6() && !leads_out
    }

    fn exits_of_own(&self, vrf: &VrfName, route: &Route) -> Links {
        let paths = self.wanted.groups.get(&route.group).into_iter();
        let links = paths.flat_map(|it| &it.paths).map(|path| match &path.via {
            Via::Gateway { address, interface } => {
                (self.host.gateway_link(vrf, *address, interface.as_ref())).ok()
            }
            Via::Segments { .. } => None,
        });
        links.collect()
    }

    fn routes_in_blocks(&self, vrf: &VrfName) -> Vec<(Ipv6Net, Links)> {
        let mut all = Vec::new();
        for block in &self.wanted.domain.blocks {
            let table = self.host.vrf_table(vrf).into_iter();
            let others = table.flat_map(|table| table.within((*block).into()));
            all.extend(others.filter_map(|(to, route)| Some((ipv6(to)?, exits_of(route)))));
            let own = self.wanted.routes.within(vrf, (*block).into());
            let own = own.filter(|(key, _)| (self.is_installed)(key));
            all.extend(
                own.filter_map(|(key, it)| Some((ipv6(key.to)?, self.exits_of_own(vrf, it)))),
            );
        }
        all
    }

    /// Whether the routes that merely cover a block keep its packets in the VRF.
    fn stays_in(&self, vrf: &VrfName, block: Ipv6Net) -> bool {
        let Ok(place) = self.host.place(vrf) else {
            return false;
        };
        let is_inside = |ifindex: &u32| {
            let link = (self.host.mirror(place.namespace)).and_then(|it| it.links.get(ifindex));
            // srv6d's own TUN device has no MAC address.
            link.is_some_and(|link| link.master == place.device && link.mac.is_some())
        };
        for to in std::iter::successors(block.supernet(), Ipv6Net::supernet) {
            let plain = RouteKey::new(vrf.clone(), to.into());
            let own = self
                .wanted
                .routes_to(&plain)
                .filter(|it| (self.is_installed)(it.0));
            let own = own.map(|(key, route)| (key.from, self.exits_of_own(vrf, route)));
            let table = self.host.vrf_table(vrf).into_iter();
            let others = table.flat_map(|table| table.all_to(to.into()));
            let others = others.map(|it| (it.from, exits_of(it)));
            let routes = Vec::from_iter(own.chain(others));
            let stays = |links: &Links| links.as_ref().is_some_and(|all| all.iter().all(is_inside));
            if !routes.iter().all(|(_, links)| stays(links)) {
                return false;
            }
            if routes.iter().any(|(from, _)| from.is_none()) {
                break;
            }
        }
        true
    }

    /// Where in the blocks a VRF's external links may send.
    fn open_in(&self, vrf: &VrfName) -> Vec<Ipv6Net> {
        let blocks = self.wanted.domain.blocks.iter().copied();
        let open = blocks.filter(|block| self.stays_in(vrf, *block));
        let own = self.routes_in_blocks(vrf).into_iter().map(|it| it.0);
        Ipv6Net::aggregate(&open.chain(own).collect())
    }

    fn find_exits(&self, policy: &mut Policy) {
        let (mut exits, mut others) = (PrefixSet::new(), Vec::from_iter(policy.sids.clone()));
        for (to, links) in self.routes_in_blocks(&VrfName::default()) {
            let is_external = |ifindex: &u32| self.is_among(&policy.external, *ifindex);
            match links.is_some_and(|all| !all.is_empty() && all.iter().all(is_external)) {
                true => drop(exits.insert(to)),
                false => others.push(to),
            }
        }
        others.retain(|to| exits.get_lpm(to).is_some());
        (policy.exits, policy.under_exits) = (exits.iter().collect(), others);
        policy.watched.insert(VrfName::default());
    }
}
