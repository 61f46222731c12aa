//! What the main thread knows of one listed interface.

use std::collections::BTreeSet;
use std::sync::Arc;

use packet_engine::{Meter, PortId};
use packet_io::Intake;

use super::drop_filter::Taken;
use super::filters::local_prefixes;
use super::sockets::{Equipment, Service, Sockets};
use super::survey::{Settings, Survey};
use super::xdp::XdpPlan;
use crate::fastpath::Driver;
use crate::fib::{Compiler, PortLink};
use crate::host::{Link, Namespace, Place};
use crate::{Host, InterfaceName, Vlans, VrfName};

/// An interface that is or was listed. Its position is its `PortId`, so it keeps its place.
pub(super) struct Interface {
    pub name: InterfaceName,
    pub listed: bool,
    pub received: Meter,
    pub sent: Meter,
    pub stage: Stage,
    /// Why it is not attached.
    pub problem: Option<String>,
}

pub(super) enum Stage {
    Detached,
    Opening(PortLink),
    Attached(Box<Attached>),
    /// The tables no longer have it, but the sockets may still get frames.
    Closing(PortLink),
}

pub(super) struct Attached {
    pub link: PortLink,
    /// `None` while another thread has them.
    pub sockets: Option<Box<Sockets>>,
    /// What they were last asked for. Without a service, they are asked again.
    pub asked: (Option<Service>, Equipment),
    pub needs_tunnel_program: bool,
    /// The circuits whose frames they take.
    pub circuits: BTreeSet<Vlans>,
    /// The driver in use.
    pub io: String,
    pub survey: Arc<Survey>,
    pub settings: Settings,
    /// Its frames, received and sent, at the last survey.
    pub surveyed_at: u64,
    /// Its received frames when its overruns were last collected.
    pub collected_at: u64,
}

impl Interface {
    pub fn new(name: InterfaceName, workers: usize) -> Self {
        Self {
            name,
            listed: true,
            received: Meter::new(workers),
            sent: Meter::new(workers),
            stage: Stage::Detached,
            problem: Some("it is not attached yet".to_owned()),
        }
    }

    pub fn attached(&self) -> Option<&Attached> {
        match &self.stage {
            Stage::Attached(attached) => Some(attached),
            _ => None,
        }
    }

    pub fn report(&mut self, problem: Option<String>, fib: &mut Compiler) {
        match &problem {
            _ if problem == self.problem => return,
            Some(problem) => tracing::warn!("the fast path is not on {}: {problem}", self.name),
            None => tracing::info!("the fast path is on {}", self.name),
        }
        fib.news.note_all_lines();
        self.problem = problem;
    }

    pub fn find<'a>(&self, host: &'a Host) -> Result<Found<'a>, String> {
        if !self.listed {
            return Err("it is no longer listed".to_owned());
        }
        let (vrf, link) = host.link(&self.name, &VrfName::default())?;
        let (place, namespace) = host.locate(vrf)?;
        match link.mac.filter(|_| link.vrf_table.is_none()) {
            Some(_) => Ok(Found {
                vrf,
                place,
                namespace,
                link,
            }),
            None => Err(format!("{} is not an Ethernet interface", self.name)),
        }
    }
}

impl Attached {
    /// How the port is to be served, by the tables as they are now.
    pub fn service(
        &self,
        port: PortId,
        driver: Driver,
        host: &Host,
        fib: &Compiler,
    ) -> Option<Service> {
        let (described, vrf) = (fib.port(port)?, &self.link.vrf);
        let circuits = BTreeSet::from_iter(fib.circuits(port));
        // Other frames would fill the rings for nothing.
        let intake = if !circuits.is_empty() {
            Intake::Everything
        } else if fib.has_table_free_sid() && vrf.is_default() {
            Intake::RoutableOrTagged
        } else {
            Intake::Routable
        };
        let xdp = match driver {
            Driver::AfPacket => XdpPlan::Unwanted,
            Driver::AfXdp => {
                let (mtu, mac, local) = (described.mtu, described.mac, local_prefixes(host, vrf));
                let (has_vlans, hides_tags) = (
                    !described.vlan_devices.is_empty(),
                    self.settings.hides_tags.as_deref(),
                );
                XdpPlan::Wanted { mtu, mac, local }.if_fit(intake, has_vlans, hides_tags)
            }
        };
        Some(Service {
            silenced: circuits.contains(&Vlans::NONE).then_some(described.mac),
            taken: Taken {
                circuits,
                priority_tagged: !described.vlan_devices.contains(&0),
            },
            intake,
            xdp,
        })
    }
}

/// A listed interface as the kernel has it now.
pub(super) struct Found<'a> {
    pub vrf: &'a VrfName,
    pub place: Place,
    pub namespace: &'a Namespace,
    pub link: &'a Link,
}

impl Found<'_> {
    pub fn id(&self) -> PortLink {
        PortLink {
            vrf: self.vrf.clone(),
            namespace: self.place.namespace,
            ifindex: self.link.ifindex,
        }
    }
}
