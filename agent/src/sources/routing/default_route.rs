//! Whether a SID is reachable when zebra resolves it by the default route alone.
//!
//! An underlay may have nothing but that route. But where it carries each locator, a default route
//! beside it, as for management, would hide every failure. `ipv6 nht resolve-via-default` tells the
//! two apart only if someone has typed it: from FRR 9.1 it is on in the traditional profile.

use zapi::Version;

/// The first release that resolves by the default route without being told to.
pub const ON_BY_DEFAULT_FROM: Version = Version::new(9, 1, 0);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct DefaultRoute {
    /// `resolve-via-default` under `[frr]`.
    pub configured: Option<bool>,
    /// This zebra resolves by it only when it is told to.
    pub is_off_by_default: bool,
    /// FRR's configuration has the line.
    pub is_stated: bool,
    /// zebra's latest answer that could show it has resolved by the default route.
    pub is_used_by_zebra: bool,
    /// Some SID has had a longer route since srv6d started.
    pub has_seen_longer_route: bool,
}

impl DefaultRoute {
    pub fn counts(&self) -> bool {
        let is_meant = self.is_off_by_default || self.is_stated || !self.has_seen_longer_route;
        self.is_used_by_zebra && self.configured.unwrap_or(is_meant)
    }

    /// Says what becomes of a SID that has no other route, unless the file has decided that.
    pub fn explain(&self, sid: std::net::Ipv6Addr) {
        match (self.configured, self.counts()) {
            (Some(_), _) => {}
            (None, true) => tracing::warn!(
                %sid,
                "a SID counts as reachable by the default route, which hides its router's failure; \
                 `resolve-via-default = false` under [frr] stops that"
            ),
            (None, false) => tracing::warn!(
                %sid,
                "a SID has only the default route, and counts as unreachable since SIDs have had \
                 routes of their own here; `resolve-via-default = true` under [frr] changes that"
            ),
        }
    }
}
