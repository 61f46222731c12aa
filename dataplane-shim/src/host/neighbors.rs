//! Finding a neighbour on demand, for an operator who builds an End.TF SID.

use std::net::IpAddr;

use super::Host;
use crate::netlink::Refusal;
use crate::netlink::neighbor::solicit;
use crate::{InterfaceName, VrfName};

impl Host {
    /// Has the kernel resolve a neighbour, for [`Self::neighbor_mac`] to find a little later.
    pub fn resolve_neighbor(
        &self,
        interface: &InterfaceName,
        address: IpAddr,
    ) -> Result<(), String> {
        if address.is_multicast() || address.is_unspecified() {
            return Err(format!("{address} is not a unicast address"));
        }
        if self.neighbor_mac(interface, address).is_ok() {
            return Ok(());
        }
        let (vrf, link) = self.link(interface, &VrfName::default())?;
        if !link.carrier {
            return Err(format!("{interface} is down"));
        }
        let connection = self
            .locate(vrf)?
            .1
            .handle()
            .connect()
            .map_err(Refusal::from);
        connection
            .and_then(|mut it| solicit(&mut it, link.ifindex, address))
            .map_err(|why| format!("cannot have {address} resolved on {interface}: {why}"))
    }
}
