//! The links' IPv4 addresses, which are kept only to know what the loss of one does to the routes.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use crate::netlink::attribute;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Address {
    pub ifindex: u32,
    pub local: Ipv4Addr,
    /// A link may have one address with several peers or lengths.
    subnet: (Ipv4Addr, u8),
}

impl Address {
    const LEAST: Self = Self {
        ifindex: 0,
        local: Ipv4Addr::UNSPECIFIED,
        subnet: (Ipv4Addr::UNSPECIFIED, 0),
    };

    pub fn parse(payload: &[u8]) -> Option<Self> {
        const FIXED: usize = 8;
        let &[family, len, _, _, ref ifindex @ ..] = payload.first_chunk::<FIXED>()?;
        let read = |kind| {
            Some(Ipv4Addr::from(
                *attribute(payload, FIXED, kind)?.first_chunk::<4>()?,
            ))
        };
        let local = read(libc::IFA_LOCAL).filter(|_| i32::from(family) == libc::AF_INET)?;
        Some(Self {
            ifindex: u32::from_ne_bytes(*ifindex),
            local,
            subnet: (read(libc::IFA_ADDRESS).unwrap_or(local), len),
        })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Addresses {
    by_link: BTreeSet<Address>,
    by_local: BTreeSet<(Ipv4Addr, Address)>,
}

impl Addresses {
    pub fn insert(&mut self, address: Address) {
        self.by_link.insert(address);
        self.by_local.insert((address.local, address));
    }

    pub fn remove(&mut self, address: Address) {
        self.by_link.remove(&address);
        self.by_local.remove(&(address.local, address));
    }

    pub fn has_any_on(&self, ifindex: u32) -> bool {
        let mut from_here = self.by_link.range(
            Address {
                ifindex,
                ..Address::LEAST
            }..,
        );
        from_here.next().is_some_and(|it| it.ifindex == ifindex)
    }

    pub fn contains(&self, local: Ipv4Addr) -> bool {
        let mut from_here = self.by_local.range((local, Address::LEAST)..);
        from_here.next().is_some_and(|it| it.0 == local)
    }
}
