//! The edge of the SR domain (RFC 8754, section 5.1): what may not reach a SID.

use std::net::Ipv6Addr;
use std::sync::Arc;

use ipnet::Ipv6Net;

use crate::fib::Found;
use crate::meta::{Fault, Origin, PacketMeta};
use crate::wire::extension::{Chain, fragment_position};
use crate::wire::{Address, Family, Ipv6Header, protocol, view};
use crate::{Action, Batch, DropCause, DropReason, Hop, Hops, Port, Sink, Tables, VrfId};

/// Prefixes that are searched in logarithmic time.
#[derive(Clone, Debug, Default)]
pub struct PrefixSet(Arc<[Ipv6Net]>);

impl FromIterator<Ipv6Net> for PrefixSet {
    fn from_iter<T: IntoIterator<Item = Ipv6Net>>(prefixes: T) -> Self {
        let mut all = Vec::from_iter(prefixes.into_iter().map(|prefix| prefix.trunc()));
        all.sort_unstable();
        all.dedup_by(|later, earlier| earlier.contains(&*later));
        Self(all.into())
    }
}

impl PrefixSet {
    #[inline]
    fn contains(&self, address: Ipv6Addr) -> bool {
        let after = self.0.partition_point(|prefix| prefix.addr() <= address);
        (self.0[..after].last()).is_some_and(|prefix| prefix.contains(&address))
    }
}

impl Tables {
    /// Whether the packet that a SID has uncovered in the default VRF is one of the domain's own.
    pub(crate) fn is_nested(&self, sid: Ipv6Addr, inner: &[u8]) -> bool {
        self.tunnel_ends.contains(sid)
            && view::<Ipv6Header>(inner).is_ok_and(|header| {
                let source = Ipv6Addr::from(header.source);
                match &self.sid_sources {
                    Some(sources) => sources.contains(source),
                    None => self.domain.blocks.iter().any(|it| it.contains(&source)),
                }
            })
    }

    /// Whether each of these hops is a neighbour on such a port.
    fn all_leave_by(&self, hops: &Hops, is_such: impl Fn(&Port) -> bool) -> bool {
        hops.hops.iter().all(|(hop, _)| match hop {
            Hop::Neighbor { port, .. } => self.port(*port).is_some_and(|it| is_such(&it.settings)),
            _ => false,
        })
    }

    fn are_external(&self, hops: &Hops) -> bool {
        self.all_leave_by(hops, |port| port.policy.external)
    }

    fn stays_in(&self, vrf: VrfId, route: Found) -> bool {
        match route.action() {
            Action::Forward(slot) => (self.group(slot))
                .is_none_or(|hops| self.all_leave_by(hops, |port| port.vrf == vrf)),
            Action::Sid(_) | Action::Kernel => false,
            Action::Local | Action::Blackhole | Action::Unreachable | Action::Prohibit => true,
        }
    }
}

impl PacketMeta {
    /// Whether the destination is one that this router chose, and not the packet's sender.
    #[inline(always)]
    fn is_steered(&self) -> bool {
        self.inner.is_some() || self.inserted.is_some()
    }

    #[inline(always)]
    fn is_from_outside(&self) -> bool {
        (self.policy.external || self.uncovered) && !self.is_steered()
    }
}

impl<S: Sink> Batch<'_, S> {
    /// The first step: only the segments that this router chose may lead into the domain.
    #[inline(always)]
    pub(crate) fn guard_edge(
        &self,
        meta: &PacketMeta,
        destination: Ipv6Addr,
        found: Option<Found>,
    ) -> Result<(), DropReason> {
        match meta.is_from_outside() && self.leads_inside(meta, destination, found) {
            true => Err(DropReason::External),
            false => Ok(()),
        }
    }

    fn leads_inside(&self, meta: &PacketMeta, destination: Ipv6Addr, found: Option<Found>) -> bool {
        let blocks = self.tables.domain.blocks.iter();
        let block = blocks.filter(|block| block.contains(&destination));
        let Some(block_len) = block.map(Ipv6Net::prefix_len).min() else {
            return found.is_some_and(Found::is_sid);
        };
        // A route within the block is a customer's own. One that merely covers it may lead to a
        // router that takes the address for a SID.
        if meta.vrf != VrfId::DEFAULT {
            let covering = found.filter(|route| route.len < block_len);
            return covering.is_some_and(|route| !self.tables.stays_in(meta.vrf, route));
        }
        let own = found.filter(|route| meta.uncovered && route.len >= block_len);
        let hops = own.and_then(|route| self.tables.group(route.group()?));
        !hops.is_some_and(|hops| self.tables.are_external(hops))
    }

    /// The same for a packet that a SID sends to its own neighbour.
    #[inline]
    pub(crate) fn guard_cross_connect(
        &self,
        meta: &PacketMeta,
        destination: Ipv6Addr,
        hops: &Hops,
    ) -> Result<(), DropReason> {
        match meta.is_from_outside() && !self.tables.are_external(hops) {
            true => self.guard_edge(meta, destination, None),
            false => Ok(()),
        }
    }

    /// From any VRF, a packet with an inserted SRH ends up at its own destination in the default one.
    pub(crate) fn guard_insertion(
        &self,
        meta: &PacketMeta,
        header: &Ipv6Header,
    ) -> Result<(), DropReason> {
        if !meta.is_from_outside() {
            return Ok(());
        }
        let (vrf, to) = (VrfId::DEFAULT, Ipv6Addr::from(header.destination));
        let from = Address::V6(u128::from_be_bytes(header.source));
        let table = self.tables.vrf(vrf);
        let found = table.and_then(|table| table.lookup(from, Address::V6(to.to_bits())));
        self.guard_edge(&PacketMeta { vrf, ..*meta }, to, found)
    }

    /// With `seg6_enabled`, each of the host's addresses is an End. Any routing header counts, since
    /// a spent one may have an SRH behind it.
    pub(crate) fn guard_host(&self, meta: &PacketMeta, packet: &[u8]) -> Result<(), DropReason> {
        if !meta.is_from_outside() || (meta.family, meta.vrf) != (Family::V6, VrfId::DEFAULT) {
            return Ok(());
        }
        let mut chain = Chain::start(packet)?;
        while let Ok(Some(header)) = chain.header(packet) {
            match chain.protocol {
                protocol::ROUTING => return Err(DropReason::External),
                // Only the first fragment has the headers (RFC 8200, section 4.5).
                protocol::FRAGMENT if fragment_position(header)? > 1 => break,
                _ => chain.pass(header)?,
            }
        }
        Ok(())
    }

    /// The second step: only the domain's own addresses may send to a SID.
    #[inline(always)]
    pub(crate) fn guard_sid(&self, meta: &PacketMeta, packet: &[u8]) -> Result<(), Fault> {
        let Some(sources) = &self.tables.sid_sources else {
            return Ok(());
        };
        let is_ours = meta.is_steered() || !matches!(meta.origin, Origin::Port(_));
        match is_ours || sources.contains(view::<Ipv6Header>(packet)?.source.into()) {
            true => Ok(()),
            false => Err(DropCause::SidSource.into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_has_what_any_of_its_prefixes_has() {
        let prefixes = [
            "fc00:0:1::/48",
            "fc00::/32",
            "fc00:0:9::1/128",
            "fd00::7/128",
        ];
        let set = PrefixSet::from_iter(prefixes.map(|it| it.parse().unwrap()));
        for (address, expected) in [
            ("fbff::", false),
            ("fc00::", true),
            ("fc00:0:a::", true),
            ("fc00:1::", false),
            ("fd00::7", true),
            ("fd00::8", false),
        ] {
            assert_eq!(
                set.contains(address.parse().unwrap()),
                expected,
                "{address}"
            );
        }
    }
}
