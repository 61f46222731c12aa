//! A client for FRR's sockets: ZAPI, FPM and the vty protocol.
//!
//! The caller states [`Want`]s and reads [`Event`]s. It sees neither FRR's dialects nor
//! reconnects: the client finds zebra's version, says the wants again to each new zebra and
//! each VRF that appears, and reports only what differs from what it reported before.
//!
//! ```no_run
//! use zapi::{Client, Config, Event, Want};
//!
//! # async fn example() -> Result<(), zapi::ConfigError> {
//! let (client, mut events) = Client::spawn(Config::new("/var/run/frr"))?;
//! client.want(Want::Locator("main".into()));
//! while let Some(event) = events.next().await {
//!     if let Event::Locator(locator) = event {
//!         client.want(Want::Announce(locator.prefix));
//!     }
//! }
//! # Ok(())
//! # }
//! ```

mod client;
mod codec;
mod config;
mod dialect;
mod driver;
mod event;
mod format;
pub mod fpm;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
mod locator;
mod route;
mod session;
mod show;
mod status;
mod version;
pub mod vty;
mod want;

pub use client::{Client, Events};
pub use config::{Config, ConfigError};
pub use event::{
    Address, AnnouncementState, Event, Interface, SidState, UnreachableReason, Vrf, VrfBackend,
    Zebra,
};
pub use locator::Locator;
pub use route::{NextHop, Route, RouteType, UnknownRouteType};
pub use status::{Counters, State, Status};
pub use version::{Version, VersionError};
pub use want::Want;

/// The name of VRF 0 in wants and events, whatever zebra calls it.
pub const DEFAULT_VRF: &str = "default";
