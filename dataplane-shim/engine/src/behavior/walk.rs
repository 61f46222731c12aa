//! What every behaviour does first: process the extension headers, as the packet's destination.

use super::{Visit, parameter_problem};
use crate::DropReason;
use crate::icmp::Problem;
use crate::meta::Fault;
use crate::wire::extension::{self, Chain, fragment_position};
use crate::wire::{Ipv6Header, SrhHeader, protocol, tail, view};

/// The first header that a behaviour has to act on.
pub(super) enum Found {
    /// An SRH that has segments left, and lies whole within the packet.
    Srh(Chain),
    UpperLayer {
        protocol: u8,
        offset: usize,
    },
}

fn bad_header(problem: Problem, pointer: usize) -> Fault {
    parameter_problem(DropReason::BadExtensionHeader, problem, pointer)
}

impl Visit<'_, '_, '_> {
    /// Processes the option headers that come before any other.
    #[inline]
    pub(super) fn pass_options(&self) -> Result<Chain, Fault> {
        let packet = self.packet.bytes();
        let mut chain = Chain::start(packet)?;
        while matches!(
            chain.protocol,
            protocol::HOP_BY_HOP | protocol::DESTINATION_OPTIONS
        ) && let Some(header) = chain.header(packet)?
        {
            check_options(header, &chain)?;
            chain.pass(header)?;
        }
        Ok(chain)
    }

    /// Goes on from `chain`, and checks the HMAC of each SRH on the way.
    #[inline]
    pub(super) fn find(&mut self, mut chain: Chain) -> Result<Found, Fault> {
        let mut has_srh = false;
        loop {
            if let Some(offset) = chain.srh_offset(self.packet.bytes()) {
                has_srh = true;
                self.authenticate(Some(offset))?;
                if !self.is_spent(offset) {
                    return Ok(Found::Srh(chain));
                }
                if self.flavors.usp && !self.endpoint.is_final() {
                    self.pop(&mut chain)?;
                    continue;
                }
            }
            let Some(header) = chain.header(self.packet.bytes())? else {
                break;
            };
            match chain.protocol {
                // RFC 8200, section 4.4: with no segment left, any routing header is passed over.
                protocol::ROUTING if view::<SrhHeader>(header)?.segments_left > 0 => {
                    let pointer = chain.offset + SrhHeader::ROUTING_TYPE_AT;
                    return Err(bad_header(Problem::Field, pointer));
                }
                protocol::FRAGMENT if fragment_position(header)? != 0 => {
                    return Err(DropReason::FragmentToSid.into());
                }
                protocol::ROUTING | protocol::FRAGMENT => {}
                _ => check_options(header, &chain)?,
            }
            chain.pass(header)?;
        }
        if !has_srh {
            self.authenticate(None)?;
        }
        Ok(Found::UpperLayer {
            protocol: chain.protocol,
            offset: chain.offset,
        })
    }

    /// Removes the SRH at `chain`, for PSP and USP (RFC 8986, section 4.16).
    pub(super) fn pop(&mut self, chain: &mut Chain) -> Result<(), DropReason> {
        let len = extension::remove(self.packet, chain)?;
        // Another SRH may take its place, and has not been verified.
        self.meta.verified = self.meta.verified.map(|_| 0);
        if let (Some(inserted), None) = (&mut self.meta.inserted, self.meta.inner) {
            inserted.len = inserted.len.saturating_sub(len);
        }
        Ok(())
    }
}

/// The engine acts on no option, so each one's top two bits decide (RFC 8200, section 4.2).
fn check_options(header: &[u8], chain: &Chain) -> Result<(), Fault> {
    const PAD1: u8 = 0;
    if chain.protocol == protocol::HOP_BY_HOP && chain.offset != Ipv6Header::LEN {
        return Err(bad_header(Problem::NextHeader, chain.named_at));
    }
    let mut at = 2;
    while at < header.len() {
        at += match *tail(header, at) {
            [PAD1, ..] => 1,
            [0x01..=0x3f, len, ..] => 2 + usize::from(len),
            [0x80..=0xff, ..] => return Err(bad_header(Problem::Option, chain.offset + at)),
            _ => return Err(DropReason::BadExtensionHeader.into()),
        };
    }
    if at == header.len() {
        Ok(())
    } else {
        Err(DropReason::BadExtensionHeader.into())
    }
}
