//! All that the code of a behaviour may ask of the `[[sid]]` that names it.

use std::fmt::Display;
use std::hash::Hash;
use std::net::IpAddr;

use dataplane_shim::{Circuit, InterfaceName, KeyId, SegmentList, VrfName};
use ipnet::Ipv6Net;

use super::reader::{Table, Unique};
use super::statement::Settings;
use super::value::FromValue;
use super::{circuits, routes};
use crate::model::locator::Locator;

/// A method that gives `None` for a key that is there has reported a mistake.
pub struct Keys<'a> {
    table: &'a Table<'a>,
    settings: &'a Settings<'a>,
    /// The SID's own, if it is stated.
    pub address: Option<Ipv6Net>,
    /// The locator that it names, if the file defines that.
    pub locator: Option<&'a Locator>,
}

impl<'a> Keys<'a> {
    pub(super) fn new(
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
        }
    }

    pub fn has(&self, key: &str) -> bool {
        self.table.has(key)
    }

    /// Whether `key` is absent, or an empty list.
    pub fn is_empty(&self, key: &str) -> bool {
        self.table.is_empty(key)
    }

    pub fn get<T: FromValue>(&self, key: &'static str) -> Option<T> {
        self.table.get(key)
    }

    pub fn require<T: FromValue>(&self, key: &'static str) -> Option<T> {
        self.table.require(key)
    }

    /// Gives `read` each entry of a table whose keys are data. False if any is wrong.
    pub fn pairs<T: FromValue>(
        &self,
        key: &'static str,
        read: impl FnMut(&str, T) -> Result<(), String>,
    ) -> bool {
        self.table.pairs(key, read)
    }

    /// Reads each table of a list.
    pub fn tables<T>(&self, key: &'static str, mut read: impl FnMut(&Keys) -> Option<T>) -> Vec<T> {
        self.table
            .tables(key, |table| read(&Keys { table, ..*self }))
    }

    pub fn reject(&self, key: &str, why: impl Display) {
        self.table.reject(key, why);
    }

    /// Rejects `what` at `key` if `seen` has had `value` before.
    pub fn check_unique<T: Eq + Hash>(
        &self,
        seen: &mut Unique<T>,
        key: &str,
        value: T,
        what: impl Display,
    ) {
        seen.check(self.table, key, value, what);
    }

    /// The key `segments`.
    pub fn segments(&self) -> Option<SegmentList> {
        routes::read_segments(self.table)
    }

    /// The key `hmac-key`.
    pub fn hmac_key(&self) -> Option<KeyId> {
        self.settings.security.named(self.table)
    }

    /// The keys `interface`, `vlan` and `tpid`.
    pub fn circuit(&self) -> Option<Circuit> {
        circuits::read(self.table)
    }

    /// Checks the key `nexthop` against `interface` and `vrf`.
    pub fn check_nexthop(&self, address: IpAddr, interface: Option<&InterfaceName>, vrf: &VrfName) {
        routes::check_neighbor(self.table, "nexthop", address, interface, vrf);
    }

    /// Whether the fast path would have the port.
    pub fn listed(&self, port: &InterfaceName) -> Result<(), String> {
        self.settings.startup.listed(port)
    }

    pub fn check_listed(&self, key: &str, port: &InterfaceName) {
        self.settings.startup.check_listed(self.table, key, port);
    }
}
