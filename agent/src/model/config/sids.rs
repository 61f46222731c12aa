//! `[[sid]]`.

use std::collections::BTreeSet;

use dataplane_shim::{Behavior, Csid, CsidFlavor, Flavors, Sid};
use ipnet::Ipv6Net;

use super::locators::{self, LocatorConfig};
use super::policies::PolicyNames;
use super::reader::{Table, Unique};
use super::security::Security;
use super::services::ReturnInterfaces;
use super::value::routable;
use super::{Rank, Startup, behaviors, table_free};
use crate::model::csid::{self, Compression};
use crate::model::locator;
use crate::model::report::Origin;
use crate::model::state::Purpose;

/// At least one of `address` and `locator` is set.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SidConfig {
    /// Who stated it, or the kind of object that needs it.
    pub owner: Origin,
    pub address: Option<Ipv6Net>,
    pub locator: Option<String>,
    pub behavior: Behavior,
    /// All but the C-SID flavour.
    pub flavors: Flavors,
    pub compression: Option<Compression>,
    /// The policy whose active lists a binding SID steers into.
    pub policy: Option<String>,
    /// Whether it ends the domain's own tunnels, if the file says.
    pub nested: Option<bool>,
}

impl SidConfig {
    /// A SID without flavours, which has yet to be given an address or a locator.
    pub fn new(behavior: Behavior, owner: Origin) -> Self {
        Self {
            owner,
            address: None,
            locator: None,
            behavior,
            flavors: Flavors::default(),
            compression: None,
            policy: None,
            nested: None,
        }
    }

    /// Whether it is a uN whose address is its locator's own prefix.
    pub fn is_whole_locator(&self) -> bool {
        let flavor = self.compression.map(|it| it.flavor);
        self.address.is_none() && self.behavior == Behavior::End && flavor == Some(CsidFlavor::Next)
    }

    pub fn flavor_names(&self) -> impl Iterator<Item = &'static str> {
        (self.flavors.names()).chain(self.compression.map(|it| it.flavor.name()))
    }

    /// What tells it from the other SIDs of its locator, if it has one.
    pub fn purpose(&self) -> Option<Purpose> {
        // uDT4 does all that End.DT4 does, so the two are one SID.
        let matters =
            |name: &&str| *name != CsidFlavor::Next.name() || !csid::decapsulates(&self.behavior);
        let purpose = Purpose::new(self.locator.as_ref()?, &self.behavior);
        let purpose = purpose.with("policy", self.policy.as_deref());
        Some(purpose.with("flavor", self.flavor_names().filter(matters)))
    }

    /// The SID with any C-SID lengths, for asking a back end whether it has the like.
    pub fn sample(&self) -> Sid {
        let csid = self
            .compression
            .and_then(|it| Csid::new(it.flavor, 32, 16).ok());
        Sid {
            behavior: self.behavior.clone(),
            flavors: Flavors {
                csid,
                ..self.flavors
            },
        }
    }
}

pub fn read(
    top: &Table,
    startup: &Startup,
    locators: &[LocatorConfig],
    keys: &Security,
    policies: &PolicyNames,
    addresses: &mut Unique<Ipv6Net>,
) -> Vec<(Rank, SidConfig)> {
    let mut purposes = Unique::new();
    let mut returns = ReturnInterfaces::default();
    top.tables("sid", |table| {
        let address: Option<Ipv6Net> = table.get("address");
        let locator = locators::named(table, locators);
        let policy = policies.named(table);
        let nested = table.get("nested");
        let (behavior, flavors, compression) = behaviors::read(table, keys)?;
        let sid = SidConfig {
            owner: table.origin(),
            address,
            locator: locator.map(|locator| locator.name.clone()),
            behavior,
            flavors,
            compression,
            policy,
            nested,
        };
        if sid.nested.is_some() && !sid.behavior.uncovers_global_ipv6() {
            let why = "`nested` is for End.DT6, End.DT46 and End.DX6 in the default VRF";
            table.reject("nested", why);
        }

        if !table.has("address") && !table.has("locator") {
            table.reject("address", "[[sid]] needs `address` or `locator`");
        }
        if let Some(address) = address {
            check_address(table, "address", address, locator);
        }
        table_free::check(table, &sid, startup);
        check_ports(table, &sid.behavior, startup);
        match &sid.behavior {
            Behavior::EndAnNf(it) => check_argument(table, &sid, it.arg_bits, locator),
            Behavior::Proxy(proxy, appliance) => returns.check(table, proxy, appliance),
            _ => {}
        }
        if let Some(prefix) = prefix(table, &sid, locator, locators) {
            addresses.check(table, "address", prefix, format_args!("SID {prefix}"));
        }
        if let Some(purpose) = sid.purpose() {
            let (name, locator) = (sid.behavior.name(), &purpose.locator);
            let what = format!("this {name} SID of locator {locator:?}");
            purposes.check(table, "locator", purpose, what);
        }
        Some((table.rank(), sid))
    })
}

/// The ports of the behaviours that only the fast path has.
fn check_ports(table: &Table, behavior: &Behavior, startup: &Startup) {
    match behavior {
        Behavior::EndDx2v(circuits) => {
            let ports = BTreeSet::from_iter(circuits.values().map(|it| &it.interface));
            for port in ports {
                startup.check_listed(table, "circuits", port);
            }
        }
        Behavior::Proxy(_, appliance) => {
            startup.check_listed(table, "interface", &appliance.out);
            if appliance.back != appliance.out {
                startup.check_listed(table, "return-interface", &appliance.back);
            }
        }
        _ => {}
    }
}

/// An End.AN.NF SID's prefix must leave its argument out. FRR's locators are checked once known.
fn check_argument(table: &Table, sid: &SidConfig, bits: u8, named: Option<&LocatorConfig>) {
    let longest = 128 - bits;
    match (sid.address, named.and_then(|named| named.own.as_ref())) {
        (Some(address), _) if address.prefix_len() > longest => {
            let meant = Ipv6Net::new_assert(address.addr(), longest).trunc();
            let why =
                format!("{address} leaves no room for {bits} arg-bits; did you mean \"{meant}\"?");
            table.reject("address", why);
        }
        (None, Some(own)) => {
            if let Err(why) = locator::check_argument_room(own, bits) {
                table.reject("arg-bits", why);
            }
        }
        _ => {}
    }
}

/// The prefix that the SID matches, as far as the file alone tells. Checks a C-SID's lengths.
fn prefix(
    table: &Table,
    sid: &SidConfig,
    named: Option<&LocatorConfig>,
    all: &[LocatorConfig],
) -> Option<Ipv6Net> {
    let Some(compression) = sid.compression else {
        return sid.address;
    };
    let locator = match named {
        Some(named) => Some(named.own.as_ref()?),
        None => locators::around(all, sid.address?),
    };
    let whole = locator
        .map(|it| it.prefix)
        .filter(|_| sid.is_whole_locator());
    let known = sid.address.or(whole);
    let address = known.or_else(|| Some(locator?.sid(1)?.into()))?;
    let shaped = compression.shape(address, locator);
    let (prefix, _) = shaped.map_err(|why| table.reject("csid-bits", why)).ok()?;
    known.and(Some(prefix))
}

pub fn check_address(table: &Table, key: &str, address: Ipv6Net, locator: Option<&LocatorConfig>) {
    if let Err(why) = routable(address.addr()) {
        table.reject(key, why);
    }
    if let Some(LocatorConfig {
        name,
        own: Some(own),
    }) = locator
        && !own.prefix.contains(&address)
    {
        let why = format!(
            "{address} is outside locator {name:?}, which is {}",
            own.prefix
        );
        table.reject(key, why);
    }
}
