//! `[[locator]]`.

use ipnet::Ipv6Net;

use super::reader::{Table, Unique};
use super::statement::Settings;
use super::value::{Bounded, routable};
use crate::model::locator::{self, Locator};

/// zebra's buffer for the name holds 256 bytes, with the final NUL.
const MAX_NAME: usize = 255;
const STRUCTURE_KEYS: [&str; 4] = ["block-bits", "node-bits", "function-bits", "usid"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LocatorConfig {
    pub name: String,
    /// The locator as the file defines it; `None` if it is FRR's.
    pub own: Option<Locator>,
}

pub fn read(top: &Table, frr_enabled: bool) -> Vec<LocatorConfig> {
    let mut names = Unique::new();
    let mut prefixes: Vec<(String, Ipv6Net)> = Vec::new();
    top.tables("locator", |table| {
        let name: Option<String> = table.require("name");
        let own = read_definition(table, name.as_deref().unwrap_or_default(), frr_enabled);
        let name = name?;
        if name.len() > MAX_NAME || name.contains(char::is_whitespace) {
            let why = format!("a locator's name is one word of at most {MAX_NAME} bytes");
            table.reject("name", why);
        }
        names.check(
            table,
            "name",
            name.clone(),
            format_args!("locator {name:?}"),
        );
        if let Some(Locator { prefix, .. }) = own {
            let overlaps = |other: &Ipv6Net| other.contains(&prefix) || prefix.contains(other);
            if let Some((other, _)) = prefixes.iter().find(|(_, other)| overlaps(other)) {
                table.reject("prefix", format!("{prefix} overlaps locator {other:?}"));
            }
            prefixes.push((name.clone(), prefix));
        }
        Some(LocatorConfig { name, own })
    })
}

fn read_definition(table: &Table, name: &str, frr_enabled: bool) -> Option<Locator> {
    let prefix: Option<Ipv6Net> = table.get("prefix");
    let block = table.get::<Bounded<u8, 0, 124>>("block-bits").map(|n| n.0);
    let node = table.get::<Bounded<u8, 0, 124>>("node-bits").map(|n| n.0);
    let function = table.get::<Bounded<u8, 4, 32>>("function-bits");
    let usid = table.get("usid").unwrap_or(false);

    if !table.has("prefix") {
        if !frr_enabled {
            table.reject(
                "prefix",
                "[[locator]] needs `prefix` when FRR is not enabled",
            );
        } else if let Some(key) = STRUCTURE_KEYS.iter().find(|key| table.has(key)) {
            let why = format!("`{key}` goes with `prefix`; without one, FRR defines the locator");
            table.reject(key, why);
        }
    }
    let prefix = prefix?;
    let length = prefix.prefix_len();
    let node_bits = match (block, node) {
        (_, Some(node)) => node,
        (Some(block), None) => length.saturating_sub(block),
        (None, None) if length == 64 => 24,
        (None, None) => length.min(16),
    };
    let block_bits = block.unwrap_or(length.saturating_sub(node_bits));
    if block_bits + node_bits != length {
        let why =
            format!("{block_bits} block bits and {node_bits} node bits do not add up to /{length}");
        table.reject("prefix", why);
    }
    let locator = Locator {
        name: name.to_owned(),
        prefix,
        block_bits,
        node_bits,
        function_bits: function.map_or(16, |bits| bits.0),
        argument_bits: 0,
        usid,
    };
    routable(prefix.addr())
        .and_then(|_| locator::check_room(&locator))
        .map_err(|why| table.reject("prefix", why))
        .ok()?;
    Some(locator)
}

/// The locator that the key `locator` of another section names.
pub(super) fn named<'a>(table: &Table, settings: &Settings<'a>) -> Option<&'a LocatorConfig> {
    let locators = settings.locators;
    let name: String = table.get("locator")?;
    let found = locators.iter().find(|locator| locator.name == name);
    if found.is_none() {
        let names = || locators.iter().map(|locator| locator.name.as_str());
        let hint = match settings.suggestions.nearest(&name, names) {
            Some(meant) => format!("did you mean {meant:?}?"),
            None => "add one, even if FRR defines its prefix".to_owned(),
        };
        let why = format!("there is no [[locator]] named {name:?}; {hint}");
        table.reject("locator", why);
    }
    found
}

/// As [`named`], but `what` may leave the key out where there is no choice.
pub(super) fn named_or_only<'a>(
    table: &Table,
    what: &str,
    settings: &Settings<'a>,
) -> Option<&'a LocatorConfig> {
    match settings.locators {
        _ if table.has("locator") => named(table, settings),
        [only] => {
            table.allow(&["locator"]);
            Some(only)
        }
        _ => {
            let why = format!("{what} needs `locator`, unless there is exactly one [[locator]]");
            table.reject("locator", why);
            None
        }
    }
}

/// The locator that the file defines and `address` lies in.
pub fn around(locators: &[LocatorConfig], address: Ipv6Net) -> Option<&Locator> {
    let mut own = locators.iter().filter_map(|entry| entry.own.as_ref());
    own.find(|locator| locator.prefix.contains(&address))
}
