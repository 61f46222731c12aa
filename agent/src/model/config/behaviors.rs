//! The keys of a `[[sid]]` that say what it does: its behaviour, its arguments and its flavours.
//!
//! Each behaviour's own keys are read by its file in `dataplane_shim::behaviors`.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use dataplane_shim::behaviors::{ALL, Keys, Syntax};
use dataplane_shim::{Behavior, CsidFlavor, Flavors};

use super::error::nearest;
use super::reader::{Table, not_supported};
use super::value::{Bounded, FromValue, Value, keyword, string};
use crate::model::csid::Compression;

/// Behaviours that exist (RFC 8986) but not in this release.
const UNSUPPORTED: &str = "End.DT2U End.DT2M End.BM";

/// The keys that any behaviour takes.
static ARGUMENTS: LazyLock<Vec<&str>> = LazyLock::new(|| {
    let all = ALL.iter().flat_map(|it| it.keys).copied();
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
        for &syntax in ALL {
            let micro = syntax.micro.is_some_and(is);
            if micro || is(syntax.name) {
                return Ok(Self { syntax, micro });
            }
        }
        if let Some(known) = UNSUPPORTED.split(' ').find(|known| is(known)) {
            return Err(not_supported(known));
        }
        let names = Vec::from_iter(ALL.iter().map(|syntax| syntax.name));
        let micro = ALL.iter().filter_map(|syntax| syntax.micro);
        // `DT4` is more like `uDT4`, and means the other.
        let short =
            (names.iter().copied()).find(|known| known.strip_prefix("End.").is_some_and(is));
        Err(
            match short.or_else(|| nearest(&name, names.iter().copied().chain(micro))) {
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

pub(super) fn read(table: &Table, keys: &dyn Keys) -> Option<Function> {
    let nested = table.get("nested");
    let mut flavors: Vec<Flavor> = table.list("flavors").unwrap_or_default();
    let (block_bits, csid_bits) = read_lengths(table);
    table.allow(&ARGUMENTS);
    let Name { syntax, micro } = table.require("behavior")?;
    for &key in ARGUMENTS.iter() {
        if table.has(key) && !syntax.keys.contains(&key) {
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
