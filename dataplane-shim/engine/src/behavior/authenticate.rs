//! Checking an SRH's HMAC at an endpoint (RFC 8754, section 2.1.2.1).

use std::net::Ipv6Addr;

use dataplane_model::{Csid, CsidFlavor, HmacFormat, HmacPolicy};

use super::{Visit, csid, parameter_problem};
use crate::DropReason;
use crate::hmac::Tlv;
use crate::icmp::Problem;
use crate::meta::{Fault, Origin};
use crate::wire::{Ipv6Header, SrhHeader, tail, view};

impl Visit<'_, '_, '_> {
    /// The policy of the port that the packet came in on. This router's own headers need no check.
    #[inline]
    fn hmac_policy(&self) -> HmacPolicy {
        match self.meta.origin {
            Origin::Port(_) if self.meta.inner.is_none() && self.meta.inserted.is_none() => {
                self.meta.policy.hmac
            }
            _ => HmacPolicy::Ignore,
        }
    }

    /// `srh` is the offset of an SRH that lies whole within the packet, if it has any.
    #[inline]
    pub(super) fn authenticate(&mut self, srh: Option<usize>) -> Result<(), Fault> {
        let (policy, verified) = (self.hmac_policy(), self.meta.verified);
        // With no SRH, an earlier SID of this router has verified one and removed it.
        if policy == HmacPolicy::Ignore
            || verified.is_some_and(|at| srh.is_none_or(|srh| srh == at))
        {
            return Ok(());
        }
        // Most SRHs end with their segments.
        let has_room = |offset: &usize| Tlv::has_room(tail(self.packet.bytes(), *offset));
        if let Some(offset) = srh.filter(has_room)
            && self.verify(offset)?
        {
            self.meta.verified = srh;
            return Ok(());
        }
        match policy {
            HmacPolicy::Require => Err(DropReason::HmacMissing.into()),
            _ => Ok(()),
        }
    }

    /// How the SID may have been compressed. Any SID can end a NEXT-CSID container of its block,
    /// without the flavour (RFC 9800, section 6.2); the C-SID length then plays no part.
    fn structures(&self) -> impl Iterator<Item = Csid> {
        let destination = Ipv6Addr::from_bits(self.destination());
        let blocks = self
            .tables
            .domain
            .blocks
            .iter()
            .filter(move |block| block.contains(&destination));
        let as_last =
            blocks.filter_map(|block| Csid::new(CsidFlavor::Next, block.prefix_len(), 8).ok());
        self.flavors.csid.into_iter().chain(as_last)
    }

    /// Returns false if the SRH has no HMAC, and fails if it has a wrong one.
    #[inline(never)]
    fn verify(&mut self, offset: usize) -> Result<bool, Fault> {
        let srh = tail(self.packet.bytes(), offset);
        let overrun = parameter_problem(DropReason::BadSrh, Problem::Field, offset + 1);
        let Some(tlv) = Tlv::find(srh).map_err(|_| overrun)? else {
            return Ok(false);
        };
        let refuse = |reason| parameter_problem(reason, Problem::Field, offset + tlv.at);
        let mut keys = self.tables.domain.keys.iter();
        let key = keys.find(|key| key.id().get() == tlv.key_id);
        let key = key.ok_or_else(|| refuse(DropReason::HmacUnknownKey))?;
        let source = &view::<Ipv6Header>(self.packet.bytes())?.source;
        let is_right = (key.format() == HmacFormat::Linux
            || self.is_on_course(srh, &tlv).map_err(refuse)?)
            && key
                .verifies(source, srh, &tlv, self.digests)
                .map_err(refuse)?;
        is_right
            .then_some(true)
            .ok_or_else(|| refuse(DropReason::HmacFailed))
    }

    /// Whether the destination is the segment that was signed for this step.
    fn is_on_course(&self, srh: &[u8], tlv: &Tlv<'_>) -> Result<bool, DropReason> {
        let header = view::<SrhHeader>(srh)?;
        if header.segments_left > header.last_entry {
            return Ok(tlv.is_reduced());
        }
        let entry = u128::from_be_bytes(SrhHeader::segment(srh, header.segments_left)?);
        let destination = self.destination();
        Ok(entry == destination
            || self
                .structures()
                .any(|it| csid::comes_from(it, destination, entry)))
    }
}
