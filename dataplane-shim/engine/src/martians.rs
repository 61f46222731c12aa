//! Which packets have an address that they may not have here (RFC 1812, section 5.3.7).

use crate::Action;
use crate::meta::{Origin, PacketMeta};
use crate::tables::VrfTable;
use crate::wire::Address;

impl PacketMeta {
    /// Whether a packet from outside claims to be from one of the router's IPv4 addresses, or from
    /// the broadcast address of one of its subnets. Linux has no such check for IPv6.
    #[inline(always)]
    pub(crate) fn has_forged_source(&self, vrf: &VrfTable, source: Address) -> bool {
        matches!(self.origin, Origin::Port(_)) && vrf.fib.is_local_ipv4(source)
    }

    /// `action` is what the lookup of `destination` has found.
    #[inline]
    pub(crate) fn is_martian(
        &self,
        vrf: &VrfTable,
        (source, destination): (Address, Address),
        action: Option<Action>,
    ) -> bool {
        let is_from_or_for_host = self.exit.is_none()
            && (!matches!(self.origin, Origin::Port(_)) || action == Some(Action::Local));
        let is_barred =
            |it: Address| it.is_martian() && !(is_from_or_for_host && it.is_host_only());
        is_barred(source) || is_barred(destination) || self.has_forged_source(vrf, source)
    }
}
