//! Whether the core's links have room for a customer's largest packet and its encapsulation.

use std::collections::BTreeMap;

use dataplane_shim::{EncapMode, SegmentList, Via, VrfName};

use super::finding::{Finding, Findings, Severity};
use super::fix::quote;
use super::namespace::Link;
use super::router::Router;
use crate::model::config::{FarEnd, L2vpn};

/// RFC 8200, section 5.
const IPV6_MINIMUM: u32 = 1280;
const IPV6_HEADER: u32 = 40;
const SRH_HEADER: u32 = 8;
const ENTRY: u32 = 16;
const HMAC_TLV: u32 = 40;
const ETHERNET_HEADER: u32 = 14;

/// The bytes that a headend adds for a list of `segments` entries.
fn overhead(mode: EncapMode, segments: u32, signed: bool) -> u32 {
    let (outer, entries) = match mode {
        EncapMode::Insert => (0, segments + 1),
        EncapMode::Encap => (IPV6_HEADER, segments),
        EncapMode::EncapReduced => (IPV6_HEADER, segments - 1),
        EncapMode::EncapL2 => (IPV6_HEADER + ETHERNET_HEADER, segments),
        EncapMode::EncapL2Reduced => (IPV6_HEADER + ETHERNET_HEADER, segments - 1),
    };
    match (entries, signed) {
        (0, false) => outer,
        (_, false) => outer + SRH_HEADER + ENTRY * entries,
        (_, true) => outer + SRH_HEADER + ENTRY * entries.max(1) + HMAC_TLV,
    }
}

/// How well a list packs is the resolver's to say, so one that may pack counts as one entry.
fn entries(router: &Router, list: &SegmentList) -> u32 {
    let may_pack = !router.config.csids.is_empty() || router.locators.iter().any(|it| it.usid);
    if may_pack {
        1
    } else {
        list.as_slice().len() as u32
    }
}

/// The most that is sure to be added to some packet of each VRF.
fn overheads(router: &Router) -> BTreeMap<&VrfName, u32> {
    let config = &router.config;
    let of_routes = router.route_paths().filter_map(|(vrf, via)| match via {
        Via::Segments {
            segments,
            mode,
            hmac_key,
        } => {
            let count = entries(router, &segments);
            Some((vrf, overhead(mode, count, hmac_key.is_some())))
        }
        Via::Gateway { .. } => None,
    });
    let of_vpns = config.l3vpns.iter();
    let of_vpns = of_vpns.map(|(vrf, it)| (vrf, overhead(it.mode, 1, it.hmac_key.is_some())));
    let mut most = BTreeMap::new();
    for (vrf, bytes) in of_routes.chain(of_vpns) {
        let known = most.entry(vrf).or_default();
        *known = bytes.max(*known);
    }
    most
}

/// The links by which a VRF's customers send. In the default VRF, only the file can tell.
fn customer_links<'a>(router: &'a Router, vrf: &VrfName) -> Vec<&'a Link> {
    let namespace = router.namespace(Some(vrf));
    let is_core = |link: &Link| router.core_links().any(|it| std::ptr::eq(it, link));
    let is_customers = |link: &Link| match &namespace.vrf {
        Some(_) => true,
        None if !vrf.is_default() => link.master.as_deref() == Some(vrf.as_str()),
        None => {
            let policies = &router.config.security.domain.interfaces;
            let external = policies.iter().filter(|(_, policy)| policy.external);
            let named = external.filter_map(|(name, _)| router.interface(name));
            let mut named = named.chain(router.fast_ports());
            link.master.is_none() && !is_core(link) && named.any(|it| std::ptr::eq(it.1, link))
        }
    };
    let in_use = (namespace.links.iter()).filter(|link| link.is_port() && link.has("UP"));
    in_use.filter(|link| is_customers(link)).collect()
}

/// A packet that has to fit the core.
struct Load {
    size: u32,
    added: u32,
    origin: String,
    /// Why it is lost for good if it does not fit.
    fatal: Option<&'static str>,
}

fn line_load(router: &Router, line: &L2vpn) -> Option<Load> {
    let (_, port) = router.interface(&line.circuit.interface)?;
    let count = match &line.far_end {
        FarEnd::Segments(list) => entries(router, list),
        _ => 1,
    };
    let size = line.mtu.filter(|mtu| *mtu > 0).map_or(port.mtu, u32::from);
    Some(Load {
        size,
        added: overhead(line.mode, count, line.hmac_key.is_some()) + 4 * line.tags_in_core() as u32,
        origin: format!("from {}", line.circuit.interface),
        fatal: Some("An Ethernet line drops it, and cannot tell its sender"),
    })
}

fn loads(router: &Router) -> Vec<Load> {
    let lines = router.config.l2vpns.values();
    let mut loads = Vec::from_iter(lines.filter_map(|line| line_load(router, line)));
    for (vrf, added) in overheads(router) {
        loads.push(Load {
            size: IPV6_MINIMUM,
            added,
            origin: "(IPv6's minimum)".to_owned(),
            fatal: Some("IPv6 senders cannot go below that"),
        });
        let place = router.namespace(Some(vrf)).place();
        loads.extend(customer_links(router, vrf).into_iter().map(|link| Load {
            size: link.mtu,
            added,
            origin: format!("from {}{place}", link.name),
            fatal: (router.in_kernel).then_some("Linux drops it, and does not tell its sender"),
        }));
    }
    loads
}

/// Names the worst of the loads that do not fit, and makes room for all.
fn too_narrow(link: &Link, loads: &[Load]) -> Option<Finding> {
    let needed = |load: &Load| load.size + load.added;
    let unfit = || loads.iter().filter(|load| needed(load) > link.mtu);
    let worst = unfit().max_by_key(|load| (load.fatal.is_some(), needed(load)))?;
    let (severity, effect) = match worst.fatal {
        Some(why) => (Severity::Error, why),
        None => (
            Severity::Warning,
            "Its sender has to get and heed an ICMP error",
        ),
    };
    let message = format!(
        "{} has an MTU of {}, but a packet of {} bytes {} has {} once it is encapsulated. \
         {effect}. Raise the MTU at the link's other end, and across the core, too.",
        link.name,
        link.mtu,
        worst.size,
        worst.origin,
        needed(worst)
    );
    let (name, enough) = (quote(&link.name), unfit().map(needed).max()?);
    Some(Finding::new(severity, message).fix(format!("ip link set dev {name} mtu {enough}")))
}

pub fn check(router: &Router) -> Findings {
    let (loads, links) = (loads(router), router.core_links());
    Ok(links.filter_map(|link| too_narrow(link, &loads)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// RFC 8754, section 2: an SRH has 8 bytes and 16 for each entry, and its HMAC TLV has 40.
    #[test]
    fn each_mode_adds_its_headers() {
        assert_eq!(overhead(EncapMode::Encap, 2, false), 80);
        assert_eq!(overhead(EncapMode::EncapReduced, 1, false), 40);
        assert_eq!(overhead(EncapMode::EncapReduced, 3, true), 120);
        assert_eq!(overhead(EncapMode::Insert, 1, false), 40);
        assert_eq!(overhead(EncapMode::EncapL2, 1, false), 78);
    }
}
