//! What the BGP speaker is to be told: its own settings, and each VPN with its SIDs.

use std::net::{IpAddr, Ipv6Addr};

use bgp_srv6::{Family, LineConfig, ServiceSid, SidStructure, VrfConfig};
use dataplane_shim::{Behavior, VrfName};

use super::{Changed, Resolver};
use crate::model::advertising::{Command, Settings};
use crate::model::collections::update;
use crate::model::config::{Bgp, L2vpn, L3vpn};
use crate::model::locator::{self, Locator};

impl Resolver {
    /// What BGP has yet to be told, given the SIDs that [`Self::confirm`] found installed.
    pub fn advertise(&mut self, changed: &Changed) -> Vec<Command> {
        let mut commands = std::mem::take(&mut self.originations);
        if !changed.settings && changed.vpns.is_empty() && changed.lines.is_empty() {
            return commands;
        }
        let settings = self.bgp_settings(changed);
        if settings == self.told {
            return commands;
        }
        let old = std::mem::replace(&mut self.told, settings.clone());
        commands.push(Command::Configure(settings.map(Box::new)));
        let has = |told: &Option<Settings>, vrf| told.iter().any(|it| it.vrfs.contains_key(vrf));
        for vrf in &changed.vpns {
            if has(&self.told, vrf) && !has(&old, vrf) {
                let originate = |(to, route)| Command::Originate(vrf.clone(), to, Some(route));
                commands.extend(self.exports.routes(vrf).map(originate));
            }
        }
        commands
    }

    fn bgp_settings(&self, changed: &Changed) -> Option<Settings> {
        let bgp = self.speaker_settings()?;
        let told = self.told.as_ref();
        let told = told.map(|it| (it.vrfs.clone(), it.lines.clone()));
        let (mut vrfs, mut lines) = told.unwrap_or_default();
        for vrf in &changed.vpns {
            let vpn = self.config.l3vpns.get(vrf);
            update(&mut vrfs, vrf, vpn.map(|vpn| self.with_sids(vpn)));
        }
        for name in &changed.lines {
            let line = self.config.l2vpns.get(name);
            update(
                &mut lines,
                name,
                line.and_then(|it| self.line_settings(name, it)),
            );
        }
        Some(Settings {
            bgp,
            frr_router_id: self.frr_router_id,
            vrfs,
            lines,
        })
    }

    fn speaker_settings(&self) -> Option<Bgp> {
        let mut bgp = self.config.bgp.clone()?;
        // Such a session has no local address that could be an SRv6 route's next hop.
        let lacks_next_hop = |peer: &IpAddr| peer.is_ipv4() || peer.is_loopback();
        if bgp.next_hop.is_none() && bgp.neighbors.keys().any(lacks_next_hop) {
            bgp.next_hop = self.source.map(|(address, _)| address);
        }
        // Without a use for them, a neighbour's IPv6 unicast routes would only take memory.
        let in_default_vrf = self.config.l3vpns.get(&VrfName::default());
        if in_default_vrf.is_none_or(|vpn| vpn.bgp.rd.is_some()) {
            for neighbor in bgp.neighbors.values_mut() {
                neighbor.session.families = vec![Family::Vpnv4, Family::Vpnv6];
            }
        }
        Some(bgp)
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
    pub(super) fn line_settings(&self, name: &str, line: &L2vpn) -> Option<LineConfig> {
        let mut config = line.evpn()?.clone();
        config.mtu = line.mtu.or(self.lines.port_mtu(line)).unwrap_or(0);
        let is_up = self.lines.circuit_problem(line).is_none();
        config.sid = self
            .sids
            .of_line(name, line)
            .filter(|_| is_up)
            .and_then(|sid| {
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
