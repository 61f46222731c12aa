//! The keys that name an attachment circuit, in `[[l2vpn]]` and in End.DX2 and End.DX2V SIDs.

use std::collections::{BTreeMap, BTreeSet};

use dataplane_shim::{Circuit, InterfaceName, Tpid, Vlans};
use toml::de::DeValue;

use super::reader::{Table, Unique};
use super::value::{Bounded, FromValue, keyword};

pub const KEYS: &[&str] = &["interface", "vlan", "tpid"];

/// One id, or `[outer, inner]`.
impl FromValue for Vlans {
    fn from_value(value: &DeValue) -> Result<Self, String> {
        let id = |value| Bounded::<u16, 1, 4094>::from_value(value).map(|id| id.0);
        let ids: Result<Vec<_>, _> = match value.as_array() {
            Some(items) => items.iter().map(|item| id(item.get_ref())).collect(),
            None => id(value).map(|only| vec![only]),
        };
        match Self::new(&ids?) {
            Ok(Self::NONE) => Err("give one VLAN id or two, or leave the key out".to_owned()),
            outcome => outcome.map_err(|error| error.to_string()),
        }
    }
}

impl FromValue for Tpid {
    fn from_value(value: &DeValue) -> Result<Self, String> {
        let tpids = [Self::Dot1Q, Self::Dot1Ad];
        let Some(number) = value.as_integer() else {
            return keyword(value, &[("802.1Q", tpids[0]), ("802.1ad", tpids[1])]);
        };
        let ethertype = u16::from_str_radix(number.as_str(), number.radix()).ok();
        (tpids
            .into_iter()
            .find(|it| Some(it.ethertype()) == ethertype))
        .ok_or_else(|| format!("{number} is neither 802.1Q (0x8100) nor 802.1ad (0x88a8)"))
    }
}

pub fn read(table: &Table) -> Option<Circuit> {
    let (vlans, tpid) = (table.get::<Vlans>("vlan"), table.get("tpid"));
    let interface: InterfaceName = table.require("interface")?;
    if table.has("tpid") && !table.has("vlan") {
        table.reject("tpid", "`tpid` goes with `vlan`");
    }
    // With a wrong `vlan` it would pass for the whole port, and seem to clash with others.
    let vlans = vlans.or((!table.has("vlan")).then_some(Vlans::NONE))?;
    let usual = Circuit::new(interface, vlans);
    Some(Circuit {
        tpid: tpid.unwrap_or(usual.tpid),
        ..usual
    })
}

/// Circuits that may appear only once. Frames are told apart by their ids, whatever the TPID.
pub struct Circuits(Unique<(InterfaceName, Vlans)>);

impl Circuits {
    pub fn new() -> Self {
        Self(Unique::new())
    }

    pub fn check(&mut self, table: &Table, circuit: &Circuit) {
        let identity = (circuit.interface.clone(), circuit.vlans.ids());
        let what = format_args!("circuit {circuit}");
        self.0.check(table, "interface", identity, what);
    }
}

/// The tags by which one SID tells its circuits apart.
pub struct Carried {
    taken: Unique<Vec<u16>>,
    /// The outer tags of pairs.
    outer: BTreeSet<u16>,
}

impl Carried {
    pub fn new() -> Self {
        Self {
            taken: Unique::new(),
            outer: BTreeSet::new(),
        }
    }

    /// A pair takes its outer tag too, or the customer who had that alone could add the inner one.
    pub fn check(&mut self, table: &Table, carried: Vlans, of: &str) {
        const KEY: &str = "carried-vlan";
        let what = format_args!("carried VLAN {carried}{of}");
        self.taken.check(table, KEY, carried.into(), what);
        if let [outer, _] = *carried.as_slice()
            && self.outer.insert(outer)
        {
            let what = format_args!("the outer carried VLAN {outer}{of}");
            self.taken.check(table, KEY, vec![outer], what);
        }
    }
}

/// End.DX2V's table.
pub fn read_table(sid: &Table) -> Option<BTreeMap<Vlans, Circuit>> {
    if sid.is_empty("circuits") {
        let example = "circuits = [{ carried-vlan = 10, interface = \"cust0\" }]";
        sid.reject(
            "circuits",
            format!("End.DX2V needs `circuits`, as in {example}"),
        );
    }
    let (mut tags, mut circuits) = (Carried::new(), Circuits::new());
    let entries = sid.tables("circuits", |table| {
        let (carried, circuit) = (table.require::<Vlans>("carried-vlan"), read(table));
        let (carried, circuit) = carried.zip(circuit)?;
        tags.check(table, carried, "");
        circuits.check(table, &circuit);
        Some((carried, circuit))
    });
    (!entries.is_empty()).then(|| entries.into_iter().collect())
}
