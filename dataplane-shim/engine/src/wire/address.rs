//! An IP address as a number.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// Unlike an [`IpAddr`], which is 17 unaligned bytes, it stays in registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Address {
    V4(u32),
    V6(u128),
}

impl Address {
    /// Whether one of [`KERNEL_PREFIXES`](crate::KERNEL_PREFIXES) holds it.
    #[inline(always)]
    pub fn is_link_scoped(self) -> bool {
        match self {
            Self::V4(bits) => bits >> 28 == 0xe || bits == u32::MAX,
            Self::V6(bits) => matches!((bits >> 112) as u16, 0xfe80..=0xfebf | 0xff00..),
        }
    }

    /// What Linux lets a host have, and no router may forward: 169.254/16 (RFC 3927, section 2.7)
    /// and network 0 (RFC 1812, section 5.3.7).
    #[inline(always)]
    pub fn is_host_only(self) -> bool {
        matches!(self, Self::V4(1..=0x00ff_ffff | 0xa9fe_0000..=0xa9fe_ffff))
    }

    /// What no forwarded packet may have (RFC 1812, section 5.3.7; RFC 4291): either of those, or a
    /// loopback or the unspecified address. 240/4 is in private use, and Linux forwards it.
    #[inline(always)]
    pub fn is_martian(self) -> bool {
        match self {
            // One comparison for nearly all.
            Self::V6(bits) if matches!((bits >> 112) as u16, 1..0xfe80) => false,
            Self::V6(bits) => bits <= 1 || self.is_link_scoped(),
            Self::V4(bits) => {
                bits >> 24 == 127 || bits == 0 || self.is_host_only() || self.is_link_scoped()
            }
        }
    }
}

impl From<IpAddr> for Address {
    #[inline(always)]
    fn from(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self::V4(address.to_bits()),
            IpAddr::V6(address) => Self::V6(address.to_bits()),
        }
    }
}

impl From<Address> for IpAddr {
    #[inline(always)]
    fn from(address: Address) -> Self {
        match address {
            Address::V4(bits) => Ipv4Addr::from_bits(bits).into(),
            Address::V6(bits) => Ipv6Addr::from_bits(bits).into(),
        }
    }
}
