//! The state of each Ethernet line, as `show vpn` and the metrics tell it.

use std::net::{IpAddr, Ipv6Addr};

use dataplane_shim::{Circuit, EncapMode, Path, Tpid, Via};

use super::Resolver;
use crate::model::config::{FarEnd, L2vpn, Steering};
use crate::model::report::{self, LineKind, Signalling};

impl Resolver {
    /// The row has no counters, and no [warning](Self::line_warning).
    pub fn describe_line(&self, name: &str) -> Option<report::Line> {
        let texts = |targets: &[_]| targets.iter().map(ToString::to_string).collect();
        let line = self.config.l2vpns.get(name)?;
        let (plan, remote) = (self.lines.plan(name), self.lines.remote(name));
        let (problem, evpn) = (self.line_problem(name, line), line.evpn());
        let local = self.sids.of_line(name, line).and_then(|sid| sid.address);
        Some(report::Line {
            kind: LineKind::L2vpn,
            name: name.to_owned(),
            origin: line.origin,
            signalling: evpn.map_or(Signalling::Static, |_| Signalling::Evpn),
            up: problem.is_none(),
            problem,
            warning: None,
            circuit: (&line.circuit).into(),
            service: line.service(),
            carried_vlan: line.carried,
            mtu: self.line_mtu(line),
            local_sid: local.map(|sid| sid.addr()),
            remote_sid: match &line.far_end {
                FarEnd::Segments(list) => Some(list.last()),
                FarEnd::BehindPolicy(sid) => *sid,
                FarEnd::Evpn(_) => remote.and_then(|it| Some(it.services.first()?.sid)),
            },
            remote: remote.and_then(|it| {
                Some(report::RemoteEnd {
                    next_hop: it.services.first()?.next_hop,
                    mtu: Some(it.mtu).filter(|mtu| *mtu > 0),
                    backup: it.is_backup,
                })
            }),
            policy: line.policy.clone(),
            locator: line.locator.clone(),
            rd: evpn.map(|bgp| bgp.rd.to_string()),
            import: evpn.map_or(Vec::new(), |bgp| texts(&bgp.import)),
            export: evpn.map_or(Vec::new(), |bgp| texts(&bgp.export)),
            local_id: evpn.map(|bgp| bgp.local_id),
            remote_id: evpn.map(|bgp| bgp.remote_id),
            color: evpn.and_then(|bgp| bgp.color),
            advertised: self
                .line_settings(name, line)
                .is_some_and(|it| it.sid.is_some()),
            paths: plan.map(|plan| plan.rows.clone()).unwrap_or_default(),
            encapsulated: Default::default(),
            delivered: Default::default(),
        })
    }

    fn line_mtu(&self, line: &L2vpn) -> Option<u16> {
        (line.mtu.filter(|mtu| *mtu > 0)).or(self.lines.port_mtu(line))
    }

    /// Why some of the line's frames will not get through. `mtu_towards` gives the MTU of the
    /// kernel's route to an address, if it has one.
    pub fn line_warning(
        &self,
        name: &str,
        mtu_towards: impl Fn(IpAddr) -> Option<u32>,
    ) -> Option<String> {
        let line = self.config.l2vpns.get(name)?;
        let (mtu, plan) = (self.line_mtu(line)?, self.lines.plan(name));
        let mut paths = plan.iter().flat_map(|plan| &plan.paths);
        let in_core = paths.find_map(|path| self.mtu_warning(line, mtu, path, &mtu_towards));
        in_core.or_else(|| self.port_warning(line, mtu))
    }

    /// Faults at this end come first, since they are the ones that the reader can mend.
    fn line_problem(&self, name: &str, line: &L2vpn) -> Option<String> {
        let sid = || {
            let sid = self.sids.of_line(name, line)?;
            let (behavior, why) = (sid.config.behavior.name(), sid.problem()?);
            Some(format!("its {behavior} SID is not installed: {why}"))
        };
        let way = || {
            let plan = self.lines.plan(name).filter(|plan| plan.paths.is_empty())?;
            Some(
                plan.problem
                    .as_deref()
                    .unwrap_or("it has no path")
                    .to_owned(),
            )
        };
        let source = || self.source.is_none().then(|| NO_SOURCE.to_owned());
        (self.hold().map(str::to_owned))
            .or_else(|| self.lines.circuit_problem(line).cloned())
            .or_else(sid)
            .or_else(way)
            .or_else(source)
    }

    /// Linux sends a frame only if it fits the port's MTU with its tags, but for one of 802.1Q.
    fn port_warning(&self, line: &L2vpn, mtu: u16) -> Option<String> {
        let Circuit {
            interface,
            vlans,
            tpid,
        } = &line.circuit;
        let tags = vlans.as_slice().len() as u32;
        let counted = tags.saturating_sub(u32::from(*tpid == Tpid::Dot1Q));
        let (port, needed) = (self.lines.port_mtu(line)?, u32::from(mtu) + TAG * counted);
        (u32::from(port) < needed).then(|| {
            format!(
                "the MTU of {interface} is {port}, and the circuit's MTU of {mtu} needs {needed}; \
                 raise the port's, and give the line `mtu = {mtu}`"
            )
        })
    }

    fn mtu_warning(
        &self,
        line: &L2vpn,
        mtu: u16,
        path: &Path,
        mtu_towards: impl Fn(IpAddr) -> Option<u32>,
    ) -> Option<String> {
        let (first, outer) = outer_header(path)?;
        let overhead = outer + ETHERNET_HEADER + TAG * line.tags_in_core() as u32;
        let needed = u32::from(mtu) + overhead;
        let core = match self.configured_routes_to(first).next().map(|it| it.1) {
            Some(Steering::Paths(paths)) => paths
                .iter()
                .filter_map(|path| match path.via {
                    Via::Gateway { address, .. } => mtu_towards(address),
                    Via::Segments { .. } => None,
                })
                .min()?,
            Some(Steering::Policy(_)) => return None,
            None if self.sids.has_entry_for(first) => return None,
            None => match mtu_towards(first.into()) {
                Some(core) => core,
                None => return Some(format!("there is no route to {first}")),
            },
        };
        (core < needed).then(|| {
            format!(
                "the core's MTU towards {first} is {core}, and the circuit's MTU of {mtu} needs \
                 {needed}; frames with more than {} bytes of payload are dropped",
                core.saturating_sub(overhead)
            )
        })
    }
}

const NO_SOURCE: &str = "there is no source address for the outer header; set `source-address`";
const ETHERNET_HEADER: u32 = 14;
const TAG: u32 = 4;

/// A path's first SID, and the bytes that it puts in front of a frame (RFC 8754, section 2).
fn outer_header(path: &Path) -> Option<(Ipv6Addr, u32)> {
    const IPV6: u32 = 40;
    const HMAC_TLV: u32 = 40;
    let Via::Segments {
        segments,
        mode,
        hmac_key,
    } = &path.via
    else {
        return None;
    };
    let count = segments.as_slice().len() as u32;
    let srh = match (
        count - u32::from(*mode == EncapMode::EncapL2Reduced),
        hmac_key,
    ) {
        (0, None) => 0,
        (listed, None) => 8 + 16 * listed,
        (listed, Some(_)) => 8 + 16 * listed.max(1) + HMAC_TLV,
    };
    Some((segments.first(), IPV6 + srh))
}
