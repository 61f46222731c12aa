//! The short way through the engine, for the packets to which nothing unusual happens.
//!
//! A leg makes one lookup, and sends the packet to a known neighbour, as it is or in one tunnel. It
//! checks everything before it changes a byte, and has no way to fail: at the first doubt it leaves
//! the packet to the [pipeline](crate::pipeline), which alone drops, fragments, holds and reports.
//! A SID's work is the pipeline's too. A trace never comes this way, and a test holds the two to
//! the same results.

use std::net::Ipv6Addr;

use crate::behavior::Direct;
use crate::meta::{Origin, PacketMeta};
use crate::onward::Load;
use crate::pipeline::Next;
use crate::underlay::Underlay;
use crate::wire::{Address, ETHERNET_LEN, Family};
use crate::{
    Action, Batch, Encapsulation, GroupSlot, Hop, Hops, Packet, SidSlot, Sink, VrfId, flow,
};

/// How a leg ends, unless it declines.
enum Leg {
    Sent,
    AtSid(SidSlot),
}

#[inline(always)]
fn age(family: Family, packet: &mut Packet<'_>, hop_limit: Option<u8>) -> Option<()> {
    match hop_limit {
        Some(limit) => family.set_hop_limit(packet.bytes_mut(), limit).ok(),
        None => Some(()),
    }
}

impl<'a, S: Sink> Batch<'a, S> {
    /// Sees a packet from a port, whose IP header has been checked, to its end. Its `meta` is made
    /// only where it is needed, so that most packets' stays in registers.
    #[inline(always)]
    pub(crate) fn try_fast_forward(
        &mut self,
        mut packet: Packet<'_>,
        meta: impl Fn() -> PacketMeta,
    ) {
        match self.leg(&mut packet, &meta()) {
            Some(Leg::Sent) => {}
            Some(Leg::AtSid(slot)) => {
                self.try_fast_forward_from_sid(slot, packet.reborrow(), meta())
            }
            None => self.forward(packet.reborrow(), meta()),
        }
    }

    #[inline(never)]
    fn try_fast_forward_from_sid(
        &mut self,
        slot: SidSlot,
        mut packet: Packet<'_>,
        mut meta: PacketMeta,
    ) {
        meta.lookups += 1;
        match self.visit(slot, &mut packet, &mut meta) {
            Ok(Next::Done) => {}
            Ok(_) => {
                let is_plain = meta.exit.is_none()
                    && meta.hash.is_none()
                    && matches!(meta.origin, Origin::Port(_));
                if !(is_plain && matches!(self.leg(&mut packet, &meta), Some(Leg::Sent))) {
                    self.forward(packet, meta);
                }
            }
            Err(fault) => self.fail(packet, meta, fault),
        }
    }

    /// It is compiled once for each family.
    #[inline(always)]
    fn leg(&mut self, packet: &mut Packet<'_>, meta: &PacketMeta) -> Option<Leg> {
        match meta.family {
            _ if S::TRACES => None,
            Family::V4 => self.leg_of(Family::V4, packet.reborrow(), meta),
            Family::V6 => self.leg_of(Family::V6, packet.reborrow(), meta),
        }
    }

    #[inline(always)]
    fn leg_of(&mut self, family: Family, mut packet: Packet<'_>, meta: &PacketMeta) -> Option<Leg> {
        let (tables, len) = (self.tables, packet.len());
        let (source, destination) = family.addresses(packet.bytes()).ok()?;
        if source.is_martian() || destination.is_martian() {
            return None;
        }
        let vrf = tables.vrf(meta.vrf)?;
        (!meta.has_forged_source(vrf, source)).then_some(())?;
        let found = self.find(meta.vrf, vrf, source, destination)?;
        if let Address::V6(bits) = destination {
            self.guard_edge(meta, bits.into(), Some(found)).ok()?;
            if meta.vrf == VrfId::DEFAULT && tables.source.map(Ipv6Addr::to_bits) == Some(bits) {
                return None;
            }
        }
        let slot = match found.action() {
            Action::Forward(slot) => slot,
            Action::Sid(slot) => return Some(Leg::AtSid(slot)),
            _ => return None,
        };
        let hop_limit = family.hop_limit(packet.bytes()).ok()?;
        if !meta.aged && hop_limit <= 1 {
            return None;
        }
        let aged = (!meta.aged).then(|| hop_limit - 1);
        let (hops, seed) = (tables.group(slot)?, self.engine.seed);
        let bytes = packet.bytes();
        let hash = move || flow::hash(seed, family, bytes).ok();
        let (index, hop) = self.pick(hops, meta.lookups + 1, hash)?;
        let Hop::Encapsulate(tunnel) = hop else {
            (packet.headroom() >= ETHERNET_LEN).then_some(())?;
            let to = self.exit(hops, hop, destination, len)?;
            age(family, &mut packet, aged)?;
            return self.send(&mut packet, family, to).ok().map(|()| Leg::Sent);
        };
        let load = Load {
            protocol: family.protocol(),
            class: family.traffic_class(packet.bytes()).ok()?,
            hash: flow::hash(seed, family, packet.bytes()).ok()?,
        };
        let source = tables.source.as_ref()?;
        (packet.headroom() >= ETHERNET_LEN + tunnel.overhead()).then_some(())?;
        let to = self.tunnel_exit(tunnel, (slot, index), meta.lookups + 2, load.hash, len)?;
        // Nothing can go wrong from here on.
        age(family, &mut packet, aged)?;
        self.wrap(tunnel, source, &mut packet, load).ok()?;
        self.count(&vrf.settings.encapsulated, len);
        if let Some(account) = &tunnel.account {
            self.count(account, len);
        }
        self.send(&mut packet, Family::V6, to)
            .ok()
            .map(|()| Leg::Sent)
    }

    #[inline(always)]
    fn tunnel_exit(
        &mut self,
        tunnel: &Encapsulation,
        place: (GroupSlot, usize),
        lookups: u8,
        hash: u64,
        len: usize,
    ) -> Option<Direct<'a>> {
        if len > tunnel.room(self.now) {
            return None;
        }
        let first = tunnel.first.to_bits();
        let len = len + tunnel.overhead();
        match *self.engine.underlays.get(self.tables, place, first) {
            Underlay::Link { port, mac, mtu } if len <= mtu as usize => {
                Some(Direct::untagged(port, self.tables.port(port)?, mac))
            }
            Underlay::Group(slot) => {
                let hops = self.tables.group(slot)?;
                let (_, hop) = self.pick(hops, lookups, || Some(hash))?;
                self.exit(hops, hop, Address::V6(first), len)
            }
            _ => None,
        }
    }

    /// The link header, if the hop is a known neighbour that takes a packet of this length.
    #[inline(always)]
    fn exit(
        &mut self,
        hops: &Hops,
        hop: &Hop,
        destination: Address,
        len: usize,
    ) -> Option<Direct<'a>> {
        let Hop::Neighbor { port: id, gateway } = hop else {
            return None;
        };
        let port = self.tables.named_port(*id).ok()?;
        let address = gateway.map_or(destination, Address::from);
        let neighbor = port.neighbors.get(address)?;
        let family = match destination {
            Address::V4(_) => Family::V4,
            Address::V6(_) => Family::V6,
        };
        (len <= port.mtu(family, hops.mtu)).then_some(())?;
        self.keep_fresh(*id, address, neighbor);
        Some(Direct::untagged(*id, port, neighbor.mac))
    }
}
