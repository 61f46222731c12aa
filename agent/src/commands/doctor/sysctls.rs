//! Forwarding, the seg6 sysctls and the strict mode of VRFs.

use std::collections::BTreeMap;

use dataplane_shim::{Behavior, HmacPolicy, ROUTE_PROTOCOL};

use super::finding::{Finding, Findings, Severity};
use super::fix::quote;
use super::namespace::{Link, Namespace, link_sysctl};
use super::router::Router;
use crate::model::config::Config;

/// A finding if the sysctl is 0.
fn off(namespace: &Namespace, name: &str, severity: Severity, effect: &str) -> Option<Finding> {
    let message = format!("{name} is 0{}, so {effect}.", namespace.place());
    let finding = Finding::new(severity, message).fix(namespace.set_sysctls(&[(name, 1)]));
    (namespace.sysctl(name) == Some(0)).then_some(finding)
}

/// Those of the `[[sid]]`s and the VPNs.
pub fn behaviors(config: &Config) -> impl Iterator<Item = &Behavior> {
    let of_vpns = config.l3vpns.values().flat_map(|vpn| vpn.behaviors());
    config.sids.values().map(|sid| &sid.behavior).chain(of_vpns)
}

pub fn decapsulates_ipv4(behavior: &Behavior) -> bool {
    matches!(
        behavior,
        Behavior::EndDt4 { .. } | Behavior::EndDt46 { .. } | Behavior::EndDx4(_)
    )
}

pub fn forwarding(router: &Router) -> Findings {
    let (severity, effect) = match (router.in_kernel, router.kernel_has_started()) {
        (true, true) => (Severity::Error, "the kernel forwards none of that family"),
        (true, false) => (
            Severity::Warning,
            "nothing of that family is forwarded until srv6d has started and set it",
        ),
        (false, _) => (
            Severity::Warning,
            "nothing of that family is forwarded to or from an interface that the fast path is \
             not on, or at all while srv6d is down",
        ),
    };
    let config = &router.config;
    let carries_ipv4 = config.routes.keys().any(|key| key.to.addr().is_ipv4())
        || behaviors(config).any(decapsulates_ipv4);
    let mut findings = Vec::new();
    for namespace in router.namespaces() {
        let ports = || namespace.links.iter().filter(|link| link.is_port());
        let is_own = namespace.vrf.is_none();
        // With one link, a VRF has nothing to forward but through srv6d.
        if is_own || ports().count() > 1 {
            let name = "net.ipv6.conf.all.forwarding";
            findings.extend(off(namespace, name, severity, effect));
        }
        let between_links = ports().filter(|link| link.has_ipv4()).count() > 1;
        if carries_ipv4 && (between_links || is_own && router.in_kernel) {
            findings.extend(off(namespace, "net.ipv4.ip_forward", severity, effect));
        }
    }
    Ok(findings)
}

pub fn seg6(router: &Router) -> Findings {
    let mut findings = Vec::new();
    let name = "net.ipv6.seg6_flowlabel";
    if router.kernel_has_started() && router.own.sysctl(name) == Some(0) && encapsulates(router)? {
        let effect = "IPv4 flows get no outer flow label, and share one path across the core";
        findings.extend(off(&router.own, name, Severity::Warning, effect));
    }
    for (name, policy) in &router.config.security.domain.interfaces {
        let Some((namespace, link)) = router.interface(name) else {
            continue;
        };
        if policy.external {
            findings.extend(open_to_outsiders(namespace, link));
        }
        if policy.hmac == HmacPolicy::Require && router.kernel_has_started() {
            let name = link_sysctl("ipv6", &link.name, "seg6_require_hmac");
            let effect = "packets reach the SIDs unsigned, although the file requires an HMAC";
            findings.extend(off(namespace, &name, Severity::Error, effect));
        }
    }
    let core = router.core_links().filter(|_| router.in_kernel);
    findings.extend(core.filter_map(|link| unasked_hmac(router, link)));
    Ok(findings)
}

/// srv6d sets the flow label's sysctl only with its first such route, which is a next-hop object.
fn encapsulates(router: &Router) -> anyhow::Result<bool> {
    let arguments = ["nexthop", "show", "protocol", &ROUTE_PROTOCOL.to_string()];
    let nexthops = router.own.run("ip", &arguments)?;
    Ok(nexthops.is_some_and(|text| text.contains("encap seg6 ")))
}

/// Linux takes the lower of the link's `seg6_enabled` and that of `all`.
fn open_to_outsiders(namespace: &Namespace, link: &Link) -> Option<Finding> {
    let [all, name] = ["all", &link.name].map(|it| link_sysctl("ipv6", it, "seg6_enabled"));
    (namespace.sysctl(&all)?.min(namespace.sysctl(&name)?) > 0).then(|| {
        let message = format!(
            "{} is external, but {name} is on{}: from there, each of the router's addresses \
             works as an End SID (RFC 8754, section 5.1).",
            link.name,
            namespace.place()
        );
        Finding::warning(message).fix(namespace.set_sysctls(&[(&name, 0)]))
    })
}

fn unasked_hmac(router: &Router, link: &Link) -> Option<Finding> {
    let name = link_sysctl("ipv6", &link.name, "seg6_require_hmac");
    let domain = &router.config.security.domain;
    let is_configured = domain.interfaces.keys().any(|it| it.link() == link.name);
    let is_required = router.own.sysctl(&name)? > 0;
    (is_required && !is_configured).then(|| {
        let message = format!(
            "{name} is on, which no [[interface]] asks for: SIDs drop what comes from there unsigned."
        );
        Finding::error(message).fix(router.own.set_sysctls(&[(&name, 0)]))
    })
}

/// `vrftable`, by which a SID leads into a VRF device, needs each table to have one VRF.
pub fn strict_mode(router: &Router) -> Findings {
    let own = &router.own;
    let into_device = |behavior: &Behavior| {
        let device = behavior.vrf().and_then(|vrf| own.link(vrf.as_str()));
        let decapsulates = behavior.name().starts_with("End.DT");
        decapsulates && device.is_some_and(|link| link.vrf_table().is_some())
    };
    let for_srv6d = router.in_kernel && behaviors(&router.config).any(into_device);
    let for_bgpd = router.frr.as_ref().is_some_and(|frr| {
        let has_devices = own.links.iter().any(|link| link.vrf_table().is_some());
        let exports = |text: String| text.lines().any(|it| it.trim().starts_with("sid vpn "));
        has_devices && router.kernel_has_seg6 && frr.running_config("bgpd").is_some_and(exports)
    });
    if !for_srv6d && !for_bgpd {
        return Ok(Vec::new());
    }
    let mut tables = BTreeMap::<u64, Vec<&Link>>::new();
    for (table, link) in (own.links.iter()).filter_map(|it| Some((it.vrf_table()?, it))) {
        tables.entry(table).or_default().push(link);
    }
    tables.retain(|_, devices| devices.len() > 1);
    let mut findings = Vec::from_iter(tables.iter().map(|(table, devices)| {
        let names = Vec::from_iter(devices.iter().map(|it| it.name.as_str()));
        let message = format!(
            "The VRFs {} share table {table}, so net.vrf.strict_mode cannot be turned on. \
             Remove one, or give it a table of its own.",
            names.join(" and ")
        );
        let unused = names.iter().find(|name| is_unused(router, name));
        let fix = unused.map(|name| format!("ip link delete dev {}", quote(name)));
        Finding::error(message).maybe_fix(fix)
    }));
    if for_bgpd || router.kernel_has_started() {
        let effect = "Linux refuses End.DT4, End.DT6 and End.DT46 into a VRF";
        findings.extend(off(own, "net.vrf.strict_mode", Severity::Error, effect));
    }
    Ok(findings)
}

fn is_unused(router: &Router, vrf: &str) -> bool {
    let is_in = |link: &Link| {
        link.master.as_deref() == Some(vrf) || link.name == vrf && link.addresses().count() > 0
    };
    let is_named = router.config.vrfs().any(|it| it.as_str() == vrf);
    !is_named && !router.own.links.iter().any(is_in)
}
