//! Requests, and attributes that the netlink crates have no type for.

use netlink_packet_core::{Emitable, NLA_F_NESTED, NLM_F_REQUEST};

use super::RawMessage;

const HEADER_LEN: usize = 16;

#[derive(Clone, Debug)]
pub(crate) struct Request {
    kind: u16,
    flags: u16,
    payload: Vec<u8>,
}

impl Request {
    pub fn new(kind: u16, flags: u16, message: &impl Emitable) -> Self {
        let mut payload = vec![0; message.buffer_len()];
        message.emit(&mut payload);
        Self {
            kind,
            flags,
            payload,
        }
    }

    pub fn raw(kind: u16, flags: u16, header: &[u8], attributes: Attributes) -> Self {
        Self {
            kind,
            flags,
            payload: [header, &attributes.0].concat(),
        }
    }

    pub(super) fn into_raw(mut self, flags: u16) -> RawMessage {
        self.payload
            .resize(self.payload.len().next_multiple_of(4), 0);
        RawMessage {
            kind: self.kind,
            flags: self.flags | flags | NLM_F_REQUEST,
            payload: self.payload,
        }
    }

    pub fn append_to(&self, datagram: &mut Vec<u8>, sequence: u32) {
        datagram.extend(((HEADER_LEN + self.payload.len()) as u32).to_ne_bytes());
        datagram.extend(self.kind.to_ne_bytes());
        datagram.extend((self.flags | NLM_F_REQUEST).to_ne_bytes());
        datagram.extend(sequence.to_ne_bytes());
        datagram.extend([0; 4]);
        datagram.extend(&self.payload);
        datagram.resize(datagram.len().next_multiple_of(4), 0);
    }
}

/// Encoded attributes. Each value must be under 64 KB.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Attributes(Vec<u8>);

impl Attributes {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn bytes(mut self, kind: u16, value: &[u8]) -> Self {
        self.0.extend((4 + value.len() as u16).to_ne_bytes());
        self.0.extend(kind.to_ne_bytes());
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub fn append(mut self, more: &Self) -> Self {
        self.0.extend(&more.0);
        self
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }

    pub fn u32(self, kind: u16, value: u32) -> Self {
        self.bytes(kind, &value.to_ne_bytes())
    }

    /// In network byte order, as netfilter wants its numbers.
    pub fn be32(self, kind: u16, value: u32) -> Self {
        self.bytes(kind, &value.to_be_bytes())
    }

    pub fn text(self, kind: u16, value: &str) -> Self {
        self.bytes(kind, &[value.as_bytes(), &[0]].concat())
    }

    pub fn nested(self, kind: u16, inner: Self) -> Self {
        self.bytes(kind | NLA_F_NESTED, &inner.0)
    }
}
