//! Firewall rules that the fast path goes around.
//!
//! It takes a frame before any netfilter hook and sends it past them all. So a rule is in vain if
//! it drops or rewrites, hangs on the way of forwarded packets, and can match the fast path's.

mod iptables;
mod nftables;

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::bail;

use super::finding::{Finding, Findings};
use super::namespace::Namespace;
use super::router::Router;

/// In a comment anywhere in a table, it says that the table's owner knows.
const NOTE: &str = "srv6d goes around this table";

/// What nftables and iptables have in common, as far as it matters here.
#[derive(Debug, Default)]
struct Table {
    /// In words.
    title: String,
    chains: Vec<Chain>,
}

#[derive(Debug, Default)]
struct Chain {
    name: String,
    /// For a base chain that forwarded packets pass: the command that adds [`NOTE`] to it.
    on_the_way: Option<String>,
    /// The devices of an ingress or egress hook.
    devices: Option<Vec<String>>,
    drops_by_policy: bool,
    rules: Vec<Rule>,
}

#[derive(Debug, Default)]
struct Rule {
    /// It drops, queues or rewrites.
    acts: bool,
    jumps: Vec<String>,
    /// For each match of an interface, the names that pass it. A final `*` stands for any end.
    interfaces: Vec<Vec<String>>,
    /// It asks that the destination be the router's own.
    for_local: bool,
    destination: Option<IpAddr>,
    comment: String,
}

/// The packets that the fast path forwards in one namespace.
struct Traffic {
    /// Its interfaces, and their VRF devices.
    interfaces: BTreeSet<String>,
    local: BTreeSet<IpAddr>,
}

impl Traffic {
    fn passes(&self, patterns: &[String]) -> bool {
        let fits = |pattern: &String, name: &String| match pattern.strip_suffix('*') {
            Some(start) => name.starts_with(start),
            None => name == pattern,
        };
        (patterns.iter()).any(|pattern| self.interfaces.iter().any(|name| fits(pattern, name)))
    }

    fn can_match(&self, rule: &Rule) -> bool {
        let is_local = rule.destination.is_some_and(|it| self.local.contains(&it));
        !rule.for_local && !is_local && rule.interfaces.iter().all(|it| self.passes(it))
    }
}

impl Table {
    /// Whether the chain, or one that it jumps to, would do something to the traffic.
    fn would_act(&self, base: &Chain, traffic: &Traffic) -> bool {
        let (mut waiting, mut seen) = (vec![base], BTreeSet::from([&base.name]));
        while let Some(chain) = waiting.pop() {
            for rule in chain.rules.iter().filter(|rule| traffic.can_match(rule)) {
                if rule.acts {
                    return true;
                }
                let new = rule.jumps.iter().filter(|name| seen.insert(name));
                waiting
                    .extend(new.filter_map(|name| self.chains.iter().find(|it| it.name == *name)));
            }
        }
        base.drops_by_policy
    }

    fn bypassed(&self, traffic: &Traffic) -> Vec<&Chain> {
        let mut rules = self.chains.iter().flat_map(|chain| &chain.rules);
        if rules.any(|rule| rule.comment.contains(NOTE)) {
            return Vec::new();
        }
        let is_passed = |chain: &&Chain| {
            let on_a_port = chain.devices.as_ref().is_none_or(|it| traffic.passes(it));
            chain.on_the_way.is_some() && on_a_port
        };
        let passed = self.chains.iter().filter(is_passed);
        passed.filter(|it| self.would_act(it, traffic)).collect()
    }
}

pub fn check(router: &Router) -> Findings {
    let mut findings = Vec::new();
    for namespace in router.namespaces() {
        let ports = router.fast_ports();
        let ports = ports.filter(|(place, _)| place.vrf == namespace.vrf);
        let names = ports.flat_map(|(_, link)| link.master.iter().chain([&link.name]));
        let traffic = Traffic {
            interfaces: names.cloned().collect(),
            local: (namespace.links.iter().flat_map(|link| link.addresses())).collect(),
        };
        if traffic.interfaces.is_empty() {
            continue;
        }
        let (mut tables, has_iptables_nft) = iptables::read(namespace)?;
        match nftables::read(namespace, has_iptables_nft)? {
            Some(more) => tables.extend(more),
            None => bail!("`nft` is not installed: apt-get install nftables"),
        }
        let found = tables.iter().map(|it| (it, it.bypassed(&traffic)));
        findings.extend(found.filter_map(|(it, chains)| finding(router, namespace, it, &chains)));
    }
    Ok(findings)
}

/// The rules are never removed: they hold for other interfaces, and while srv6d is down.
fn finding(
    router: &Router,
    namespace: &Namespace,
    table: &Table,
    chains: &[&Chain],
) -> Option<Finding> {
    let add_note = namespace.command(chains.first()?.on_the_way.as_ref()?);
    let names = Vec::from_iter(chains.iter().map(|chain| chain.name.as_str()));
    let switch = router.switch_to_kernel();
    let advice = match switch {
        Some(_) => "The kernel back end obeys it, and can do all that is configured.",
        None => {
            "To filter that traffic, steer it through an End.AN.NF SID. If it needs no filter, \
             the command says so in a comment, and changes nothing else."
        }
    };
    let message = format!(
        "{}{} filters or rewrites packets in {}, but the fast path goes around it. {advice}",
        table.title,
        namespace.place(),
        names.join(" and ")
    );
    Some(Finding::warning(message).fix(switch.unwrap_or(add_note)))
}
