//! Puts `AF_XDP` sockets in front of a port's packet sockets, wherever they can serve.
//!
//! XDP sees a frame first. What it leaves reaches the packet sockets, so a port forwards all the
//! same while it cannot have XDP, and neither change loses a packet for want of an owner.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use ipnet::IpNet;
use packet_engine::{HEADROOM, KERNEL_PREFIXES, Mac};
use packet_io::{Intake, Xdp, XdpConfig};

use super::sockets::Site;
use crate::fastpath::worker::{Command, Share, XdpInput};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum XdpPlan {
    Unwanted,
    /// For as long as the port is used this way.
    Unfit(String),
    Wanted {
        mtu: u32,
        mac: Mac,
        /// The host's prefixes.
        local: BTreeSet<IpNet>,
    },
}

impl XdpPlan {
    /// This plan, unless the port cannot have XDP as it is used.
    pub fn if_fit(self, intake: Intake, has_vlans: bool, hides_tags: Option<&str>) -> Self {
        let largest = Xdp::largest_mtu(HEADROOM);
        if matches!(self, Self::Wanted { mtu, .. } if mtu as usize > largest) {
            return Self::Unfit(format!("its MTU is above {largest}"));
        }
        // A veth keeps a frame's tag beside its bytes, where XDP does not see it.
        let why = hides_tags.or(match intake {
            Intake::Everything => Some("it has a line"),
            Intake::RoutableOrTagged => Some("End.TF takes tagged frames"),
            _ => has_vlans.then_some("it has VLANs"),
        });
        why.map(|why| self.unfit(why)).unwrap_or(self)
    }

    pub fn unfit(&self, why: &str) -> Self {
        match self {
            Self::Unwanted => Self::Unwanted,
            _ => Self::Unfit(why.to_owned()),
        }
    }
}

#[derive(Default)]
pub(super) enum XdpState {
    #[default]
    Unwanted,
    On {
        xdp: Xdp,
        zero_copy: bool,
    },
    Unfit(String),
    /// The kernel frees a queue some time after its last socket was closed.
    Busy(String),
    /// It is tried again only with another MTU: on a NIC, each try may interrupt traffic.
    Refused(String, u32),
}

impl XdpState {
    /// For `show status`.
    pub fn describe(&self) -> String {
        match self {
            Self::Unwanted => "af-packet".to_owned(),
            Self::On { zero_copy, .. } if *zero_copy => "af-xdp, zero-copy".to_owned(),
            Self::On { .. } => "af-xdp, copy".to_owned(),
            Self::Unfit(why) | Self::Busy(why) | Self::Refused(why, _) => {
                format!("af-packet, since {why}")
            }
        }
    }

    pub fn take_overruns(&mut self) -> u64 {
        match self {
            Self::On { xdp, .. } => xdp.take_overruns(),
            _ => 0,
        }
    }

    pub fn let_go(&self) {
        if let Self::On { xdp, .. } = self {
            xdp.let_go();
        }
    }

    /// Returns the overruns of the sockets that it closes.
    pub fn follow(&mut self, plan: &XdpPlan, site: &Site) -> u64 {
        let (mtu, mac, local) = match plan {
            XdpPlan::Unwanted => return self.replace(Self::Unwanted, site),
            XdpPlan::Unfit(why) => return self.replace(Self::Unfit(why.clone()), site),
            XdpPlan::Wanted { mtu, mac, local } => (*mtu, *mac, local),
        };
        match self {
            Self::On { .. } => {}
            Self::Refused(_, tried) if *tried == mtu => {}
            _ => _ = self.replace(open(site, mtu), site),
        }
        if let Self::On { xdp, .. } = self
            && let Err(error) = xdp.take(mac, local.iter().chain(&KERNEL_PREFIXES).copied())
        {
            let why = format!("srv6d cannot write a BPF map: {error}");
            return self.replace(Self::Refused(why, mtu), site);
        }
        0
    }

    fn replace(&mut self, new: Self, site: &Site) -> u64 {
        let (name, now) = (&site.name, new.describe());
        match new {
            _ if now == self.describe() => {}
            Self::Unwanted => {}
            Self::Refused(..) => tracing::warn!("{name} uses {now}"),
            _ => tracing::info!("{name} uses {now}"),
        }
        let overruns = self.take_overruns();
        if let Self::On { xdp, .. } = std::mem::replace(self, new) {
            drop(xdp);
            (site.common.workers).fetch(|back| Command::Xdp(site.port, Box::default(), back));
        }
        overruns
    }
}

fn open(site: &Site, mtu: u32) -> XdpState {
    let config = XdpConfig {
        ifindex: site.ifindex,
        mtu: mtu as usize,
        headroom: HEADROOM,
    };
    let (xdp, sockets) = match site.namespace.enter(|| Xdp::open(config)) {
        Ok(opened) => opened,
        Err(error) if error.kind() == ErrorKind::ResourceBusy => {
            return XdpState::Busy(error.to_string());
        }
        Err(error) => return XdpState::Refused(error.to_string(), mtu),
    };
    let (workers, zero_copy) = (&site.common.workers, xdp.is_zero_copy());
    let mut shares = Vec::from_iter((0..workers.len()).map(|_| (Vec::new(), None)));
    for (queue, (receiver, sender)) in sockets.into_iter().enumerate() {
        let (inputs, output) = &mut shares[queue % workers.len()];
        inputs.push(XdpInput {
            port: site.port,
            receiver,
            received: site.received.clone(),
            share: Share::default(),
            may_be_unfinished: !zero_copy,
        });
        // An XDP socket cannot pass a qdisc.
        if site.common.qdisc_bypass && output.is_none() {
            *output = sender;
        }
    }
    let mut shares = shares.into_iter().map(Box::new);
    workers.fetch(|back| Command::Xdp(site.port, shares.next().unwrap_or_default(), back));
    XdpState::On { xdp, zero_copy }
}
