//! One port's sockets and nftables chains. Nearly all that is done to them waits for the kernel, so
//! the main thread lends them to another for it.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use packet_engine::{HEADROOM, Mac, Meter, PortId};
use packet_io::{Bulk, Fanout, FanoutConfig, Intake, Sender, TunnelProgram};

use super::drop_filter::{CARRIED_MARK, IngressDropFilter, Taken};
use super::jams::Jams;
use super::survey::Survey;
use super::xdp::{XdpPlan, XdpState};
use crate::error::Context;
use crate::fastpath::outputs::Output;
use crate::fastpath::pool::Workers;
use crate::fastpath::solicitor::Solicitors;
use crate::fastpath::worker::{Command, Handover, PacketInput, Resource};
use crate::fastpath::{Driver, PacketIo};
use crate::host::Link;
use crate::netlink::{Connection, NamespaceHandle};
use crate::{Error, InterfaceName};

/// What all ports have in common.
pub(super) struct Common {
    pub workers: Workers,
    pub solicitors: Solicitors,
    pub qdisc_bypass: bool,
    pub io: PacketIo,
}

/// What stays the same while a port is attached.
pub(super) struct Site {
    pub common: Arc<Common>,
    pub port: PortId,
    pub name: InterfaceName,
    pub namespace: NamespaceHandle,
    pub ifindex: u32,
    pub filter: Arc<IngressDropFilter>,
    pub received: Meter,
    pub sent: Meter,
}

/// Which of a port's frames the fast path takes, and by what.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Service {
    pub taken: Taken,
    pub intake: Intake,
    /// The address whose frames are kept off it.
    pub silenced: Option<Mac>,
    pub xdp: XdpPlan,
}

/// What only makes a port faster, and is too dear for all to have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Equipment {
    /// The MTU that they are for.
    pub rings: Option<u32>,
    pub tunnel_program: bool,
}

pub(super) struct Sockets {
    // First, so that dropping this gives XDP's frames back to the kernel before anything slow.
    pub xdp: XdpState,
    fanout: Fanout,
    /// The MTU that the rings' slots were sized for.
    ring_mtu: Option<u32>,
    jams: Jams,
    /// Until attaching it has been tried.
    tunnel_program: Option<Arc<TunnelProgram>>,
    /// Once the kernel no longer forwards its packets: what else it leaves alone.
    pub taken: Option<Taken>,
    silenced: Option<Mac>,
    /// Collected from the kernel, and not yet passed on.
    overruns: u64,
    site: Site,
}

impl Sockets {
    /// Gives the workers theirs. They receive nothing until [`Self::serve`].
    pub fn open(site: Site, link: Link) -> Result<(Self, Survey), Error> {
        site.filter.make(&site.namespace)?;
        let (common, ifindex) = (&site.common, site.ifindex);
        let config = FanoutConfig {
            ifindex,
            mtu: link.mtu as usize,
            headroom: HEADROOM,
            workers: common.workers.len(),
        };
        let open = || {
            let (fanout, queues) = Fanout::with_queues(config)?;
            let bulks = (common.io.keep_gso).then(|| Bulk::without_tunnels(ifindex, queues.len()));
            let (bulks, tunnel_program) = bulks.transpose()?.unzip();
            let mut bulks = bulks.into_iter().flatten();
            let connection = Arc::new(Mutex::new(Connection::open(libc::NETLINK_ROUTE)?));
            let commands = queues.into_iter().map(|queue| {
                let input = PacketInput::new(site.port, queue, site.received.clone());
                let sender = Sender::open(ifindex, common.qdisc_bypass)?.with_bulk(bulks.next());
                let solicitor = common.solicitors.open(connection.clone(), ifindex);
                let output = Output::new(sender, solicitor, site.sent.clone());
                Ok(Command::Attach(Box::new((input, output))))
            });
            common
                .workers
                .tell(commands.collect::<io::Result<Vec<_>>>()?);
            Ok((fanout, tunnel_program, connection))
        };
        let (fanout, tunnel_program, connection) =
            site.namespace.enter(open).cannot("open packet sockets")?;
        let tag_check =
            (common.io.driver == Driver::AfXdp).then(|| Box::new(fanout.tag_check()) as _);
        let sockets = Self {
            xdp: XdpState::default(),
            fanout,
            ring_mtu: None,
            jams: Jams::default(),
            tunnel_program,
            taken: None,
            silenced: None,
            overruns: 0,
            site,
        };
        Ok((sockets, Survey::new(link, connection, tag_check)))
    }

    /// Takes over the port's frames. The kernel stops before the sockets start: a moment's loss is
    /// better than duplicates. After a failure, all frames are the kernel's.
    pub fn serve(&mut self, service: &Service) -> Result<(), Error> {
        let Site {
            port, name, filter, ..
        } = &self.site;
        let written = match self.taken.replace(service.taken.clone()) {
            Some(old) if old == service.taken => Ok(()),
            Some(_) => filter.retake(*port, &service.taken),
            None => filter.take(*port, name.link(), &service.taken),
        };
        let result = (written.cannot("write an nftables ingress chain")).and_then(|()| {
            (self.fanout.take(service.intake)).cannot("set the packet sockets' filter")
        });
        if result.is_ok() {
            self.silence(service.silenced);
            self.overruns += self.xdp.follow(&service.xdp, &self.site);
        } else {
            self.withdraw(&service.xdp.unfit("it is not claimed"));
        }
        result
    }

    fn silence(&mut self, own: Option<Mac>) {
        let Site {
            port,
            name,
            filter,
            common,
            ..
        } = &self.site;
        if self.silenced == own {
            return;
        }
        if std::mem::replace(&mut self.silenced, own).is_some() {
            filter.unsilence(*port);
        }
        let is_silenced = own.is_some_and(|own| filter.silence(*port, name.link(), own));
        let mark = if is_silenced { CARRIED_MARK } else { 0 };
        common.workers.tell_all(|| Command::Mark(*port, mark));
    }

    /// Gives all frames back to the kernel.
    fn withdraw(&mut self, xdp: &XdpPlan) {
        // If this fails, the sockets stop when they are closed.
        let _ = self.fanout.take(Intake::Nothing);
        if self.taken.take().is_some() {
            self.site.filter.release(self.site.port);
        }
        self.silence(None);
        self.overruns += self.xdp.follow(xdp, &self.site);
    }

    /// Returns the overruns that had not been taken, and what is slow to close.
    pub fn detach(mut self) -> (u64, Vec<Resource>) {
        self.withdraw(&XdpPlan::Unwanted);
        let (overruns, port) = (self.take_overruns(), self.site.port);
        let workers = self.site.common.workers.clone();
        // The workers hold the sockets last.
        drop(self);
        (overruns, workers.fetch(|back| Command::Detach(port, back)))
    }

    /// Loses no frame. What it cannot get, the port forwards without.
    pub fn equip(&mut self, equipment: Equipment) {
        let name = self.site.name.clone();
        if self.is_jammed() {
            tracing::warn!(
                "a receive ring of {name} takes no more frames, as happens after a GSO frame \
                 of SCTP, or before Linux 6.2 of UDP; replacing it"
            );
        }
        let fits = |mtu| !self.jams.is_found && equipment.rings.is_some_and(|it| it <= mtu);
        if self.ring_mtu.is_some_and(|mtu| !fits(mtu))
            && let Err(error) = self.remove_rings()
        {
            tracing::warn!("cannot take the receive rings off {name}: {error}");
        }
        if let (Some(mtu), None) = (equipment.rings, self.ring_mtu)
            && let Err(error) = self.add_rings(mtu)
        {
            tracing::warn!("{name} goes without receive rings for now: {error}");
        }
        if let Some(program) = self.tunnel_program.take_if(|_| equipment.tunnel_program)
            && let Err(error) = self.site.namespace.enter(|| program.attach())
        {
            tracing::info!(
                "GSO frames are cut up before they enter a tunnel on {name}; keeping them whole \
                 needs Linux 6.6 and BPF: {error}"
            );
        }
    }

    fn add_rings(&mut self, mtu: u32) -> io::Result<()> {
        let Site {
            port,
            name,
            namespace,
            common,
            ..
        } = &self.site;
        let rings = namespace.enter(|| self.fanout.add_rings(mtu as usize))?;
        let hand_over = |step| Command::Handover(*port, step);
        (common.workers).tell(rings.into_iter().map(Handover::ToRing).map(hand_over));
        (self.ring_mtu, self.jams) = (Some(mtu), Jams::default());
        if let Err(error) = self.fanout.use_rings(true) {
            self.close_rings();
            return Err(error);
        }
        common.workers.tell_all(|| hand_over(Handover::RingHasAll));
        tracing::debug!("{name} has receive rings");
        Ok(())
    }

    fn remove_rings(&mut self) -> io::Result<()> {
        let (port, workers) = (self.site.port, &self.site.common.workers);
        workers.tell_all(|| Command::Handover(port, Handover::ToQueue));
        let steered = self.fanout.use_rings(false);
        steered
            .inspect_err(|_| workers.tell_all(|| Command::Handover(port, Handover::RingHasAll)))?;
        self.close_rings();
        tracing::debug!("{} has given its receive rings back", self.site.name);
        Ok(())
    }

    /// For rings that get no frames.
    fn close_rings(&mut self) {
        let (port, workers) = (self.site.port, &self.site.common.workers);
        let rings = workers.fetch(|back| Command::Handover(port, Handover::QueueHasAll(back)));
        self.overruns += self.fanout.take_overruns();
        self.fanout.forget_rings();
        self.ring_mtu = None;
        drop(rings);
    }

    pub fn has_rings(&self) -> bool {
        self.ring_mtu.is_some()
    }

    pub fn is_jammed(&self) -> bool {
        self.has_rings() && self.jams.is_found
    }

    /// Does not wait for the kernel.
    pub fn is_bound(&self) -> bool {
        self.fanout.is_bound()
    }

    /// The frames that found no room since the last call. Does not wait for the kernel.
    pub fn take_overruns(&mut self) -> u64 {
        let counts = Vec::from_iter(self.fanout.take_counts());
        self.jams.note(&counts, Instant::now());
        let dropped: u64 = counts.iter().map(|it| u64::from(it.dropped)).sum();
        std::mem::take(&mut self.overruns) + dropped + self.xdp.take_overruns()
    }
}
