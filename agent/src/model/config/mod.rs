//! The configuration. A [`Config`] that exists is valid: no later step checks it again.
//!
//! Each section's file reads its keys into a typed [`Statement`], from the file or from the
//! [`Fields`] of an API object alike. The [`Validator`] checks statements against each other.

pub mod api;
mod behaviors;
mod bgp;
mod circuits;
mod daemon;
mod error;
mod field;
mod file;
mod frr;
mod index;
mod keys;
mod l2vpn;
mod l3vpn;
mod locators;
mod map;
pub mod metrics;
mod objects;
mod policies;
mod policy_table;
mod rank;
mod reader;
mod resource;
mod return_ports;
mod routes;
mod security;
mod sids;
mod statement;
#[cfg(test)]
mod tests;
pub mod text;
mod validator;
mod value;

use std::net::Ipv6Addr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use dataplane_shim::{Csid, RouteKey, VrfName};
use ipnet::Ipv6Net;

pub use bgp::{Bgp, Neighbor, Transport, accepts};
pub use daemon::{DataplaneChoice, Startup};
pub use error::{ConfigError, MAX_LISTED, Mistake};
pub use field::{Field, Fields};
pub use file::File;
#[cfg(test)]
pub use index::visits;
pub use l2vpn::{FarEnd, L2vpn, line_sids};
pub use l3vpn::{L3vpn, Protocol};
pub use locators::{LocatorConfig, around as locator_around};
pub use map::{Changed, SharedMap};
pub use policies::{CandidatePath, Policy};
pub use policy_table::{PolicyKey, PolicyTable};
pub use rank::Rank;
#[cfg(test)]
pub use reader::asked;
pub use resource::Resource;
pub use routes::Steering;
use security::Security;
pub use sids::SidConfig;
pub use statement::{Kind, ObjectId, Statement, Suggestions};
pub use validator::{Fault, Reading, Validator};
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

    pub fn parse(bytes: &[u8]) -> Result<Self, Vec<Mistake>> {
        let text = text::decode(bytes).map_err(|mistake| vec![mistake])?;
        file::validate(&text).map(|it| it.config().clone())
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
