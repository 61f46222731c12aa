//! Resolves the names in one group, SID or line, and notes what that depended on.

use std::net::IpAddr;
use std::num::NonZeroU16;

use packet_engine::{PortId, VrfId};

use super::dependents::Dependency;
use super::view::View;
use super::{Nexthop, NexthopGroup, Nexthops};
use crate::host::{Forwarding, NamespaceId, NextHop};
use crate::netlink::srv6::Srv6;
use crate::recursion::nested_weight;
use crate::wanted::usable_paths;
use crate::{
    Account, Adjacency, EncapMode, GroupId, InterfaceName, KeyId, Line, SegmentList, Via, VrfName,
};

pub(crate) struct Scope<'a> {
    view: View<'a>,
    pub(super) needs: Vec<Dependency>,
}

pub(crate) fn only(nexthop: Nexthop) -> Nexthops {
    [(nexthop, NonZeroU16::MIN)].into()
}

impl<'a> Scope<'a> {
    pub(super) fn new(view: View<'a>) -> Self {
        let needs = Vec::new();
        Self { view, needs }
    }

    pub(super) fn need(&mut self, dependency: Dependency) {
        if self.needs.last() != Some(&dependency) {
            self.needs.push(dependency);
        }
    }

    pub fn vrf(&mut self, name: &VrfName) -> Result<VrfId, String> {
        self.need(Dependency::Vrf(name.clone()));
        self.view.host.place(name)?;
        let id = self.view.vrfs.id(name);
        id.ok_or_else(|| format!("the VRF {name} is not attached yet"))
    }

    /// A listed interface's port, even if that is missing or down: its packets are then dropped,
    /// and never go by a shorter prefix's route.
    pub fn port(&mut self, name: &InterfaceName) -> Result<PortId, String> {
        let listed = self.view.ports.listed(name);
        self.need(listed.map_or(Dependency::Interfaces, Dependency::Listing));
        self.view.ports.find(self.view.host, name)
    }

    /// A cross-connect's neighbour, with its VRF.
    pub fn adjacency(&mut self, to: &Adjacency) -> Result<(VrfId, Nexthops), String> {
        let vrf = self.vrf(to.vrf())?;
        let nexthop = self.gateway(to.vrf(), to.nexthop, to.interface.as_ref())?;
        Ok((vrf, only(nexthop)))
    }

    pub fn segments(
        &self,
        list: &SegmentList,
        mode: EncapMode,
        key: Option<KeyId>,
        account: Option<&Account>,
    ) -> Result<Nexthop, String> {
        let mut segments = self.view.segments(list, mode, key)?;
        segments.account = account.cloned();
        Ok(Nexthop::Segments(segments))
    }

    fn gateway(
        &mut self,
        vrf: &VrfName,
        address: IpAddr,
        interface: Option<&InterfaceName>,
    ) -> Result<Nexthop, String> {
        let View { host, ports, .. } = self.view;
        self.need(Dependency::Vrf(vrf.clone()));
        self.need(Dependency::RoutesTo(vrf.clone(), address));
        let namespace = host.place(vrf)?.namespace;
        let ifindex = host.gateway_link(vrf, address, interface);
        match (interface, &ifindex) {
            (None, _) => {}
            (Some(_), Ok(_)) => self.need(Dependency::Links(namespace)),
            (Some(_), Err(_)) => self.need(Dependency::Interfaces),
        }
        let ifindex = ifindex?;
        self.need(Dependency::Attachment(namespace, ifindex));
        match ports.on_link(namespace, ifindex) {
            Some(port) => Ok(Nexthop::Neighbor(port, Some(address))),
            None => Err(format!(
                "{address} is on an interface that is not in [fastpath] interfaces"
            )),
        }
    }

    /// For a gateway that may lie behind one of srv6d's routes.
    fn need_routes_to(&mut self, vrf: &VrfName, gateway: IpAddr) {
        self.need(Dependency::Vrf(vrf.clone()));
        self.need(Dependency::RoutesTo(vrf.clone(), gateway));
        for (_, route) in self.view.wanted.routes.covering(vrf, gateway) {
            self.need(Dependency::Group(route.group));
        }
    }

    /// The usable paths of one of srv6d's groups or why there is none, and whether it drops then.
    pub(super) fn group(&mut self, id: GroupId) -> Option<(Result<Nexthops, String>, bool)> {
        let View { host, wanted, .. } = self.view;
        let stated = wanted.groups.get(&id)?;
        for path in &stated.paths {
            if let Via::Gateway {
                address,
                interface: None,
            } = path.via
            {
                self.need_routes_to(&stated.vrf, address);
            }
        }
        let (group, drops) = wanted.flatten(host, id)?;
        let mut accounts = group.paths.iter().map(|path| path.account.as_ref());
        let paths = usable_paths(&group, |via| {
            let account = accounts.next().flatten();
            match via {
                Via::Segments {
                    segments,
                    mode,
                    hmac_key,
                } => self.segments(segments, *mode, *hmac_key, account),
                Via::Gateway { address, interface } => {
                    self.gateway(&group.vrf, *address, interface.as_ref())
                }
            }
        });
        Some((paths.map(Nexthops::from), drops))
    }

    /// The next hops that some of the kernel's routes, or of zebra's, have in common.
    pub(super) fn kernel_group(
        &mut self,
        namespace: NamespaceId,
        forwarding: &Forwarding,
    ) -> NexthopGroup {
        let view = self.view;
        // zebra has resolved such a gateway over one of srv6d's routes, which lead into a host link.
        let recursion = |hop: &NextHop| {
            let vrf = view.vrfs.of_host_link(namespace, hop.ifindex)?;
            Some((vrf, hop.gateway?))
        };
        let has_recursion = forwarding.hops.iter().any(|hop| recursion(hop).is_some());
        let (mut nexthops, mut is_policy) = (Vec::new(), false);
        for hop in &forwarding.hops {
            self.need(Dependency::Attachment(namespace, hop.ifindex));
            let own_weight = NonZeroU16::new(hop.weight).unwrap_or(NonZeroU16::MIN);
            let weight = match has_recursion {
                true => nested_weight(own_weight, NonZeroU16::MIN, 1),
                false => own_weight,
            };
            let port = view.ports.on_link(namespace, hop.ifindex);
            if let Some(Srv6::Segments(Ok((list, mode)))) = hop.srv6.as_deref()
                && let Ok(nexthop) = self.segments(list, *mode, None, None)
            {
                nexthops.push((nexthop, weight));
            } else if let Some((vrf, gateway)) = recursion(hop) {
                self.need_routes_to(vrf, gateway);
                let behind = view.wanted.group_towards(view.host, vrf, gateway, true);
                let behind = behind.and_then(|id| view.groups.get(id));
                is_policy |= behind.is_some_and(|group| group.drops);
                let paths = behind.and_then(|group| group.paths.as_deref().ok());
                let paths = paths.unwrap_or_default().iter();
                let whole = paths.clone().map(|it| u64::from(it.1.get())).sum();
                let weigh = |part| nested_weight(own_weight, part, whole);
                nexthops.extend(paths.map(|(nexthop, part)| (nexthop.clone(), weigh(*part))));
            } else if let Some(port) = port.filter(|_| !hop.encapsulates) {
                nexthops.push((Nexthop::Neighbor(port, hop.gateway), weight));
            } else {
                nexthops.push((Nexthop::Kernel, weight));
            }
        }
        NexthopGroup {
            primary: nexthops.into(),
            mtu: forwarding.mtu,
            is_policy,
            ..NexthopGroup::default()
        }
    }

    pub(super) fn line(&self, line: &Line) -> Result<Nexthops, String> {
        let paths = line.paths.iter().map(|path| {
            let Via::Segments {
                segments,
                mode,
                hmac_key,
            } = &path.via
            else {
                return Err("a line needs segments".to_owned());
            };
            let mode = match mode {
                EncapMode::EncapL2 => EncapMode::Encap,
                EncapMode::EncapL2Reduced => EncapMode::EncapReduced,
                _ => return Err(format!("a line cannot have the mode {mode}")),
            };
            let nexthop = self.segments(segments, mode, *hmac_key, path.account.as_ref())?;
            Ok((nexthop, path.weight))
        });
        paths.collect()
    }
}
