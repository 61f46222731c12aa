//! A worker's own state, and the ways in for a packet.

mod fairness;
mod quota;

use std::net::IpAddr;
use std::sync::Arc;

use self::fairness::{Window, circuit_id};
pub(crate) use self::quota::Quota;
use crate::ahead::Answers;
use crate::fib::Found;
use crate::filter::Filtering;
use crate::hmac::Digests;
use crate::limiter::IcmpLimiter;
use crate::meta::{Origin, PacketMeta};
use crate::offload::Scout;
use crate::underlay::Underlays;
use crate::waiting::Waiting;
use crate::wire::ethernet::{self, TAG_LEN};
use crate::wire::{ETHERNET_LEN, Family, tail};
use crate::{
    Action, Admission, Attachments, DropCause, DropCounters, DropReason, Endpoint, Millis, Offload,
    Packet, Port, PortId, Step, Tables, Tag, VrfId, WholeFrame,
};

/// Where the engine's results go. The bytes are valid only during the call.
pub trait Sink {
    /// Whether it wants each [`Step`]. For a sink that does not, they are compiled out.
    const TRACES: bool = false;
    /// Whether the packets are only described, and so must change no shared state.
    const DRY: bool = false;
    /// Whether [`Self::send_whole`] is worth asking.
    const SENDS_WHOLE: bool = false;

    /// Sends an Ethernet frame. Frames for one port must leave in this order.
    fn send(&mut self, port: PortId, frame: &[u8]);
    /// The same for a frame that the kernel is to cut up. After `false`, its segments are sent.
    fn send_whole(&mut self, _port: PortId, _frame: WholeFrame<'_>) -> bool {
        false
    }
    /// Hands an IP packet to the kernel, as if received in `vrf`.
    fn deliver(&mut self, vrf: VrfId, packet: &[u8]);
    /// Asks the kernel to resolve or confirm a neighbour.
    fn solicit(&mut self, port: PortId, neighbor: IpAddr);
    /// Hands an IP packet to netfilter. Returns false if there is no way there.
    fn filter(&mut self, _admission: Admission, _packet: &[u8]) -> bool {
        false
    }
    fn note(&mut self, _step: impl FnOnce() -> Step) {}
    /// A drop that has a name of its own.
    fn note_drop(&mut self, cause: DropCause) {
        self.note(|| Step::Drop(cause.reason()));
    }
}

/// What the kernel says about a frame beside its bytes.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    /// The outermost tag, which it has taken out.
    pub tag: Option<Tag>,
    /// The frame is for the port's own MAC address.
    pub for_us: bool,
    pub offload: Offload,
}

#[derive(Debug)]
pub struct Engine {
    pub(crate) worker: usize,
    pub(crate) seed: u64,
    pub(crate) drops: Arc<DropCounters>,
    pub(crate) answers: Answers,
    pub(crate) digests: Digests,
    pub(crate) underlays: Underlays,
    pub(crate) limiter: IcmpLimiter,
    pub(crate) waiting: Waiting,
    pub(crate) fragment_scratch: Vec<u8>,
    pub(crate) segment_scratch: Vec<u8>,
    pub(crate) scout: Scout,
    pub(crate) filtering: Filtering,
}

impl Engine {
    /// `seed` keys the flow hash: the same for a router's workers, and different between routers,
    /// so that one ECMP stage does not decide the next.
    pub fn new(worker: usize, seed: u64, drops: Arc<DropCounters>) -> Self {
        Self {
            worker,
            seed,
            drops,
            answers: Answers::default(),
            digests: Digests::default(),
            underlays: Underlays::default(),
            limiter: IcmpLimiter::default(),
            waiting: Waiting::default(),
            fragment_scratch: Vec::new(),
            segment_scratch: Vec::new(),
            scout: Scout::default(),
            filtering: Filtering::default(),
        }
    }

    /// The engine for another worker of the same router.
    pub fn sibling(&self, worker: usize, drops: Arc<DropCounters>) -> Self {
        Self {
            filtering: self.filtering.sibling(),
            ..Self::new(worker, self.seed, drops)
        }
    }

    /// Whether packets wait, for a neighbour or for netfilter. While they do, open a batch whenever a neighbour
    /// changes, and a few times a second.
    pub fn is_waiting(&self) -> bool {
        !self.waiting.is_empty() || !self.filtering.is_idle()
    }

    /// Opens a batch. Packets whose neighbour has been resolved leave first, so that no later
    /// packet of their flow overtakes them.
    pub fn batch<'a, S: Sink>(
        &'a mut self,
        tables: &'a Tables,
        now: Millis,
        sink: &'a mut S,
    ) -> Batch<'a, S> {
        self.answers.clear();
        let mut batch = Batch {
            engine: self,
            tables,
            now,
            sink,
            silent: false,
            extra_work: 0,
            window: Window::ALL,
            circuit: 0,
        };
        if !batch.engine.filtering.is_idle() {
            batch.settle_filtering();
        }
        if !batch.engine.waiting.is_empty() {
            batch.release_waiting();
        }
        batch
    }
}

/// The engine at work on one version of the tables.
pub struct Batch<'a, S> {
    pub(crate) engine: &'a mut Engine,
    pub(crate) tables: &'a Tables,
    pub(crate) now: Millis,
    pub(crate) sink: &'a mut S,
    /// The packet at hand has had its ICMP error; its other segments or fragments get none.
    pub(crate) silent: bool,
    /// See [`Self::take_extra_work`].
    pub(crate) extra_work: usize,
    pub(crate) window: Window,
    /// Names the circuit that the frame at hand came in by; else 0.
    circuit: u64,
}

impl<S: Sink> Batch<'_, S> {
    /// Takes any frame that `port` received. One that is neither a circuit's nor routable is ignored.
    #[inline]
    pub fn take(&mut self, port: PortId, mut frame: Packet<'_>, arrival: Arrival) {
        let Arrival { tag, offload, .. } = arrival;
        self.engine.answers.next_frame();
        if let Some(Attachments { circuits, .. }) = self.tables.attachments(port)
            && !circuits.is_empty()
        {
            if let Some(Err(reason)) = tag.map(|tag| tag.push(&mut frame)) {
                return self.count_drop(reason);
            }
            let put_back = usize::from(tag.is_some());
            if let Some((tags, circuit)) = circuits.find(frame.bytes()) {
                let offload = offload.moved((put_back * TAG_LEN) as i16);
                self.circuit = circuit_id(port, tags, frame.bytes());
                self.leave_circuit(circuit, tags, frame, offload);
                self.circuit = 0;
                return;
            }
            if let Err(reason) = ethernet::pop_tags(&mut frame, put_back) {
                return self.count_drop(reason);
            }
        }
        match tag {
            _ if !arrival.for_us => {}
            None => self.receive(port, frame, offload),
            Some(tag) => self.receive_tagged(port, tag.vlan(), frame, offload),
        }
    }

    /// Takes an untagged Ethernet frame that `port` received for its own MAC address.
    #[inline]
    pub fn receive(&mut self, port: PortId, frame: Packet<'_>, offload: Offload) {
        let Some(family) = Family::of_frame(frame.bytes()) else {
            return;
        };
        let Some(ingress) = self.tables.port(port) else {
            return self.count_drop(DropReason::NoVrf);
        };
        if ingress.ipv6_disabled && family == Family::V6 {
            return self.count_cause(DropCause::Ipv6Disabled);
        }
        let ingress = &ingress.settings;
        self.silent = false;
        if offload == Offload::NONE {
            return self.admit(port, ingress, family, frame);
        }
        // Bulk traffic for the host itself is not worth cutting up only to ignore the pieces.
        let packet = tail(frame.bytes(), ETHERNET_LEN);
        if offload.segment_size.is_none() || !self.is_for_host(family, ingress.vrf, packet) {
            self.finish_offloads(frame, offload, |batch, frame| {
                batch.admit(port, ingress, family, frame);
            });
        }
    }

    /// Takes a frame whose VLAN tag the kernel has taken out. VLAN 0 only gives a priority, so one or
    /// two such tags count as none. One table-free router tags frames for the next, which has no
    /// device for the VLAN; the kernel drops its own copy of those. Every other tagged frame is the
    /// kernel's.
    pub fn receive_tagged(
        &mut self,
        port: PortId,
        mut vlan: u16,
        mut frame: Packet<'_>,
        mut offload: Offload,
    ) {
        let Some(ingress) = self.tables.port(port).map(|port| &port.settings) else {
            return;
        };
        let has_device = |vlan| ingress.vlan_devices.contains(&vlan);
        if let Some(inner) = Tag::of(frame.bytes(), 0).filter(|_| vlan == 0 && !has_device(0))
            && ethernet::pop_tags(&mut frame, 1).is_ok()
        {
            (vlan, offload) = (inner.vlan(), offload.moved(-(TAG_LEN as i16)));
        }
        if has_device(vlan) {
            return;
        }
        if vlan == 0 {
            return self.receive(port, frame, offload);
        }
        if Family::of_frame(frame.bytes()) == Some(Family::V6)
            && let Ok((source, destination)) = Family::V6.ends(tail(frame.bytes(), ETHERNET_LEN))
            && let Some(Action::Sid(slot)) = self.tables.lookup(ingress.vrf, source, destination)
            && self
                .tables
                .sid(slot)
                .is_some_and(|sid| matches!(sid.endpoint, Endpoint::TableFree(_)))
        {
            self.receive(port, frame, offload);
        }
    }

    /// Takes an IP packet that the kernel routed to srv6d in `vrf`.
    pub fn originate(&mut self, vrf: VrfId, mut packet: Packet<'_>) {
        self.silent = false;
        let family = Family::of_packet(packet.bytes()).ok_or(DropReason::BadIpHeader);
        match family.and_then(|family| family.check(&mut packet).map(|()| family)) {
            Ok(family) => self.forward(packet, PacketMeta::new(family, vrf, Origin::Host)),
            Err(reason) => self.count_drop(reason),
        }
    }

    /// Takes an IP packet in its frame, with nothing left to the hardware.
    #[inline(never)]
    fn admit(&mut self, port: PortId, ingress: &Port, family: Family, mut packet: Packet<'_>) {
        packet.pull(ETHERNET_LEN);
        if let Err(reason) = family.check(&mut packet) {
            return self.count_drop(reason);
        }
        let meta = || PacketMeta {
            policy: ingress.policy,
            ..PacketMeta::new(family, ingress.vrf, Origin::Port(port))
        };
        if let Some(attachments) = self.tables.attachments(port)
            && let Some(proxy) = &attachments.proxies[family as usize]
            && !self.is_for_host(family, ingress.vrf, packet.bytes())
        {
            if let Err(reason) = self.take_from_appliance(proxy, packet.reborrow(), meta()) {
                self.count_drop(reason);
            }
            return;
        }
        self.try_fast_forward(packet, meta);
    }

    /// Whether the kernel takes its own copy of a packet from a port.
    pub(crate) fn is_for_host(&self, family: Family, vrf: VrfId, packet: &[u8]) -> bool {
        family.addresses(packet).is_ok_and(|(source, destination)| {
            let found = || self.tables.vrf(vrf)?.lookup(source, destination);
            destination.is_link_scoped()
                || found().map(Found::action) == Some(Action::Local)
                    && self
                        .tables
                        .sid_at_address(vrf, destination, packet)
                        .is_none()
        })
    }

    /// The sink, between packets.
    pub fn sink(&mut self) -> &mut S {
        self.sink
    }

    #[inline]
    pub(crate) fn note(&mut self, step: impl FnOnce() -> Step) {
        if S::TRACES {
            self.sink.note(step);
        }
    }

    pub(crate) fn count_drop(&mut self, reason: DropReason) {
        self.note(|| Step::Drop(reason));
        self.engine.drops.count(reason, 1);
    }
}
