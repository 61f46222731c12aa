//! What the BGP speaker is to be told: its own settings, and each VPN with its SIDs.

use std::net::{IpAddr, Ipv6Addr};

use bgp_srv6::{Family, LineConfig, ServiceSid, SidStructure, VrfConfig};
use dataplane_shim::Behavior;

use super::Resolver;
use crate::model::advertising::Settings;
use crate::model::config::{L2vpn, L3vpn};
use crate::model::locator::{self, Locator};

impl Resolver {
    pub(super) fn bgp_settings(&self) -> Option<Settings> {
        let mut bgp = self.config.bgp.clone()?;
        let vpns = &self.config.l3vpns;

        // Such a session has no local address that could be an SRv6 route's next hop.
        let lacks_next_hop = |peer: &IpAddr| peer.is_ipv4() || peer.is_loopback();
        if bgp.next_hop.is_none() && bgp.neighbors.keys().any(lacks_next_hop) {
            bgp.next_hop = self.source.map(|(address, _)| address);
        }
        // Without a use for them, a neighbour's IPv6 unicast routes would only take memory.
        if vpns.values().all(|vpn| vpn.bgp.rd.is_some()) {
            for neighbor in bgp.neighbors.values_mut() {
                neighbor.session.families = vec![Family::Vpnv4, Family::Vpnv6];
            }
        }
        let vrfs = vpns
            .iter()
            .map(|(vrf, vpn)| (vrf.clone(), self.with_sids(vpn)));
        let lines = self.config.l2vpns.iter();
        let lines = lines.filter_map(|(name, it)| Some((name.clone(), self.line_settings(it)?)));
        Some(Settings {
            bgp,
            frr_router_id: self.frr_router_id,
            vrfs: vrfs.collect(),
            lines: lines.collect(),
        })
    }

    /// The VPN's settings, with those of its SIDs that are installed.
    pub(super) fn with_sids(&self, vpn: &L3vpn) -> VrfConfig {
        let installed = |behavior| {
            let address = self.sids.find(&vpn.locator, behavior)?.installed()?;
            service_sid(address, behavior, self.locators.get(&vpn.locator).ok()?)
        };
        let mut config = vpn.bgp.clone();
        config.ipv4_sid = vpn.ipv4_behavior.as_ref().and_then(installed);
        config.ipv6_sid = installed(&vpn.ipv6_behavior);
        config
    }

    /// An EVPN line's settings. It has a SID only while that can deliver (RFC 8214, section 6.1).
    pub(super) fn line_settings(&self, line: &L2vpn) -> Option<LineConfig> {
        let mut config = line.evpn()?.clone();
        config.mtu = line.mtu.or(self.lines.port_mtu(line)).unwrap_or(0);
        let is_up = self.lines.circuit_problem(line).is_none();
        config.sid = self.sids.of_line(line).filter(|_| is_up).and_then(|sid| {
            let locator = sid.locator(&self.locators)?;
            service_sid(sid.installed()?, &sid.config.behavior, locator)
        });
        Some(config)
    }
}

fn service_sid(address: Ipv6Addr, behavior: &Behavior, locator: &Locator) -> Option<ServiceSid> {
    use bgp_srv6::Behavior as Code;
    let (classic, micro) = match behavior {
        Behavior::EndDt4 { .. } => (Code::END_DT4, Code::UDT4),
        Behavior::EndDt6 { .. } => (Code::END_DT6, Code::UDT6),
        Behavior::EndDt46 { .. } => (Code::END_DT46, Code::UDT46),
        Behavior::EndDx2(_) => (Code::END_DX2, Code::UDX2),
        _ => return None,
    };
    // A SID from the file may have bits beyond the locator's function, and the bits that the
    // structure leaves out must be zero (RFC 8986, section 3.1).
    let used = locator::bits_after(locator, address);
    Some(ServiceSid {
        address,
        behavior: if locator.usid { micro } else { classic },
        structure: SidStructure {
            block_bits: locator.block_bits,
            node_bits: locator.node_bits,
            function_bits: locator.function_bits.max(used),
            argument_bits: 0,
        },
    })
}
