//! How a behaviour is written in a `[[sid]]`, whichever source states that.

use std::net::{IpAddr, Ipv6Addr};
use std::path::PathBuf;

use ipnet::Ipv6Net;

use crate::{
    Adjacency, Behavior, Circuit, InnerType, InterfaceName, KeyId, SegmentList, Vlans, VrfName,
};

type Read = fn(&dyn Keys) -> Option<Behavior>;

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Syntax {
    pub name: &'static str,
    /// Its name with the NEXT-CSID flavour.
    pub micro: Option<&'static str>,
    pub has_csid_flavors: bool,
    /// PSP, USP and USD.
    pub has_srh_flavors: bool,
    pub keys: &'static [&'static str],
    /// Reads and checks those keys. Without a result, it has reported a mistake.
    pub read: Read,
}

impl Syntax {
    /// A behaviour without flavours.
    pub(super) const fn new(name: &'static str, keys: &'static [&'static str], read: Read) -> Self {
        Self {
            name,
            micro: None,
            has_csid_flavors: false,
            has_srh_flavors: false,
            keys,
            read,
        }
    }

    pub(super) const fn with_csid_flavors(mut self) -> Self {
        self.has_csid_flavors = true;
        self
    }

    pub(super) const fn micro(mut self, name: &'static str) -> Self {
        self.micro = Some(name);
        self.with_csid_flavors()
    }

    pub(super) const fn with_srh_flavors(mut self) -> Self {
        self.has_srh_flavors = true;
        self
    }
}

/// Takes a key of a table and its interface.
pub type ReadPair<'a> = &'a mut dyn FnMut(&str, InterfaceName) -> Result<(), String>;

/// All that a behaviour may ask of the `[[sid]]` that names it. A method that gives `None` for a key
/// that is there has reported a mistake.
pub trait Keys {
    fn has(&self, key: &str) -> bool;
    /// Whether `key` is absent, or an empty list.
    fn is_empty(&self, key: &str) -> bool;
    /// Reports a mistake if `key` is absent, and returns it.
    fn required(&self, key: &'static str) -> &'static str;
    fn reject(&self, key: &str, why: &str);

    fn flag(&self, key: &'static str) -> Option<bool>;
    fn number(&self, key: &'static str, most: u8) -> Option<u8>;
    fn path(&self, key: &'static str) -> Option<PathBuf>;
    fn vrf(&self, key: &'static str) -> Option<VrfName>;
    fn interface(&self, key: &'static str) -> Option<InterfaceName>;
    fn neighbor(&self, key: &'static str) -> Option<IpAddr>;
    fn routable(&self, key: &'static str) -> Option<Ipv6Addr>;
    fn unicast_mac(&self, key: &'static str) -> Option<[u8; 6]>;
    fn vlans(&self, key: &'static str) -> Option<Vlans>;
    fn inner_type(&self, key: &'static str) -> Option<InnerType>;
    /// Reads a table whose keys are data. False if any entry is wrong.
    fn interfaces(&self, key: &'static str, read: ReadPair<'_>) -> bool;
    /// Reads each table of a list.
    fn tables(&self, key: &'static str, read: &mut dyn FnMut(&dyn Keys));
    /// In one of those, rejects `what` at `key` if an earlier one has had the same `identity`.
    fn check_unique(&self, key: &str, identity: String, what: &str);

    /// The key `segments`.
    fn segments(&self) -> Option<SegmentList>;
    /// The key `hmac-key`.
    fn hmac_key(&self) -> Option<KeyId>;
    /// The keys `interface`, `vlan` and `tpid`.
    fn circuit(&self) -> Option<Circuit>;
    /// The SID's own prefix, if it is stated.
    fn address(&self) -> Option<Ipv6Net>;
    /// Whether its locator leaves so many bits after the function, as far as that is known.
    fn argument_room(&self, bits: u8) -> Result<(), String>;
    /// Checks the key `nexthop` against `interface` and `vrf`.
    fn check_nexthop(&self, adjacency: &Adjacency);
    /// Whether the fast path would have the port.
    fn listed(&self, port: &InterfaceName) -> Result<(), String>;
    /// Rejects `key` if it would not.
    fn check_listed(&self, key: &str, port: &InterfaceName);
}

pub(super) fn vrf(keys: &dyn Keys) -> VrfName {
    keys.vrf("vrf").unwrap_or_default()
}

pub(super) const ADJACENCY: &[&str] = &["nexthop", "interface", "vrf"];

/// With a next hop of this IP version.
pub(super) fn adjacency(keys: &dyn Keys, version: u8) -> Option<Adjacency> {
    let interface = keys.interface("interface");
    let named = interface.as_ref().and_then(InterfaceName::vrf).cloned();
    let vrf = keys.vrf("vrf").or(named).unwrap_or_default();
    let nexthop = keys.neighbor(keys.required("nexthop"))?;
    if nexthop.is_ipv4() != (version == 4) {
        let why = format!("this behavior needs an IPv{version} `nexthop`");
        keys.reject("nexthop", &why);
    }
    let adjacency = Adjacency {
        vrf,
        nexthop,
        interface,
    };
    keys.check_nexthop(&adjacency);
    Some(adjacency)
}
