//! H.Encaps and H.Encaps.Red (RFC 8986, sections 5.1 and 5.2).

use std::net::Ipv6Addr;
use std::sync::Arc;

use dataplane_model::SegmentList;
use zerocopy::IntoBytes;

use crate::meta::{Fault, Inner, PacketMeta};
use crate::onward::Load;
use crate::wire::{Family, Ipv6Header, SrhHeader, protocol, view, view_mut};
use crate::{Batch, DropReason, Key, Meter, Millis, Packet, PathMtu, Sink, Step, VrfId, flow};

/// What a headend puts in front of a packet, built once for all of them.
#[derive(Clone, Debug)]
pub struct Encapsulation {
    pub(crate) first: Ipv6Addr,
    /// Empty where the reduced form needs no SRH.
    srh: Arc<[u8]>,
    path_mtu: PathMtu,
    pub(crate) account: Option<Meter>,
}

/// An SRH for `segments` in the order of travel, but for its next header and its digest.
pub(crate) fn build_srh(segments: &[Ipv6Addr], reduced: bool, key: Option<&Key>) -> Vec<u8> {
    // The only segment stays in the list if there is an HMAC to carry.
    let reduced = reduced && (segments.len() > 1 || key.is_none());
    let listed = &segments[usize::from(reduced)..];
    if listed.is_empty() {
        return Vec::new();
    }
    let (flags, tlv) = key.map(|key| key.blank_tlv(reduced)).unwrap_or_default();
    let header = SrhHeader {
        next_header: 0,
        length: (2 * listed.len() + tlv.len() / 8) as u8,
        routing_type: SrhHeader::ROUTING_TYPE,
        segments_left: segments.len() as u8 - 1,
        last_entry: listed.len() as u8 - 1,
        flags,
        tag: 0.into(),
    };
    let entries = listed.iter().rev().flat_map(Ipv6Addr::octets);
    header
        .as_bytes()
        .iter()
        .copied()
        .chain(entries)
        .chain(tlv)
        .collect()
}

impl Encapsulation {
    /// `signer` is a key and the outer source address. The digest covers nothing that differs from
    /// packet to packet, so it is computed here, once.
    pub fn new(
        segments: &SegmentList,
        reduced: bool,
        path_mtu: PathMtu,
        signer: Option<(&Key, Ipv6Addr)>,
    ) -> Self {
        let mut srh = build_srh(segments.as_slice(), reduced, signer.map(|(key, _)| key));
        if let Some((key, source)) = signer {
            // This fails only on an SRH without the key's TLV.
            let _ = key.sign(&source.octets(), &mut srh, None);
        }
        Self {
            first: segments.first(),
            srh: srh.into(),
            path_mtu,
            account: None,
        }
    }

    /// The longest packet that fits inside.
    #[inline]
    pub(crate) fn room(&self, now: Millis) -> usize {
        (self.path_mtu.get(now)).saturating_sub(self.overhead())
    }

    #[inline]
    pub(crate) fn overhead(&self) -> usize {
        Ipv6Header::LEN + self.srh.len()
    }

    /// In the order of travel.
    fn segments(&self) -> Vec<Ipv6Addr> {
        let left = view::<SrhHeader>(&self.srh).map_or(0, |srh| srh.segments_left);
        let rest = (0..left)
            .rev()
            .flat_map(|index| SrhHeader::segment(&self.srh, index));
        std::iter::once(self.first)
            .chain(rest.map(Ipv6Addr::from))
            .collect()
    }
}

impl<S: Sink> Batch<'_, S> {
    #[inline]
    pub(crate) fn encapsulate(
        &mut self,
        encapsulation: &Encapsulation,
        packet: &mut Packet<'_>,
        meta: &mut PacketMeta,
    ) -> Result<(), Fault> {
        let source = self.tables.source.as_ref().ok_or(DropReason::NoSource)?;
        meta.age(packet)?;
        let room = encapsulation.room(self.now);
        if packet.len() > room {
            return Err(Fault::too_big(room));
        }
        let load = self.load(packet, meta)?;
        meta.inner.get_or_insert(Inner {
            family: meta.family,
            vrf: meta.vrf,
            len: packet.len(),
            lookups: meta.lookups,
            exit: meta.exit,
        });
        self.wrap(encapsulation, source, packet, load)?;
        meta.family = Family::V6;
        meta.vrf = VrfId::DEFAULT;
        Ok(())
    }

    #[inline]
    pub(crate) fn load(
        &self,
        packet: &Packet<'_>,
        meta: &mut PacketMeta,
    ) -> Result<Load, DropReason> {
        Ok(Load {
            protocol: meta.family.protocol(),
            // RFC 6040's normal mode: the outer header repeats the ECN field, and here the DSCP too.
            class: meta.family.traffic_class(packet.bytes())?,
            hash: self.flow_hash(packet, meta)?,
        })
    }

    /// Puts the headers in front of what fits the encapsulation's room.
    #[inline(always)]
    pub(crate) fn wrap(
        &mut self,
        encapsulation: &Encapsulation,
        source: &Ipv6Addr,
        packet: &mut Packet<'_>,
        load: Load,
    ) -> Result<(), DropReason> {
        let mut next_header = load.protocol;
        if !encapsulation.srh.is_empty() {
            packet.push(&encapsulation.srh)?;
            view_mut::<SrhHeader>(packet.bytes_mut())?.next_header = next_header;
            next_header = protocol::ROUTING;
        }
        // A path MTU is never above 65,535, so the length fits.
        let payload = packet.len() as u16;
        let mut outer = Ipv6Header::new(*source, encapsulation.first, next_header, payload);
        outer.set_flow(load.class, flow::label(load.hash));
        self.note(|| Step::Encapsulate {
            source: *source,
            segments: encapsulation.segments(),
        });
        packet.push(outer.as_bytes())
    }
}
