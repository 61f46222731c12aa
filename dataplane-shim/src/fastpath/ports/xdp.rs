//! Puts `AF_XDP` sockets in front of a port's packet sockets, wherever they can serve.
//!
//! XDP sees a frame first. What it leaves reaches the packet sockets, so a port forwards all the
//! same while it cannot have XDP, and neither change loses a packet for want of an owner.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use packet_engine::{HEADROOM, KERNEL_PREFIXES, Mac, PortId};
use packet_io::{Intake, Xdp, XdpConfig};

use super::{Attached, Ports};
use crate::Host;
use crate::fastpath::pool::Pool;
use crate::fastpath::worker::{Command, Share, XdpInput};
use crate::fastpath::{Driver, Surroundings};

/// The kernel frees a queue some time after its last socket was closed.
const BUSY_PAUSE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) enum XdpState {
    #[default]
    Unwanted,
    On {
        xdp: Xdp,
        zero_copy: bool,
        /// The port's address and the host's prefixes, as the program has them.
        told: Option<(Mac, BTreeSet<IpNet>)>,
    },
    /// For as long as the port is used this way.
    Unfit(String),
    /// It is tried again at that time, or else when the link's settings change: on a NIC, each try
    /// may interrupt traffic.
    Refused(String, Option<Instant>),
}

impl XdpState {
    /// For `show status`.
    pub fn describe(&self) -> String {
        match self {
            Self::Unwanted => "af-packet".to_owned(),
            Self::On { zero_copy, .. } if *zero_copy => "af-xdp, zero-copy".to_owned(),
            Self::On { .. } => "af-xdp, copy".to_owned(),
            Self::Unfit(why) | Self::Refused(why, _) => format!("af-packet, since {why}"),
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

    pub fn link_changed(&mut self) {
        if let Self::Refused(_, retry) = self {
            *retry = Some(Instant::now());
        }
    }
}

/// Why the port cannot have XDP as it is used now.
fn unfit(host: &Host, attached: &Attached) -> Option<String> {
    let largest = Xdp::largest_mtu(HEADROOM);
    if attached.mtu as usize > largest {
        return Some(format!("its MTU is above {largest}"));
    }
    if attached.hides_tags.is_some() {
        return attached.hides_tags.clone();
    }
    // A veth keeps a frame's tag beside its bytes, where XDP does not see it.
    let why = match attached.fanout.intake() {
        Intake::Nothing => "it is not claimed",
        Intake::Everything => "it has a line",
        Intake::RoutableOrTagged => "End.TF takes tagged frames",
        Intake::Routable => host
            .vlan_devices(attached.link.ifindex)
            .next()
            .map(|_| "it has VLANs")?,
    };
    Some(why.to_owned())
}

impl Ports {
    /// The kernel reports `ethtool -K` as a change to the link, but not what has changed.
    pub(super) fn follow_tag_stripping(&mut self, index: usize) {
        if let (Some(attached), Driver::AfXdp) =
            (&mut self.interfaces[index].attached, self.io.driver)
        {
            attached.hides_tags = attached.fanout.hides_tags_from_xdp();
        }
    }

    pub(super) fn reconcile_xdp(&mut self, port: PortId, around: &Surroundings<'_>) {
        let (index, pool) = (port.0 as usize, around.pool);
        let (Some(attached), Driver::AfXdp) = (&self.interfaces[index].attached, self.io.driver)
        else {
            return;
        };
        let new = match (unfit(around.host, attached), &attached.xdp) {
            (Some(why), XdpState::Unfit(old)) if why == *old => None,
            (Some(why), _) => Some(XdpState::Unfit(why)),
            (None, XdpState::On { .. }) => None,
            (None, XdpState::Refused(_, retry)) if retry.is_none_or(|it| it > Instant::now()) => {
                None
            }
            (None, _) => self.open_xdp(around.host, index, pool),
        };
        if let Some(new) = new {
            self.set_xdp(index, new, pool);
        }
        if let Some(described) = around.fib.port(port)
            && let Err(error) = self.aim_xdp(index, described.mac)
        {
            let why = format!("srv6d cannot write a BPF map: {error}");
            self.set_xdp(index, XdpState::Refused(why, None), pool);
        }
    }

    fn open_xdp(&self, host: &Host, index: usize, pool: &Pool) -> Option<XdpState> {
        let interface = &self.interfaces[index];
        let attached = interface.attached.as_ref()?;
        let config = XdpConfig {
            ifindex: attached.link.ifindex,
            mtu: attached.mtu as usize,
            headroom: HEADROOM,
        };
        let (xdp, sockets) = match host
            .namespace(attached.link.namespace)?
            .enter(|| Xdp::open(config))
        {
            Ok(opened) => opened,
            Err(error) => {
                let is_busy = error.kind() == ErrorKind::ResourceBusy;
                let retry = is_busy.then(|| Instant::now() + BUSY_PAUSE);
                return Some(XdpState::Refused(error.to_string(), retry));
            }
        };
        let (port, zero_copy) = (PortId(index as u32), xdp.is_zero_copy());
        let mut shares = Vec::from_iter((0..pool.len()).map(|_| (Vec::new(), None)));
        for (queue, (receiver, sender)) in sockets.into_iter().enumerate() {
            let (inputs, output) = &mut shares[queue % pool.len()];
            inputs.push(XdpInput {
                port,
                receiver,
                received: interface.received.clone(),
                share: Share::default(),
                may_be_unfinished: !zero_copy,
            });
            // An XDP socket cannot pass a qdisc.
            if self.qdisc_bypass && output.is_none() {
                *output = sender;
            }
        }
        let commands = shares.into_iter();
        pool.tell(commands.map(|share| Command::Xdp(port, Box::new(share))));
        let told = None;
        Some(XdpState::On {
            xdp,
            zero_copy,
            told,
        })
    }

    fn set_xdp(&mut self, index: usize, new: XdpState, pool: &Pool) {
        let interface = &mut self.interfaces[index];
        let Some(attached) = &mut interface.attached else {
            return;
        };
        let (name, now) = (&interface.name, new.describe());
        match new {
            _ if now == attached.xdp.describe() => {}
            XdpState::Refused(_, None) => tracing::warn!("{name} uses {now}"),
            _ => tracing::info!("{name} uses {now}"),
        }
        self.overruns += attached.xdp.take_overruns();
        if let XdpState::On { xdp, .. } = std::mem::replace(&mut attached.xdp, new) {
            drop(xdp);
            pool.tell_all(|| Command::Xdp(PortId(index as u32), Box::default()));
        }
    }

    /// Tells the program which frames are the fast path's.
    fn aim_xdp(&mut self, index: usize, own: Mac) -> std::io::Result<()> {
        if let Some(attached) = &mut self.interfaces[index].attached
            && let XdpState::On { xdp, told, .. } = &mut attached.xdp
            && let Some(claim) = self.claims.get(&attached.link.vrf)
            && told
                .as_ref()
                .is_none_or(|(mac, local)| *mac != own || local != claim.local())
        {
            xdp.take(own, claim.local().iter().chain(&KERNEL_PREFIXES).copied())?;
            *told = Some((own, claim.local().clone()));
        }
        Ok(())
    }
}
