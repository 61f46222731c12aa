//! Judges routes: which of srv6d's, the kernel's and zebra's has a prefix, and why others do not.

use ipnet::IpNet;
use packet_engine::{GroupSlot, SidSlot};

use super::groups::Groups;
use super::ports::PortMap;
use super::sids::Sids;
use super::vrfs::Vrfs;
use super::{Headend, Segments};
use crate::host::{HostState, NextHop, Place, RouteKind};
use crate::netlink::srv6::Srv6;
use crate::wanted::{NO_SOURCE, Wanted};
use crate::{EncapMode, HostRoute, KeyId, Preference, Route, RouteKey, SegmentList};

/// What has a prefix.
pub(super) enum Winner<'a> {
    Sid(SidSlot),
    Own(GroupSlot),
    Kernel(&'a HostRoute),
    /// A route of zebra's that the kernel lacks.
    Fpm(&'a HostRoute),
    /// The kernel has a route here that only it can apply.
    Conditional,
    /// A SID of FRR's that nothing forwards by. Its packets must not take a shorter prefix's route.
    DeadSid,
}

/// All that the compiler knows, to read.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub(super) host: &'a HostState,
    pub(super) wanted: &'a Wanted,
    pub(super) vrfs: &'a Vrfs,
    pub(super) ports: &'a PortMap,
    pub(super) groups: &'a Groups,
    pub(super) sids: &'a Sids,
}

impl<'a> View<'a> {
    /// See [`crate::Dataplane::route_problem`].
    pub fn route_problem(self, key: &RouteKey) -> Option<String> {
        match self.wanted.routes.get(key) {
            Some(route) => (self.usable_route(key, route).err())
                .or_else(|| self.groups.dropping(route.group).map(str::to_owned)),
            None => Some("it is not defined".to_owned()),
        }
    }

    /// See [`crate::Dataplane::route_drops`].
    pub fn route_drops(self, key: &RouteKey) -> bool {
        self.wanted.routes.get(key).is_some_and(|route| {
            self.groups.dropping(route.group).is_some() && self.usable_route(key, route).is_ok()
        })
    }

    /// See [`crate::Dataplane::foreign_problem`]. Such a route stays the kernel's, or if only
    /// zebra's FPM stream has it, is not used.
    pub fn foreign_problem(self, key: &RouteKey) -> Option<String> {
        let (route, in_kernel) = self.host.foreign_route(key)?;
        if self.own_sid(key).is_some() || self.own_route(key).is_some() {
            return Some("srv6d has a SID or a better route with the same prefix".to_owned());
        }
        if let Some(why) = self.host.distrusts_fpm(route).filter(|_| !in_kernel) {
            return Some(why.to_owned());
        }
        let why = self.check_foreign(key, route, in_kernel).err()?;
        Some(match in_kernel {
            true => format!("it is left to the kernel: {why}"),
            false => why,
        })
    }

    /// The group of a wanted route, or why it is not installed.
    pub(super) fn usable_route(self, key: &RouteKey, route: &Route) -> Result<GroupSlot, String> {
        let place = self.host.place(&key.vrf)?;
        let slot = self.groups.usable(route.group)?;
        // One from FPM that the fast path cannot use forwards nothing, so it displaces nothing.
        if let Some(zebras) = self.host.fpm_route(place, (key.to, key.from))
            && zebras.metric <= route.preference.metric()
            && self.check_foreign(key, zebras, false).is_ok()
        {
            return Err(format!(
                "FRR has a better route to it, with metric {}",
                zebras.metric
            ));
        }
        self.host.check_preference(key, route.preference)?;
        if self.sids.at(&key.vrf, key.to).is_some() {
            return Err("a SID has the same prefix".to_owned());
        }
        Ok(slot)
    }

    /// The preference of srv6d's route, if that is installed.
    pub(super) fn own_route(self, key: &RouteKey) -> Option<Preference> {
        let route = self.wanted.routes.get(key)?;
        (self.usable_route(key, route).ok()).map(|_| route.preference)
    }

    fn own_sid(self, key: &RouteKey) -> Option<SidSlot> {
        (self.sids.at(&key.vrf, key.to)).filter(|_| key.from.is_none())
    }

    /// `own` is the group of srv6d's route, if that can be used.
    pub(super) fn winner(
        self,
        place: Place,
        key: &RouteKey,
        own: Option<GroupSlot>,
    ) -> Option<Winner<'a>> {
        let own = self.own_sid(key).map(Winner::Sid).or(own.map(Winner::Own));
        own.or_else(|| self.foreign_winner(place, key))
    }

    /// The best that others have for a prefix.
    fn foreign_winner(self, place: Place, key: &RouteKey) -> Option<Winner<'a>> {
        let (host, prefixes) = (self.host, (key.to, key.from));
        let taken = |route: &'a HostRoute, in_kernel| {
            self.check_foreign(key, route, in_kernel).ok()?;
            Some(match key.to {
                IpNet::V6(sid) if route.endpoint().is_some() => {
                    Winner::Sid(self.sids.foreign(&sid, in_kernel).ok()?)
                }
                _ if in_kernel => Winner::Kernel(route),
                _ => Winner::Fpm(route),
            })
        };
        if let Some(zebras) = (host.fpm_route(place, prefixes)).and_then(|it| taken(it, false)) {
            return Some(zebras);
        }
        let table = host.vrf_table(&key.vrf)?;
        match table.best(prefixes) {
            // The ingress filter knows the host's packets by their destination alone.
            Some(route) if route.is_local() && key.from.is_some() => Some(Winner::Conditional),
            Some(route) if route.is_local() => Some(Winner::Kernel(route)),
            _ if table.has_tos_route(prefixes) => Some(Winner::Conditional),
            Some(route) if route.has_srv6() => taken(route, true).or(Some(Winner::Conditional)),
            None if host.has_fpm_sid(place, prefixes) => Some(Winner::DeadSid),
            route => route.map(Winner::Kernel),
        }
    }

    /// Says why the fast path cannot forward by a route. Its SID must have been resolved.
    fn check_foreign(
        self,
        key: &RouteKey,
        route: &HostRoute,
        in_kernel: bool,
    ) -> Result<(), String> {
        let place = self.host.place(&key.vrf).map_err(|_| {
            let vrf = &key.vrf;
            format!("no interface of the VRF {vrf} is in [fastpath] interfaces")
        })?;
        if route.endpoint().is_some() {
            let elsewhere = "the fast path has SIDs only in the default VRF, for any source";
            let prefix = Sids::prefix_of(key).ok_or(elsewhere)?;
            return Ok(self.sids.foreign(&prefix, in_kernel).map(drop)?);
        }
        if in_kernel && matches!(&route.kind, RouteKind::Forward(it) if it.mtu.is_some()) {
            return Err("it has an MTU of its own".to_owned());
        }
        let mut hops = route.hops().iter();
        hops.try_for_each(|hop| match hop.srv6.as_deref() {
            Some(Srv6::Segments(list)) => self.check_segments(place, hop, list.as_ref()?),
            // The kernel can be given the packets for a next hop that it has too.
            _ if in_kernel => Ok(()),
            _ if hop.encapsulates => Err("it has an encapsulation that is not SRv6".to_owned()),
            _ => match self.ports.on_link(place.namespace, hop.ifindex) {
                Some(_) => Ok(()),
                None => Err("it leads out of an interface that the fast path is not on".to_owned()),
            },
        })
    }

    fn check_segments(
        self,
        place: Place,
        hop: &NextHop,
        (segments, mode): &(SegmentList, EncapMode),
    ) -> Result<(), String> {
        if matches!(mode, EncapMode::EncapL2 | EncapMode::EncapL2Reduced) {
            return Err(format!("the fast path does not take over the mode {mode}"));
        }
        let (host, own) = (self.host, self.host.own_id());
        let link = host.mirror(own).and_then(|it| it.links.get(&hop.ifindex));
        if place.namespace != own || link.is_some_and(|it| !host.vrf_of_link(it).is_default()) {
            return Err(
                "its next hop is in a VRF, and the fast path looks for the first \
                segment in the default VRF"
                    .to_owned(),
            );
        }
        self.segments(segments, *mode, None).map(drop)
    }

    pub(super) fn segments(
        self,
        list: &SegmentList,
        mode: EncapMode,
        key: Option<KeyId>,
    ) -> Result<Segments, String> {
        let key = key.map(|id| self.wanted.key(id).map(|key| (id, key.clone())));
        let key = key.transpose()?;
        let headend = match mode {
            EncapMode::Insert => Headend::Insert,
            EncapMode::Encap | EncapMode::EncapReduced => Headend::Encapsulate {
                source: self.wanted.source.ok_or(NO_SOURCE)?,
                reduced: mode == EncapMode::EncapReduced,
            },
            EncapMode::EncapL2 | EncapMode::EncapL2Reduced => {
                return Err(format!(
                    "the fast path has the mode {mode} only for [[l2vpn]]; the kernel back end has it for routes"
                ));
            }
        };
        Ok(Segments {
            list: list.clone(),
            headend,
            key,
            account: None,
        })
    }
}
