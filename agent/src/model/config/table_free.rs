//! The keys of an End.TF `[[sid]]`.

use std::collections::BTreeMap;

use dataplane_shim::{Behavior, InterfaceName, TableFree, TableFreeLayout};

use super::behaviors::Syntax;
use super::keys::Keys;
use super::value::Bounded;

pub const END_TF: Syntax = Syntax::new("End.TF", &["ports", "vlan-bits", "port-bits"], read);

/// A port's number, in decimal or with `0x`.
pub fn port_number(text: &str) -> Option<u16> {
    let hex = text.strip_prefix("0x").or(text.strip_prefix("0X"));
    hex.map_or_else(|| text.parse(), |hex| u16::from_str_radix(hex, 16))
        .ok()
}

fn read(keys: &Keys) -> Option<Behavior> {
    let bits = |key, default| match keys.has(key) {
        true => keys.get::<Bounded<u8, 0, 16>>(key).map(|bits| bits.0),
        false => Some(default),
    };
    let default = TableFreeLayout::default();
    let vlan_bits = bits("vlan-bits", default.vlan_bits());
    let port_bits = bits("port-bits", default.port_bits())?;

    let mut ports = BTreeMap::<u16, InterfaceName>::new();
    let mut numbers = BTreeMap::new();
    let valid = keys.pairs("ports", |key, name: InterfaceName| {
        let number = port_number(key).ok_or_else(|| {
            format!("{key:?} is not a port number from 0 to 65535, such as \"7\" or \"0xabcd\"")
        })?;
        if u32::from(number) >> port_bits != 0 {
            return Err(format!("port {key} does not fit in {port_bits} port-bits"));
        }
        if let Some(other) = ports.get(&number) {
            return Err(format!("port {key} is already {other}"));
        }
        if let Some(other) = numbers.get(&name) {
            return Err(format!("{name} is already port {other:#x}"));
        }
        numbers.insert(name.clone(), number);
        ports.insert(number, name);
        Ok(())
    });
    if valid && ports.is_empty() {
        let why = "End.TF needs `ports`, as in ports = { \"1\" = \"core0\" }";
        keys.reject("ports", why);
    }
    let layout = TableFreeLayout::new(vlan_bits?, port_bits).ok()?;
    valid.then(|| {
        check_address(keys, layout);
        keys.pairs("ports", |_, name: InterfaceName| keys.listed(&name));
        Behavior::EndTf(TableFree { layout, ports })
    })
}

fn check_address(keys: &Keys, layout: TableFreeLayout) {
    match keys.address.map(|prefix| layout.check(prefix)) {
        Some(Err(why)) => keys.reject("address", why),
        None if keys.has("locator") && !keys.has("address") => {
            let why = "an End.TF SID is not allocated: it needs a prefix as its `address`";
            keys.reject("locator", why);
        }
        _ => {}
    }
}
