//! A message that the `rtnetlink` crate carries without decoding it.
//!
//! Its own decoder drops a whole message for one attribute that it does not understand, so a newer
//! kernel could hide a link or a route. It also loses an SRH's TLVs, and knows no seg6local flavours.

use std::convert::Infallible;

use netlink_packet_core::{
    NetlinkDeserializable, NetlinkHeader, NetlinkMessage, NetlinkPayload, NetlinkSerializable,
};

use super::Message;

#[derive(Clone, Debug)]
pub(crate) struct RawMessage {
    pub kind: u16,
    pub flags: u16,
    pub payload: Vec<u8>,
}

impl RawMessage {
    pub fn view(&self) -> Message<'_> {
        Message {
            kind: self.kind,
            flags: self.flags,
            sequence: 0,
            payload: &self.payload,
        }
    }

    pub(super) fn into_netlink(self) -> NetlinkMessage<Self> {
        let mut header = NetlinkHeader::default();
        header.flags = self.flags;
        NetlinkMessage::new(header, NetlinkPayload::InnerMessage(self))
    }
}

impl NetlinkSerializable for RawMessage {
    fn message_type(&self) -> u16 {
        self.kind
    }

    fn buffer_len(&self) -> usize {
        self.payload.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.payload);
    }
}

impl NetlinkDeserializable for RawMessage {
    type Error = Infallible;

    fn deserialize(header: &NetlinkHeader, payload: &[u8]) -> Result<Self, Infallible> {
        Ok(Self {
            kind: header.message_type,
            flags: header.flags,
            payload: payload.to_vec(),
        })
    }
}
