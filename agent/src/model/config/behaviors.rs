//! The keys of a `[[sid]]` that say what it does: its behaviour, its arguments and its flavours.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::num::NonZeroU16;

use dataplane_shim::{Adjacency, Behavior, Binding, CsidFlavor, Flavors, InterfaceName, VrfName};
use toml::de::DeValue;

use super::error::nearest;
use super::reader::{Table, not_supported};
use super::routes::{check_neighbor, read_segments};
use super::security::Security;
use super::value::{Bounded, FromValue, keyword, string};
use super::{circuits, services, table_free};
use crate::model::csid::Compression;

/// Behaviours that exist (RFC 8986) but not in this release.
const UNSUPPORTED: &str = "End.DT2U End.DT2M End.BM";

type Read = fn(&Table, &Security) -> Option<Behavior>;

#[derive(Clone, Copy)]
struct Kind {
    name: &'static str,
    /// Its name with the NEXT-CSID flavour.
    micro: Option<&'static str>,
    arguments: &'static [&'static str],
    read: Read,
}

const fn kind(
    name: &'static str,
    micro: Option<&'static str>,
    arguments: &'static [&'static str],
    read: Read,
) -> Kind {
    Kind {
        name,
        micro,
        arguments,
        read,
    }
}

const ADJACENCY: &[&str] = &["nexthop", "interface", "vrf"];
const BINDING: &[&str] = &["segments", "policy", "hmac-key"];

#[rustfmt::skip]
const KINDS: [Kind; 20] = [
    kind("End", Some("uN"), &[], |_, _| Some(Behavior::End)),
    kind("End.X", Some("uA"), ADJACENCY, |t, _| adjacency(t, 6).map(Behavior::EndX)),
    kind("End.T", Some("uT"), &["vrf"], |t, _| Some(Behavior::EndT { vrf: vrf(t) })),
    kind("End.DX2", Some("uDX2"), circuits::KEYS, |t, _| circuits::read(t).map(Behavior::EndDx2)),
    kind("End.DX2V", Some("uDX2V"), &["circuits"], |t, _| circuits::read_table(t).map(Behavior::EndDx2v)),
    kind("End.DX4", Some("uDX4"), ADJACENCY, |t, _| adjacency(t, 4).map(Behavior::EndDx4)),
    kind("End.DX6", Some("uDX6"), ADJACENCY, |t, _| adjacency(t, 6).map(Behavior::EndDx6)),
    kind("End.DT4", Some("uDT4"), &["vrf"], |t, _| Some(Behavior::EndDt4 { vrf: vrf(t) })),
    kind("End.DT6", Some("uDT6"), &["vrf"], |t, _| Some(Behavior::EndDt6 { vrf: vrf(t) })),
    kind("End.DT46", Some("uDT46"), &["vrf"], |t, _| Some(Behavior::EndDt46 { vrf: vrf(t) })),
    kind("End.B6.Encaps", None, BINDING, |t, keys| binding(t, keys).map(Behavior::EndB6Encaps)),
    kind("End.B6.Encaps.Red", None, BINDING, |t, keys| binding(t, keys).map(Behavior::EndB6EncapsRed)),
    kind("End.B6.Insert", None, BINDING, |t, keys| binding(t, keys).map(Behavior::EndB6Insert)),
    kind("End.B6", None, BINDING, |t, keys| binding(t, keys).map(Behavior::EndB6Insert)),
    kind("End.TF", None, table_free::KEYS, |t, _| table_free::read(t).map(Behavior::EndTf)),
    kind("End.AN.NF", None, services::NETFILTER_KEYS, |t, _| services::netfilter(t)),
    kind("End.AS", None, services::STATIC_KEYS, |t, _| services::static_proxy(t)),
    kind("End.AD", None, services::DYNAMIC_KEYS, |t, _| services::dynamic_proxy(t)),
    kind("End.AM", None, services::MASQUERADING_KEYS, |t, _| services::masquerading_proxy(t)),
    kind("End.BPF", None, &["program"], |t, _| Some(Behavior::EndBpf { program: t.require("program")? })),
];

struct Name {
    kind: Kind,
    micro: bool,
}

impl FromValue for Name {
    fn from_value(value: &DeValue) -> Result<Self, String> {
        let text = string(value)?;
        let name = text.trim().replace(['_', '-'], ".");
        let is = |known: &str| known.eq_ignore_ascii_case(&name);
        for kind in KINDS {
            let micro = kind.micro.is_some_and(is);
            if micro || is(kind.name) {
                return Ok(Self { kind, micro });
            }
        }
        if let Some(known) = UNSUPPORTED.split(' ').find(|known| is(known)) {
            return Err(not_supported(known));
        }
        let names = KINDS.map(|kind| kind.name);
        let micro = KINDS.iter().filter_map(|kind| kind.micro);
        // `DT4` is more like `uDT4`, and means the other.
        let short = (names.into_iter()).find(|known| known.strip_prefix("End.").is_some_and(is));
        Err(
            match short.or_else(|| nearest(&name, names.into_iter().chain(micro))) {
                Some(meant) => format!("{text:?} is not a behavior; did you mean {meant:?}?"),
                None => format!(
                    "{text:?} is not a behavior; use one of {}",
                    names.join(", ")
                ),
            },
        )
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Flavor {
    Psp,
    Usp,
    Usd,
    Csid(CsidFlavor),
}

impl FromValue for Flavor {
    fn from_value(value: &DeValue) -> Result<Self, String> {
        let words = [
            ("psp", Self::Psp),
            ("usp", Self::Usp),
            ("usd", Self::Usd),
            ("next-csid", Self::Csid(CsidFlavor::Next)),
            ("replace-csid", Self::Csid(CsidFlavor::Replace)),
        ];
        keyword(value, &words)
    }
}

/// The flavours are those of RFC 8986. The C-SID flavour's lengths may depend on the locator.
pub fn read(table: &Table, keys: &Security) -> Option<(Behavior, Flavors, Option<Compression>)> {
    let mut flavors: Vec<Flavor> = table.list("flavors").unwrap_or_default();
    let (block_bits, csid_bits) = read_lengths(table);
    let arguments = BTreeSet::from_iter(KINDS.iter().flat_map(|kind| kind.arguments).copied());
    let arguments = Vec::from_iter(arguments);
    table.allow(&arguments);
    let Name { kind, micro } = table.require("behavior")?;
    for key in arguments {
        if table.has(key) && !kind.arguments.contains(&key) {
            table.reject(key, format!("{} takes no `{key}`", kind.name));
        }
    }
    let behavior = (kind.read)(table, keys)?;

    flavors.extend(micro.then_some(Flavor::Csid(CsidFlavor::Next)));
    let plain = Flavors {
        psp: flavors.contains(&Flavor::Psp),
        usp: flavors.contains(&Flavor::Usp),
        usd: flavors.contains(&Flavor::Usd),
        csid: None,
    };
    let goes_on = matches!(
        behavior,
        Behavior::End | Behavior::EndX(_) | Behavior::EndT { .. }
    );
    if let Some(flavor) = plain.names().next().filter(|_| !goes_on) {
        let why = format!(
            "{flavor} is a flavor of End, End.X and End.T, not of {}",
            kind.name
        );
        table.reject("flavors", why);
    }
    let compressed = [CsidFlavor::Next, CsidFlavor::Replace].into_iter();
    let mut compressed = compressed.filter(|flavor| flavors.contains(&Flavor::Csid(*flavor)));
    let flavor = compressed.next();
    if compressed.next().is_some() {
        table.reject("flavors", "a SID is next-csid or replace-csid, not both");
    }
    match (flavor, &behavior) {
        (
            Some(flavor),
            Behavior::EndB6Insert(_)
            | Behavior::EndBpf { .. }
            | Behavior::EndTf(_)
            | Behavior::EndAnNf(_)
            | Behavior::Proxy(..),
        ) => {
            table.reject(
                "flavors",
                format!("{} has no {} flavor", kind.name, flavor.name()),
            );
            return None;
        }
        (Some(_), _) => {}
        (None, _) => {
            for key in ["block-bits", "csid-bits"]
                .iter()
                .filter(|key| table.has(key))
            {
                let why = format!("`{key}` goes with the flavor next-csid or replace-csid");
                table.reject(key, why);
            }
        }
    }
    let compression = flavor.map(|flavor| Compression {
        flavor,
        block_bits,
        csid_bits,
    });
    Some((behavior, plain, compression))
}

/// `block-bits` and `csid-bits`.
pub fn read_lengths(table: &Table) -> (Option<u8>, Option<u8>) {
    let bits = |key| table.get::<Bounded<u8, 8, 112>>(key).map(|bits| bits.0);
    (bits("block-bits"), bits("csid-bits"))
}

fn vrf(table: &Table) -> VrfName {
    table.get("vrf").unwrap_or_default()
}

fn adjacency(table: &Table, version: u8) -> Option<Adjacency> {
    let interface: Option<InterfaceName> = table.get("interface");
    let named = interface.as_ref().and_then(InterfaceName::vrf).cloned();
    let vrf = table.get("vrf").or(named).unwrap_or_default();
    let nexthop: IpAddr = table.require("nexthop")?;
    if nexthop.is_ipv4() != (version == 4) {
        table.reject(
            "nexthop",
            format!("this behavior needs an IPv{version} `nexthop`"),
        );
    }
    check_neighbor(table, "nexthop", nexthop, interface.as_ref(), &vrf);
    Some(Adjacency {
        vrf,
        nexthop,
        interface,
    })
}

fn binding(table: &Table, keys: &Security) -> Option<Binding> {
    let hmac_key = keys.named(table);
    if table.has("policy") {
        // The resolver fills them in.
        let lists = Vec::new();
        return Some(Binding {
            lists,
            hmac_key,
            accounts: Vec::new(),
        });
    }
    if !table.has("segments") {
        table.reject("segments", "a binding SID needs `segments` or `policy`");
    }
    let lists = vec![(read_segments(table)?, NonZeroU16::MIN)];
    Some(Binding {
        lists,
        hmac_key,
        accounts: Vec::new(),
    })
}
