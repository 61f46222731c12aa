//! The configuration file. A [`Config`] that exists is valid: no later step checks it again.
#![allow(dead_code, unused_imports)]

pub mod api;
mod behaviors;
mod bgp;
mod circuits;
mod daemon;
mod error;
mod frr;
mod l2vpn;
mod l3vpn;
mod locators;
mod map;
pub mod metrics;
pub mod overlay;
mod policies;
mod policy_table;
mod rank;
mod reader;
mod routes;
mod security;
mod services;
mod sids;
mod table_free;
#[cfg(test)]
mod tests;
pub mod text;
mod value;

use std::net::Ipv6Addr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use dataplane_shim::{Csid, RouteKey, VrfName};
use ipnet::Ipv6Net;

pub use bgp::{Bgp, Neighbor, Transport, accepts};
pub use daemon::{DataplaneChoice, Startup};
pub use error::ConfigError;
pub use l2vpn::{FarEnd, L2vpn, line_sids};
pub use l3vpn::{L3vpn, Protocol};
pub use locators::{LocatorConfig, around as locator_around};
pub use map::{Changed, SharedMap};
use policies::PolicyNames;
pub use policies::{CandidatePath, Policy};
pub use policy_table::{PolicyKey, PolicyTable};
pub use rank::Rank;
use reader::{Table, Unique};
pub use routes::Steering;
use security::Security;
pub use sids::SidConfig;
pub use table_free::port_number;
pub use value::parse_mac;

use crate::model::report::Origin;

pub const DEFAULT_SOCKET: &str = "/run/srv6d/api.sock";
pub const DEFAULT_PATH: &str = "/etc/srv6d/srv6d.toml";

/// TOML puts a key that is typed below a table into that table, which surprises people.
const TOP_LEVEL_KEYS: [&str; 5] = [
    "dataplane",
    "sid-blocks",
    "source-address",
    "state-dir",
    "sweep-timeout",
];

/// A clone shares all that is large. So a clone is cheap, and `==` and `changes_since` between one
/// configuration and the next cost in proportion to the change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    pub startup: Arc<Startup>,
    pub source_address: Option<Ipv6Addr>,
    /// How long after the start the kernel back end waits for FRR and BGP.
    pub sweep_timeout: Duration,
    pub security: Arc<Security>,
    pub locators: Arc<Vec<LocatorConfig>>,
    pub sids: SharedMap<Rank, SidConfig>,
    pub routes: SharedMap<RouteKey, Steering>,
    route_origins: SharedMap<RouteKey, Origin>,
    pub policies: PolicyTable,
    /// How the SIDs under each prefix are compressed, if they are.
    pub csids: Arc<Vec<(Ipv6Net, Option<Csid>)>>,
    pub bgp: Option<Bgp>,
    pub l3vpns: SharedMap<VrfName, L3vpn>,
    /// By name.
    pub l2vpns: SharedMap<String, L2vpn>,
    /// How many times each VRF is named.
    vrfs: SharedMap<VrfName, usize>,
}

impl Config {
    /// Why [`Self::load_without_secrets`] has left keys out.
    pub fn unread_secrets(&self, path: &Path) -> Option<ConfigError> {
        let (path, mistakes) = (path.to_owned(), self.security.unread.clone());
        (!mistakes.is_empty()).then_some(ConfigError { path, mistakes })
    }

    /// What is allowed, and yet probably a mistake.
    pub fn warnings(&self, path: &Path) -> Option<ConfigError> {
        let (path, mistakes) = (path.to_owned(), self.security.slips.clone());
        (!mistakes.is_empty()).then_some(ConfigError { path, mistakes })
    }

    /// Leaves out the keys whose secret files cannot be read, as they may not be without root.
    pub fn load_without_secrets(path: &Path) -> Result<Self, ConfigError> {
        text::read(path)
            .map_err(|mistake| vec![mistake])
            .and_then(|bytes| Self::parse(&bytes))
            .map_err(|mistakes| ConfigError {
                path: path.to_owned(),
                mistakes,
            })
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, Vec<error::Mistake>> {
        let text = text::decode(bytes).map_err(|mistake| vec![mistake])?;
        reader::read_document(&text, Self::read)
    }

    fn read(top: &Table) -> Self {
        let startup = daemon::read(top);
        let frr_enabled = startup.frr.is_some();
        let locators = locators::read(top, frr_enabled);
        let security = security::read(top);
        let mut addresses = Unique::new();
        let policies = policies::read(top, &locators, &security, &mut addresses);
        let names = PolicyNames {
            in_file: &policies,
            open: startup.vtysh,
        };
        let sids = sids::read(top, &startup, &locators, &security, &names, &mut addresses);
        let file = l2vpn::Context {
            startup: &startup,
            locators: &locators,
            keys: &security,
            policies: &names,
            sids: &sids,
        };
        let (routes, route_origins) = routes::read(top, &security, &names);
        let sweep_timeout = top.get::<value::Bounded<u64, 1, 3600>>("sweep-timeout");
        let mut config = Self {
            sweep_timeout: Duration::from_secs(sweep_timeout.map_or(120, |seconds| seconds.0)),
            source_address: top.get("source-address"),
            l2vpns: l2vpn::read(top, &file, &mut addresses),
            sids: sids.into_iter().collect(),
            routes: routes.into_iter().collect(),
            route_origins: route_origins.into_iter().collect(),
            policies: policies.into_iter().collect(),
            csids: Arc::new(policies::read_csids(top)),
            bgp: top.table("bgp", |table| {
                top.has("bgp").then(|| bgp::read(table, frr_enabled))?
            }),
            l3vpns: l3vpn::read(top, &locators, &security),
            security: Arc::new(security),
            locators: Arc::new(locators),
            startup: Arc::new(startup),
            vrfs: SharedMap::default(),
        };
        config.vrfs = config.count_vrfs();
        config
    }

    /// Who stated a route.
    pub fn origin_of(&self, route: &RouteKey) -> Origin {
        self.route_origins.get(route).copied().unwrap_or_default()
    }

    /// Every VRF that is named anywhere.
    pub fn vrfs(&self) -> impl Iterator<Item = VrfName> {
        self.vrfs.keys().cloned()
    }

    pub fn has_vrf(&self, vrf: &VrfName) -> bool {
        self.vrfs.contains_key(vrf)
    }

    /// The VRFs that only one of the two names.
    pub fn vrf_changes_since<'a>(&'a self, old: &'a Self) -> impl Iterator<Item = &'a VrfName> {
        let recounted = self.vrfs.changes_since(&old.vrfs);
        recounted.filter_map(|it| it.old.xor(it.new).map(|_| it.key))
    }

    /// Keeps its meaning, and shares with `old` all that the two have in common.
    pub fn share_with(&mut self, old: &Self) {
        fn share<T: Eq>(new: &mut Arc<T>, old: &Arc<T>) {
            if new == old {
                *new = old.clone();
            }
        }
        share(&mut self.startup, &old.startup);
        share(&mut self.security, &old.security);
        share(&mut self.locators, &old.locators);
        share(&mut self.csids, &old.csids);
        self.sids.share_with(&old.sids);
        self.routes.share_with(&old.routes);
        self.route_origins.share_with(&old.route_origins);
        self.policies.share_with(&old.policies);
        self.l3vpns.share_with(&old.l3vpns);
        self.l2vpns.share_with(&old.l2vpns);
        self.vrfs.share_with(&old.vrfs);
    }

    fn count_vrfs(&self) -> SharedMap<VrfName, usize> {
        let interfaces = self.startup.fastpath.interfaces.iter();
        let interfaces = interfaces.chain(self.security.domain.interfaces.keys());
        let names = (interfaces.filter_map(|name| name.vrf()))
            .chain(self.sids.values().filter_map(|sid| sid.behavior.vrf()))
            .chain((self.l2vpns.values()).filter_map(|line| line.circuit.interface.vrf()))
            .chain(self.routes.keys().map(|key| &key.vrf))
            .chain(self.l3vpns.keys());
        let mut counts = std::collections::BTreeMap::new();
        names.for_each(|name| *counts.entry(name.clone()).or_default() += 1);
        counts.into_iter().collect()
    }

    /// The keys that differ in `new` and cannot change while the daemon runs.
    pub fn restart_keys(&self, new: &Self) -> Vec<&'static str> {
        let listen = |config: &Self| config.bgp.as_ref().and_then(|bgp| bgp.listen);
        let mut keys = self.startup.differences(&new.startup);
        keys.extend((listen(self) != listen(new)).then_some("bgp.listen"));
        keys
    }

    /// How much the file holds, in words.
    pub fn contents(&self) -> String {
        let neighbors = self.bgp.as_ref().map_or(0, |bgp| bgp.neighbors.len());
        let counts = [
            (self.startup.fastpath.interfaces.len(), "interface"),
            (self.locators.len(), "locator"),
            (self.sids.len(), "SID"),
            (self.routes.len(), "route"),
            (neighbors, "neighbor"),
            (self.l3vpns.len() + self.l2vpns.len(), "VPN"),
        ];
        let plural = |(count, noun)| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
        counts.map(plural).join(", ")
    }
}
