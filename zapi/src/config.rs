//! The client's settings.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use crate::dialect::{self, Dialect};
use crate::{RouteType, Version};

/// How to reach zebra. Start from [`Config::new`] and set the fields that differ.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// The directory that holds `zserv.api` and `zebra.vty`.
    pub run_dir: PathBuf,
    /// Speak this release's dialect instead of asking zebra for its version.
    pub version: Option<Version>,
    /// The type of announced routes. No running daemon may own it, because zebra removes all
    /// routes of a type when a client of that type disconnects.
    pub route_type: RouteType,
    /// Where an [`fpm::Listener`](crate::fpm::Listener) is to listen, if one is wanted.
    pub fpm: Option<SocketAddr>,
    /// How long zebra keeps the announced routes after the connection has gone, in whole seconds.
    /// `None` says nothing of it, which suits a client that only watches.
    pub restart_time: Option<Duration>,
    /// The caller's own ruling on [`DefaultRoute`](crate::UnreachableReason::DefaultRoute). With
    /// one, FRR's configuration is not read for [`Event::ResolveViaDefault`](crate::Event).
    pub resolve_via_default: Option<bool>,
    /// How long after a reconnect to keep what the new zebra has not confirmed.
    pub settle_time: Duration,
    /// The pause between attempts to connect.
    pub retry_interval: Duration,
    /// How often to look for what zebra does not announce: a new encapsulation source, and on
    /// FRR 8.4 a deleted locator.
    pub poll_interval: Duration,
    /// How long zebra may take to accept a session or to answer on its vty socket.
    pub timeout: Duration,
}

/// The types that are neither the kernel's nor those of a daemon that an SRv6 router relies on.
const ANNOUNCEABLE: [RouteType; 6] = [
    RouteType::Babel,
    RouteType::Openfabric,
    RouteType::Nhrp,
    RouteType::Ripng,
    RouteType::Table,
    RouteType::Sharp,
];

/// Keeps every deadline within what `Instant` can hold.
const LONGEST_TIME: Duration = Duration::from_secs(24 * 60 * 60);

impl Config {
    /// The default of [`route_type`](Self::route_type).
    pub const DEFAULT_ROUTE_TYPE: RouteType = RouteType::Babel;

    /// The defaults, for the FRR whose sockets are in `run_dir`.
    pub fn new(run_dir: impl Into<PathBuf>) -> Self {
        Self {
            run_dir: run_dir.into(),
            version: None,
            route_type: Self::DEFAULT_ROUTE_TYPE,
            fpm: Some((Ipv4Addr::LOCALHOST, crate::fpm::DEFAULT_PORT).into()),
            restart_time: None,
            resolve_via_default: None,
            settle_time: Duration::from_secs(60),
            retry_interval: Duration::from_millis(500),
            poll_interval: Duration::from_secs(5),
            timeout: Duration::from_secs(10),
        }
    }

    /// Checks the settings without touching FRR.
    pub fn validate(&self) -> Result<(), ConfigError> {
        if let Some(version) = self.version {
            Dialect::of(version).ok_or(ConfigError::UnknownVersion(version))?;
        }
        if !ANNOUNCEABLE.contains(&self.route_type) {
            return Err(ConfigError::RouteTypeInUse(self.route_type));
        }
        let times = [
            ("settle time", self.settle_time),
            ("retry interval", self.retry_interval),
            ("poll interval", self.poll_interval),
            ("timeout", self.timeout),
        ];
        let restart = self.restart_time.filter(|time| !time.is_zero());
        let restart = restart.map(|time| ("restart time", time));
        for (name, time) in times.into_iter().chain(restart) {
            if time.is_zero() || time > LONGEST_TIME {
                return Err(ConfigError::TimeOutOfRange(name));
            }
        }
        Ok(())
    }
}

/// A setting that cannot work.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    #[error("the ZAPI dialect of FRR {} is not known; those of {} are", .0, dialect::known())]
    UnknownVersion(Version),
    #[error(
        "locators cannot be announced as `{}` routes, which have another owner; use one of {}",
        .0,
        RouteType::list(&ANNOUNCEABLE)
    )]
    RouteTypeInUse(RouteType),
    #[error("the {0} must be more than zero and at most a day")]
    TimeOutOfRange(&'static str),
}
