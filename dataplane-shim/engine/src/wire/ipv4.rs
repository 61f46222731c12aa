//! The IPv4 header (RFC 791).

use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{Sum, checksum, view, view_mut};
use crate::DropReason;

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct Ipv4Header {
    pub version_and_length: u8,
    pub traffic_class: u8,
    pub total_length: U16,
    pub identification: U16,
    pub fragment: U16,
    pub ttl: u8,
    pub protocol: u8,
    pub checksum: [u8; 2],
    pub source: [u8; 4],
    pub destination: [u8; 4],
}

impl Ipv4Header {
    pub const LEN: usize = 20;
    pub const DONT_FRAGMENT: u16 = 0x4000;
    pub const MORE_FRAGMENTS: u16 = 0x2000;
    pub const OFFSET: u16 = 0x1fff;

    /// The checks of RFC 1812, section 5.2.2. Returns the packet's length.
    #[inline(always)]
    pub fn check(packet: &[u8]) -> Result<usize, DropReason> {
        let header = view::<Self>(packet)?;
        let (len, total) = (header.len(), usize::from(header.total_length.get()));
        if header.version_and_length >> 4 != 4 || len < Self::LEN || total < len {
            return Err(DropReason::BadIpHeader);
        }
        let packet = packet.get(..total).ok_or(DropReason::Truncated)?;
        // Without options, the compiler knows the length.
        let sum = match len {
            Self::LEN => checksum(header.as_bytes()),
            _ => checksum(&packet[..len]),
        };
        if sum != [0, 0] {
            return Err(DropReason::BadChecksum);
        }
        Ok(total)
    }

    /// Computes the checksum of the header at the front of `packet` afresh.
    pub fn seal(packet: &mut [u8]) -> Result<(), DropReason> {
        let header = view_mut::<Self>(packet)?;
        header.checksum = [0, 0];
        let len = header.len();
        let sum = checksum(packet.get(..len).ok_or(DropReason::Truncated)?);
        view_mut::<Self>(packet)?.checksum = sum;
        Ok(())
    }

    /// With options.
    #[inline(always)]
    pub fn len(&self) -> usize {
        usize::from(self.version_and_length & 0x0f) * 4
    }

    #[inline(always)]
    pub fn is_fragment(&self) -> bool {
        self.fragment.get() & (Self::MORE_FRAGMENTS | Self::OFFSET) != 0
    }

    #[inline(always)]
    pub fn set_ttl(&mut self, ttl: u8) {
        self.adjust_checksum([self.ttl, 0], [ttl, 0]);
        self.ttl = ttl;
    }

    pub fn set_traffic_class(&mut self, class: u8) {
        self.adjust_checksum([0, self.traffic_class], [0, class]);
        self.traffic_class = class;
    }

    /// RFC 1624, equation 3. A checksum that was wrong stays so.
    #[inline(always)]
    fn adjust_checksum(&mut self, old: [u8; 2], new: [u8; 2]) {
        let sum = Sum::default().and(&self.checksum.map(|byte| !byte));
        self.checksum = sum.and(&old.map(|byte| !byte)).and(&new).checksum();
    }
}
