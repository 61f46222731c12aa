//! Asks for the settings of a link whose changes the kernel does not report.
//!
//! That waits for the kernel's RTNL lock, so it is done on another thread.

use std::sync::{Arc, Mutex, PoisonError};

use crate::host::{Ipv6Settings, Link};
use crate::netlink::Connection;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Settings {
    pub ipv6: Ipv6Settings,
    /// Why XDP would not see its VLAN tags.
    pub hides_tags: Option<String>,
}

type TagCheck = Box<dyn Fn() -> Option<String> + Send + Sync>;

pub(super) struct Survey {
    link: Link,
    connection: Arc<Mutex<Connection>>,
    /// Only for a port that is to use XDP.
    tag_check: Option<TagCheck>,
    last: Mutex<Settings>,
}

impl Survey {
    pub fn new(
        link: Link,
        connection: Arc<Mutex<Connection>>,
        tag_check: Option<TagCheck>,
    ) -> Self {
        Self {
            link,
            connection,
            tag_check,
            last: Mutex::default(),
        }
    }

    /// Returns the settings if they differ from the last call's, or at first from the default.
    pub fn changes(&self) -> Option<Settings> {
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        let mut connection = (self.connection.lock()).unwrap_or_else(PoisonError::into_inner);
        let new = Settings {
            // It fails only if the link has gone, of which the mirror is about to tell.
            ipv6: self.link.ipv6_settings(&mut connection).ok()?,
            hides_tags: self.tag_check.as_ref().and_then(|check| check()),
        };
        (std::mem::replace(&mut *last, new.clone()) != new).then_some(new)
    }
}
