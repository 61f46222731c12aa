//! Reads `nft --json list table`, whose form is in libnftables-json(5).

use std::collections::BTreeMap;

use anyhow::Context;
use serde_json::{Value, json};

use super::{Chain, NOTE, Rule, Table};
use crate::commands::doctor::fix::quote;
use crate::commands::doctor::namespace::Namespace;

const HOOKS: [&str; 5] = ["ingress", "prerouting", "forward", "postrouting", "egress"];
#[rustfmt::skip]
const ACTIONS: [&str; 11] = [
    "drop", "reject", "queue", "snat", "dnat", "masquerade", "redirect", "tproxy", "mangle", "fwd",
    "dup",
];

/// `None` if nft is not installed. The tables of iptables-nft are left out if they are `read_apart`.
pub fn read(namespace: &Namespace, read_apart: bool) -> anyhow::Result<Option<Vec<Table>>> {
    // One table at a time: nft 1.0.6 may print no JSON at all for a table with an owner, as srv6d's.
    let Some(listing) = namespace.run("nft", &["list", "tables"])? else {
        return Ok(None);
    };
    let names = listing
        .lines()
        .filter_map(|line| line.strip_prefix("table ")?.split_once(' '));
    // A bridge's hooks come before the frame reaches the interface that the fast path is on.
    let passed = names.filter(|(family, name)| {
        matches!(*family, "ip" | "ip6" | "inet" | "netdev") && !name.starts_with("srv6d")
    });
    let tables = passed.map(|(family, name)| table(namespace, family, name, read_apart));
    tables.collect::<Result<_, _>>().map(Some)
}

fn table(
    namespace: &Namespace,
    family: &str,
    name: &str,
    read_apart: bool,
) -> anyhow::Result<Table> {
    let request = command("list", json!({"table": {"family": family, "name": name}}));
    let text = namespace.run("nft", &["--json", "--terse", &request])?;
    let listing: Value = serde_json::from_str(&text.unwrap_or_default())
        .with_context(|| format!("cannot read nft's JSON of the table {family} {name}"))?;
    let of_kind = |kind: &'static str| {
        items(&listing["nftables"])
            .iter()
            .filter_map(move |it| it.get(kind))
    };
    let is_shared_with_iptables = matches!(family, "ip" | "ip6")
        && matches!(name, "filter" | "nat" | "mangle" | "raw" | "security");
    let mut chains = BTreeMap::new();
    for object in of_kind("chain") {
        let name = word(&object["name"]);
        if !(read_apart && is_shared_with_iptables && is_upper_case(name)) {
            chains.insert(name, chain(namespace, object)?);
        }
    }
    for object in of_kind("rule") {
        if let Some(chain) = chains.get_mut(word(&object["chain"])) {
            chain.rules.push(rule(object));
        }
    }
    Ok(Table {
        title: format!("The nftables table {family} {name}"),
        chains: chains.into_values().collect(),
    })
}

/// nft joins its arguments and reads them as its own language, which cannot quote a name. Another
/// program may have called a table `a; flush ruleset`, and only in JSON is that a name.
fn command(verb: &str, object: Value) -> String {
    json!({"nftables": [{verb: object}]}).to_string()
}

fn is_identifier(name: &str) -> bool {
    let fits = |c: char| c.is_ascii_alphanumeric() || "_-./".contains(c);
    name.starts_with(|c: char| c.is_ascii_alphabetic()) && name.chars().all(fits)
}

fn is_upper_case(name: &str) -> bool {
    !name.contains(char::is_lowercase)
}

fn word(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// One name, or a list or set of them. `None` for a named set, which may hold any.
fn names(value: &Value) -> Option<Vec<String>> {
    let all = match value.get("set").unwrap_or(value) {
        Value::Array(all) => all.as_slice(),
        one => std::slice::from_ref(one),
    };
    let name = |it: &Value| Some(it.as_str().filter(|it| !it.starts_with('@'))?.to_owned());
    all.iter().map(name).collect()
}

/// The JSON of nft 1.0.6 leaves out a hook's devices, so they are read from its text.
fn devices(
    namespace: &Namespace,
    [family, table, chain]: [&str; 3],
) -> anyhow::Result<Vec<String>> {
    let text = namespace.run("nft", &["--terse", "list", "chain", family, table, chain])?;
    let words = text.iter().flat_map(|text| text.split_whitespace());
    let from_hook = words.skip_while(|word| *word != "hook").skip(3);
    let list = from_hook.take_while(|word| *word != "priority");
    Ok(list
        .map(|word| word.trim_matches(['"', ',']).to_owned())
        .collect())
}

fn chain(namespace: &Namespace, object: &Value) -> anyhow::Result<Chain> {
    let [family, table, name] = ["family", "table", "name"].map(|key| word(&object[key]));
    let is_plain = is_identifier(table) && is_identifier(name);
    let add_note = if is_plain {
        quote(format!(
            "add rule {family} {table} {name} counter comment \"{NOTE}\""
        ))
    } else {
        let rule = json!({"rule": {
            "family": family, "table": table, "chain": name,
            "expr": [{"counter": null}], "comment": NOTE,
        }});
        format!("--json {}", quote(command("add", rule)))
    };
    // Where they cannot be asked for, the hook is taken to be on every device.
    let has_devices = is_plain && matches!(word(&object["hook"]), "ingress" | "egress");
    let devices = has_devices.then(|| devices(namespace, [family, table, name]));
    Ok(Chain {
        name: name.to_owned(),
        on_the_way: (HOOKS.contains(&word(&object["hook"]))).then(|| format!("nft {add_note}")),
        devices: devices.transpose()?,
        drops_by_policy: object["policy"] == "drop",
        rules: Vec::new(),
    })
}

fn rule(object: &Value) -> Rule {
    let mut rule = Rule {
        comment: word(&object["comment"]).to_owned(),
        ..Rule::default()
    };
    let statements = items(&object["expr"]).iter().filter_map(Value::as_object);
    for (kind, detail) in statements.flatten() {
        match kind.as_str() {
            "match" if detail["op"] == "==" => narrow(&mut rule, &detail["left"], &detail["right"]),
            "jump" | "goto" => rule.jumps.push(word(&detail["target"]).to_owned()),
            "vmap" => match detail["data"].get("set") {
                Some(entries) => items(entries)
                    .iter()
                    .for_each(|it| verdict(&mut rule, &it[1])),
                // A named map may hold any verdict.
                None => rule.acts = true,
            },
            kind => rule.acts |= ACTIONS.contains(&kind),
        }
    }
    rule
}

fn verdict(rule: &mut Rule, verdict: &Value) {
    rule.acts |= verdict.get("drop").is_some();
    let jump = verdict.get("jump").or(verdict.get("goto"));
    rule.jumps
        .extend(jump.map(|it| word(&it["target"]).to_owned()));
}

fn narrow(rule: &mut Rule, left: &Value, right: &Value) {
    if let "iif" | "oif" | "iifname" | "oifname" = word(&left["meta"]["key"]) {
        rule.interfaces.extend(names(right));
    } else if left["payload"]["field"] == "daddr" {
        rule.destination = word(right).parse().ok();
    } else if items(&left["fib"]["flags"]).contains(&"daddr".into()) {
        rule.for_local |= right == "local";
    }
}
