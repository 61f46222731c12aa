//! Gateways that are no neighbours, but lie behind one of srv6d's own routes into segments.

use std::borrow::Cow;
use std::net::IpAddr;
use std::num::NonZeroU16;

use crate::host::HostState;
use crate::wanted::Wanted;
use crate::{Group, GroupId, Path, RouteKey, Via, VrfName};

/// What a path of weight 1 has to divide among the paths of its gateway.
const PARTS: u64 = 256;

/// The weight of a path that takes `part` in `whole` of the traffic of a hop that has `weight`.
pub(crate) fn nested_weight(weight: NonZeroU16, part: NonZeroU16, whole: u64) -> NonZeroU16 {
    let share = u64::from(weight.get()) * PARTS * u64::from(part.get()) / whole.max(1);
    NonZeroU16::new(u16::try_from(share).unwrap_or(u16::MAX)).unwrap_or(NonZeroU16::MIN)
}

impl Wanted {
    /// The group of the best route to `gateway`, if that is one of srv6d's and leads into segments.
    /// A default route counts only if `by_default`, since it would vouch for any address.
    pub fn group_towards(
        &self,
        host: &HostState,
        vrf: &VrfName,
        gateway: IpAddr,
        by_default: bool,
    ) -> Option<GroupId> {
        let kernels = host.lookup(vrf, gateway).map_or(0, |it| it.0.prefix_len());
        let shortest = kernels.max(u8::from(!by_default));
        let usable = self.routes.covering(vrf, gateway).filter(|(to, route)| {
            let (key, group) = (
                RouteKey::new(vrf.clone(), *to),
                self.groups.get(&route.group),
            );
            to.prefix_len() >= shortest
                && host.check_preference(&key, route.preference).is_ok()
                && (group.is_some_and(|it| !it.paths.is_empty()) || self.drops(route.group))
        });
        let id = usable.last()?.1.group;
        (!self.gateway_groups.contains(&id)).then_some(id)
    }

    /// A group with each such gateway's paths in its place, and whether it drops while it is down.
    pub fn flatten(&self, host: &HostState, id: GroupId) -> Option<(Cow<'_, Group>, bool)> {
        let (group, drops) = (self.groups.get(&id)?, self.drops(id));
        Some(match self.flatten_paths(host, group, false) {
            Some((flat, inherited)) => (Cow::Owned(flat), drops || inherited),
            None => (Cow::Borrowed(group), drops),
        })
    }

    /// The same for any group that has such a gateway.
    pub fn flatten_paths(
        &self,
        host: &HostState,
        group: &Group,
        by_default: bool,
    ) -> Option<(Group, bool)> {
        let behind = |path: &Path| match path.via {
            Via::Gateway {
                address,
                interface: None,
            } => self.group_towards(host, &group.vrf, address, by_default),
            _ => None,
        };
        group.paths.iter().find_map(behind)?;
        let mut drops = false;
        let mut paths = Vec::new();
        for path in &group.paths {
            let other = behind(path);
            drops |= other.is_some_and(|id| self.drops(id));
            let inner = other.and_then(|id| self.groups.get(&id));
            let inner = inner.map_or(std::slice::from_ref(path), |group| &group.paths);
            let whole = inner.iter().map(|it| u64::from(it.weight.get())).sum();
            paths.extend(inner.iter().map(|it| Path {
                weight: nested_weight(path.weight, it.weight, whole),
                ..it.clone()
            }));
        }
        let vrf = group.vrf.clone();
        Some((Group { vrf, paths }, drops))
    }
}
