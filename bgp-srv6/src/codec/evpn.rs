//! EVPN's Ethernet A-D route (RFC 7432, 7.1), and the communities that go with it.

use std::fmt;

use bytes::{BufMut, BytesMut};
use nom::Parser;
use nom::combinator::rest;
use nom::multi::length_data;
use nom::number::complete::{be_u8, be_u16, be_u24, be_u32, be_u64};

use super::multiprotocol::Entry;
use super::{Destination, Parsed, whole};
use crate::RouteDistinguisher;

const AUTO_DISCOVERY: u8 = 1;
const LENGTH: u8 = 25;

const ESI_LABEL: u64 = 0x0601;
const SINGLE_ACTIVE: u64 = 1 << 40;
const LAYER2_ATTRIBUTES: u64 = 0x0604;
const BACKUP: u64 = 1 << 32;
const PRIMARY: u64 = 2 << 32;
const CONTROL_WORD: u64 = 4 << 32;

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
    pub(super) const ENCODED_LENGTH: usize = 2 + LENGTH as usize;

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
pub(super) fn entry(input: &[u8]) -> Parsed<'_, Entry> {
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
    let route = Destination::Ethernet(AutoDiscovery { tag, esi, rd });
    let entry = match whole(be_u24, label) {
        Some(label) => Entry::Route((route, Some(label))),
        None => Entry::Unusable(route, WRONG_LENGTH),
    };
    Ok((input, entry))
}

/// The EVPN Layer 2 Attributes extended community (RFC 8214, 3.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Layer2 {
    pub primary: bool,
    pub backup: bool,
    pub control_word: bool,
    pub mtu: u16,
}

impl Layer2 {
    /// What a route without the community means.
    const UNSAID: Self = Self {
        primary: true,
        backup: false,
        control_word: false,
        mtu: 0,
    };

    pub fn among(communities: &[u64]) -> Self {
        let found = communities.iter().find(|c| *c >> 48 == LAYER2_ATTRIBUTES);
        found.map_or(Self::UNSAID, |community| Self {
            primary: community & PRIMARY != 0,
            backup: community & BACKUP != 0,
            control_word: community & CONTROL_WORD != 0,
            mtu: (community >> 16) as u16,
        })
    }

    /// Ours. A receiver may wait for a primary even where there is only one PE. With no MTU to
    /// tell, a single-homed end needs none, and GoBGP 3.10 drops a route that has one.
    pub fn community(mtu: u16) -> Option<u64> {
        (mtu != 0).then_some(LAYER2_ATTRIBUTES << 48 | PRIMARY | u64::from(mtu) << 16)
    }
}

/// Whether a per-segment route lets all of the segment's PEs forward (RFC 7432, 7.5).
pub(crate) fn is_all_active(communities: &[u64]) -> bool {
    let found = communities.iter().find(|c| *c >> 48 == ESI_LABEL);
    found.is_some_and(|community| community & SINGLE_ACTIVE == 0)
}
