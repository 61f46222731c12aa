//! Inline insertion: an SRH goes into the IPv6 packet itself, with its destination as the last segment.

use std::net::Ipv6Addr;
use std::sync::Arc;

use dataplane_model::SegmentList;

use crate::headend::build_srh;
use crate::meta::{Fault, PacketMeta};
use crate::wire::extension::{self, Chain};
use crate::wire::{Family, Ipv6Header, SrhHeader, protocol, tail_mut, view, view_mut};
use crate::{Batch, DropReason, Key, Meter, Packet, Sink, Step, VrfId};

#[derive(Clone, Debug)]
pub struct Insertion {
    first: Ipv6Addr,
    srh: Arc<[u8]>,
    /// The digest covers the packet's own addresses, so each packet is signed.
    key: Option<Arc<Key>>,
    pub(crate) account: Option<Meter>,
}

impl Insertion {
    pub fn new(segments: &SegmentList, key: Option<Key>) -> Self {
        let all = [segments.as_slice(), &[Ipv6Addr::UNSPECIFIED]].concat();
        Self {
            first: segments.first(),
            srh: build_srh(&all, false, key.as_ref()).into(),
            key: key.map(Arc::new),
            account: None,
        }
    }
}

/// What it takes to make the packet again as its sender knows it, to quote it in an error.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Inserted {
    /// Of the SRHs that were inserted and are still there.
    pub len: usize,
    destination: [u8; 16],
}

/// Where an SRH goes: first, but after hop-by-hop options (RFC 8200, section 4.1).
fn place(packet: &[u8]) -> Result<Chain, DropReason> {
    let mut chain = Chain::start(packet)?;
    if chain.protocol == protocol::HOP_BY_HOP
        && let Some(header) = chain.header(packet)?
    {
        chain.pass(header)?;
    }
    Ok(chain)
}

impl Inserted {
    /// Returns how much shorter the packet has become.
    pub fn undo(self, packet: &mut Packet<'_>) -> Result<usize, DropReason> {
        let (mut chain, mut removed) = (place(packet.bytes())?, 0);
        while removed < self.len {
            removed += extension::remove(packet, &mut chain)?;
        }
        view_mut::<Ipv6Header>(packet.bytes_mut())?.destination = self.destination;
        Ok(removed)
    }
}

impl<S: Sink> Batch<'_, S> {
    pub(crate) fn insert(
        &mut self,
        insertion: &Insertion,
        packet: &mut Packet<'_>,
        meta: &mut PacketMeta,
    ) -> Result<(), Fault> {
        if meta.family != Family::V6 {
            return Err(DropReason::NoPath.into());
        }
        let original = *view::<Ipv6Header>(packet.bytes())?;
        self.guard_insertion(meta, &original)?;
        meta.age(packet)?;
        let room = usize::from(u16::MAX) - insertion.srh.len();
        if packet.len() > room {
            return Err(Fault::too_big(room));
        }
        self.flow_hash(packet, meta)?;

        let chain = place(packet.bytes())?;
        extension::insert(packet, &chain, protocol::ROUTING, &insertion.srh)?;
        let srh = tail_mut(packet.bytes_mut(), chain.offset);
        *view_mut(tail_mut(srh, SrhHeader::LEN))? = original.destination;
        if let Some(key) = &insertion.key {
            key.sign(&original.source, srh, Some(&mut self.engine.digests))?;
        }
        view_mut::<Ipv6Header>(packet.bytes_mut())?.destination = insertion.first.octets();
        if meta.inner.is_none() {
            let (len, destination) = (0, original.destination);
            meta.inserted
                .get_or_insert(Inserted { len, destination })
                .len += insertion.srh.len();
        }
        meta.vrf = VrfId::DEFAULT;
        self.note(|| Step::Insert {
            first: insertion.first,
        });
        Ok(())
    }
}
