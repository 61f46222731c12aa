//! The links that the default VRF's SRv6 routes name while netfilter sees decapsulated packets.
//!
//! With `nf_hooks_lwtunnel`, End.DX4 and End.DX6 show the inner packet to the prerouting hook as
//! one that has come in by the core link. An `rpfilter` or `fib` rule then asks whether the route
//! back to its source has that link, and [the anchor](super::anchor) would never be it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::num::NonZeroU16;

use ipnet::{IpNet, Ipv6Net};

use crate::netlink::route::Nexthop;
use crate::wanted::Wanted;
use crate::{Behavior, Host, RouteKey, Via, VrfName};

const HOOKS: &str = "/proc/sys/net/netfilter/nf_hooks_lwtunnel";

#[derive(Debug, Default)]
pub(super) struct ReturnLinks {
    /// Linux cannot turn them off again.
    has_hooks: bool,
    /// By a list's last segment, which is the far end's SID.
    links: BTreeMap<Ipv6Addr, BTreeSet<u32>>,
}

/// Linux's End.DX4 also serves as the default VRF's End.DT4.
fn passes_prerouting(behavior: &Behavior) -> bool {
    match behavior {
        Behavior::EndDx4(_) | Behavior::EndDx6(_) => true,
        Behavior::EndDt4 { vrf } => vrf.is_default(),
        _ => false,
    }
}

fn far_end(via: &Via) -> Option<Ipv6Addr> {
    match via {
        Via::Segments { segments, .. } => Some(segments.last()),
        Via::Gateway { .. } => None,
    }
}

/// The links with a carrier of the longest route to `address`, srv6d's own or not.
fn links_towards(host: &Host, wanted: &Wanted, address: Ipv6Addr) -> BTreeSet<u32> {
    let vrf = VrfName::default();
    let foreign = host.lookup(&vrf, address.into());
    let shortest = foreign.map_or(0, |(prefix, _)| prefix.prefix_len());
    let prefixes = std::iter::successors(Some(Ipv6Net::from(address)), Ipv6Net::supernet);
    let mut prefixes = prefixes.take_while(|prefix| prefix.prefix_len() >= shortest);
    let own = prefixes.find_map(|prefix| {
        let key = RouteKey::new(vrf.clone(), IpNet::V6(prefix));
        let route = wanted.routes.get(&key)?;
        host.check_preference(&key, route.preference).ok()?;
        let paths = wanted.groups.get(&route.group)?.paths.iter();
        let links = BTreeSet::from_iter(paths.filter_map(|path| match &path.via {
            Via::Gateway { address, interface } => {
                host.gateway_link(&vrf, *address, interface.as_ref()).ok()
            }
            Via::Segments { .. } => None,
        }));
        (!links.is_empty()).then_some(links)
    });
    own.unwrap_or_else(|| {
        let hops = foreign.into_iter().flat_map(|(_, route)| route.hops());
        let links = hops.filter_map(|hop| host.own().mirror().links.get(&hop.ifindex));
        let links = links.filter(|link| link.carrier && link.name != "lo");
        links.map(|link| link.ifindex).collect()
    })
}

impl ReturnLinks {
    /// Returns whether the default VRF's groups must be resolved again.
    pub fn follow(&mut self, host: &Host, wanted: &Wanted) -> bool {
        self.has_hooks = self.has_hooks || std::fs::read(HOOKS).is_ok_and(|it| it == b"1\n");
        let mut behaviors = wanted.sids.values().map(|sid| &sid.behavior);
        let mut links = BTreeMap::new();
        if self.has_hooks && behaviors.any(passes_prerouting) {
            let groups = wanted.groups.values().filter(|it| it.vrf.is_default());
            let paths = groups.flat_map(|group| &group.paths);
            for sid in paths.filter_map(|path| far_end(&path.via)) {
                (links.entry(sid)).or_insert_with(|| links_towards(host, wanted, sid));
            }
        }
        std::mem::replace(&mut self.links, links) != self.links
    }

    /// A path's next hop, once for each link that it is to name. Which of them a packet takes makes no
    /// difference, since Linux looks the outer packet up afresh.
    pub fn copies(&self, vrf: &VrfName, via: &Via, hop: Nexthop) -> Vec<Nexthop> {
        let links = far_end(via).and_then(|sid| self.links.get(&sid));
        let Some(links) = links.filter(|links| vrf.is_default() && !links.is_empty()) else {
            return vec![hop];
        };
        let on = |ifindex: &u32| Nexthop {
            ifindex: *ifindex,
            ..hop.clone()
        };
        links.iter().map(on).collect()
    }
}

/// Divides each path's weight among its [copies](ReturnLinks::copies).
pub(super) fn share(paths: Vec<(Vec<Nexthop>, NonZeroU16)>) -> Vec<(Nexthop, NonZeroU16)> {
    let most = paths.iter().map(|(hops, _)| hops.len()).max().unwrap_or(1);
    let heaviest = paths.iter().map(|(_, weight)| weight.get()).max();
    // Without copies the weights stay as they are. With them they are as fine as 16 bits allow.
    let scale = match (most, heaviest) {
        (2.., Some(heaviest)) => usize::from(u16::MAX / heaviest),
        _ => 1,
    };
    let hops = paths.into_iter().flat_map(|(hops, weight)| {
        let part = usize::from(weight.get()) * scale / hops.len().max(1);
        let part = NonZeroU16::new(part as u16).unwrap_or(NonZeroU16::MIN);
        hops.into_iter().map(move |hop| (hop, part))
    });
    hops.collect()
}

#[cfg(test)]
mod tests {
    use super::super::weights::weigh;
    use super::*;

    #[test]
    fn a_path_keeps_its_share_however_many_links_it_names() {
        let path = |links: &[u32], weight| {
            let hops = Vec::from_iter(links.iter().copied().map(Nexthop::device));
            (hops, NonZeroU16::new(weight).unwrap())
        };
        let weights = |paths| Vec::from_iter(weigh(share(paths)).iter().map(|hop| hop.weight));
        assert_eq!(weights(vec![path(&[1], 3), path(&[2], 1)]), [3, 1]);
        let spread = vec![path(&[1, 2], 1), path(&[3], 1)];
        assert_eq!(weights(spread), [128, 128, 256]);
    }
}
