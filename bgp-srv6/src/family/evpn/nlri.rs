//! EVPN's Ethernet A-D route (RFC 7432, 7.1).

use std::fmt;

use bytes::{BufMut, BytesMut};
use nom::Parser;
use nom::combinator::rest;
use nom::multi::length_data;
use nom::number::complete::{be_u8, be_u16, be_u24, be_u32, be_u64};

use crate::RouteDistinguisher;
use crate::codec::{Parsed, whole};
use crate::family::Entry;
use crate::sid::Label;

const AUTO_DISCOVERY: u8 = 1;
const LENGTH: u8 = 25;

/// An Ethernet segment identifier: ten bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Esi(u16, u64);

impl Esi {
    pub const SINGLE_HOMED: Self = Self(0, 0);
}

/// What tells one Ethernet A-D route from another. Its label does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct AutoDiscovery {
    pub tag: u32,
    pub esi: Esi,
    pub rd: RouteDistinguisher,
}

impl AutoDiscovery {
    /// The tag of a route that stands for a whole segment (RFC 7432, 8.2.1).
    pub const PER_SEGMENT: u32 = u32::MAX;

    pub(super) fn emit(&self, out: &mut BytesMut, label_field: u32) {
        out.put_slice(&[AUTO_DISCOVERY, LENGTH]);
        out.put_u64(self.rd.0);
        out.put_u16(self.esi.0);
        out.put_u64(self.esi.1);
        out.put_u32(self.tag);
        out.put_uint(label_field.into(), 3);
    }
}

impl fmt::Display for AutoDiscovery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Ethernet tag {} of {}", self.tag, self.rd)
    }
}

/// One route of any type. Each has its own length.
pub(super) fn parse(input: &[u8]) -> Parsed<'_, Entry<AutoDiscovery>> {
    const WRONG_LENGTH: &str = "has a wrong length";
    let (input, (kind, value)) = (be_u8, length_data(be_u8)).parse(input)?;
    if kind != AUTO_DISCOVERY {
        return Ok((input, Entry::Ignored));
    }
    let Some((rd, high, low, tag, label)) = whole((be_u64, be_u16, be_u64, be_u32, rest), value)
    else {
        return Ok((input, Entry::Unreadable(WRONG_LENGTH)));
    };
    let (rd, esi) = (RouteDistinguisher(rd), Esi(high, low));
    let route = AutoDiscovery { tag, esi, rd };
    let entry = match whole(be_u24, label) {
        Some(label) => Entry::Route(route, Some(Label::Field(label))),
        None => Entry::Unusable(route, WRONG_LENGTH),
    };
    Ok((input, entry))
}
