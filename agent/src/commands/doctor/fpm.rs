//! On a kernel without seg6, FRR's own SIDs and segment routes reach the fast path only by FPM.

use super::finding::Finding;
use super::fix;
use super::frr::{Frr, RESTART_FRR};
use super::router::Router;

const MODULE: &str = "dplane_fpm_nl";

/// The daemon that has SRv6 of its own to install, if one has. mgmtd speaks for a newer staticd.
fn srv6_user(frr: &Frr) -> Option<&'static str> {
    let is_srv6 = |line: &str| {
        let is_route = line.contains(" route ") && line.contains(" segments ");
        is_route || matches!(line.trim(), "segment-routing srv6" | "static-sids")
    };
    let daemons = ["bgpd", "isisd", "staticd", "mgmtd"];
    daemons.into_iter().find(|daemon| {
        let config = frr.running_config(daemon).unwrap_or_default();
        config.lines().any(is_srv6)
    })
}

pub fn check(router: &Router, frr: &Frr) -> Option<Finding> {
    if router.in_kernel || router.kernel_has_seg6 {
        return None;
    }
    let (address, user) = (frr.config.fpm?, srv6_user(frr)?);
    let lost = format!("This kernel has no seg6, so srv6d can learn {user}'s SRv6 only by FPM");
    if !frr.show("zebra", "show modules").ok()?.contains(MODULE) {
        let message = format!(
            "{lost}, but zebra has not loaded {MODULE}. The command restarts FRR; \
             then run doctor again."
        );
        let script = fix::quote(format!("s/^zebra_options=\"/&-M {MODULE} /"));
        let fix = format!("sed -i {script} /etc/frr/daemons && {RESTART_FRR}");
        return Some(Finding::error(message).fix(fix));
    }
    let config = frr.running_config("zebra")?;
    let line = config.lines().find(|line| line.starts_with("fpm address "));
    let words = Vec::from_iter(line.unwrap_or_default().split(' '));
    let port = words.get(4).and_then(|port| port.parse().ok());
    let is_ours = port.unwrap_or(zapi::fpm::DEFAULT_PORT) == address.port()
        && words
            .get(2)
            .is_some_and(|host| address.ip().is_unspecified() || host.parse() == Ok(address.ip()));
    match line {
        _ if is_ours => None,
        Some(line) => Some(Finding::error(format!(
            "{lost}, but zebra has `{line}`, and srv6d listens on {address}. zebra serves only \
             one: change that line, or frr.fpm-listen."
        ))),
        None => {
            let host = Some(address.ip()).filter(|host| !host.is_unspecified());
            let host = host.unwrap_or(std::net::Ipv4Addr::LOCALHOST.into());
            let line = format!("fpm address {host} port {}", address.port());
            let message = format!("{lost}, but zebra has no `fpm address`.");
            Some(Finding::error(message).fix(frr.configure(&[&line])))
        }
    }
}
