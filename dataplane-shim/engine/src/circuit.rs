//! Attachment circuits: frames from one into a tunnel (H.Encaps.L2, RFC 8986, sections 5.3 and 5.4),
//! and out of one (End.DX2 and End.DX2V, sections 4.9 and 4.10).
//!
//! A line is a wire: it changes nothing in a frame but the circuit's tags and a mark of congestion,
//! and answers no one. The priority of those tags crosses the core as the top bits of the outer
//! traffic class.

use std::sync::Arc;

use dataplane_model::{Tpid, Vlans};
use rustc_hash::FxHashMap;

use crate::onward::Load;
use crate::wire::ethernet::{self, TAG_LEN};
use crate::wire::{ETHERNET_LEN, Family, ecn, protocol};
use crate::{Batch, DropReason, Meter, Offload, Onward, Packet, PortId, Sink, Step, Tag, flow};

/// How far a tag's priority is from the low end of a traffic class.
const PRIORITY_SHIFT: u8 = 5;

/// Tells frames apart by their first tags. The entry with no tags takes all that no other does.
#[derive(Clone, Debug)]
pub struct ByVlans<T> {
    tagged: Arc<FxHashMap<Vlans, T>>,
    rest: Option<T>,
}

impl<T> FromIterator<(Vlans, T)> for ByVlans<T> {
    fn from_iter<I: IntoIterator<Item = (Vlans, T)>>(entries: I) -> Self {
        let entries = entries.into_iter().map(|(vlans, it)| (vlans.ids(), it));
        let mut tagged: FxHashMap<_, _> = entries.collect();
        let rest = tagged.remove(&Vlans::NONE);
        let tagged = Arc::new(tagged);
        Self { tagged, rest }
    }
}

impl<T> ByVlans<T> {
    pub(crate) fn set(&mut self, vlans: Vlans, entry: Option<T>)
    where
        T: Clone,
    {
        match entry {
            entry if vlans.is_empty() => self.rest = entry,
            Some(entry) => drop(Arc::make_mut(&mut self.tagged).insert(vlans.ids(), entry)),
            None => drop(Arc::make_mut(&mut self.tagged).remove(&vlans.ids())),
        }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.rest.is_none() && !self.has_tags()
    }

    #[inline]
    pub(crate) fn has_tags(&self) -> bool {
        !self.tagged.is_empty()
    }

    /// The entry that names the most of the frame's tags, and how many.
    #[inline]
    pub(crate) fn find(&self, frame: &[u8]) -> Option<(usize, &T)> {
        let entry = |ids: &[u16]| Some((ids.len(), self.tagged.get(&Vlans::new(ids).ok()?)?));
        let tagged = Tag::of(frame, 0).and_then(|outer| {
            let both = Tag::of(frame, 1).and_then(|inner| entry(&[outer.vlan(), inner.vlan()]));
            both.or_else(|| entry(&[outer.vlan()]))
        });
        tagged.or(self.rest.as_ref().map(|rest| (0, rest)))
    }
}

/// What becomes of the frames that come in by a circuit.
#[derive(Clone, Debug)]
pub struct CircuitIn {
    pub onward: Onward,
    /// Takes the place of the circuit's tags. If it is VLAN-based, those stay as they came.
    pub carried: Vlans,
    pub encapsulated: Meter,
}

/// A circuit that frames leave by.
#[derive(Clone, Debug)]
pub struct CircuitOut {
    pub port: PortId,
    pub vlans: Vlans,
    pub tpid: Tpid,
    pub delivered: Meter,
}

impl<S: Sink> Batch<'_, S> {
    /// Takes a whole frame, the first `tags` of whose tags are the circuit's.
    #[inline]
    pub(crate) fn leave_circuit(
        &mut self,
        circuit: &CircuitIn,
        tags: usize,
        frame: Packet<'_>,
        offload: Offload,
    ) {
        self.silent = false;
        self.note(|| Step::Circuit { tags });
        self.finish_offloads(frame, offload, |batch, frame| {
            if let Err(reason) = batch.carry(circuit, tags, frame) {
                batch.count_drop(reason);
            }
        });
    }

    #[inline]
    fn carry(
        &mut self,
        circuit: &CircuitIn,
        tags: usize,
        mut frame: Packet<'_>,
    ) -> Result<(), DropReason> {
        let hash = flow::hash_frame(self.engine.seed, frame.bytes())?;
        let outermost = Tag::of(frame.bytes(), 0).filter(|_| tags > 0);
        let priority = outermost.map_or(0, Tag::priority);
        let (len, carried) = (frame.len().saturating_sub(tags * TAG_LEN), circuit.carried);
        if !carried.is_vlan_based() {
            ethernet::pop_tags(&mut frame, tags)?;
            let markings = [Tag::marking_of(priority); 2];
            ethernet::push_tags(&mut frame, carried, carried.usual_tpid(), markings)?;
        }
        let load = Load {
            protocol: protocol::ETHERNET,
            class: priority << PRIORITY_SHIFT,
            hash,
        };
        if self.send_onward(&circuit.onward, frame, load)? {
            circuit.encapsulated.count(self.engine.worker, 1, len);
        }
        Ok(())
    }

    /// Sends the frame at `offset` in an IPv6 packet out of the circuit that its tags choose.
    #[inline]
    pub(crate) fn enter_circuit(
        &mut self,
        circuits: &ByVlans<CircuitOut>,
        packet: &mut Packet<'_>,
        offset: usize,
    ) -> Result<(), DropReason> {
        let outer_class = Family::V6.traffic_class(packet.bytes())?;
        packet.pull(offset);
        if packet.len() < ETHERNET_LEN {
            return Err(DropReason::Truncated);
        }
        let found = circuits.find(packet.bytes());
        let (mut tags, circuit) = found.ok_or(DropReason::UnmappedVlan)?;
        let (id, port) = (circuit.port, self.tables.named_port(circuit.port)?);
        ecn::into_frame(outer_class, packet.bytes_mut())?;
        let mut markings = [Tag::marking_of(outer_class >> PRIORITY_SHIFT); 2];
        if circuit.vlans.is_vlan_based() {
            // RFC 8214, section 2.1, also lets the far end take its tag off.
            while tags < circuit.vlans.as_slice().len()
                && let Some(far) = Tag::of(packet.bytes(), tags)
            {
                markings[tags..].fill(far.marking());
                tags += 1;
            }
        }
        ethernet::pop_tags(packet, tags)?;
        let len = packet.len();
        ethernet::push_tags(packet, circuit.vlans, circuit.tpid, markings)?;

        // One customer's own tags must not make its frame pass for another's.
        let others = self.tables.attachments(id).map(|all| &all.circuits);
        let seen_as = others.and_then(|others| others.find(packet.bytes()));
        if seen_as.is_some_and(|(tags, _)| tags > circuit.vlans.as_slice().len()) {
            return Err(DropReason::ForeignVlan);
        }
        // A packet socket may exceed the MTU by one tag, and only by an 802.1Q one.
        let outermost = Tag::of(packet.bytes(), 0);
        let free = outermost.is_some_and(|tag| tag.ethertype == Tpid::Dot1Q.ethertype());
        if packet.len() > port.settings.mtu as usize + ETHERNET_LEN + usize::from(free) * TAG_LEN {
            return Err(DropReason::TooBig);
        }
        self.sink.send(id, packet.bytes());
        circuit.delivered.count(self.engine.worker, 1, len);
        Ok(())
    }
}
