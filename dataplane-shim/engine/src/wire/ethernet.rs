//! Ethernet frames and their VLAN tags (IEEE 802.1Q).

use dataplane_model::{Tpid, Vlans};

use super::{ETHERNET_LEN, Family, tail, view};
use crate::{DropReason, Packet};

/// The two MAC addresses, after which the tags come.
pub(crate) const ADDRESSES_LEN: usize = 12;
pub(crate) const TAG_LEN: usize = 4;
/// The most tags that are looked past for an IP header.
const MAX_TAGS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag {
    pub ethertype: u16,
    /// Priority, drop eligibility and VLAN id.
    pub control: u16,
}

impl Tag {
    pub fn vlan(self) -> u16 {
        self.control & 0x0fff
    }

    pub(crate) fn priority(self) -> u8 {
        (self.control >> 13) as u8
    }

    /// Its priority and drop eligibility, in their places.
    pub(crate) fn marking(self) -> u16 {
        self.control & 0xf000
    }

    pub(crate) fn marking_of(priority: u8) -> u16 {
        u16::from(priority) << 13
    }

    /// The tag at this depth, if the frame goes on past it. The caller has seen those before it.
    #[inline]
    pub fn of(frame: &[u8], depth: usize) -> Option<Self> {
        let [a, b, c, d, _, _] = *view(tail(frame, ADDRESSES_LEN + depth * TAG_LEN)).ok()?;
        let ethertype = u16::from_be_bytes([a, b]);
        let control = u16::from_be_bytes([c, d]);
        let kinds = [Tpid::Dot1Q, Tpid::Dot1Ad].map(Tpid::ethertype);
        kinds
            .contains(&ethertype)
            .then_some(Self { ethertype, control })
    }

    /// Makes it the frame's outermost tag.
    #[inline]
    pub(crate) fn push(self, frame: &mut Packet<'_>) -> Result<(), DropReason> {
        let addresses: [u8; ADDRESSES_LEN] = *view(frame.bytes())?;
        frame.pull(ADDRESSES_LEN);
        frame.push(
            [self.ethertype, self.control]
                .map(u16::to_be_bytes)
                .as_flattened(),
        )?;
        frame.push(&addresses)
    }
}

/// `outermost` is the kind of the first tag. Each tag gets its [marking](Tag::marking).
#[inline]
pub(crate) fn push_tags(
    frame: &mut Packet<'_>,
    vlans: Vlans,
    outermost: Tpid,
    markings: [u16; 2],
) -> Result<(), DropReason> {
    for (depth, (vlan, marking)) in vlans.as_slice().iter().zip(markings).enumerate().rev() {
        let kind = if depth == 0 { outermost } else { Tpid::Dot1Q };
        let tag = Tag {
            ethertype: kind.ethertype(),
            control: marking | vlan,
        };
        tag.push(frame)?;
    }
    Ok(())
}

#[inline]
pub(crate) fn pop_tags(frame: &mut Packet<'_>, count: usize) -> Result<(), DropReason> {
    if count == 0 {
        return Ok(());
    }
    let addresses: [u8; ADDRESSES_LEN] = *view(frame.bytes())?;
    frame.pull(ADDRESSES_LEN + count * TAG_LEN);
    frame.push(&addresses)
}

/// If the frame carries IP: which, and the length of the link header with its tags.
#[inline]
pub(crate) fn ip_payload(frame: &[u8]) -> Option<(Family, usize)> {
    let tags = (0..MAX_TAGS)
        .map_while(|depth| Tag::of(frame, depth))
        .count()
        * TAG_LEN;
    Some((Family::of_frame(tail(frame, tags))?, ETHERNET_LEN + tags))
}
