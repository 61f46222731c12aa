//! `[[sid]]`.

use std::sync::Arc;

use dataplane_shim::{Behavior, Csid, CsidFlavor, Flavors, Sid};
use ipnet::Ipv6Net;

use super::keys::SidKeys;
use super::locators::{self, LocatorConfig};
use super::reader::Table;
use super::resource::{Detail, Resource, Usage};
use super::statement::{Settings, Statement};
use super::value::routable;
use super::{behaviors, policies, return_ports};
use crate::model::csid::{self, Compression};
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

pub(super) fn read(table: &Table, settings: &Settings) -> Option<Statement> {
    let address: Option<Ipv6Net> = table.get("address");
    let locator = locators::named(table, settings);
    let policy = policies::named(table);
    let keys = SidKeys::new(
        table,
        settings,
        address,
        locator.and_then(|it| it.own.as_ref()),
    );
    let function = behaviors::read(table, &keys)?;
    let sid = SidConfig {
        owner: table.origin(),
        address,
        locator: locator.map(|locator| locator.name.clone()),
        behavior: function.behavior,
        flavors: function.flavors,
        compression: function.compression,
        policy,
        nested: function.nested,
    };
    if !table.has("address") && !table.has("locator") {
        table.reject("address", "[[sid]] needs `address` or `locator`");
    }
    if let Some(address) = address {
        check_address(table, "address", address, locator);
    }
    let prefix = prefix(table, &sid, locator, settings.locators);
    Some(Statement::Sid(Arc::new(sid), prefix))
}

pub(super) fn usages(sid: &SidConfig, prefix: Option<Ipv6Net>) -> Vec<Usage> {
    let mut usages = Vec::from_iter(sid.policy.as_deref().map(Usage::of_policy));
    usages.extend(return_ports::usages(&sid.behavior));
    usages.extend(prefix.map(|it| Usage::owning("address", Resource::Sid(it))));
    usages.extend(sid.purpose().map(|it| {
        let usage = Usage::owning("locator", Resource::Purpose(Arc::new(it)));
        usage.with(Detail::Behavior(sid.behavior.name()))
    }));
    usages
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
