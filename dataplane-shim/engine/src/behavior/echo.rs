//! Ping to a SID (RFC 9259, section 2.2).

use zerocopy::IntoBytes;

use super::Visit;
use crate::DropReason;
use crate::meta::{Origin, PacketMeta};
use crate::wire::{Family, Ipv6Header, protocol, tail, transport_checksum, view, view_mut};

const ECHO_REQUEST: u8 = 128;
const ECHO_REPLY: u8 = 129;

impl Visit<'_, '_, '_> {
    pub(super) fn is_echo_request(&self, offset: usize) -> bool {
        matches!(
            view::<[u8; 8]>(tail(self.packet.bytes(), offset)),
            Ok([ECHO_REQUEST, 0, ..])
        )
    }

    /// Turns the request at `offset` into its reply, which goes back without extension headers.
    pub(super) fn answer_echo(&mut self, offset: usize) -> Result<(), DropReason> {
        let request = *view::<Ipv6Header>(self.packet.bytes())?;
        let ends = Family::V6.ends(self.packet.bytes())?;
        if transport_checksum(ends, protocol::ICMPV6, tail(self.packet.bytes(), offset)) != [0, 0] {
            return Err(DropReason::BadChecksum);
        }
        self.packet.pull(offset);
        *view_mut(self.packet.bytes_mut())? = [ECHO_REPLY, 0, 0, 0];
        view_mut::<[[u8; 2]; 2]>(self.packet.bytes_mut())?[1] =
            transport_checksum(ends, protocol::ICMPV6, self.packet.bytes());
        let (from, to) = (request.destination.into(), request.source.into());
        let mut reply = Ipv6Header::new(from, to, protocol::ICMPV6, self.packet.len() as u16);
        reply.set_flow(request.traffic_class(), 0);
        *self.meta = PacketMeta {
            lookups: self.meta.lookups,
            ..PacketMeta::new(Family::V6, self.meta.home, Origin::Engine)
        };
        self.packet.push(reply.as_bytes())
    }
}
