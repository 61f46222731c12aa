//! Attaches the fast path to the listed interfaces, and follows them as they change.

mod claims;
mod xdp;

use std::collections::BTreeSet;
use std::io;
use std::time::{Duration, Instant};

use packet_engine::{HEADROOM, Mac, Meter, PortId};
use packet_io::{Bulk, Fanout, FanoutConfig, Intake, Sender};

use self::claims::Claims;
use self::xdp::XdpState;
use super::claim::{CARRIED_MARK, Taken};
use super::jams::Jams;
use super::outputs::Output;
use super::pool::Pool;
use super::solicitor::Solicitors;
use super::worker::{Command, Input, Resource, Share};
use super::{FastPathConfig, PacketIo, Surroundings};
use crate::error::Context;
use crate::fib::{Compiler, PortLink};
use crate::host::{Ipv6Settings, Link, Namespace};
use crate::{Error, Host, InterfaceCounters, InterfaceName, Traffic, Vlans, VrfName};

/// Less than a tick, so that each tick reads the settings whose changes the kernel does not report.
const POLL_PAUSE: Duration = Duration::from_millis(500);

pub(super) struct Ports {
    interfaces: Vec<Interface>,
    claims: Claims,
    solicitors: Solicitors,
    qdisc_bypass: bool,
    io: PacketIo,
    /// Those that may need [`Self::start`].
    unstarted: BTreeSet<PortId>,
    /// Whether the last start was with an End.TF SID.
    has_table_free: bool,
    /// What the rings have dropped, as far as it has been collected from them.
    overruns: u64,
}

/// An interface that is or was listed. Its position is its `PortId`, so it keeps its place.
struct Interface {
    name: InterfaceName,
    listed: bool,
    received: Meter,
    sent: Meter,
    attached: Option<Attached>,
    /// Why it is not attached.
    problem: Option<String>,
}

struct Attached {
    link: PortLink,
    fanout: Fanout,
    xdp: XdpState,
    /// Why XDP would not see its VLAN tags.
    hides_tags: Option<String>,
    /// The MTU that the ring's slots were sized for.
    ring_mtu: u32,
    /// The link's, when it was last looked at.
    mtu: u32,
    jams: Jams,
    ipv6: Ipv6Settings,
    /// When to ask for that again.
    poll_at: Instant,
    /// Once the kernel no longer forwards its packets: what else it leaves alone.
    claimed: Option<Taken>,
    /// The address whose frames are kept off it.
    silenced: Option<Mac>,
}

impl Attached {
    /// The frames that found a ring full since the last call.
    fn take_overruns(&mut self) -> u64 {
        let rings = Vec::from_iter(self.fanout.take_counts());
        self.jams.note(&rings, Instant::now());
        rings.iter().map(|it| u64::from(it.dropped)).sum::<u64>() + self.xdp.take_overruns()
    }
}

impl Interface {
    fn new(name: InterfaceName, workers: usize) -> Self {
        Self {
            name,
            listed: true,
            received: Meter::new(workers),
            sent: Meter::new(workers),
            attached: None,
            problem: Some("it is not attached yet".to_owned()),
        }
    }

    fn report(&mut self, problem: Option<String>, fib: &mut Compiler) {
        match &problem {
            _ if problem == self.problem => return,
            Some(problem) => tracing::warn!("the fast path is not on {}: {problem}", self.name),
            None => tracing::info!("the fast path is on {}", self.name),
        }
        fib.news.note_all_lines();
        self.problem = problem;
    }
}

/// A listed interface as the kernel has it now.
struct Found<'a> {
    vrf: &'a VrfName,
    namespace: &'a Namespace,
    link: &'a Link,
}

impl Found<'_> {
    fn id(&self) -> PortLink {
        PortLink {
            vrf: self.vrf.clone(),
            namespace: self.namespace.id(),
            ifindex: self.link.ifindex,
        }
    }
}

fn find<'a>(host: &'a Host, name: &InterfaceName) -> Result<Found<'a>, String> {
    let (vrf, link) = host.link(name, &VrfName::default())?;
    let (_, namespace) = host.locate(vrf)?;
    match link.mac.filter(|_| link.vrf_table.is_none()) {
        Some(_) => Ok(Found {
            vrf,
            namespace,
            link,
        }),
        None => Err(format!("{name} is not an Ethernet interface")),
    }
}

impl Ports {
    pub fn new(config: &FastPathConfig, io: PacketIo, fib: &mut Compiler) -> Result<Self, Error> {
        let mut ports = Self {
            interfaces: Vec::new(),
            claims: Claims::default(),
            solicitors: Solicitors::start().cannot("start a thread")?,
            qdisc_bypass: config.qdisc_bypass,
            io,
            unstarted: BTreeSet::new(),
            has_table_free: false,
            overruns: 0,
        };
        ports.relist(&config.interfaces, config.workers.get(), fib);
        Ok(ports)
    }

    /// Takes a new list, which [`Self::reconcile`] then acts on.
    pub fn relist(&mut self, names: &[InterfaceName], workers: usize, fib: &mut Compiler) {
        let mut new = BTreeSet::from_iter(names);
        for interface in &mut self.interfaces {
            interface.listed = new.remove(&interface.name);
        }
        let fresh = names.iter().filter(|name| new.remove(name));
        (self.interfaces).extend(fresh.map(|name| Interface::new(name.clone(), workers)));
        for (port, interface) in (0..).map(PortId).zip(&self.interfaces) {
            fib.list_port(port, &interface.name, interface.listed);
        }
    }

    /// By `PortId`.
    pub fn names(&self) -> impl Iterator<Item = &InterfaceName> {
        self.interfaces.iter().map(|it| &it.name)
    }

    pub fn listed(&self) -> impl Iterator<Item = (PortId, &InterfaceName)> {
        let all = (0..).map(PortId).zip(&self.interfaces);
        all.filter_map(|(port, it)| it.listed.then_some((port, &it.name)))
    }

    /// Why frames can neither be taken from a port nor sent.
    pub fn fault(&self, port: PortId, fib: &Compiler) -> Option<String> {
        let interface = self.interfaces.get(port.0 as usize)?;
        let is_up = fib.port(port).is_some_and(|port| port.up);
        let down = || (!is_up).then(|| format!("{} is down", interface.name));
        interface.problem.clone().or_else(down)
    }

    pub fn problem(&self) -> Option<String> {
        let mut listed = self.interfaces.iter().filter(|it| it.listed);
        listed.find_map(|it| Some(format!("interface {}: {}", it.name, it.problem.as_ref()?)))
    }

    /// Those of each listed interface, and what each worker has received.
    pub fn counters(
        &self,
        fib: &Compiler,
        workers: usize,
    ) -> (Vec<InterfaceCounters>, Vec<Traffic>) {
        let (mut interfaces, mut workers) = (Vec::new(), vec![Traffic::default(); workers]);
        for (port, interface) in (0..).map(PortId).zip(&self.interfaces) {
            let attached = interface.attached.as_ref();
            for (sum, (packets, bytes)) in workers.iter_mut().zip(interface.received.by_worker()) {
                sum.packets += packets;
                sum.bytes += bytes;
            }
            interfaces.extend(interface.listed.then(|| InterfaceCounters {
                name: interface.name.clone(),
                vrf: attached.map(|attached| attached.link.vrf.clone()),
                problem: self.fault(port, fib),
                io: attached.map(|attached| attached.xdp.describe()),
                received: interface.received.total().into(),
                sent: interface.sent.total().into(),
            }));
        }
        (interfaces, workers)
    }

    /// Detaches the ports of a VRF that has vanished or been made again.
    pub fn follow_vrf(&mut self, vrf: &VrfName, around: &mut Surroundings<'_>) {
        if (self.claims.place(vrf)).is_none_or(|old| around.host.place(vrf) == Ok(old)) {
            return;
        }
        for index in 0..self.interfaces.len() {
            if (self.interfaces[index].attached.as_ref()).is_some_and(|it| it.link.vrf == *vrf) {
                self.detach(index, around);
            }
        }
        self.claims.remove(vrf);
    }

    pub fn note_addresses(&mut self, vrf: &VrfName) {
        self.claims.note_addresses(vrf);
    }

    /// Attaches and detaches, and follows the links' settings.
    pub fn reconcile(&mut self, around: &mut Surroundings<'_>) {
        let host = around.host;
        self.claims.sync(host);
        let found: Vec<_> = self
            .interfaces
            .iter()
            .map(|it| match it.listed {
                true => find(host, &it.name),
                false => Err("it is no longer listed".to_owned()),
            })
            .collect();
        // All detaching comes first: two listed links may have swapped names.
        for (index, found) in found.iter().enumerate() {
            let fits = |attached: &Attached| {
                found.as_ref().is_ok_and(|it| it.id() == attached.link)
                    && attached.fanout.is_bound()
            };
            if (self.interfaces[index].attached.as_ref()).is_some_and(|it| !fits(it)) {
                self.detach(index, around);
            }
        }
        for (index, found) in found.into_iter().enumerate() {
            let result = found.and_then(|found| {
                if self.interfaces[index].attached.is_none() {
                    self.attach(index, &found, around)?;
                }
                self.grow_rings(index, &found, around.pool);
                self.follow_settings(index, &found, around.fib);
                self.follow_tag_stripping(index);
                self.unstarted.insert(PortId(index as u32));
                Ok(())
            });
            if let Err(problem) = result {
                self.interfaces[index].report(Some(problem), around.fib);
            }
        }
    }

    fn attach(
        &mut self,
        index: usize,
        found: &Found<'_>,
        around: &mut Surroundings<'_>,
    ) -> Result<(), String> {
        let link = found.link;
        if let Some(other) = around.fib.port_on_link(&found.id()) {
            return Err(format!(
                "it is listed as {} too",
                self.interfaces[other.0 as usize].name
            ));
        }
        // Older kernels let no socket join a fanout group while its link is down.
        if !link.enabled {
            return Err(format!("{} is down", link.name));
        }
        self.claims.ensure(around.host, found.vrf)?;
        let opened = self.open_sockets(index, found, around.pool);
        let (fanout, commands) = opened.map_err(|error| error.to_string())?;
        around.pool.tell(commands);
        self.interfaces[index].attached = Some(Attached {
            link: found.id(),
            fanout,
            xdp: XdpState::default(),
            hides_tags: None,
            ring_mtu: link.mtu,
            mtu: link.mtu,
            jams: Jams::default(),
            ipv6: Ipv6Settings::default(),
            poll_at: Instant::now(),
            claimed: None,
            silenced: None,
        });
        (around.fib).set_port_link(around.host, PortId(index as u32), Some(found.id()));
        Ok(())
    }

    /// Follows a larger MTU. If that fails, the old rings still take the longer frames, by a slower way.
    fn grow_rings(&mut self, index: usize, found: &Found<'_>, pool: &Pool) {
        let attached = self.interfaces[index].attached.as_ref();
        if attached.is_some_and(|it| found.link.mtu > it.ring_mtu)
            && let Err(error) = self.replace_rings(index, found, pool)
        {
            let name = &self.interfaces[index].name;
            tracing::warn!("{name} keeps the rings of its smaller MTU: {error}");
        }
    }

    pub fn replace_jammed_rings(&mut self, host: &Host, pool: &Pool) {
        for index in 0..self.interfaces.len() {
            let Interface { name, attached, .. } = &self.interfaces[index];
            if let (Some(attached), name) = (attached, name.clone())
                && attached.jams.is_found
                && let Ok(found) = find(host, &name)
            {
                tracing::warn!(
                    "a receive ring of {name} takes no more frames, as happens after a GSO frame \
                     of SCTP, or before Linux 6.2 of UDP; replacing it"
                );
                if let Err(error) = self.replace_rings(index, &found, pool) {
                    tracing::warn!("cannot replace the rings of {name}: {error}");
                }
            }
        }
    }

    /// The port does not go back to the kernel meanwhile.
    fn replace_rings(&mut self, index: usize, found: &Found<'_>, pool: &Pool) -> Result<(), Error> {
        let (fanout, commands) = self.open_sockets(index, found, pool)?;
        if let Some(attached) = &mut self.interfaces[index].attached {
            let mut old = std::mem::replace(&mut attached.fanout, fanout);
            (attached.ring_mtu, attached.jams) = (found.link.mtu, Jams::default());
            // `start_ports` sees a failure of the second, and the first ends with the sockets.
            let intake = old.intake();
            let _ = old.take(Intake::Nothing);
            let _ = attached.fanout.take(intake);
            self.overruns += old.take_overruns();
            drop(old);
            pool.tell(commands);
        }
        Ok(())
    }

    /// What the rings have dropped. The kernel's counts are of 32 bits, so each tick asks too.
    pub fn collect_overruns(&mut self) -> u64 {
        let attached = self.interfaces.iter_mut().flat_map(|it| &mut it.attached);
        self.overruns += attached.map(Attached::take_overruns).sum::<u64>();
        self.overruns
    }

    fn open_sockets(
        &self,
        index: usize,
        found: &Found<'_>,
        pool: &Pool,
    ) -> Result<(Fanout, Vec<Command>), Error> {
        let (ifindex, bypass) = (found.link.ifindex, self.qdisc_bypass);
        let config = FanoutConfig {
            ifindex,
            mtu: found.link.mtu as usize,
            headroom: HEADROOM,
            workers: pool.len(),
        };
        let Interface {
            name,
            received,
            sent,
            ..
        } = &self.interfaces[index];
        let keep_gso = self.io.keep_gso;
        let solicitors = &self.solicitors;
        let open = || {
            let (fanout, receivers) = Fanout::open(config)?;
            let mut bulks = Vec::new();
            if keep_gso {
                let refusal;
                (bulks, refusal) = Bulk::open(ifindex, receivers.len())?;
                if let Some(error) = refusal {
                    tracing::info!(
                        "GSO frames are cut up before they enter a tunnel on {name}; keeping them whole \
                         needs Linux 6.6 and BPF: {error}"
                    );
                }
            }
            let commands = receivers.into_iter().map(|receiver| {
                let input = Input {
                    port: PortId(index as u32),
                    receiver,
                    received: received.clone(),
                    share: Share::default(),
                    retired: false,
                };
                let output = Output {
                    sender: Sender::open(ifindex, bypass)?.with_bulk(bulks.pop()),
                    xdp: None,
                    solicitor: solicitors.open(ifindex)?,
                    sent: sent.clone(),
                    mark: 0,
                };
                Ok(Command::Attach(Box::new((input, output))))
            });
            Ok((fanout, commands.collect::<io::Result<Vec<_>>>()?))
        };
        found.namespace.enter(open).cannot("open packet sockets")
    }

    fn follow_settings(&mut self, index: usize, found: &Found<'_>, fib: &mut Compiler) {
        let Some(attached) = &mut self.interfaces[index].attached else {
            return;
        };
        let now = Instant::now();
        if std::mem::replace(&mut attached.mtu, found.link.mtu) != found.link.mtu {
            attached.xdp.link_changed();
        } else if now < attached.poll_at {
            return;
        }
        attached.poll_at = now + POLL_PAUSE;
        // It fails only if the link has gone, of which the mirror is about to tell.
        if let Ok(new) = found.link.ipv6_settings(&mut found.namespace.connection())
            && std::mem::replace(&mut attached.ipv6, new) != new
        {
            fib.set_port_ipv6(PortId(index as u32), new);
        }
    }

    /// These ports have got or lost circuits.
    pub fn note_circuits(&mut self, ports: BTreeSet<PortId>) {
        self.unstarted.extend(ports);
    }

    /// Takes over the packets of new ports and circuits, once the engine has its tables.
    /// The kernel stops before the rings start: a moment's loss is better than duplicates.
    pub fn start(&mut self, around: &mut Surroundings<'_>) {
        let has_table_free = around.fib.has_table_free_sid();
        if std::mem::replace(&mut self.has_table_free, has_table_free) != has_table_free {
            (self.unstarted).extend((0..self.interfaces.len() as u32).map(PortId));
        }
        for port in std::mem::take(&mut self.unstarted) {
            let interface = &mut self.interfaces[port.0 as usize];
            let Some(attached) = &mut interface.attached else {
                continue;
            };
            let Some(claim) = self.claims.get(&attached.link.vrf) else {
                continue;
            };
            let circuits = &BTreeSet::from_iter(around.fib.circuits(port));
            let described = around.fib.port(port);
            // Other frames would fill the rings for nothing.
            let intake = if !circuits.is_empty() {
                Intake::Everything
            } else if has_table_free && attached.link.vrf.is_default() {
                Intake::RoutableOrTagged
            } else {
                Intake::Routable
            };
            let priority_tagged = described.is_some_and(|it| !it.vlan_devices.contains(&0));
            let is_current = attached.claimed.as_ref().is_some_and(|old| {
                (&old.circuits, old.priority_tagged) == (circuits, priority_tagged)
            });
            let mut claimed = Ok(());
            if !is_current {
                let taken = Taken {
                    circuits: circuits.clone(),
                    priority_tagged,
                };
                claimed = match attached.claimed {
                    Some(_) => claim.retake(port, &taken),
                    None => claim.take(port, interface.name.link(), &taken),
                };
                attached.claimed = Some(taken);
            }
            let result = claimed
                .cannot("write an nftables ingress chain")
                .and_then(|()| {
                    (attached.fanout.take(intake)).cannot("set the packet sockets' filter")
                });
            if result.is_err() {
                // All of it goes back to the kernel, until the next try.
                let _ = attached.fanout.take(Intake::Nothing);
                claim.release(port);
                attached.claimed = None;
            }
            let is_wire = result.is_ok() && circuits.contains(&Vlans::NONE);
            let own = described.filter(|_| is_wire).map(|it| it.mac);
            if std::mem::replace(&mut attached.silenced, own) != own {
                let is_silenced = claim.silence(port, interface.name.link(), own);
                let mark = if is_silenced { CARRIED_MARK } else { 0 };
                around.pool.tell_all(|| Command::Mark(port, mark));
            }
            interface.report(result.err().map(|error| error.to_string()), around.fib);
            self.reconcile_xdp(port, around);
        }
    }

    fn detach(&mut self, index: usize, around: &mut Surroundings<'_>) {
        let Some(mut attached) = self.interfaces[index].attached.take() else {
            return;
        };
        let port = PortId(index as u32);
        // If this fails, the sockets stop when they are closed.
        let _ = attached.fanout.take(Intake::Nothing);
        self.overruns += attached.take_overruns();
        if let Some(claim) = self.claims.get(&attached.link.vrf) {
            claim.release(port);
        }
        // The workers hold the sockets last, and close them in the background.
        drop(attached);
        around.pool.tell_all(|| Command::Detach(port));
        around.fib.set_port_link(around.host, port, None);
    }

    /// Gives all ports back to the kernel at once. Returns what is slow to close.
    pub fn let_go(&mut self) -> Vec<Resource> {
        let mut resources = Vec::<Resource>::new();
        for attached in self.interfaces.iter_mut().flat_map(|it| it.attached.take()) {
            attached.xdp.let_go();
            resources.push(Box::new(attached));
        }
        resources.extend(self.claims.let_go());
        resources
    }
}
