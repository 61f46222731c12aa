//! What a worker must know to share its time fairly: whose a frame is, and what it has cost.

use std::ops::Range;

use crate::meta::{Origin, PacketMeta};
use crate::wire::ethernet::{self, ADDRESSES_LEN, TAG_LEN};
use crate::wire::{Family, extension, protocol, tail};
use crate::{Arrival, Batch, Packet, PortId, Sink, Tag, VrfId, flow};

/// Which of a GSO frame's segments are wanted.
#[derive(Debug)]
pub(crate) struct Window {
    pub segments: Range<usize>,
    /// The frame has more behind those.
    pub has_rest: bool,
}

impl Window {
    pub const ALL: Self = Self {
        segments: 0..usize::MAX,
        has_rest: false,
    };
}

/// Names a circuit by its port, and by the first `tags` of a frame's tags.
pub(super) fn circuit_id(port: PortId, tags: usize, frame: &[u8]) -> u64 {
    let vlans = (0..tags).filter_map(|depth| Tag::of(frame, depth));
    vlans.fold(u64::from(port.0) + 1, |id, tag| {
        id << 13 | 1 << 12 | u64::from(tag.vlan())
    })
}

impl<S: Sink> Batch<'_, S> {
    /// What the frames since the last call have cost beyond one ordinary packet each, in such
    /// packets. Segments and fragments are most of that.
    #[inline]
    pub fn take_extra_work(&mut self) -> usize {
        std::mem::take(&mut self.extra_work)
    }

    /// As [`Self::take`], but of a GSO frame only these segments. Returns whether it has later ones,
    /// for which the frame is to be given again as it first was.
    pub fn take_segments(
        &mut self,
        port: PortId,
        frame: Packet<'_>,
        arrival: Arrival,
        segments: Range<usize>,
    ) -> bool {
        self.window.segments = segments;
        self.take(port, frame, arrival);
        std::mem::replace(&mut self.window, Window::ALL).has_rest
    }

    /// Whether the port's frames can be of more than one [customer](Self::customer).
    pub fn is_shared(&self, port: PortId) -> bool {
        match self.tables.attachments(port).map(|it| &it.circuits) {
            Some(circuits) if !circuits.is_empty() => circuits.has_tags(),
            _ => self.is_core(port),
        }
    }

    fn is_core(&self, port: PortId) -> bool {
        (self.tables.port(port)).is_some_and(|port| port.settings.vrf == VrfId::DEFAULT)
    }

    /// Tells apart those who share a port: each circuit, and in the default VRF each tunnel's last
    /// segment, which names its service. All else is one customer. `tag` is as in [`Arrival`].
    pub fn customer(&self, port: PortId, tag: Option<Tag>, frame: &[u8]) -> u64 {
        let circuit = || {
            let (circuits, tag) = (&self.tables.attachments(port)?.circuits, tag?);
            // As far as the ethertype behind two tags.
            let mut head = [0; ADDRESSES_LEN + 2 * TAG_LEN + 2];
            let outer = [tag.ethertype, tag.control].map(u16::to_be_bytes);
            let rest = outer
                .as_flattened()
                .iter()
                .chain(tail(frame, ADDRESSES_LEN));
            for (to, from) in head[ADDRESSES_LEN..].iter_mut().zip(rest) {
                *to = *from;
            }
            let (tags, _) = circuits.find(&head).filter(|(tags, _)| *tags > 0)?;
            Some(circuit_id(port, tags, &head))
        };
        let tunnel = || {
            let (family, at) = ethernet::ip_payload(frame)?;
            (family == Family::V6 && self.is_core(port)).then_some(())?;
            let payload = extension::payload(tail(frame, at)).ok()?;
            [protocol::IPV4, protocol::IPV6, protocol::ETHERNET]
                .contains(&payload.protocol)
                .then(|| flow::mix_address(self.engine.seed, payload.destination))
        };
        circuit().or_else(tunnel).unwrap_or(0)
    }

    /// Whose the packet at hand is: its circuit's, or else its VRF's on the port that it came in on.
    pub(crate) fn customer_of(&self, meta: &PacketMeta) -> u64 {
        let port = match meta.origin {
            Origin::Port(port) => u64::from(port.0) + 1,
            _ => 0,
        };
        let vrf = flow::mix(self.engine.seed, port << 32 | u64::from(meta.home.0));
        flow::mix(vrf, self.circuit)
    }
}
