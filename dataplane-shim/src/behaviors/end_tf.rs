//! End.TF: out by the port and VLAN that the SID itself names.

use std::collections::BTreeMap;

use ipnet::Ipv6Net;

use super::Definition;
use super::syntax::{Keys, Syntax};
use crate::fib::{Scope, SidAction};
use crate::{Behavior, InterfaceName, TableFree, TableFreeLayout};

pub(super) const END_TF: Syntax = Syntax::new("End.TF", &["ports", "vlan-bits", "port-bits"], read);

/// An End.TF port's number, in decimal or with `0x`.
pub fn port_number(text: &str) -> Option<u16> {
    let hex = text.strip_prefix("0x").or(text.strip_prefix("0X"));
    hex.map_or_else(|| text.parse(), |hex| u16::from_str_radix(hex, 16))
        .ok()
}

fn read(keys: &dyn Keys) -> Option<Behavior> {
    let bits = |key, default| match keys.has(key) {
        true => keys.number(key, 16),
        false => Some(default),
    };
    let default = TableFreeLayout::default();
    let vlan_bits = bits("vlan-bits", default.vlan_bits());
    let port_bits = bits("port-bits", default.port_bits())?;
    let ports = read_ports(keys, port_bits)?;
    let layout = TableFreeLayout::new(vlan_bits?, port_bits).ok()?;
    match keys.address().map(|prefix| layout.check(prefix)) {
        Some(Err(why)) => keys.reject("address", &why.to_string()),
        None if keys.has("locator") && !keys.has("address") => {
            let why = "an End.TF SID is not allocated: it needs a prefix as its `address`";
            keys.reject("locator", why);
        }
        _ => {}
    }
    keys.interfaces("ports", &mut |_, name| keys.listed(&name));
    Some(Behavior::EndTf(TableFree { layout, ports }))
}

fn read_ports(keys: &dyn Keys, bits: u8) -> Option<BTreeMap<u16, InterfaceName>> {
    let (mut ports, mut numbers) = (BTreeMap::new(), BTreeMap::new());
    let valid = keys.interfaces("ports", &mut |key, name| {
        let number = port_number(key).ok_or_else(|| {
            format!("{key:?} is not a port number from 0 to 65535, such as \"7\" or \"0xabcd\"")
        })?;
        if u32::from(number) >> bits != 0 {
            return Err(format!("port {key} does not fit in {bits} port-bits"));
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
    valid.then_some(ports)
}

pub(super) struct EndTf<'a>(pub &'a TableFree);

impl Definition for EndTf<'_> {
    fn compile(&self, scope: &mut Scope<'_>, prefix: Ipv6Net) -> Result<SidAction, String> {
        let TableFree { layout, ports } = self.0;
        let ports = (ports.iter()).map(|(number, name)| Ok((*number, scope.port(name)?)));
        let ports = ports.collect::<Result<_, String>>()?;
        layout.check(prefix).map_err(|error| error.to_string())?;
        Ok(SidAction::TableFree(*layout, ports))
    }
}
