//! The locators that the configuration names, from the file or from FRR.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::sync::Arc;

use ipnet::Ipv6Net;

use crate::model::config::{LocatorConfig, locator_around};
use crate::model::locator::{self, Locator};

/// After a change to a public field, [`Self::refresh`] is due.
#[derive(Default)]
pub struct Locators {
    pub configured: Arc<Vec<LocatorConfig>>,
    pub from_frr: BTreeMap<String, Locator>,
    pub zebra_connected: bool,
    states: BTreeMap<String, State>,
    usable: Vec<Locator>,
}

#[derive(PartialEq, Eq)]
struct State {
    is_frrs: bool,
    locator: Result<Locator, String>,
}

impl Locators {
    /// Returns whether anything has changed that SIDs are made from.
    pub fn refresh(&mut self) -> bool {
        let states = self.configured.iter();
        let states = Vec::from_iter(states.map(|it| (it.name.clone(), self.state_of(it))));
        let usable = Vec::from_iter(states.iter().filter_map(|it| it.1.locator.clone().ok()));
        let states = BTreeMap::from_iter(states);
        let is_changed = (&states, &usable) != (&self.states, &self.usable);
        (self.states, self.usable) = (states, usable);
        is_changed
    }

    fn state_of(&self, LocatorConfig { name, own }: &LocatorConfig) -> State {
        let locator = match own.as_ref().or(self.from_frr.get(name)) {
            Some(locator) => locator::check_room(locator).map(|()| locator.clone()),
            None if self.zebra_connected => Err(format!("FRR has no locator {name}")),
            None => Err(format!(
                "locator {name} is FRR's, and zebra is not connected"
            )),
        };
        let is_frrs = own.is_none();
        State { is_frrs, locator }
    }

    /// The locator, or why there is none to use.
    pub fn get(&self, name: &str) -> Result<&Locator, String> {
        let state = self.states.get(name);
        let state = state.ok_or_else(|| format!("there is no [[locator]] named {name:?}"))?;
        state.locator.as_ref().map_err(String::clone)
    }

    /// Whether the file leaves its prefix to FRR.
    pub fn is_frrs(&self, name: &str) -> bool {
        self.states.get(name).is_some_and(|state| state.is_frrs)
    }

    /// The one of the file's own that `address` lies in.
    pub fn around(&self, address: Ipv6Net) -> Option<&Locator> {
        locator_around(&self.configured, address)
    }

    /// Whether `address` is just a locator and a function, which is all that zebra can reserve.
    /// It would take `fc00:0:1::100` and `fc00:0:1::200` for one SID, and refuse the second.
    pub fn is_function(&self, address: Ipv6Addr) -> bool {
        self.usable.iter().any(|locator| {
            let bits = locator::bits_after(locator, address);
            locator.prefix.contains(&address) && (1..=locator.function_bits).contains(&bits)
        })
    }

    /// Those that can be used, in the order of the file.
    pub fn usable(&self) -> &[Locator] {
        &self.usable
    }
}
