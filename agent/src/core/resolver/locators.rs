//! The locators that the configuration names, from the file or from FRR.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use crate::model::config::LocatorConfig;
use crate::model::locator::{self, Locator};

#[derive(Default)]
pub struct Locators {
    pub configured: Vec<LocatorConfig>,
    pub from_frr: BTreeMap<String, Locator>,
    pub zebra_connected: bool,
}

impl Locators {
    /// The locator, or why there is none to use.
    pub fn get(&self, name: &str) -> Result<&Locator, String> {
        let locator = self.own(name).or_else(|| self.from_frr.get(name));
        match locator {
            Some(locator) => locator::check_room(locator).map(|()| locator),
            None if self.zebra_connected => Err(format!("FRR has no locator {name}")),
            None => Err(format!(
                "locator {name} is FRR's, and zebra is not connected"
            )),
        }
    }

    /// The locator, if the file defines it.
    pub fn own(&self, name: &str) -> Option<&Locator> {
        let mut configured = self.configured.iter();
        configured.find(|entry| entry.name == name)?.own.as_ref()
    }

    /// Whether `address` is just a locator and a function, which is all that zebra can reserve.
    /// It would take `fc00:0:1::100` and `fc00:0:1::200` for one SID, and refuse the second.
    pub fn is_function(&self, address: Ipv6Addr) -> bool {
        self.usable().any(|locator| {
            let bits = locator::bits_after(locator, address);
            locator.prefix.contains(&address) && (1..=locator.function_bits).contains(&bits)
        })
    }

    /// Those that can be used, in the order of the file.
    pub fn usable(&self) -> impl Iterator<Item = &Locator> {
        let configured = self.configured.iter();
        configured.filter_map(|entry| self.get(&entry.name).ok())
    }
}
