//! The SRv6 routes and SIDs that others have made, FRR above all, in the model's terms.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::num::NonZeroU16;

use ipnet::{IpNet, Ipv6Net};

use super::routes::NextHop;
use super::{HostRoute, HostState, Link, NamespaceId, Place, Prefixes};
use crate::netlink::route::MAIN_TABLE;
use crate::netlink::seg6::Action;
use crate::netlink::srv6::{Endpoint, Srv6};
use crate::{Adjacency, Behavior, Binding, InterfaceName, Path, RouteKey, Sid, Via, VrfName};

/// Someone else's SID or segment route, or a source-specific route that only FPM has brought.
#[derive(Clone, Debug)]
pub struct Foreign {
    /// FRR's word for the protocol; `None` if FRR did not make it.
    pub protocol: Option<&'static str>,
    /// False if only zebra's FPM stream has it.
    pub in_kernel: bool,
    /// For a SID, the name of its behaviour.
    pub behavior: Option<&'static str>,
    /// For a SID that the model has words for.
    pub sid: Option<Sid>,
    /// For a route, those of its paths that the model has words for.
    pub paths: Vec<Path>,
}

impl Foreign {
    /// Whether it is a SID that [`Edge::others_end_tunnels`](crate::Edge::others_end_tunnels) is about.
    pub fn may_end_tunnels(&self) -> bool {
        let sid = self.sid.as_ref();
        self.protocol != Some("bgp") && sid.is_some_and(|it| it.behavior.uncovers_global_ipv6())
    }

    /// The key of the route that a SID is.
    pub fn key_of(sid: Ipv6Net) -> RouteKey {
        RouteKey {
            vrf: VrfName::default(),
            to: sid.into(),
            from: None,
        }
    }
}

impl HostState {
    /// Where a VRF is, even a VRF device that srv6d does not serve.
    fn any_place(&self, vrf: &VrfName) -> Option<Place> {
        self.places.get(vrf).or_else(|| {
            let (ifindex, table) = self.own_mirror().vrf_device(vrf.as_str())?;
            Some(Place::device(self.own_id(), ifindex, table))
        })
    }

    /// The VRF of one of the tables of srv6d's own namespace.
    pub(super) fn vrf_of_table(&self, table: u32) -> Option<VrfName> {
        if table == MAIN_TABLE {
            return Some(VrfName::default());
        }
        let device = self.own_mirror().vrf_devices_of(table).next()?;
        device.name.parse().ok()
    }

    /// The VRF of a link of srv6d's own namespace.
    pub(crate) fn vrf_of_link(&self, link: &Link) -> VrfName {
        let master = link.master.and_then(|it| self.own_mirror().links.get(&it));
        let device = [Some(link), master].into_iter().flatten();
        let mut names = device.filter(|it| it.vrf_table.is_some());
        let name = names.find_map(|it| it.name.parse().ok());
        name.unwrap_or_default()
    }

    /// The SID or route with this key that is in force, and whether the kernel has it.
    pub(crate) fn foreign_route(&self, key: &RouteKey) -> Option<(&HostRoute, bool)> {
        let (place, prefixes) = (self.any_place(&key.vrf)?, (key.to, key.from));
        let fpm = self.fpm_at(place, prefixes).map(|route| (route, false));
        fpm.or_else(|| {
            let route = self.table(place)?.best(prefixes)?;
            route.has_srv6().then_some((route, true))
        })
    }

    /// The key of each of [`Self::foreign`], SIDs among them, in no order.
    pub fn foreign_keys(&self) -> impl Iterator<Item = RouteKey> {
        let devices = self.own_mirror().links.values();
        let devices = devices.filter(|link| link.vrf_table.is_some());
        let mut vrfs: BTreeSet<VrfName> = devices.filter_map(|it| it.name.parse().ok()).collect();
        vrfs.extend(self.places().map(|(name, _)| name.clone()));
        vrfs.into_iter().flat_map(move |vrf| {
            let place = self.any_place(&vrf).into_iter();
            let keys = place.flat_map(move |place| {
                let table = self.table(place);
                let only_by_fpm = self.fpm_keys(place).filter(move |key| {
                    !table.is_some_and(|it| it.srv6.contains(key))
                        && self.fpm_at(place, *key).is_some()
                });
                let in_kernel = table.into_iter().flat_map(|it| it.srv6.iter().copied());
                in_kernel.chain(only_by_fpm)
            });
            keys.map(move |(to, from)| RouteKey {
                vrf: vrf.clone(),
                to,
                from,
            })
        })
    }

    /// The prefixes of others' SIDs in the default VRF, where SIDs live.
    pub fn foreign_sids(&self) -> BTreeSet<Ipv6Net> {
        let in_kernel = self.own_mirror().tables.get(&MAIN_TABLE).into_iter();
        let in_kernel = in_kernel.flat_map(|table| &table.sids);
        in_kernel.chain(self.feed.sids()).copied().collect()
    }

    /// The SID or route with this key that is in force among those of others.
    pub fn foreign(&self, key: &RouteKey) -> Option<Foreign> {
        let (route, in_kernel) = self.foreign_route(key)?;
        Some(self.describe_foreign(key, route, in_kernel))
    }

    pub(crate) fn describe_foreign(
        &self,
        key: &RouteKey,
        route: &HostRoute,
        in_kernel: bool,
    ) -> Foreign {
        let namespace = self.any_place(&key.vrf).map(|place| place.namespace);
        let mut paths: Vec<Path> = Vec::new();
        for hop in route.hops() {
            let Some(via) = namespace.and_then(|namespace| self.via(namespace, hop)) else {
                continue;
            };
            // FRR repeats a segment list for each next hop of the underlay.
            match paths.iter_mut().find(|path| path.via == via) {
                Some(path) => path.weight = path.weight.saturating_add(hop.weight),
                None => paths.push(Path {
                    weight: NonZeroU16::new(hop.weight).unwrap_or(NonZeroU16::MIN),
                    ..via.into()
                }),
            }
        }
        if let [only] = &mut paths[..] {
            only.weight = NonZeroU16::MIN;
        }
        Foreign {
            protocol: route.frr_protocol(),
            in_kernel,
            behavior: route.endpoint().map(|(_, name, _)| name),
            sid: self.sid_of(key.to, route).and_then(Result::ok),
            paths,
        }
    }

    fn via(&self, namespace: NamespaceId, hop: &NextHop) -> Option<Via> {
        match hop.srv6.as_deref() {
            Some(Srv6::Segments(Ok((segments, mode)))) => Some(Via::Segments {
                segments: segments.clone(),
                mode: *mode,
                hmac_key: None,
            }),
            Some(_) => None,
            None => {
                let link = self.mirror(namespace)?.links.get(&hop.ifindex);
                Some(Via::Gateway {
                    // As `ip route` and FRR write a route that has only an interface.
                    address: hop.gateway.unwrap_or(IpAddr::from([0; 16])),
                    interface: link.and_then(|link| link.name.parse().ok()),
                })
            }
        }
    }

    /// `None` if the route is no SID.
    pub(crate) fn sid_of(&self, prefix: IpNet, route: &HostRoute) -> Option<Result<Sid, String>> {
        let (hop, name, endpoint) = route.endpoint()?;
        let convert = || {
            let endpoint = endpoint.as_ref()?;
            if route.hops().iter().any(|other| other.srv6 != hop.srv6) {
                return Err("its next hops have different behaviours".to_owned());
            }
            let by_frr = route.frr_protocol().is_some();
            // isisd gives a uA the length of the node's C-SID alone, though its prefix also holds
            // the function. Shifting by that would leave the function as the next C-SID.
            let csid_end = Some(prefix.prefix_len()).filter(|len| by_frr && *len < 128);
            Ok(Sid {
                behavior: self.behavior(name, endpoint, hop, by_frr)?,
                flavors: endpoint.flavors(csid_end.unwrap_or(0))?,
            })
        };
        Some(convert())
    }

    fn behavior(
        &self,
        name: &str,
        endpoint: &Endpoint,
        hop: &NextHop,
        by_frr: bool,
    ) -> Result<Behavior, String> {
        let vrf = || {
            let table = endpoint.table.ok_or("it names no table")?;
            let vrf = self.vrf_of_table(table);
            vrf.ok_or_else(|| format!("its table, {table}, is not that of a VRF device"))
        };
        let adjacency = || self.adjacency(endpoint, hop, by_frr);
        Ok(match endpoint.action {
            Action::End => Behavior::End,
            Action::X => Behavior::EndX(adjacency()?),
            Action::Dx4 => Behavior::EndDx4(adjacency()?),
            Action::Dx6 => Behavior::EndDx6(adjacency()?),
            Action::T => Behavior::EndT { vrf: vrf()? },
            Action::Dt4 => Behavior::EndDt4 { vrf: vrf()? },
            Action::Dt6 => Behavior::EndDt6 { vrf: vrf()? },
            Action::Dt46 => Behavior::EndDt46 { vrf: vrf()? },
            Action::B6Encaps => {
                let segments = endpoint.segments.clone().ok_or("it has no SRH")?;
                Behavior::EndB6Encaps(Binding {
                    lists: vec![(segments, NonZeroU16::MIN)],
                    hmac_key: None,
                    accounts: Vec::new(),
                })
            }
            Action::Dx2 | Action::B6Insert | Action::Bpf => {
                return Err(format!("the fast path does not take over {name}"));
            }
        })
    }

    /// FRR puts the SID of an adjacency on that adjacency's link. To Linux, a SID's own link
    /// means nothing, and users name any.
    fn adjacency(
        &self,
        endpoint: &Endpoint,
        hop: &NextHop,
        by_frr: bool,
    ) -> Result<Adjacency, String> {
        let nexthop = endpoint.nexthop.ok_or("it names no next hop")?;
        let connected = self.gateway_link(&VrfName::default(), nexthop, None).ok();
        let is_link_local = matches!(nexthop, IpAddr::V6(it) if it.is_unicast_link_local());
        let own = Some(hop.ifindex).filter(|_| by_frr || is_link_local);
        let ifindex = (endpoint.ifindex)
            .or(connected.filter(|_| !is_link_local))
            .or(own);
        let link = ifindex.and_then(|ifindex| self.own_mirror().links.get(&ifindex));
        Ok(Adjacency {
            vrf: link.map(|it| self.vrf_of_link(it)).unwrap_or_default(),
            nexthop,
            interface: link.and_then(|link| link.name.parse::<InterfaceName>().ok()),
        })
    }

    pub(super) fn fpm_keys(&self, place: Place) -> impl Iterator<Item = Prefixes> {
        let is_own = place.namespace == self.own_id();
        self.feed.keys(place.table).filter(move |_| is_own)
    }

    /// zebra's route from FPM, unless the kernel has a better one or as good a copy.
    pub(super) fn fpm_at(&self, place: Place, key: Prefixes) -> Option<&HostRoute> {
        let fpm = self.feed.route(place.table, key);
        let fpm = fpm.filter(|_| place.namespace == self.own_id())?;
        let kernel = self.table(place).and_then(|table| table.best(key));
        let yields =
            kernel.is_some_and(|it| it.is_local() || it.metric < fpm.metric || it.is_copy_of(fpm));
        (!yields).then_some(fpm)
    }
}
