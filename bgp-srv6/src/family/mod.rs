//! The address families that the speaker exchanges.
//!
//! Each is a module that implements [`AddressFamily`], and an entry in the list below. The codec,
//! the sessions and the shared RIB name none of them.

mod dispatch;
mod evpn;
mod interface;
mod prefix;
mod unicast;
mod vpn;

use std::fmt;

pub(crate) use interface::{AddressFamily, Change, Descriptor, Entry};

// The order is that of the capabilities in an OPEN.
dispatch::families! {
    /// VPN-IPv4 (RFC 4364).
    Vpnv4 => vpnv4: vpn::Vpnv4,
    /// VPN-IPv6 (RFC 4659).
    Vpnv6 => vpnv6: vpn::Vpnv6,
    /// IPv6 unicast (RFC 2545).
    Ipv6Unicast => ipv6_unicast: unicast::Ipv6Unicast,
    /// L2VPN EVPN (RFC 7432), of which only the Ethernet A-D routes are kept.
    Evpn => evpn: evpn::Evpn,
}

impl Family {
    /// The AFI and the SAFI.
    pub(crate) fn code(self) -> (u16, u8) {
        let Descriptor { afi, safi, .. } = self.descriptor();
        (afi, safi)
    }

    pub(crate) fn from_code(afi: u16, safi: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|f| f.code() == (afi, safi))
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.descriptor().name)
    }
}

crate::serialize_as_text!(Family);
