//! Forgets the tunnels' learned MTUs when the router's own way into the core has widened.
//!
//! They may have been learned from that very port: an outer packet that comes back from a service,
//! and no longer fits, gets its error from this router.

use super::FastPath;
use crate::{Host, HostEvent, VrfName};

#[derive(Default)]
pub(super) struct Uplinks {
    /// By `PortId`; 0 for one that is absent or in a VRF.
    mtus: Vec<u32>,
    pub has_widened: bool,
}

impl FastPath {
    /// Comes before the engine hears of the events, so that it forgets only in a later turn.
    pub(super) fn follow_uplinks(&mut self, host: &Host, events: &[HostEvent]) {
        if events.contains(&HostEvent::Tick) && std::mem::take(&mut self.uplinks.has_widened) {
            // This waits for any worker that still has the old MTU, and could learn it again.
            self.tables.publish();
            self.path_mtus.values().for_each(|(mtu, _)| mtu.forget());
        }
        if events.contains(&HostEvent::Links) || self.uplinks.mtus.is_empty() {
            let mtus = self.interfaces.iter().map(|interface| {
                let found = host.link(&interface.name, &VrfName::default()).ok();
                let found = found.filter(|(vrf, _)| vrf.is_default());
                found.map_or(0, |(_, link)| link.mtu)
            });
            let old = std::mem::replace(&mut self.uplinks.mtus, mtus.collect());
            let mut both = old.iter().zip(&self.uplinks.mtus);
            self.uplinks.has_widened |= both.any(|(old, new)| new > old);
        }
    }
}
