//! SID tracking, for the RIB's own path sets and for families that choose among routes themselves.

use std::net::Ipv6Addr;

use super::Rib;
use crate::Event;

impl Rib {
    /// Has the SID tracked until [`Self::unwatch`] has been called as often.
    pub fn watch(&mut self, sid: Ipv6Addr) {
        self.tables.paths.watch(sid);
    }

    pub fn unwatch(&mut self, sid: Ipv6Addr) {
        self.tables.paths.unwatch(sid);
    }

    /// The next `Track` or `Untrack`.
    pub fn poll_tracking(&mut self) -> Option<Event> {
        self.tables.paths.tracking.pop_front()
    }

    pub fn is_awaited(&self, sid: Ipv6Addr) -> bool {
        self.tables.paths.is_awaited(sid)
    }

    pub fn set_reachability(&mut self, sid: Ipv6Addr, metric: Option<u32>) {
        self.tables.paths.set_reachability(sid, metric);
    }

    /// `None` unless the SID is tracked and reachable.
    pub fn metric_to(&self, sid: Ipv6Addr) -> Option<u32> {
        self.tables.paths.metric_to(sid)
    }
}
