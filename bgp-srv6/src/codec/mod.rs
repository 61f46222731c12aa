//! BGP's wire format. Each file has the parser and the emitter of one part of it.
//!
//! A parser's error is the NOTIFICATION that ends the session. Errors that a session survives
//! (RFC 7606) are reported inside the parsed [`Update`].

mod as_path;
mod attributes;
mod multiprotocol;
mod next_hop;
mod notification;
mod open;
mod prefix_sid;
mod update;

use bytes::{BufMut, BytesMut};
use nom::Parser;
use nom::number::complete::{be_u8, be_u16};

pub(crate) use as_path::AsPath;
pub(crate) use attributes::{Attributes, GRACEFUL_SHUTDOWN};
pub(crate) use multiprotocol::{NlriList, Reach, bit_string};
pub(crate) use next_hop::{NextHopFormat, NextHopVersion};
pub(crate) use notification::{Code, Notification};
pub(crate) use open::{Open, RestartCapability};
pub(crate) use prefix_sid::ServiceTlv;
pub(crate) use update::{Update, emit_advertisements, emit_end_of_rib, emit_withdrawals};

use crate::Family;

const MARKER: [u8; 16] = [0xff; 16];
const HEADER_LENGTH: usize = 19;
const MAX_LENGTH: usize = 4096;
const MAX_EXTENDED_LENGTH: usize = 65535;

/// nom's errors say nothing that a peer could be told, so callers supply the reason.
pub(crate) type Parsed<'a, T> = nom::IResult<&'a [u8], T, ()>;

/// Runs a parser that must take all of the input.
pub(crate) fn whole<'a, T>(
    parser: impl Parser<&'a [u8], Output = T, Error = ()>,
    input: &'a [u8],
) -> Option<T> {
    let parsed = nom::combinator::all_consuming(parser).parse(input);
    parsed.ok().map(|(_, value)| value)
}

/// What a session has agreed on that changes the format.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Dialect {
    pub four_byte_as: bool,
    pub extended_message: bool,
    pub external: bool,
    /// Which of [`Family::ALL`] are negotiated.
    pub families: [bool; Family::ALL.len()],
}

impl Dialect {
    /// Until it is negotiated, a family is as unknown as any other, and cannot be malformed.
    fn family(self, afi: u16, safi: u8) -> Option<Family> {
        Family::from_code(afi, safi).filter(|family| self.families[*family as usize])
    }

    /// Of a message that we send.
    fn max_length(self) -> usize {
        if self.extended_message {
            MAX_EXTENDED_LENGTH
        } else {
            MAX_LENGTH
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MessageType {
    Open = 1,
    Update = 2,
    Notification = 3,
    Keepalive = 4,
    RouteRefresh = 5,
}

/// One message with a valid header, and a body that is not yet parsed.
pub(crate) struct Frame<'a> {
    pub kind: MessageType,
    pub body: &'a [u8],
}

impl<'a> Frame<'a> {
    /// Takes the first message off `input`, if all of it is there (RFC 4271, 6.1).
    ///
    /// We always offer extended messages, and so must take them, whether or not the neighbour
    /// takes ours (RFC 8654, 4).
    pub fn take(input: &mut &'a [u8]) -> Result<Option<Self>, Notification> {
        let Some(([marker @ .., high, low, kind], _)) = input.split_first_chunk::<HEADER_LENGTH>()
        else {
            return Ok(None);
        };
        if *marker != MARKER {
            return Err(Code::NOT_SYNCHRONIZED.into());
        }
        let (kind, lengths) = match kind {
            1 => (MessageType::Open, 29..=MAX_LENGTH),
            2 => (MessageType::Update, 23..=MAX_EXTENDED_LENGTH),
            3 => (MessageType::Notification, 21..=MAX_EXTENDED_LENGTH),
            4 => (MessageType::Keepalive, HEADER_LENGTH..=HEADER_LENGTH),
            5 => (MessageType::RouteRefresh, 23..=MAX_EXTENDED_LENGTH),
            _ => return Err(Code::BAD_MESSAGE_TYPE.with(&[*kind])),
        };
        let length = usize::from(u16::from_be_bytes([*high, *low]));
        if !lengths.contains(&length) {
            return Err(Code::BAD_MESSAGE_LENGTH.with(&[*high, *low]));
        }
        let Some((message, rest)) = input.split_at_checked(length) else {
            return Ok(None);
        };
        *input = rest;
        let body = &message[HEADER_LENGTH..];
        Ok(Some(Self { kind, body }))
    }
}

/// Writes a header, and the body that `body` writes.
fn emit_message(out: &mut BytesMut, kind: MessageType, body: impl FnOnce(&mut BytesMut)) {
    let start = out.len();
    out.put_slice(&MARKER);
    out.put_u16(0);
    out.put_u8(kind as u8);
    body(out);
    let length = (out.len() - start) as u16;
    out[start + MARKER.len()..][..2].copy_from_slice(&length.to_be_bytes());
}

/// Writes a two-byte length, and the value that `value` writes.
fn emit_with_length(out: &mut BytesMut, value: impl FnOnce(&mut BytesMut)) {
    let start = out.len();
    out.put_u16(0);
    value(out);
    let length = (out.len() - start - 2) as u16;
    out[start..][..2].copy_from_slice(&length.to_be_bytes());
}

pub(crate) fn emit_keepalive(out: &mut BytesMut) {
    emit_message(out, MessageType::Keepalive, |_| {});
}

/// The AFI, a zero byte and the SAFI, as ROUTE-REFRESH and the multiprotocol capability have them.
fn padded_family(family: Family) -> [u8; 4] {
    let (afi, safi) = family.code();
    let [high, low] = afi.to_be_bytes();
    [high, low, 0, safi]
}

/// The family that a ROUTE-REFRESH asks for (RFC 2918). One that we do not know is ignored, as are
/// the markers of enhanced route refresh (RFC 7313), which we do not offer.
pub(crate) fn parse_route_refresh(body: &[u8]) -> Option<Family> {
    let parsed: Parsed<_> = (be_u16, be_u8, be_u8).parse(body);
    match parsed {
        Ok((_, (afi, 0, safi))) => Family::from_code(afi, safi),
        _ => None,
    }
}

pub(crate) fn emit_route_refresh(out: &mut BytesMut, family: Family) {
    emit_message(out, MessageType::RouteRefresh, |out| {
        out.put_slice(&padded_family(family));
    });
}
