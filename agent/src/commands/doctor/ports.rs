//! Whether the daemon is waiting for a TCP port that another program has.

use std::fs;

use super::finding::Finding;
use crate::model::config::Config;
use crate::support::listener;

/// `pid` is the daemon's.
pub fn check(config: &Config, pid: i32) -> Vec<Finding> {
    let Some(own) = listening_ports(pid) else {
        return Vec::new();
    };
    let startup = &config.startup;
    let wanted = [
        ("metrics", startup.metrics.as_ref().map(|it| it.listen)),
        ("api", startup.api.tcp.as_ref().map(|it| it.listen)),
        ("bgp", config.bgp.as_ref().and_then(|it| it.listen)),
    ];
    let findings = wanted.into_iter().filter_map(|(table, address)| {
        let address = address.filter(|it| !own.contains(&it.port()) && listener::is_taken(*it))?;
        Some(Finding::warning(format!(
            "Another program has {address}, so srv6d does not listen there. Stop it, or change \
             {table}.listen. `ss -tanp sport = {}` names it.",
            address.port()
        )))
    });
    findings.collect()
}

/// `None` if the process cannot be seen from here.
fn listening_ports(pid: i32) -> Option<Vec<u16>> {
    const LISTEN: &str = "0A";
    let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).ok()?.flatten();
    let open = Vec::from_iter(descriptors.filter_map(|it| fs::read_link(it.path()).ok()));
    let read = |name| fs::read_to_string(format!("/proc/{pid}/net/{name}")).unwrap_or_default();
    let sockets = read("tcp") + &read("tcp6");
    let port = |line: &str| match Vec::from_iter(line.split_whitespace())[..] {
        [_, local, _, LISTEN, _, _, _, _, _, inode, ..]
            if open.contains(&format!("socket:[{inode}]").into()) =>
        {
            u16::from_str_radix(local.rsplit(':').next()?, 16).ok()
        }
        _ => None,
    };
    Some(sockets.lines().filter_map(port).collect())
}
