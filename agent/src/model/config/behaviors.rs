//! The keys of a `[[sid]]` that say what it does: its behaviour, its arguments and its flavours.
//!
//! A behaviour is one [`Syntax`], whose `read` asks [`Keys`] for its arguments and checks them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::num::NonZeroU16;
use std::sync::LazyLock;

use dataplane_shim::{
    Adjacency, Behavior, Binding, CsidFlavor, Flavors, InterfaceName, Vlans, VrfName,
};

use super::error::nearest;
use super::keys::Keys;
use super::reader::{Table, Unique, not_supported};
use super::value::{Bounded, FromValue, Value, keyword, string};
use super::{circuits, services, table_free};
use crate::model::csid::Compression;

pub use super::services::ReturnClass;
pub(super) use super::services::usages;

/// Behaviours that exist (RFC 8986) but not in this release.
const UNSUPPORTED: &str = "End.DT2U End.DT2M End.BM";

type Read = fn(&Keys) -> Option<Behavior>;

/// How one behaviour is written.
#[derive(Clone, Copy)]
pub struct Syntax {
    name: &'static str,
    /// Its name with the NEXT-CSID flavour.
    micro: Option<&'static str>,
    has_csid_flavors: bool,
    /// PSP, USP and USD.
    has_srh_flavors: bool,
    arguments: &'static [&'static str],
    read: Read,
}

impl Syntax {
    /// A behaviour without flavours.
    pub const fn new(name: &'static str, arguments: &'static [&'static str], read: Read) -> Self {
        Self {
            name,
            micro: None,
            has_csid_flavors: false,
            has_srh_flavors: false,
            arguments,
            read,
        }
    }

    const fn with_csid_flavors(mut self) -> Self {
        self.has_csid_flavors = true;
        self
    }

    const fn micro(mut self, name: &'static str) -> Self {
        self.micro = Some(name);
        self.with_csid_flavors()
    }

    const fn with_srh_flavors(mut self) -> Self {
        self.has_srh_flavors = true;
        self
    }
}

const ADJACENCY: &[&str] = &["nexthop", "interface", "vrf"];
const BINDING: &[&str] = &["segments", "policy", "hmac-key"];

#[rustfmt::skip]
const BEHAVIORS: [Syntax; 20] = [
    Syntax::new("End", &[], |_| Some(Behavior::End)).micro("uN").with_srh_flavors(),
    Syntax::new("End.X", ADJACENCY, |k| adjacency(k, 6).map(Behavior::EndX)).micro("uA").with_srh_flavors(),
    Syntax::new("End.T", &["vrf"], |k| Some(Behavior::EndT { vrf: vrf(k) })).micro("uT").with_srh_flavors(),
    Syntax::new("End.DX2", circuits::KEYS, |k| k.circuit().map(Behavior::EndDx2)).micro("uDX2"),
    Syntax::new("End.DX2V", &["circuits"], vlan_table).micro("uDX2V"),
    Syntax::new("End.DX4", ADJACENCY, |k| adjacency(k, 4).map(Behavior::EndDx4)).micro("uDX4"),
    Syntax::new("End.DX6", ADJACENCY, |k| adjacency(k, 6).map(Behavior::EndDx6)).micro("uDX6"),
    Syntax::new("End.DT4", &["vrf"], |k| Some(Behavior::EndDt4 { vrf: vrf(k) })).micro("uDT4"),
    Syntax::new("End.DT6", &["vrf"], |k| Some(Behavior::EndDt6 { vrf: vrf(k) })).micro("uDT6"),
    Syntax::new("End.DT46", &["vrf"], |k| Some(Behavior::EndDt46 { vrf: vrf(k) })).micro("uDT46"),
    Syntax::new("End.B6.Encaps", BINDING, |k| binding(k).map(Behavior::EndB6Encaps)).with_csid_flavors(),
    Syntax::new("End.B6.Encaps.Red", BINDING, |k| binding(k).map(Behavior::EndB6EncapsRed)).with_csid_flavors(),
    Syntax::new("End.B6.Insert", BINDING, |k| binding(k).map(Behavior::EndB6Insert)),
    Syntax::new("End.B6", BINDING, |k| binding(k).map(Behavior::EndB6Insert)),
    table_free::END_TF,
    services::END_AN_NF,
    services::END_AS,
    services::END_AD,
    services::END_AM,
    Syntax::new("End.BPF", &["program"], |k| Some(Behavior::EndBpf { program: k.require("program")? })),
];

/// The keys that any behaviour takes.
static ARGUMENTS: LazyLock<Vec<&str>> = LazyLock::new(|| {
    let all = BEHAVIORS.iter().flat_map(|it| it.arguments).copied();
    Vec::from_iter(BTreeSet::from_iter(all))
});

/// What a SID does.
pub struct Function {
    pub behavior: Behavior,
    /// Those of RFC 8986.
    pub flavors: Flavors,
    /// Its lengths may depend on the locator.
    pub compression: Option<Compression>,
    pub nested: Option<bool>,
}

struct Name {
    syntax: Syntax,
    micro: bool,
}

impl FromValue for Name {
    fn from_value(value: Value) -> Result<Self, String> {
        let text = string(value)?;
        let name = text.trim().replace(['_', '-'], ".");
        let is = |known: &str| known.eq_ignore_ascii_case(&name);
        for syntax in BEHAVIORS {
            let micro = syntax.micro.is_some_and(is);
            if micro || is(syntax.name) {
                return Ok(Self { syntax, micro });
            }
        }
        if let Some(known) = UNSUPPORTED.split(' ').find(|known| is(known)) {
            return Err(not_supported(known));
        }
        let names = BEHAVIORS.map(|syntax| syntax.name);
        let micro = BEHAVIORS.iter().filter_map(|syntax| syntax.micro);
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
    fn from_value(value: Value) -> Result<Self, String> {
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

pub(super) fn read(table: &Table, keys: &Keys) -> Option<Function> {
    let nested = table.get("nested");
    let mut flavors: Vec<Flavor> = table.list("flavors").unwrap_or_default();
    let (block_bits, csid_bits) = read_lengths(table);
    table.allow(&ARGUMENTS);
    let Name { syntax, micro } = table.require("behavior")?;
    for &key in ARGUMENTS.iter() {
        if table.has(key) && !syntax.arguments.contains(&key) {
            table.reject(key, format!("{} takes no `{key}`", syntax.name));
        }
    }
    let behavior = (syntax.read)(keys)?;

    flavors.extend(micro.then_some(Flavor::Csid(CsidFlavor::Next)));
    let plain = Flavors {
        psp: flavors.contains(&Flavor::Psp),
        usp: flavors.contains(&Flavor::Usp),
        usd: flavors.contains(&Flavor::Usd),
        csid: None,
    };
    if let Some(flavor) = plain.names().next().filter(|_| !syntax.has_srh_flavors) {
        let why = format!(
            "{flavor} is a flavor of End, End.X and End.T, not of {}",
            syntax.name
        );
        table.reject("flavors", why);
    }
    let compressed = [CsidFlavor::Next, CsidFlavor::Replace].into_iter();
    let mut compressed = compressed.filter(|flavor| flavors.contains(&Flavor::Csid(*flavor)));
    let flavor = compressed.next();
    if compressed.next().is_some() {
        table.reject("flavors", "a SID is next-csid or replace-csid, not both");
    }
    match flavor {
        Some(flavor) if !syntax.has_csid_flavors => {
            table.reject(
                "flavors",
                format!("{} has no {} flavor", syntax.name, flavor.name()),
            );
            return None;
        }
        Some(_) => {}
        None => {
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
    if nested.is_some() && !behavior.uncovers_global_ipv6() {
        let why = "`nested` is for End.DT6, End.DT46 and End.DX6 in the default VRF";
        table.reject("nested", why);
    }
    Some(Function {
        behavior,
        flavors: plain,
        compression,
        nested,
    })
}

/// `block-bits` and `csid-bits`.
pub fn read_lengths(table: &Table) -> (Option<u8>, Option<u8>) {
    let bits = |key| table.get::<Bounded<u8, 8, 112>>(key).map(|bits| bits.0);
    (bits("block-bits"), bits("csid-bits"))
}

fn vrf(keys: &Keys) -> VrfName {
    keys.get("vrf").unwrap_or_default()
}

fn adjacency(keys: &Keys, version: u8) -> Option<Adjacency> {
    let interface: Option<InterfaceName> = keys.get("interface");
    let named = interface.as_ref().and_then(InterfaceName::vrf).cloned();
    let vrf = keys.get("vrf").or(named).unwrap_or_default();
    let nexthop: IpAddr = keys.require("nexthop")?;
    if nexthop.is_ipv4() != (version == 4) {
        keys.reject(
            "nexthop",
            format!("this behavior needs an IPv{version} `nexthop`"),
        );
    }
    keys.check_nexthop(nexthop, interface.as_ref(), &vrf);
    Some(Adjacency {
        vrf,
        nexthop,
        interface,
    })
}

fn binding(keys: &Keys) -> Option<Binding> {
    let hmac_key = keys.hmac_key();
    if keys.has("policy") {
        // The resolver fills them in.
        let lists = Vec::new();
        return Some(Binding {
            lists,
            hmac_key,
            accounts: Vec::new(),
        });
    }
    if !keys.has("segments") {
        keys.reject("segments", "a binding SID needs `segments` or `policy`");
    }
    let lists = vec![(keys.segments()?, NonZeroU16::MIN)];
    Some(Binding {
        lists,
        hmac_key,
        accounts: Vec::new(),
    })
}

fn vlan_table(sid: &Keys) -> Option<Behavior> {
    const KEY: &str = "carried-vlan";
    if sid.is_empty("circuits") {
        let example = "circuits = [{ carried-vlan = 10, interface = \"cust0\" }]";
        let why = format!("End.DX2V needs `circuits`, as in {example}");
        sid.reject("circuits", why);
    }
    let (mut tags, mut outer_tags, mut taken) = (Unique::new(), BTreeSet::new(), Unique::new());
    let entries = sid.tables("circuits", |keys| {
        let (carried, circuit) = keys.require::<Vlans>(KEY).zip(keys.circuit())?;
        keys.check_unique(
            &mut tags,
            KEY,
            carried,
            format_args!("carried VLAN {carried}"),
        );
        if let Some(outer) = circuits::outer_tag(carried).filter(|it| outer_tags.insert(*it)) {
            let what = format_args!("the outer carried VLAN {outer}");
            keys.check_unique(&mut tags, KEY, outer, what);
        }
        // Frames are told apart by their ids, whatever the TPID.
        let identity = (circuit.interface.clone(), circuit.vlans.ids());
        keys.check_unique(
            &mut taken,
            "interface",
            identity,
            format_args!("circuit {circuit}"),
        );
        Some((carried, circuit))
    });
    let table = BTreeMap::from_iter(entries);
    for port in BTreeSet::from_iter(table.values().map(|it| &it.interface)) {
        sid.check_listed("circuits", port);
    }
    (!table.is_empty()).then_some(Behavior::EndDx2v(table))
}
