//! The life of an IP packet: look it up, act, and look it up again until it leaves.

use std::net::Ipv6Addr;

use ipnet::IpNet;

use crate::behavior::{Direct, Then, Visit};
use crate::fib::Found;
use crate::icmp::IcmpError;
use crate::meta::{Fault, Origin, PacketMeta};
use crate::tables::PortTable;
use crate::wire::{Address, ETHERNET_LEN, Family};
use crate::{
    Action, Batch, DropCause, DropReason, Hop, Hops, Meter, Neighbor, Packet, PortId, SidSlot,
    Sink, Step, VrfId, flow,
};

/// Enough for the longest segment list to be all local, twice over.
const MAX_LOOKUPS: u8 = 2 * dataplane_model::MAX_SEGMENTS as u8 + 8;

/// What a lookup came to.
pub(crate) enum Next<'a> {
    Hops(&'a Hops),
    /// A SID has changed the packet.
    Again,
    /// It has left, or the kernel has it.
    Done,
}

/// The counters of the ways by which a packet was steered into segments, with its length there.
#[derive(Default)]
struct Steered<'a> {
    /// Of the first VRF whose route encapsulated it.
    vrf: Option<(&'a Meter, usize)>,
    /// Of the first policy that it took, and of the last: a binding SID's, within the first.
    accounts: [Option<(&'a Meter, usize)>; 2],
}

impl<'a> Steered<'a> {
    #[inline]
    fn charge(&mut self, account: &'a Option<Meter>, len: usize) {
        if let Some(account) = account {
            self.accounts[usize::from(self.accounts[0].is_some())] = Some((account, len));
        }
    }
}

impl<'a, S: Sink> Batch<'a, S> {
    /// Sees a packet whose IP header has been checked to its end.
    #[inline(never)]
    pub(crate) fn forward(&mut self, mut packet: Packet<'_>, mut meta: PacketMeta) {
        if let Err(fault) = self.route(&mut packet, &mut meta) {
            self.fail(packet, meta, fault);
        }
    }

    #[inline]
    pub(crate) fn route(
        &mut self,
        packet: &mut Packet<'_>,
        meta: &mut PacketMeta,
    ) -> Result<(), Fault> {
        let mut steered = Steered::default();
        self.follow(packet, meta, &mut steered)?;
        // Only now, since a packet that proves too big is refused, or comes again as fragments.
        let [first, last] = steered.accounts;
        for (meter, len) in [steered.vrf, first, last].into_iter().flatten() {
            self.count(meter, len);
        }
        Ok(())
    }

    #[inline]
    fn follow(
        &mut self,
        packet: &mut Packet<'_>,
        meta: &mut PacketMeta,
        steered: &mut Steered<'a>,
    ) -> Result<(), Fault> {
        while meta.lookups < MAX_LOOKUPS {
            let hops = match self.look_up(packet, meta)? {
                Next::Hops(hops) => hops,
                Next::Again => continue,
                Next::Done => return Ok(()),
            };
            match self.choose(hops, packet, meta)? {
                Hop::Neighbor { port, gateway } => {
                    let neighbor = match gateway {
                        Some(gateway) => (*gateway).into(),
                        None => meta.family.addresses(packet.bytes())?.1,
                    };
                    return self.transmit(packet, meta, *port, neighbor, hops.mtu);
                }
                Hop::Encapsulate(encapsulation) => {
                    let (len, vrf) = (packet.len(), self.tables.vrf(meta.vrf));
                    self.encapsulate(encapsulation, packet, meta)?;
                    // A binding SID has its own counter.
                    if let (Some(vrf), None) = (vrf, meta.exit.take()) {
                        steered.vrf.get_or_insert((&vrf.settings.encapsulated, len));
                    }
                    steered.charge(&encapsulation.account, len);
                }
                Hop::Insert(insertion) => {
                    steered.charge(&insertion.account, packet.len());
                    self.insert(insertion, packet, meta)?;
                }
                Hop::Kernel => return self.deliver(packet, meta),
            }
        }
        Err(DropReason::Loop.into())
    }

    #[inline]
    fn look_up(
        &mut self,
        packet: &mut Packet<'_>,
        meta: &mut PacketMeta,
    ) -> Result<Next<'a>, Fault> {
        let tables = self.tables;
        // Until the first lookup has claimed it, the kernel has the same packet.
        let unclaimed = meta.lookups == 0 && meta.origin != Origin::Engine;
        meta.lookups += 1;
        let (source, destination) = meta.family.addresses(packet.bytes())?;
        if unclaimed && destination.is_link_scoped() {
            return Ok(Next::Done);
        }
        let martian = source.is_martian() || destination.is_martian();
        if let Some(slot) = meta.exit.filter(|_| !martian) {
            let hops = tables.sid(slot).and_then(|sid| sid.endpoint.hops());
            let hops = hops.ok_or(DropReason::NoPath)?;
            if let Address::V6(bits) = destination {
                self.guard_cross_connect(meta, bits.into(), hops)?;
            }
            return Ok(Next::Hops(hops));
        }
        let vrf = tables.vrf(meta.vrf).ok_or(DropReason::NoVrf)?;
        let mut found = self.find(meta.vrf, vrf, source, destination);
        if found.map(Found::action) == Some(Action::Local)
            && let Some(sid) = tables.sid_at_address(meta.vrf, destination, packet.bytes())
        {
            found = Some(Found::new(128, Action::Sid(sid)));
        }
        let action = found.map(Found::action);
        self.note(|| {
            let destination = destination.into();
            let route =
                |it: Found| Some((IpNet::new(destination, it.len).ok()?.trunc(), it.action()));
            Step::Lookup {
                vrf: meta.vrf,
                destination,
                found: found.and_then(route),
            }
        });
        if let Address::V6(bits) = destination {
            let destination = Ipv6Addr::from_bits(bits);
            if (meta.vrf, tables.source) == (VrfId::DEFAULT, Some(destination))
                && !(meta.policy.external || meta.uncovered)
            {
                self.learn_path_mtu(packet.bytes());
            }
            // The kernel's own guard counts what is for the host.
            if !(unclaimed && action == Some(Action::Local)) {
                self.guard_edge(meta, destination, found)?;
            }
        }
        match action {
            Some(Action::Local) if unclaimed => Ok(Next::Done),
            _ if meta.is_martian(vrf, (source, destination), action) => {
                Err(DropReason::Martian.into())
            }
            Some(Action::Forward(slot)) => match tables.group(slot) {
                Some(hops) => Ok(Next::Hops(hops)),
                None if tables.policies_down.contains(&slot) => Err(DropCause::PolicyDown.into()),
                None => Err(DropReason::NoPath.into()),
            },
            Some(Action::Sid(slot)) => self.visit(slot, packet, meta),
            Some(Action::Local | Action::Kernel) => self.deliver(packet, meta).map(|()| Next::Done),
            Some(Action::Blackhole) => Err(DropReason::Blackhole.into()),
            Some(Action::Unreachable) => {
                Err(Fault::new(DropReason::Unreachable, IcmpError::Rejected))
            }
            Some(Action::Prohibit) => {
                Err(Fault::new(DropReason::Prohibited, IcmpError::Prohibited))
            }
            None => Err(Fault::new(DropReason::NoRoute, IcmpError::NoRoute)),
        }
    }

    #[inline(always)]
    pub(crate) fn visit(
        &mut self,
        slot: SidSlot,
        packet: &mut Packet<'_>,
        meta: &mut PacketMeta,
    ) -> Result<Next<'a>, Fault> {
        let sid = self.tables.sid(slot).ok_or(DropReason::NoRoute)?;
        self.guard_sid(meta, packet.bytes())?;
        let len = packet.len();
        let mut visit = Visit {
            tables: self.tables,
            digests: &mut self.engine.digests,
            slot,
            endpoint: &sid.endpoint,
            flavors: &sid.flavors,
            packet,
            meta,
            then: Then::LookUp,
        };
        visit.process()?;
        let then = visit.then;
        if S::TRACES {
            let (_, next) = meta.family.ends(packet.bytes())?;
            let name = sid.endpoint.name();
            self.note(|| Step::Behavior { name, next });
        }
        let mut next = Next::Done;
        match then {
            Then::LookUp => next = Next::Again,
            Then::Send(direct) => self.send_directly(packet, meta, direct)?,
            Then::Circuit(circuits, offset) => self.enter_circuit(circuits, packet, offset)?,
            Then::Netfilter(filter, mark) => self.hand_to_netfilter(filter, mark, packet, meta)?,
            Then::Appliance(proxy) => {
                if !self.hand_to_appliance(proxy, packet, meta)? {
                    next = Next::Again;
                }
            }
        }
        self.count(&sid.processed, len);
        Ok(next)
    }

    #[inline]
    pub(crate) fn flow_hash(
        &self,
        packet: &Packet<'_>,
        meta: &mut PacketMeta,
    ) -> Result<u64, DropReason> {
        let hash = match meta.hash {
            Some(hash) => hash,
            None => flow::hash(self.engine.seed, meta.family, packet.bytes())?,
        };
        Ok(*meta.hash.insert(hash))
    }

    #[inline]
    pub(crate) fn choose<'h>(
        &self,
        hops: &'h Hops,
        packet: &Packet<'_>,
        meta: &mut PacketMeta,
    ) -> Result<&'h Hop, Fault> {
        let picked = self.pick(hops, meta.lookups, || self.flow_hash(packet, meta).ok());
        let (_, hop) = picked.ok_or(Fault::new(DropReason::NoPath, IcmpError::NoRoute))?;
        Ok(hop)
    }

    /// The flow's hop among those whose port is up, with its index.
    #[inline(always)]
    pub(crate) fn pick<'h>(
        &self,
        hops: &'h Hops,
        lookups: u8,
        hash: impl FnOnce() -> Option<u64>,
    ) -> Option<(usize, &'h Hop)> {
        match &*hops.hops {
            [(only, _)] => Some((0, only)),
            // Each lookup draws afresh, or the choice of a tunnel would decide that of its link.
            _ => self.draw(hops, flow::mix(hash()?, lookups.into())),
        }
    }

    #[inline(never)]
    fn draw<'h>(&self, hops: &'h Hops, lot: u64) -> Option<(usize, &'h Hop)> {
        let weights = hops.hops.iter().map(|(hop, weight)| match hop {
            Hop::Neighbor { port, .. } if self.live_port(*port).is_err() => 0,
            _ => u64::from(weight.get()),
        });
        let point = ((lot >> 32) * weights.clone().sum::<u64>()) >> 32;
        // It counts the hops that end before the point, since a branch on a hash cannot be foreseen.
        let (index, _) = weights.fold((0, 0), |(index, start), weight| {
            (index + usize::from(start + weight <= point), start + weight)
        });
        Some((index, &hops.hops.get(index)?.0))
    }

    #[inline]
    pub(crate) fn live_port(&self, port: PortId) -> Result<&'a PortTable, Fault> {
        let port = self.tables.port(port).filter(|port| port.settings.up);
        port.ok_or(Fault::new(DropReason::NoPath, IcmpError::NoRoute))
    }

    /// The kernel counts the hop itself if it forwards the packet.
    fn deliver(&mut self, packet: &Packet<'_>, meta: &PacketMeta) -> Result<(), Fault> {
        if meta.origin == Origin::Host && meta.lookups == 1 {
            // The kernel still has a route to srv6d that the engine no longer has.
            return Err(DropReason::Loop.into());
        }
        self.guard_host(meta, packet.bytes())?;
        self.sink.deliver(meta.vrf, packet.bytes());
        Ok(())
    }

    #[inline]
    pub(crate) fn transmit(
        &mut self,
        packet: &mut Packet<'_>,
        meta: &mut PacketMeta,
        id: PortId,
        address: Address,
        route_mtu: Option<u32>,
    ) -> Result<(), Fault> {
        let port = self.live_port(id)?;
        meta.age(packet)?;
        let mtu = port.mtu(meta.family, route_mtu);
        if packet.len() > mtu {
            return Err(Fault::too_big(mtu));
        }
        let Some(neighbor) = port.neighbors.get(address) else {
            return Ok(self.hold(id, address.into(), packet, *meta)?);
        };
        self.keep_fresh(id, address, neighbor);
        let to = Direct::untagged(id, port, neighbor.mac);
        Ok(self.send(packet, meta.family, to)?)
    }

    #[inline(always)]
    pub(crate) fn keep_fresh(&mut self, port: PortId, address: Address, neighbor: &Neighbor) {
        if !S::DRY && neighbor.claim_refresh(self.now) {
            self.sink.solicit(port, address.into());
        }
    }

    #[inline]
    fn send_directly(
        &mut self,
        packet: &mut Packet<'_>,
        meta: &mut PacketMeta,
        to: Direct<'_>,
    ) -> Result<(), Fault> {
        let (source, destination) = meta.family.addresses(packet.bytes())?;
        if source.is_martian() || destination.is_martian() {
            return Err(DropReason::Martian.into());
        }
        meta.age(packet)?;
        Ok(self.send(packet, meta.family, to)?)
    }

    #[inline(always)]
    pub(crate) fn send(
        &mut self,
        packet: &mut Packet<'_>,
        family: Family,
        to: Direct<'_>,
    ) -> Result<(), DropReason> {
        const TAGGED: [u8; 2] = [0x81, 0x00];
        let mut ethertype = family.ethertype();
        if to.vlan != 0 {
            packet.push([to.vlan.to_be_bytes(), ethertype].as_flattened())?;
            ethertype = TAGGED;
        }
        let header = packet.grow(ETHERNET_LEN)?;
        header[..6].copy_from_slice(&to.mac);
        header[6..12].copy_from_slice(&to.port.settings.mac);
        header[12..].copy_from_slice(&ethertype);
        self.emit(to.id, packet.bytes());
        Ok(())
    }

    pub(crate) fn count_cause(&mut self, cause: DropCause) {
        if S::TRACES {
            self.sink.note_drop(cause);
        }
        self.engine.drops.count_cause(cause, 1);
    }

    /// Fragments the packet if that mends the fault; else drops it and tells its sender.
    #[cold]
    pub(crate) fn fail(&mut self, mut packet: Packet<'_>, mut meta: PacketMeta, mut fault: Fault) {
        if let Some(inner) = meta.inner.take() {
            let overhead = packet.len().saturating_sub(inner.len);
            packet.pull(overhead);
            meta.family = inner.family;
            meta.vrf = inner.vrf;
            meta.lookups = inner.lookups;
            meta.exit = inner.exit;
            fault.error = fault
                .error
                .map(|error| error.seen_from_inside(overhead, false));
        }
        if let Some(inserted) = meta.inserted.take() {
            let overhead = inserted.undo(&mut packet).ok();
            let both = fault.error.zip(overhead);
            fault.error = both.map(|(error, overhead)| error.seen_from_inside(overhead, true));
        }
        if let Some(IcmpError::TooBig { mtu }) = fault.error
            && self.fragment(&packet, meta, mtu)
        {
            return;
        }
        match fault.cause {
            Some(cause) => self.count_cause(cause),
            None => self.count_drop(fault.reason),
        }
        if let Some(error) = fault.error {
            self.report(packet, meta, error);
        }
    }
}
