//! Service SIDs: their structure and their transposition (RFC 9252, 3.1 to 4).

use std::net::Ipv6Addr;

use serde::Serialize;

use crate::Behavior;

/// The label field of a route whose SID is not transposed (RFC 9252, 5.1 and 6.1.2).
pub(crate) const IMPLICIT_NULL: u32 = 3 << 4;
const FIELD_BITS: u8 = 24;

/// The bits of a route that can hold a part of its SID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Label {
    /// The 20 of an MPLS label (RFC 9252, 5.1).
    Mpls(u32),
    /// All 24 of the label field (RFC 9252, 6.1.2).
    Field(u32),
}

impl Label {
    pub fn value(self) -> u32 {
        let (Self::Mpls(value) | Self::Field(value)) = self;
        value
    }

    fn width(self) -> u8 {
        match self {
            Self::Mpls(_) => 20,
            Self::Field(_) => FIELD_BITS,
        }
    }
}

/// The lengths of a SID's parts (RFC 8986, 3.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct SidStructure {
    pub block_bits: u8,
    pub node_bits: u8,
    pub function_bits: u8,
    /// Advertise 0: a receiver ignores a SID with an argument once a reflector has made its
    /// behaviour [`Behavior::OPAQUE`].
    pub argument_bits: u8,
}

/// The SID to which a VRF's traffic is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct ServiceSid {
    pub address: Ipv6Addr,
    pub behavior: Behavior,
    pub structure: SidStructure,
}

/// Why a well-formed SID is invalid (RFC 9252, 3.2.1 and 7).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum SidError {
    #[error("its structure is longer than 128 bits")]
    StructureTooLong,
    #[error("it has an argument, and its behavior is not known to take one")]
    UnexpectedArgument,
    #[error("it is transposed, and the route has no label")]
    NoLabel,
    #[error("more bits are transposed than the label or the function has")]
    TranspositionTooLong,
    #[error("the transposition offset does not fit the structure")]
    TranspositionOffset,
    #[error("it is not a routable unicast address")]
    NotRoutable,
}

/// A SID as an UPDATE carries it: some of its bits may be in each route's label.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SidInformation {
    /// Without a SID Structure sub-sub-TLV, the structure is all zeros.
    pub sid: ServiceSid,
    pub transposition_length: u8,
    pub transposition_offset: u8,
}

impl From<ServiceSid> for SidInformation {
    fn from(sid: ServiceSid) -> Self {
        Self {
            sid,
            transposition_length: 0,
            transposition_offset: 0,
        }
    }
}

impl SidInformation {
    /// Moves the function, or as much of its end as fits, into a whole label field, which it
    /// returns too. The SID must be valid. `None` if it has no function.
    pub fn transposed(sid: ServiceSid) -> Option<(Self, u32)> {
        let parts = sid.structure;
        let length = Some(parts.function_bits.min(FIELD_BITS)).filter(|bits| *bits > 0)?;
        let end = parts.block_bits + parts.node_bits + parts.function_bits;
        let shift = Ipv6Addr::BITS - u32::from(end);
        let bits = sid.address.to_bits() >> shift & ((1 << length) - 1);
        let address = Ipv6Addr::from_bits(sid.address.to_bits() ^ bits << shift);
        let information = Self {
            sid: ServiceSid { address, ..sid },
            transposition_length: length,
            transposition_offset: end - length,
        };
        Some((information, (bits as u32) << (FIELD_BITS - length)))
    }

    /// Whether a SID that is not transposed may be advertised.
    pub fn validate(&self) -> Result<(), SidError> {
        self.resolve(None).map(drop)
    }

    /// The whole SID of the route that has this label.
    pub fn resolve(&self, label: Option<Label>) -> Result<Ipv6Addr, SidError> {
        let parts = self.sid.structure;
        let total: u32 = [
            parts.block_bits,
            parts.node_bits,
            parts.function_bits,
            parts.argument_bits,
        ]
        .map(u32::from)
        .iter()
        .sum();
        if total > Ipv6Addr::BITS {
            return Err(SidError::StructureTooLong);
        }
        if parts.argument_bits != 0 && !self.sid.behavior.takes_argument() {
            return Err(SidError::UnexpectedArgument);
        }
        let address = match (self.transposition_length, self.transposition_offset) {
            (0, 0) => self.sid.address,
            (0, _) => return Err(SidError::TranspositionOffset),
            (length, offset) => {
                let label = label.ok_or(SidError::NoLabel)?;
                let (label, width) = (label.value(), label.width());
                if length > width.min(parts.function_bits) {
                    return Err(SidError::TranspositionTooLong);
                }
                let end = u32::from(offset) + u32::from(length);
                if end > total {
                    return Err(SidError::TranspositionOffset);
                }
                // The transposed bits are the label's highest.
                let shift = Ipv6Addr::BITS - end;
                let mask = ((1u128 << length) - 1) << shift;
                let bits = u128::from(label >> (width - length)) << shift;
                Ipv6Addr::from_bits(self.sid.address.to_bits() & !mask | bits & mask)
            }
        };
        if is_routable(address) {
            Ok(address)
        } else {
            Err(SidError::NotRoutable)
        }
    }
}

pub(crate) fn is_routable(address: Ipv6Addr) -> bool {
    !(address.is_unspecified()
        || address.is_loopback()
        || address.is_multicast()
        || address.is_unicast_link_local())
}
