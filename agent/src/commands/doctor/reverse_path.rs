//! IPv4's reverse-path filter: where it drops what a SID has decapsulated, and where the fast path
//! goes around it.

use dataplane_shim::Behavior;

use super::finding::{Finding, Findings};
use super::namespace::{Link, Namespace, link_sysctl};
use super::router::Router;
use super::sysctls::{behaviors, decapsulates_ipv4};

const STRICT: i64 = 1;
const LOOSE: i64 = 2;

fn name(link: &str) -> String {
    link_sysctl("ipv4", link, "rp_filter")
}

fn setting(namespace: &Namespace, link: &str) -> i64 {
    namespace.sysctl(&name(link)).unwrap_or(0)
}

/// Linux takes the higher of the link's setting and that of `all`.
fn in_effect(namespace: &Namespace, link: &Link) -> i64 {
    setting(namespace, "all").max(setting(namespace, &link.name))
}

pub fn check(router: &Router) -> Findings {
    let mut findings = Vec::from_iter(router.fast_ports().filter_map(|it| bypassed(router, it)));
    let stays_in_default_vrf = |behavior: &Behavior| {
        decapsulates_ipv4(behavior) && behavior.vrf().is_none_or(|vrf| vrf.is_default())
    };
    if router.in_kernel && behaviors(&router.config).any(stays_in_default_vrf) {
        findings.extend(dropping(router));
    }
    Ok(findings)
}

/// The inner packet seems to have come in on the core link, and the way back is a tunnel. The
/// loose filter lets that pass only on a link that has an IPv4 address.
fn dropping(router: &Router) -> Option<Finding> {
    let own = &router.own;
    let drops = |link: &&Link| match in_effect(own, link) {
        0 => false,
        mode => mode == STRICT || !link.has_ipv4(),
    };
    let links = Vec::from_iter(router.core_links().filter(drops).map(|it| it.name.as_str()));
    if links.is_empty() {
        return None;
    }
    let mut settings = Vec::new();
    let all = setting(own, "all");
    if all > 0 {
        // So that every other link keeps the filter that it had from `all`.
        let others = own
            .links
            .iter()
            .map(|it| it.name.as_str())
            .chain(["default"]);
        let weaker = others.filter(|it| !links.contains(it) && setting(own, it) < all);
        settings.extend(weaker.map(|link| (name(link), all)));
        settings.push((name("all"), 0));
    }
    settings.extend(links.iter().map(|link| (name(link), 0)));
    let message = format!(
        "The reverse-path filter on {} drops the IPv4 packets that End.DT4 and End.DX4 \
         decapsulate in the default VRF.",
        links.join(" and ")
    );
    Some(Finding::error(message).fix(own.set_sysctls(&settings)))
}

/// The loose filter is most distributions' default, and no sign that anyone relies on it.
fn bypassed(router: &Router, (namespace, link): (&Namespace, &Link)) -> Option<Finding> {
    if !link.has_ipv4() || in_effect(namespace, link) != STRICT {
        return None;
    }
    let (place, switch) = (namespace.place(), router.switch_to_kernel());
    let advice = match switch {
        Some(_) => "The kernel back end applies it.",
        None => "Filter sources on the neighbor. The command gives up the strict filter here.",
    };
    let message = format!(
        "{}{place} has a strict reverse-path filter, which the fast path goes around: \
         it forwards packets with forged sources. {advice}",
        link.name
    );
    let loosen = || namespace.set_sysctls(&[(name(&link.name), LOOSE)]);
    Some(Finding::warning(message).fix(switch.unwrap_or_else(loosen)))
}
