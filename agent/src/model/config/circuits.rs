//! The keys that name an attachment circuit, in `[[l2vpn]]` and in End.DX2 and End.DX2V SIDs.

use dataplane_shim::{Circuit, InterfaceName, Tpid, Vlans};

use super::reader::Table;
use super::value::{Bounded, FromValue, Value, keyword};

/// One id, or `[outer, inner]`.
impl FromValue for Vlans {
    fn from_value(value: Value) -> Result<Self, String> {
        let id = |value| Bounded::<u16, 1, 4094>::from_value(value).map(|id| id.0);
        let ids: Result<Vec<_>, _> = match value.as_list() {
            Some(items) => items.into_iter().map(id).collect(),
            None => id(value).map(|only| vec![only]),
        };
        match Self::new(&ids?) {
            Ok(Self::NONE) => Err("give one VLAN id or two, or leave the key out".to_owned()),
            outcome => outcome.map_err(|error| error.to_string()),
        }
    }
}

impl FromValue for Tpid {
    fn from_value(value: Value) -> Result<Self, String> {
        let tpids = [Self::Dot1Q, Self::Dot1Ad];
        let Some(number) = value.as_integer() else {
            return keyword(value, &[("802.1Q", tpids[0]), ("802.1ad", tpids[1])]);
        };
        let ethertype = number.get().and_then(|it| u16::try_from(it).ok());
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

/// The outer tag of a pair by which a SID tells a circuit. The pair takes that tag too, or the
/// customer who had it alone could add the inner one.
pub fn outer_tag(carried: Vlans) -> Option<Vlans> {
    match *carried.as_slice() {
        [outer, _] => Vlans::new(&[outer]).ok(),
        _ => None,
    }
}
