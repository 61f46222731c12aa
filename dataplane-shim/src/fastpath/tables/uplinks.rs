//! Notices when the router's own way into the core has widened.
//!
//! The tunnels' MTUs may have been learned from that very port: an outer packet that comes back
//! from a service, and no longer fits, gets its error from this router.

use std::collections::BTreeMap;

use packet_engine::{Port, PortId, VrfId};

#[derive(Default)]
pub(super) struct Uplinks {
    /// The link's MTU, which is 0 while it is absent or in a VRF, and that for IPv6.
    mtus: BTreeMap<PortId, (u32, Option<u32>)>,
    pub has_widened: bool,
}

impl Uplinks {
    pub fn note_port(&mut self, id: PortId, port: Option<&Port>) {
        let uplink = port.filter(|port| port.vrf == VrfId::DEFAULT);
        let new = uplink.map_or(0, |port| port.mtu);
        let (mtu, _) = self.mtus.entry(id).or_insert((new, None));
        self.has_widened |= new > std::mem::replace(mtu, new);
    }

    pub fn note_ipv6_mtu(&mut self, id: PortId, new: Option<u32>) {
        if let Some((1.., old)) = self.mtus.get_mut(&id) {
            self.has_widened |= new.unwrap_or(u32::MAX) > old.unwrap_or(u32::MAX);
            *old = new;
        }
    }
}
