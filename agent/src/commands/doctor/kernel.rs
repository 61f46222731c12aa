//! What the back end needs of the kernel, and of the interfaces.

use std::fs::File;

use super::finding::{Finding, Findings};
use super::fix::quote;
use super::namespace::link_sysctl;
use super::router::Router;

const TUN: &str = "/dev/net/tun";
/// What the fast path asks of nftables. `nft --check` has the kernel try it, and undo it.
const CLAIM: &str = "add table netdev srv6d_doctor { flags owner; \
    chain probe { type filter hook ingress device lo priority 0; }; }";

pub fn features(router: &Router) -> Findings {
    if router.own.sysctl("net.ipv6.conf.all.forwarding").is_none() {
        let message = "This kernel has no IPv6. Take ipv6.disable=1 off its command line, \
            or use one with CONFIG_IPV6.";
        return Ok(vec![Finding::error(message)]);
    }
    Ok(if router.in_kernel {
        Vec::from_iter(kernel_back_end(router))
    } else {
        tun().into_iter().chain(nftables(router)).collect()
    })
}

fn kernel_back_end(router: &Router) -> Option<Finding> {
    let why = router.kernel_lacks.as_ref()?;
    let message = format!("The kernel back end cannot do all that is configured, because {why}.");
    Some(if router.config.startup.fastpath.interfaces.is_empty() {
        Finding::error(format!(
            "{message} List the interfaces under [fastpath], and set dataplane = \"fastpath\"."
        ))
    } else {
        Finding::error(format!("{message} The fast path can.")).maybe_fix(router.file.set(
            "",
            "dataplane",
            Some("fastpath"),
        ))
    })
}

fn tun() -> Option<Finding> {
    let error = File::options().read(true).write(true).open(TUN).err()?;
    let fix = match error.kind() {
        std::io::ErrorKind::NotFound => format!("mkdir -p /dev/net && mknod {TUN} c 10 200"),
        _ => "modprobe tun".to_owned(),
    };
    let message = format!("The fast path needs {TUN} (CONFIG_TUN): {error}.");
    Some(Finding::error(message).fix(fix))
}

/// A fast path that runs has shown that it has what it needs.
fn nftables(router: &Router) -> Option<Finding> {
    if router.daemon.is_some() {
        return None;
    }
    let why = router
        .own
        .run("nft", &["--check", CLAIM])
        .err()?
        .to_string();
    // Any other complaint is that of an old nft, and says nothing of the kernel.
    (why.contains("not supported") || why.contains("No such file")).then(|| {
        let needs = "The fast path needs Linux 5.12 with CONFIG_NF_TABLES_NETDEV";
        Finding::error(format!("{needs}: {why}.")).fix("modprobe nf_tables")
    })
}

pub fn interfaces(router: &Router) -> Findings {
    let mut findings = Vec::new();
    let listed = &router.config.startup.fastpath.interfaces;
    for name in listed.iter().filter(|_| !router.in_kernel) {
        let Some((namespace, link)) = router.interface(name) else {
            findings.push(Finding::error(format!(
                "fastpath.interfaces lists {name}, which does not exist. Make it, or correct the \
                 name: one in a namespace VRF is written VRF/NAME."
            )));
            continue;
        };
        if !link.has("UP") {
            let fix = namespace.command(&format!("ip link set dev {} up", quote(&link.name)));
            findings.push(Finding::warning(format!("{name} is shut down.")).fix(fix));
        }
    }
    let config = &router.config;
    let has_sids =
        !(config.sids.is_empty() && config.locators.is_empty() && config.l2vpns.is_empty());
    for link in router
        .core_links()
        .filter(|_| has_sids && !router.in_kernel)
    {
        if !router
            .fast_ports()
            .any(|(_, port)| std::ptr::eq(port, link))
        {
            findings.push(unlisted(router, &link.name));
        }
    }
    let name = link_sysctl("ipv6", "all", "disable_ipv6");
    let is_off = |link: &str| {
        router
            .own
            .sysctl(&link_sysctl("ipv6", link, "disable_ipv6"))
            == Some(1)
    };
    if is_off("all") && is_off("lo") {
        let fix = router.own.set_sysctls(&[(&name, 0)]);
        findings.push(Finding::error(format!("IPv6 is turned off by {name}.")).fix(fix));
    }
    Ok(findings)
}

fn unlisted(router: &Router, link: &str) -> Finding {
    let listed = router.config.startup.fastpath.interfaces.iter();
    let names = Vec::from_iter(listed.map(ToString::to_string).chain([link.to_owned()]));
    let message = format!(
        "Other routers' SIDs are reached by {link}, which is not in fastpath.interfaces. \
         What comes in there for a SID is dropped as unlisted-interface."
    );
    Finding::error(message).maybe_fix(router.file.set_list("fastpath", "interfaces", &names))
}
