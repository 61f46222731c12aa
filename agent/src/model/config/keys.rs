//! Lets a behaviour read its own keys of a `[[sid]]`.

use std::cell::RefCell;
use std::net::{IpAddr, Ipv6Addr};
use std::path::PathBuf;

use dataplane_shim::behaviors::{Keys, ReadPair};
use dataplane_shim::{
    Adjacency, Circuit, InnerType, InterfaceName, KeyId, SegmentList, Vlans, VrfName,
};
use ipnet::Ipv6Net;

use super::reader::{Table, Unique};
use super::statement::Settings;
use super::value::{FromValue, Value, bounded, keyword, parse_mac, string};
use super::{circuits, routes};
use crate::model::locator::{self, Locator};

pub(super) struct SidKeys<'a> {
    table: &'a Table<'a>,
    settings: &'a Settings<'a>,
    address: Option<Ipv6Net>,
    /// The locator that it names, if the file defines that.
    locator: Option<&'a Locator>,
    /// What the tables of its list have had so far.
    seen: Option<&'a RefCell<Unique<String>>>,
}

impl<'a> SidKeys<'a> {
    pub fn new(
        table: &'a Table,
        settings: &'a Settings,
        address: Option<Ipv6Net>,
        locator: Option<&'a Locator>,
    ) -> Self {
        Self {
            table,
            settings,
            address,
            locator,
            seen: None,
        }
    }
}

impl Keys for SidKeys<'_> {
    fn has(&self, key: &str) -> bool {
        self.table.has(key)
    }

    fn is_empty(&self, key: &str) -> bool {
        self.table.is_empty(key)
    }

    fn required(&self, key: &'static str) -> &'static str {
        self.table.insist_on(key);
        key
    }

    fn reject(&self, key: &str, why: &str) {
        self.table.reject(key, why);
    }

    fn number(&self, key: &'static str, most: u8) -> Option<u8> {
        self.table
            .get_with(key, |value| bounded(value, 0, most.into()))
    }

    fn unicast_mac(&self, key: &'static str) -> Option<[u8; 6]> {
        self.table.get_with(key, unicast_mac)
    }

    fn flag(&self, key: &'static str) -> Option<bool> {
        self.table.get(key)
    }

    fn path(&self, key: &'static str) -> Option<PathBuf> {
        self.table.get(key)
    }

    fn vrf(&self, key: &'static str) -> Option<VrfName> {
        self.table.get(key)
    }

    fn interface(&self, key: &'static str) -> Option<InterfaceName> {
        self.table.get(key)
    }

    fn neighbor(&self, key: &'static str) -> Option<IpAddr> {
        self.table.get(key)
    }

    fn routable(&self, key: &'static str) -> Option<Ipv6Addr> {
        self.table.get(key)
    }

    fn vlans(&self, key: &'static str) -> Option<Vlans> {
        self.table.get(key)
    }

    fn inner_type(&self, key: &'static str) -> Option<InnerType> {
        self.table.get(key)
    }

    fn interfaces(&self, key: &'static str, read: ReadPair<'_>) -> bool {
        self.table.pairs(key, read)
    }

    fn tables(&self, key: &'static str, read: &mut dyn FnMut(&dyn Keys)) {
        let seen = RefCell::new(Unique::new());
        self.table.tables(key, |table| {
            let seen = Some(&seen);
            read(&SidKeys {
                table,
                seen,
                ..*self
            });
            None::<()>
        });
    }

    fn check_unique(&self, key: &str, identity: String, what: &str) {
        if let Some(seen) = self.seen {
            seen.borrow_mut().check(self.table, key, identity, what);
        }
    }

    fn segments(&self) -> Option<SegmentList> {
        routes::read_segments(self.table)
    }

    fn hmac_key(&self) -> Option<KeyId> {
        self.settings.security.named(self.table)
    }

    fn circuit(&self) -> Option<Circuit> {
        circuits::read(self.table)
    }

    fn address(&self) -> Option<Ipv6Net> {
        self.address
    }

    fn argument_room(&self, bits: u8) -> Result<(), String> {
        (self.locator).map_or(Ok(()), |it| locator::check_argument_room(it, bits))
    }

    fn check_nexthop(&self, to: &Adjacency) {
        routes::check_neighbor(
            self.table,
            "nexthop",
            to.nexthop,
            to.interface.as_ref(),
            &to.vrf,
        );
    }

    fn listed(&self, port: &InterfaceName) -> Result<(), String> {
        self.settings.startup.listed(port)
    }

    fn check_listed(&self, key: &str, port: &InterfaceName) {
        self.settings.startup.check_listed(self.table, key, port);
    }
}

impl FromValue for InnerType {
    fn from_value(value: Value) -> Result<Self, String> {
        let types = [Self::Ipv4, Self::Ipv6, Self::Ethernet];
        keyword(value, &types.map(|it| (it.name(), it)))
    }
}

fn unicast_mac(value: Value) -> Result<[u8; 6], String> {
    let text = string(value)?.trim();
    match parse_mac(text)? {
        mac if mac == [0; 6] || mac[0] & 1 == 1 => {
            Err(format!("{text} is not a unicast MAC address"))
        }
        mac => Ok(mac),
    }
}
