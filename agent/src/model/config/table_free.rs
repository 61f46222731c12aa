//! The keys of an End.TF `[[sid]]`.

use std::collections::BTreeMap;

use dataplane_shim::{Behavior, InterfaceName, TableFree, TableFreeLayout};

use super::daemon::Startup;
use super::reader::Table;
use super::sids::SidConfig;
use super::value::Bounded;

pub const KEYS: &[&str] = &["ports", "vlan-bits", "port-bits"];

/// A port's number, in decimal or with `0x`.
pub fn port_number(text: &str) -> Option<u16> {
    let hex = text.strip_prefix("0x").or(text.strip_prefix("0X"));
    hex.map_or_else(|| text.parse(), |hex| u16::from_str_radix(hex, 16))
        .ok()
}

pub fn read(table: &Table) -> Option<TableFree> {
    let bits = |key, default| match table.has(key) {
        true => table.get::<Bounded<u8, 0, 16>>(key).map(|bits| bits.0),
        false => Some(default),
    };
    let default = TableFreeLayout::default();
    let vlan_bits = bits("vlan-bits", default.vlan_bits());
    let port_bits = bits("port-bits", default.port_bits())?;

    let mut ports = BTreeMap::<u16, InterfaceName>::new();
    let valid = table.pairs("ports", |key, name: InterfaceName| {
        let number = port_number(key).ok_or_else(|| {
            format!("{key:?} is not a port number from 0 to 65535, such as \"7\" or \"0xabcd\"")
        })?;
        if u32::from(number) >> port_bits != 0 {
            return Err(format!("port {key} does not fit in {port_bits} port-bits"));
        }
        if let Some(other) = ports.get(&number) {
            return Err(format!("port {key} is already {other}"));
        }
        if let Some((other, _)) = ports.iter().find(|(_, known)| **known == name) {
            return Err(format!("{name} is already port {other:#x}"));
        }
        ports.insert(number, name);
        Ok(())
    });
    if valid && ports.is_empty() {
        let why = "End.TF needs `ports`, as in ports = { \"1\" = \"core0\" }";
        table.reject("ports", why);
    }
    let layout = TableFreeLayout::new(vlan_bits?, port_bits).ok()?;
    valid.then_some(TableFree { layout, ports })
}

/// Checks an End.TF SID against its address and the rest of the file.
pub fn check(table: &Table, sid: &SidConfig, startup: &Startup) {
    let Behavior::EndTf(TableFree { layout, .. }) = &sid.behavior else {
        return;
    };
    match sid.address.map(|prefix| layout.check(prefix)) {
        Some(Err(why)) => table.reject("address", why),
        None if table.has("locator") && !table.has("address") => {
            let why = "an End.TF SID is not allocated: it needs a prefix as its `address`";
            table.reject("locator", why);
        }
        _ => {}
    }
    table.pairs("ports", |_, name: InterfaceName| startup.listed(&name));
}
