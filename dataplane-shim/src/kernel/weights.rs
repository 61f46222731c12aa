//! Weighted paths in the forms that the kernel takes.

use std::net::Ipv6Addr;
use std::num::NonZeroU16;
use std::sync::Arc;

use crate::netlink::route::Nexthop;

const HEAVIEST: u64 = 256;

/// Merges equal paths, which the kernel refuses, and scales the weights into its range.
pub(super) fn weigh(paths: impl IntoIterator<Item = (Nexthop, NonZeroU16)>) -> Arc<[Nexthop]> {
    let mut merged: Vec<(Nexthop, u64)> = Vec::new();
    for (hop, weight) in paths {
        match merged.iter_mut().find(|(other, _)| *other == hop) {
            Some((_, sum)) => *sum += u64::from(weight.get()),
            None => merged.push((hop, weight.get().into())),
        }
    }
    let scale = merged
        .iter()
        .map(|(_, weight)| *weight)
        .fold(HEAVIEST, u64::max);
    let hops = merged.into_iter().map(|(hop, weight)| Nexthop {
        weight: ((weight * HEAVIEST + scale / 2) / scale).max(1) as u16,
        ..hop
    });
    hops.collect()
}

/// For an IPv6 route that lists its next hops itself. If there are several, each must have a gateway, so
/// SRv6 next hops get one that is never used.
pub(super) fn inline(hops: &Arc<[Nexthop]>) -> Arc<[Nexthop]> {
    if hops.len() == 1 {
        return hops.clone();
    }
    let hops = hops.iter().zip(1..).map(|(hop, number)| Nexthop {
        gateway: hop.gateway.or(Some(
            Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0x86, number).into(),
        )),
        ..hop.clone()
    });
    hops.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn weights(paths: &[(u32, u16)]) -> Vec<(u32, u16)> {
        let paths = paths
            .iter()
            .map(|&(link, weight)| (Nexthop::device(link), weight.try_into().unwrap()));
        weigh(paths)
            .iter()
            .map(|hop| (hop.ifindex, hop.weight))
            .collect()
    }

    #[test]
    fn weights_in_the_kernels_range_stay_as_they_are() {
        assert_eq!(weights(&[(1, 3), (2, 256)]), [(1, 3), (2, 256)]);
    }

    #[test]
    fn larger_weights_keep_their_proportions_and_no_path_is_lost() {
        assert_eq!(
            weights(&[(1, 60000), (2, 15000), (3, 1)]),
            [(1, 256), (2, 64), (3, 1)]
        );
    }

    #[test]
    fn equal_paths_add_their_weights() {
        assert_eq!(weights(&[(1, 2), (2, 1), (1, 3)]), [(1, 5), (2, 1)]);
    }
}
