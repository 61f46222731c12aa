//! Attaches the fast path to the listed interfaces, and follows them as they change.

mod shutdown;

use std::collections::BTreeSet;
use std::io;
use std::time::{Duration, Instant};

use packet_engine::{HEADROOM, Mac, Meter, Neighbor, Port, PortId, Setting, Update};
use packet_io::{Bulk, Fanout, FanoutConfig, Intake, Sender};

use super::FastPath;
use super::claim::{CARRIED_MARK, Taken};
use super::jams::Jams;
use super::outputs::Output;
use super::worker::{Command, Input, Share};
use super::xdp::XdpState;
use crate::error::Context;
use crate::host::{self, Ipv6Settings, Link, Namespace, NamespaceId};
use crate::{Error, Host, InterfaceName, NeighborKey, Vlans, VrfName};

/// Less than a tick, so that each tick reads the settings whose changes the kernel does not report.
const POLL_PAUSE: Duration = Duration::from_millis(500);

/// An interface that is or was listed. Its position is its `PortId`, so it keeps its place.
pub(super) struct Interface {
    pub name: InterfaceName,
    pub listed: bool,
    pub received: Meter,
    pub sent: Meter,
    pub attached: Option<Attached>,
    /// What the engine has been told of its circuits.
    pub circuits: BTreeSet<Vlans>,
    /// Why it is not attached.
    pub problem: Option<String>,
}

pub(super) struct Attached {
    pub vrf: VrfName,
    pub fanout: Fanout,
    pub xdp: XdpState,
    /// Why XDP would not see its VLAN tags.
    pub hides_tags: Option<String>,
    pub namespace: NamespaceId,
    pub ifindex: u32,
    /// The MTU that the ring's slots were sized for.
    ring_mtu: u32,
    jams: Jams,
    /// What the engine was last told.
    pub port: Option<Port>,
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
    pub fn new(name: InterfaceName, workers: usize) -> Self {
        Self {
            name,
            listed: true,
            received: Meter::new(workers),
            sent: Meter::new(workers),
            attached: None,
            circuits: BTreeSet::new(),
            problem: Some("it is not attached yet".to_owned()),
        }
    }

    fn port(&self) -> Option<&Port> {
        self.attached.as_ref()?.port.as_ref()
    }

    pub fn mac(&self) -> Option<Mac> {
        self.port().map(|port| port.mac)
    }

    /// Why frames can neither be taken from it nor sent.
    pub fn fault(&self) -> Option<String> {
        let is_up = self.port().is_some_and(|port| port.up);
        let down = || (!is_up).then(|| format!("{} is down", self.name));
        self.problem.clone().or_else(down)
    }

    fn report(&mut self, problem: Option<String>) {
        match &problem {
            _ if problem == self.problem => {}
            Some(problem) => tracing::warn!("the fast path is not on {}: {problem}", self.name),
            None => tracing::info!("the fast path is on {}", self.name),
        }
        self.problem = problem;
    }
}

/// The port that is attached to a link.
pub(super) fn port_of(
    interfaces: &[Interface],
    namespace: NamespaceId,
    ifindex: u32,
) -> Option<PortId> {
    let position = interfaces.iter().position(|interface| {
        let attached = interface.attached.as_ref();
        attached.is_some_and(|it| it.namespace == namespace && it.ifindex == ifindex)
    });
    position.map(|index| PortId(index as u32))
}

fn engine_neighbor(neighbor: &host::Neighbor) -> Neighbor {
    Neighbor::new(neighbor.mac, neighbor.stale)
}

/// A listed interface as the kernel has it now.
struct Found<'a> {
    vrf: &'a VrfName,
    namespace: &'a Namespace,
    link: &'a Link,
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

impl FastPath {
    /// Takes a new list, which [`Self::reconcile_ports`] then acts on.
    pub(super) fn relist(&mut self, names: &[InterfaceName]) {
        let mut new = BTreeSet::from_iter(names);
        for interface in &mut self.interfaces {
            interface.listed = new.remove(&interface.name);
        }
        let fresh = |name: &InterfaceName| Interface::new(name.clone(), self.pool.len());
        self.interfaces.extend(new.into_iter().map(fresh));
    }

    /// Returns whether a port was attached or detached.
    pub(super) fn reconcile_ports(&mut self, host: &Host) -> bool {
        let found: Vec<_> = self
            .interfaces
            .iter()
            .map(|it| match it.listed {
                true => find(host, &it.name),
                false => Err("it is no longer listed".to_owned()),
            })
            .collect();
        let mut changed = false;
        // All detaching comes first: two listed links may have swapped names.
        for (index, found) in found.iter().enumerate() {
            let fits = |attached: &Attached| {
                found.as_ref().is_ok_and(|found| {
                    (found.vrf, found.namespace.id()) == (&attached.vrf, attached.namespace)
                        && found.link.ifindex == attached.ifindex
                        && attached.fanout.is_bound()
                })
            };
            if self.interfaces[index]
                .attached
                .as_ref()
                .is_some_and(|it| !fits(it))
            {
                self.detach(index);
                changed = true;
            }
        }
        for (index, found) in found.into_iter().enumerate() {
            let result = found.and_then(|found| {
                if self.interfaces[index].attached.is_none() {
                    self.attach(host, index, &found)?;
                    changed = true;
                }
                self.grow_rings(index, &found);
                self.describe(host, index, &found);
                self.follow_ipv6_settings(index, &found);
                self.follow_tag_stripping(index);
                Ok(())
            });
            if let Err(problem) = result {
                self.interfaces[index].report(Some(problem));
            }
        }
        self.prepare_for_a_crash();
        changed
    }

    /// The position in the list of an interface, which may be listed by its other name.
    pub(super) fn listed(&self, host: &Host, name: &InterfaceName) -> Result<usize, String> {
        let linked = || {
            let (vrf, link) = host.link(name, &VrfName::default()).ok()?;
            let port = port_of(
                &self.interfaces,
                host.place(vrf).ok()?.namespace,
                link.ifindex,
            )?;
            Some(port.0 as usize)
        };
        let named = self
            .interfaces
            .iter()
            .position(|it| it.listed && it.name == *name);
        named
            .or_else(linked)
            .ok_or_else(|| format!("{name} is not in [fastpath] interfaces"))
    }

    /// The port of a listed interface. The engine has it only while the fast path is on that.
    pub(super) fn port_named(&self, host: &Host, name: &InterfaceName) -> Result<PortId, String> {
        self.listed(host, name).map(|index| PortId(index as u32))
    }

    fn attach(&mut self, host: &Host, index: usize, found: &Found<'_>) -> Result<(), String> {
        let Found {
            vrf,
            namespace,
            link,
        } = *found;
        if let Some(other) = port_of(&self.interfaces, namespace.id(), link.ifindex) {
            return Err(format!(
                "it is listed as {} too",
                self.interfaces[other.0 as usize].name
            ));
        }
        // Older kernels let no socket join a fanout group while its link is down.
        if !link.enabled {
            return Err(format!("{} is down", link.name));
        }
        self.claim_of(host, vrf)?;
        let opened = self.open_sockets(index, found);
        let (fanout, commands) = opened.map_err(|error| error.to_string())?;
        self.pool.tell(commands);
        self.interfaces[index].attached = Some(Attached {
            vrf: vrf.clone(),
            fanout,
            xdp: XdpState::default(),
            hides_tags: None,
            namespace: namespace.id(),
            ifindex: link.ifindex,
            ring_mtu: link.mtu,
            jams: Jams::default(),
            port: None,
            ipv6: Ipv6Settings::default(),
            poll_at: Instant::now(),
            claimed: None,
            silenced: None,
        });
        self.describe(host, index, found);
        let neighbors = namespace.mirror().neighbors.iter();
        for ((_, address), neighbor) in
            neighbors.filter(|((ifindex, _), _)| *ifindex == link.ifindex)
        {
            let neighbor = Some(engine_neighbor(neighbor));
            self.tables
                .append(Update::Neighbor(PortId(index as u32), *address, neighbor));
        }
        Ok(())
    }

    /// Follows a larger MTU. If that fails, the old rings still take the longer frames, by a slower way.
    fn grow_rings(&mut self, index: usize, found: &Found<'_>) {
        let attached = self.interfaces[index].attached.as_ref();
        if attached.is_some_and(|it| found.link.mtu > it.ring_mtu)
            && let Err(error) = self.replace_rings(index, found)
        {
            let name = &self.interfaces[index].name;
            tracing::warn!("{name} keeps the rings of its smaller MTU: {error}");
        }
    }

    pub(super) fn replace_jammed_rings(&mut self, host: &Host) {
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
                if let Err(error) = self.replace_rings(index, &found) {
                    tracing::warn!("cannot replace the rings of {name}: {error}");
                }
            }
        }
    }

    /// The port does not go back to the kernel meanwhile.
    fn replace_rings(&mut self, index: usize, found: &Found<'_>) -> Result<(), Error> {
        let (fanout, commands) = self.open_sockets(index, found)?;
        if let Some(attached) = &mut self.interfaces[index].attached {
            let mut old = std::mem::replace(&mut attached.fanout, fanout);
            (attached.ring_mtu, attached.jams) = (found.link.mtu, Jams::default());
            // `start_ports` sees a failure of the second, and the first ends with the sockets.
            let intake = old.intake();
            let _ = old.take(Intake::Nothing);
            let _ = attached.fanout.take(intake);
            self.overruns += old.take_overruns();
            drop(old);
            self.pool.tell(commands);
        }
        Ok(())
    }

    /// The kernel's counts are of 32 bits, so they are not left until someone asks.
    pub(super) fn collect_overruns(&mut self) {
        let attached = self.interfaces.iter_mut().flat_map(|it| &mut it.attached);
        self.overruns += attached.map(Attached::take_overruns).sum::<u64>();
    }

    fn open_sockets(
        &self,
        index: usize,
        found: &Found<'_>,
    ) -> Result<(Fanout, Vec<Command>), Error> {
        let (ifindex, bypass) = (found.link.ifindex, self.qdisc_bypass);
        let config = FanoutConfig {
            ifindex,
            mtu: found.link.mtu as usize,
            headroom: HEADROOM,
            workers: self.pool.len(),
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

    /// Tells the engine the link's state, if that has changed.
    fn describe(&mut self, host: &Host, index: usize, found: &Found<'_>) {
        let Found { vrf, link, .. } = *found;
        let port = Some(Port {
            vrf: self.vrf_entry(vrf).id,
            mac: link.mac.unwrap_or_default(),
            mtu: link.mtu,
            up: link.carrier,
            vlan_devices: host.vlan_devices(link.ifindex).collect(),
            policy: self.policy_of(host, vrf, &link.name),
            addresses: super::vrfs::addresses(host, vrf, Some(link.ifindex)),
        });
        if let Some(attached) = &mut self.interfaces[index].attached
            && attached.port != port
        {
            if attached
                .port
                .as_ref()
                .is_some_and(|old| old.mtu != link.mtu)
            {
                attached.xdp.link_changed();
            }
            attached.port.clone_from(&port);
            attached.poll_at = Instant::now();
            self.tables.append(Update::Port(PortId(index as u32), port));
        }
    }

    fn follow_ipv6_settings(&mut self, index: usize, found: &Found<'_>) {
        let (attached, now) = (self.interfaces[index].attached.as_mut(), Instant::now());
        let Some(attached) = attached.filter(|it| it.poll_at <= now) else {
            return;
        };
        attached.poll_at = now + POLL_PAUSE;
        // It fails only if the link has gone, of which the mirror is about to tell.
        if let Ok(new) = found.link.ipv6_settings(&mut found.namespace.connection())
            && let old = std::mem::replace(&mut attached.ipv6, new)
            && old != new
        {
            let has_grown = new.mtu.unwrap_or(u32::MAX) > old.mtu.unwrap_or(u32::MAX);
            self.uplinks.has_widened |= has_grown && found.vrf.is_default();
            let port = PortId(index as u32);
            self.tables.set(Setting::PortMtu6(port, new.mtu));
            self.tables
                .set(Setting::Ipv6Disabled(port, new.is_disabled));
        }
    }

    /// Takes over the packets of new ports and circuits, once the engine has its tables.
    /// The kernel stops before the rings start: a moment's loss is better than duplicates.
    pub(super) fn start_ports(&mut self) {
        for (index, interface) in self.interfaces.iter_mut().enumerate() {
            let Some(attached) = &mut interface.attached else {
                continue;
            };
            let Some(claim) = super::vrfs::claim_in(&mut self.vrfs, &attached.vrf) else {
                continue;
            };
            let (port, circuits) = (PortId(index as u32), &interface.circuits);
            // Other frames would fill the rings for nothing.
            let intake = if !circuits.is_empty() {
                Intake::Everything
            } else if self.sids.table_free > 0 && attached.vrf.is_default() {
                Intake::RoutableOrTagged
            } else {
                Intake::Routable
            };
            let priority_tagged =
                (attached.port.as_ref()).is_some_and(|it| !it.vlan_devices.contains(&0));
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
            let own = attached.port.as_ref().filter(|_| is_wire).map(|it| it.mac);
            if std::mem::replace(&mut attached.silenced, own) != own {
                let is_silenced = claim.silence(port, interface.name.link(), own);
                let mark = if is_silenced { CARRIED_MARK } else { 0 };
                self.pool.tell_all(|| Command::Mark(port, mark));
            }
            interface.report(result.err().map(|error| error.to_string()));
        }
    }

    pub(super) fn detach(&mut self, index: usize) {
        let Some(mut attached) = self.interfaces[index].attached.take() else {
            return;
        };
        let port = PortId(index as u32);
        // If this fails, the sockets stop when they are closed.
        let _ = attached.fanout.take(Intake::Nothing);
        self.overruns += attached.take_overruns();
        if let Some(claim) = super::vrfs::claim_in(&mut self.vrfs, &attached.vrf) {
            claim.release(port);
        }
        // The workers hold the sockets last, and close them in the background.
        drop(attached);
        self.pool.tell_all(|| Command::Detach(port));
        self.tables.append(Update::Port(port, None));
    }

    pub(super) fn follow_neighbor(&mut self, host: &Host, key: NeighborKey) {
        if let Some(port) = port_of(&self.interfaces, key.namespace, key.ifindex)
            && let Some(namespace) = host.namespace(key.namespace)
        {
            let neighbor = namespace
                .mirror()
                .neighbors
                .get(&(key.ifindex, key.address));
            self.tables.append(Update::Neighbor(
                port,
                key.address,
                neighbor.map(engine_neighbor),
            ));
        }
    }
}
