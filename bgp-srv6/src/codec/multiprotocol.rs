//! MP_REACH_NLRI and MP_UNREACH_NLRI (RFC 4760). Each family reads and writes its own routes.

use std::net::IpAddr;

use bytes::BytesMut;
use nom::Parser;
use nom::bytes::complete::take;
use nom::combinator::{cond, rest};
use nom::multi::{length_data, many0, many0_count};
use nom::number::complete::{be_u8, be_u16};

use super::{Dialect, Parsed, whole};
use crate::Family;
use crate::family::{Entry, Nlri};
use crate::sid::Label;

/// Routes of one family as they are sent, for as many messages as they need.
#[derive(Default)]
pub(crate) struct NlriList {
    bytes: BytesMut,
    /// Where each route ends.
    ends: Vec<usize>,
}

impl NlriList {
    /// A withdrawal has no label field.
    pub fn push(&mut self, nlri: Nlri, label_field: Option<u32>) {
        nlri.emit(label_field, &mut self.bytes);
        self.ends.push(self.bytes.len());
    }

    /// Runs of as many whole routes as fit in `room` bytes, and of at least one.
    pub(super) fn chunks(&self, room: usize) -> impl Iterator<Item = &[u8]> {
        let (mut start, mut ends) = (0, &self.ends[..]);
        std::iter::from_fn(move || {
            let count = ends.partition_point(|end| end - start <= room).max(1);
            let end = *ends.split_off(..count)?.last()?;
            Some(&self.bytes[std::mem::replace(&mut start, end)..end])
        })
    }
}

/// A length in bits, and the bytes that hold them (RFC 4760, 5).
pub(crate) fn bit_string(input: &[u8]) -> Parsed<'_, (u8, &[u8])> {
    let (input, bits) = be_u8(input)?;
    let (input, bytes) = take(bits.div_ceil(8)).parse(input)?;
    Ok((input, (bits, bytes)))
}

/// Whether an UPDATE's own withdrawn routes field or NLRI field ends where its last prefix does.
pub(super) fn is_prefix_list(input: &[u8]) -> bool {
    whole(many0_count(bit_string), input).is_some()
}

/// The routes of an MP_REACH_NLRI.
#[derive(Debug)]
pub(crate) struct Reach {
    pub family: Family,
    pub next_hop: IpAddr,
    pub routes: Vec<(Nlri, Option<Label>)>,
}

/// An MP_REACH_NLRI or an MP_UNREACH_NLRI of a family that is negotiated.
pub(super) struct Multiprotocol {
    pub family: Family,
    /// `None` in a withdrawal, and if it has a length that the family does not know.
    pub next_hop: Option<IpAddr>,
    pub entries: Vec<Entry<Nlri>>,
}

impl Multiprotocol {
    /// `Ok(None)` is another family, of which nothing is read.
    pub fn parse(
        value: &[u8],
        is_reach: bool,
        dialect: Dialect,
    ) -> Result<Option<Self>, &'static str> {
        let (afi, safi, value) = whole((be_u16, be_u8, rest), value).ok_or("is too short")?;
        let Some(family) = dialect.family(afi, safi) else {
            return Ok(None);
        };
        let fields = (cond(is_reach, (length_data(be_u8), be_u8)), rest);
        let (head, list) = whole(fields, value).ok_or("is too short")?;
        let entries = whole(many0(|input| family.parse(input)), list);
        Ok(Some(Self {
            family,
            next_hop: head.and_then(|(hop, _reserved)| family.descriptor().next_hop.parse(hop)),
            entries: entries.ok_or("has a route that runs past its end")?,
        }))
    }

    /// Whether any entry shows that the list was found where it begins.
    pub fn has_routes(&self) -> bool {
        (self.entries.iter()).any(|entry| !matches!(entry, Entry::Unreadable(_)))
    }
}

/// All of an MP_UNREACH_NLRI's value that comes before the prefixes.
pub(super) fn unreach_head(family: Family) -> Vec<u8> {
    let (afi, safi) = family.code();
    [&afi.to_be_bytes()[..], &[safi]].concat()
}

/// All of an MP_REACH_NLRI's value that comes before the prefixes.
pub(super) fn reach_head(family: Family, next_hop: IpAddr) -> Vec<u8> {
    let hop = family.descriptor().next_hop.encode(next_hop);
    [unreach_head(family), vec![hop.len() as u8], hop, vec![0]].concat()
}
