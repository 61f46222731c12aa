//! Reads what `iptables-save` prints, for both families and both of its back ends.

use std::path::Path;

use anyhow::Context;

use super::{Chain, NOTE, Rule, Table};
use crate::commands::doctor::fix::quote;
use crate::commands::doctor::namespace::Namespace;

const HOOKS: [&str; 3] = ["PREROUTING", "FORWARD", "POSTROUTING"];
#[rustfmt::skip]
const ACTIONS: [&str; 18] = [
    "DROP", "REJECT", "QUEUE", "NFQUEUE", "SNAT", "DNAT", "MASQUERADE", "REDIRECT", "NETMAP",
    "SNPT", "DNPT", "TPROXY", "TCPMSS", "MARK", "DSCP", "TTL", "HL", "TEE",
];

/// With whether the tables of iptables-nft are among them.
pub fn read(namespace: &Namespace) -> anyhow::Result<(Vec<Table>, bool)> {
    let (mut tables, mut has_nft) = (Vec::new(), true);
    for family in ["ip", "ip6"] {
        let program = format!("{family}tables-nft");
        match namespace.run(&format!("{program}-save"), &[])? {
            Some(text) => tables.extend(parse(&program, &text)),
            None => has_nft = false,
        }
        // Only where a table is in use, since the program would load the modules.
        let in_use = Path::new("/proc/thread-self/net").join(format!("{family}_tables_names"));
        if namespace.file(&in_use).is_some_and(|it| !it.is_empty()) {
            let program = format!("{family}tables-legacy");
            let text = namespace.run(&format!("{program}-save"), &[])?;
            let missing = "iptables has tables, but is not installed: apt-get install iptables";
            tables.extend(parse(&program, &text.context(missing)?));
        }
    }
    Ok((tables, has_nft))
}

fn parse(program: &str, text: &str) -> Vec<Table> {
    let (mut tables, mut name) = (Vec::<Table>::new(), "");
    for line in text.lines() {
        if let Some(new) = line.strip_prefix('*') {
            name = new;
            let (title, chains) = (format!("The table {name} of {program}"), Vec::new());
            tables.push(Table { title, chains });
        }
        let Some(table) = tables.last_mut() else {
            continue;
        };
        match words(line).as_slice() {
            [chain, policy, ..] if chain.starts_with(':') => {
                let (chain, note) = (&chain[1..], quote(NOTE));
                let add_note =
                    format!("{program} -t {name} -A {chain} -m comment --comment {note}");
                table.chains.push(Chain {
                    name: chain.to_owned(),
                    on_the_way: HOOKS.contains(&chain).then_some(add_note),
                    drops_by_policy: *policy == "DROP",
                    ..Chain::default()
                });
            }
            ["-A", chain, options @ ..] => {
                if let Some(chain) = table.chains.iter_mut().find(|it| it.name == *chain) {
                    chain.rules.push(rule(options));
                }
            }
            _ => {}
        }
    }
    tables
}

/// What stands in double quotes is one word.
fn words(line: &str) -> Vec<&str> {
    let (mut quoted, mut escaped) = (false, false);
    let is_gap = |c: char| {
        quoted ^= c == '"' && !escaped;
        escaped = c == '\\' && !escaped;
        c == ' ' && !quoted
    };
    line.split(is_gap).collect()
}

fn rule(options: &[&str]) -> Rule {
    let mut rule = Rule::default();
    for (at, pair) in options.windows(2).enumerate() {
        if at > 0 && options[at - 1] == "!" {
            continue;
        }
        match *pair {
            ["-i" | "-o", name] => rule.interfaces.push(vec![name.replace('+', "*")]),
            ["--dst-type", "LOCAL"] => rule.for_local = true,
            ["-d", prefix] => {
                let prefix = prefix.parse::<ipnet::IpNet>().ok();
                let address = prefix.filter(|it| it.prefix_len() == it.max_prefix_len());
                rule.destination = address.map(|it| it.addr());
            }
            ["--comment", text] => rule.comment = text.to_owned(),
            ["-j" | "-g", target] if ACTIONS.contains(&target) => rule.acts = true,
            ["-j" | "-g", target] => rule.jumps.push(target.to_owned()),
            _ => {}
        }
    }
    rule
}
