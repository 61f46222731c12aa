//! What earlier releases offered, and srv6d itself no longer uses.

use std::io;
use std::panic::{RefUnwindSafe, UnwindSafe};

use crate::{Bulk, Fanout, FanoutConfig, Receiver, Relay, Sender, Tun, Xdp};

impl Fanout {
    /// As [`Self::with_queues`], but all frames go to rings from the start.
    pub fn open(config: FanoutConfig) -> io::Result<(Self, Vec<Receiver>)> {
        let (mut fanout, _) = Self::with_queues(config)?;
        let rings = fanout.add_rings(config.mtu)?;
        fanout.use_rings(true).map(|()| (fanout, rings))
    }

    /// Makes the [`Self::tag_check`] now.
    pub fn hides_tags_from_xdp(&self) -> Option<String> {
        self.tag_check()()
    }
}

impl Bulk {
    /// As [`Self::without_tunnels`], with the program attached. Beside the sockets is why they take
    /// no frames with an outer header, if they do not.
    pub fn open(ifindex: u32, count: usize) -> io::Result<(Vec<Self>, Option<io::Error>)> {
        let (sockets, tunnels) = Self::without_tunnels(ifindex, count)?;
        Ok((sockets, tunnels.attach().err()))
    }
}

/// These hold handles to threads that only keep descriptors, which a panic cannot leave half changed.
macro_rules! unwind_safe {
    ($($name:ty),*) => {$(
        impl UnwindSafe for $name {}
        impl RefUnwindSafe for $name {}
    )*};
}

unwind_safe!(Bulk, Fanout, Relay, Sender, Tun, Xdp);
