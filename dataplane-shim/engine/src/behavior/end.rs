//! Moving on to the next segment (RFC 8986, section 4.1; RFC 9800, section 4.2.1).

use dataplane_model::{Csid, CsidFlavor};

use super::{Visit, csid, parameter_problem};
use crate::DropReason;
use crate::icmp::{IcmpError, Problem};
use crate::meta::Fault;
use crate::wire::extension::Chain;
use crate::wire::{Ipv6Header, SrhHeader, tail, tail_mut, view, view_mut};

fn entry(srh: &[u8], index: u8) -> Result<u128, DropReason> {
    SrhHeader::segment(srh, index).map(u128::from_be_bytes)
}

impl Visit<'_, '_, '_> {
    /// The SID's C-SID structure, if it has this flavour and is not always the last segment.
    #[inline]
    pub(super) fn csid(&self, flavor: CsidFlavor) -> Option<Csid> {
        let csid = self.flavors.csid;
        csid.filter(|csid| csid.flavor() == flavor && !self.endpoint.is_final())
    }

    #[inline]
    pub(super) fn destination(&self) -> u128 {
        let header = view::<Ipv6Header>(self.packet.bytes());
        header.map_or(0, |header| u128::from_be_bytes(header.destination))
    }

    /// Whether the SRH at `offset` has no segment left.
    #[inline]
    pub(super) fn is_spent(&self, offset: usize) -> bool {
        let srh = tail(self.packet.bytes(), offset);
        let packed = self.csid(CsidFlavor::Replace).is_some_and(|csid| {
            let index = csid::index(csid, self.destination()).checked_sub(1);
            index.is_some_and(|index| {
                entry(srh, 0).is_ok_and(|it| csid::unpack(csid, it, index) != 0)
            })
        });
        !packed && srh.get(SrhHeader::SEGMENTS_LEFT_AT) == Some(&0)
    }

    #[inline]
    pub(super) fn check_hop_limit(&self) -> Result<(), Fault> {
        match view::<Ipv6Header>(self.packet.bytes())?.hop_limit {
            0 | 1 => Err(Fault::new(DropReason::HopLimit, IcmpError::TimeExceeded)),
            _ => Ok(()),
        }
    }

    /// Counts the hop, and sets the new destination.
    #[inline]
    pub(super) fn redirect(&mut self, destination: u128) -> Result<(), DropReason> {
        let header = view_mut::<Ipv6Header>(self.packet.bytes_mut())?;
        header.hop_limit = header.hop_limit.saturating_sub(1);
        header.destination = destination.to_be_bytes();
        self.meta.aged = true;
        Ok(())
    }

    /// Takes the next segment from the SRH at `at`, which is not spent.
    #[inline]
    pub(super) fn advance(&mut self, mut at: Chain) -> Result<(), Fault> {
        self.check_hop_limit()?;
        let srh = tail(self.packet.bytes(), at.offset);
        let header = view::<SrhHeader>(srh)?;
        let (replace, destination) = (self.csid(CsidFlavor::Replace), self.destination());
        let index = replace.map_or(0, |csid| csid::index(csid, destination));
        // A reduced SRH leaves out the current segment, but never a container that is in use.
        let entries = usize::from(header.last_entry) + 1;
        if entries > usize::from(header.length / 2)
            || usize::from(header.segments_left) + usize::from(index > 0) > entries
        {
            let pointer = at.offset + SrhHeader::SEGMENTS_LEFT_AT;
            return Err(parameter_problem(
                DropReason::BadSrh,
                Problem::Field,
                pointer,
            ));
        }

        let (left, less_one) = (header.segments_left, header.segments_left.saturating_sub(1));
        let (left, next, packed) = match (replace, index.checked_sub(1)) {
            (Some(csid), None) => {
                let last = csid::per_container(csid) - 1;
                (
                    less_one,
                    csid::replace(csid, destination, entry(srh, less_one)?, last),
                    true,
                )
            }
            (Some(csid), Some(index)) if csid::unpack(csid, entry(srh, left)?, index) != 0 => (
                left,
                csid::replace(csid, destination, entry(srh, left)?, index),
                true,
            ),
            _ => (less_one, entry(srh, less_one)?, false),
        };
        view_mut::<SrhHeader>(tail_mut(self.packet.bytes_mut(), at.offset))?.segments_left = left;
        self.redirect(next)?;
        if self.flavors.psp && left == 0 && (!packed || self.is_spent(at.offset)) {
            self.pop(&mut at)?;
        }
        Ok(())
    }
}
