//! An address of the host that is also the first address of a SID, as a uN's often is.

use std::net::Ipv6Addr;

use crate::wire::extension::Chain;
use crate::wire::{Address, Family, SrhHeader, protocol};
use crate::{SidSlot, Tables, VrfId};

/// Which packets for such an address are the SID's: those with a segment left, and perhaps tunnels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SharedAddress {
    pub sid: SidSlot,
    pub decapsulates: bool,
}

impl SharedAddress {
    pub fn new(sid: SidSlot, decapsulates: bool) -> Self {
        Self { sid, decapsulates }
    }
}

impl Tables {
    /// The SID that takes a packet for one of the host's addresses, if the host does not.
    pub(crate) fn sid_at_address(&self, vrf: VrfId, to: Address, packet: &[u8]) -> Option<SidSlot> {
        let (VrfId::DEFAULT, Address::V6(bits)) = (vrf, to) else {
            return None;
        };
        let shared = self.shared_addresses.get(&Ipv6Addr::from_bits(bits))?;
        let mut chain = Chain::start(packet).ok()?;
        while let Some(header) = chain.header(packet).ok()? {
            match chain.protocol {
                protocol::ROUTING if header.get(SrhHeader::SEGMENTS_LEFT_AT) != Some(&0) => {
                    return Some(shared.sid);
                }
                protocol::FRAGMENT => return None,
                _ => chain.pass(header).ok()?,
            }
        }
        let is_tunnel =
            chain.protocol == protocol::ETHERNET || Family::of_protocol(chain.protocol).is_some();
        (shared.decapsulates && is_tunnel).then_some(shared.sid)
    }
}
