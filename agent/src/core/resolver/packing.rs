//! Packs segment lists into C-SID containers (RFC 9800, section 6).
//!
//! Something is packed behind a SID only if that SID is known to have a C-SID flavour.

use std::net::Ipv6Addr;

use dataplane_shim::{Csid, CsidFlavor, SegmentList};
use ipnet::Ipv6Net;

use super::VpnNexthop;
use super::dependencies::{Input, Reads};
use super::structures::Structures;
use crate::model::locator::significant_bits;

pub struct Packer<'a> {
    structures: &'a Structures,
    reads: &'a Reads,
}

/// What comes after the listed segments.
#[derive(Clone, Copy)]
pub enum Then {
    Nothing,
    /// The packet's own destination, as the last entry of an inserted SRH.
    Destination,
    /// A service SID, with the length of its block as BGP gave it.
    Service(Ipv6Addr, u8),
    /// A service SID that BGP says has the REPLACE-CSID flavour.
    ReplaceService(Ipv6Addr, Csid),
}

impl From<&VpnNexthop> for Then {
    fn from(service: &VpnNexthop) -> Self {
        match service.replace_csid {
            Some(csid) => Self::ReplaceService(service.sid, csid),
            None => Self::Service(service.sid, service.block_bits),
        }
    }
}

/// A NEXT-CSID container that is being filled.
struct Container {
    bits: u128,
    block: u8,
    /// Where its last C-SID ends.
    end: u8,
}

fn same_block(a: u128, b: u128, block: u8) -> bool {
    (a ^ b).leading_zeros() >= block.into()
}

impl<'a> Packer<'a> {
    pub fn new(structures: &'a Structures, reads: &'a Reads) -> Self {
        Self { structures, reads }
    }

    fn find(&self, sid: Ipv6Addr) -> Option<(Ipv6Net, Option<Csid>)> {
        self.reads.note(Input::Structure(sid));
        self.structures.find(sid)
    }

    /// The SID's structure, if it has this flavour, a C-SID that is not zero, and no argument.
    /// What BGP says of a service SID overrules the table.
    fn compressible(&self, sid: Ipv6Addr, flavor: CsidFlavor, then: Then) -> Option<Csid> {
        let csid = match then {
            Then::ReplaceService(service, csid) if service == sid => csid,
            _ => self.find(sid)?.1?,
        };
        let used = significant_bits(sid).saturating_sub(csid.block_bits());
        (csid.flavor() == flavor && (1..=csid.csid_bits()).contains(&used)).then_some(csid)
    }

    /// The list as it is sent, or why it cannot be.
    pub fn pack(&self, list: &SegmentList, then: Then) -> Result<SegmentList, String> {
        // Most VPN routes have such a list, and so depend on no structure.
        if let ([_], Then::Nothing) = (list.as_slice(), then) {
            return Ok(list.clone());
        }
        let mut sids = list.as_slice().to_vec();
        if let Then::Service(sid, _) | Then::ReplaceService(sid, _) = then {
            sids.push(sid);
        }
        let (mut packed, mut rest) = (Vec::new(), &sids[..]);
        while let [first, others @ ..] = rest {
            let taken = if let Some(csid) = self.compressible(*first, CsidFlavor::Replace, then) {
                let alike = |sid: &&Ipv6Addr| {
                    self.compressible(**sid, CsidFlavor::Replace, then) == Some(csid)
                        && same_block(first.to_bits(), sid.to_bits(), csid.block_bits())
                };
                let (series, after) = rest.split_at(rest.iter().take_while(alike).count());
                let followed = !after.is_empty() || matches!(then, Then::Destination);
                pack_replace(series, csid, followed, &mut packed)?
            } else {
                let (container, count) = self.fill(*first, others, then);
                packed.push(container);
                count
            };
            rest = &rest[taken..];
        }
        SegmentList::try_from(packed).map_err(|error| error.to_string())
    }

    /// The NEXT-CSID container that begins with `first`, and the number of SIDs in it.
    fn fill(&self, first: Ipv6Addr, others: &[Ipv6Addr], then: Then) -> (Ipv6Addr, usize) {
        let Some(csid) = self.compressible(first, CsidFlavor::Next, then) else {
            return (first, 1);
        };
        let block = csid.block_bits();
        let mut container = Container {
            bits: first.to_bits(),
            block,
            end: block + csid.csid_bits(),
        };
        let (mut count, mut last) = (1, (first, csid));
        for &sid in others {
            let shifts = self
                .compressible(sid, CsidFlavor::Next, then)
                .filter(|it| it.block_bits() == block);
            // Any other SID can only be the last: the shifts then leave exactly its address.
            let known = matches!(then, Then::Service(service, bits) if (service, bits) == (sid, block))
                || self.find(sid).is_some()
                    && self.compressible(sid, CsidFlavor::Replace, then).is_none();
            let used = significant_bits(sid).saturating_sub(block);
            if !known
                || (self.structures.low_functions).clashes(last, sid, self.reads)
                || !container.append(sid, shifts.map_or(used, Csid::csid_bits))
            {
                break;
            }
            count += 1;
            match shifts {
                Some(csid) => last = (sid, csid),
                None => break,
            }
        }
        // With an argument, a SID might read as another, longer one of the same node.
        let mut sids = std::iter::once(&first).chain(others).take(count - 1);
        let mut active = container.bits;
        let unchanged = sids.all(|sid| {
            let (meant, read) = (self.find(*sid), self.find(active.into()));
            let bits = meant.and_then(|(_, csid)| csid).map_or(0, Csid::csid_bits);
            let after_block = u128::MAX >> block;
            active = active & !after_block | active << bits & after_block;
            meant == read
        });
        if unchanged {
            (container.bits.into(), count)
        } else {
            (first, 1)
        }
    }
}

impl Container {
    /// Adds the `length` bits that follow the SID's block, if they belong and fit.
    fn append(&mut self, sid: Ipv6Addr, length: u8) -> bool {
        let fits = (1..=128 - self.end).contains(&length)
            && same_block(self.bits, sid.to_bits(), self.block);
        if fits {
            self.bits |= sid.to_bits() << self.block >> self.end;
            self.end += length;
        }
        fits
    }
}

/// Packs the first SIDs of a REPLACE-CSID series, and returns how many.
///
/// An endpoint whose index is zero takes the next entry for a packed container. So a sequence that
/// something else follows must end where its container has an empty position left.
fn pack_replace(
    series: &[Ipv6Addr],
    csid: Csid,
    followed: bool,
    out: &mut Vec<Ipv6Addr>,
) -> Result<usize, String> {
    let bits = usize::from(csid.csid_bits());
    let positions = 128 / bits;
    let count = match series.len() {
        1 if followed => {
            return Err(format!(
                "{} has the replace-csid flavor, so a SID of the same block and flavor must follow it",
                series[0]
            ));
        }
        count if followed && (count - 1).is_multiple_of(positions) => 2,
        count => count,
    };
    out.push(series[0]);
    out.extend(series[1..count].chunks(positions).map(|sids| {
        let csids = sids
            .iter()
            .map(|sid| sid.to_bits() << csid.block_bits() >> (128 - bits));
        Ipv6Addr::from(
            csids
                .rev()
                .fold(0, |container, csid| container << bits | csid),
        )
    }));
    Ok(count)
}
