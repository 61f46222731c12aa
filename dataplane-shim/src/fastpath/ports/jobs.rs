//! Starts the jobs that take a port from one [`Stage`] to the next, and takes their results.

use std::sync::Arc;

use packet_engine::PortId;

use super::interface::{Attached, Found, Interface, Stage};
use super::sockets::{Equipment, Site, Sockets};
use super::survey::{Settings, Survey};
use super::xdp::XdpState;
use super::{Ports, budget};
use crate::Error;
use crate::fastpath::Surroundings;
use crate::fib::PortLink;

pub(super) struct Report(pub PortId, pub Outcome);

pub(super) enum Outcome {
    Opened(Result<(Box<Sockets>, Survey, Settings), Error>),
    /// With the result of serving, if that was asked for.
    Adjusted(Box<Sockets>, Option<Result<(), Error>>),
    /// With its last overruns.
    Detached(u64),
    Surveyed(Arc<Survey>, Settings),
}

fn key(link: &PortLink) -> (crate::host::NamespaceId, u32) {
    (link.namespace, link.ifindex)
}

impl Ports {
    pub(super) fn detach_if_gone(&mut self, port: PortId, around: &mut Surroundings<'_>) {
        let interface = &self.interfaces[port.0 as usize];
        let Some(attached) = interface.attached() else {
            return;
        };
        match interface
            .find(around.host)
            .is_ok_and(|it| it.id() == attached.link)
        {
            true => drop(self.due.insert(port)),
            false => self.detach(port, around),
        }
    }

    pub(super) fn detach(&mut self, port: PortId, around: &mut Surroundings<'_>) {
        let stage = &mut self.interfaces[port.0 as usize].stage;
        let Stage::Attached(attached) = stage else {
            return;
        };
        let sockets = attached.sockets.take();
        *stage = Stage::Closing(attached.link.clone());
        around.fib.set_port_link(around.host, port, None);
        self.unsettled.insert(port);
        // Else that is done when they are back.
        sockets.into_iter().for_each(|it| self.close(port, it));
    }

    fn close(&self, port: PortId, sockets: Box<Sockets>) {
        let (reports, closers) = (self.reports.sender.clone(), self.closers.clone());
        // Ahead of what is merely being closed, since the port forwards nothing until then.
        self.closers.run_first(move || {
            let (overruns, rest) = sockets.detach();
            rest.into_iter().for_each(|it| closers.close(it));
            let _ = reports.send(Report(port, Outcome::Detached(overruns)));
        });
    }

    pub(super) fn attach(&mut self, port: PortId, around: &mut Surroundings<'_>) {
        let interface = &self.interfaces[port.0 as usize];
        let started = match (&interface.stage, interface.find(around.host)) {
            (Stage::Detached, Ok(found)) => self.open(port, &found, around),
            (Stage::Detached | Stage::Closing(_), Err(problem)) => Err(problem),
            _ => Ok(()),
        };
        if let Err(problem) = started {
            self.interfaces[port.0 as usize].report(Some(problem), around.fib);
        }
    }

    fn open(
        &mut self,
        port: PortId,
        found: &Found<'_>,
        around: &Surroundings<'_>,
    ) -> Result<(), String> {
        let (id, link) = (found.id(), found.link.clone());
        if let Some(other) = self.by_link.get(&key(&id)) {
            let other = &self.interfaces[other.0 as usize];
            return match other.stage {
                Stage::Closing(_) => Ok(()),
                _ => Err(format!("it is listed as {} too", other.name)),
            };
        }
        // Older kernels let no socket join a fanout group while its link is down.
        if !link.enabled {
            return Err(format!("{} is down", link.name));
        }
        // Of many ports, those to the core are the likeliest to be busy.
        let is_favored = self.listed <= budget::UNASKED || found.vrf.is_default();
        let is_equipped = is_favored && self.rings.offer(port);
        let equipment = Equipment {
            rings: is_equipped.then_some(link.mtu),
            tunnel_program: is_equipped,
        };
        let interface = &mut self.interfaces[port.0 as usize];
        let site = Site {
            common: self.common.clone(),
            port,
            name: interface.name.clone(),
            namespace: found.namespace.handle().clone(),
            ifindex: link.ifindex,
            filter: self.filters.get(around.host, found.vrf, found.place),
            received: interface.received.clone(),
            sent: interface.sent.clone(),
        };
        self.by_link.insert(key(&id), port);
        self.unsettled.insert(port);
        interface.stage = Stage::Opening(id);
        self.builders.run(self.reports.errand(move || {
            let opened = Sockets::open(site, link).map(|(mut sockets, survey)| {
                sockets.equip(equipment);
                let settings = survey.changes().unwrap_or_default();
                (Box::new(sockets), survey, settings)
            });
            Report(port, Outcome::Opened(opened))
        }));
        Ok(())
    }

    /// Has an attached port's sockets brought up to date, if they are not.
    pub(super) fn adjust(&mut self, port: PortId, around: &Surroundings<'_>) {
        let Stage::Attached(attached) = &mut self.interfaces[port.0 as usize].stage else {
            return;
        };
        let service = attached.service(port, self.common.io.driver, around.host, around.fib);
        let mtu = around.fib.port(port).map(|it| it.mtu);
        let equipment = Equipment {
            rings: mtu.filter(|_| self.rings.has(port)),
            tunnel_program: attached.needs_tunnel_program,
        };
        let service = service.filter(|it| attached.asked.0.as_ref() != Some(it));
        let is_needed = |sockets: &mut Box<Sockets>| {
            service.is_some() || attached.asked.1 != equipment || sockets.is_jammed()
        };
        if service.is_some() {
            self.unsettled.insert(port);
        } else if attached.sockets.is_some() {
            self.unsettled.remove(&port);
        }
        let Some(mut sockets) = attached.sockets.take_if(is_needed) else {
            return;
        };
        attached.asked = (service.clone().or(attached.asked.0.take()), equipment);
        let is_urgent = service.is_some();
        let job = self.reports.errand(move || {
            let served = service.map(|service| sockets.serve(&service));
            sockets.equip(equipment);
            Report(port, Outcome::Adjusted(sockets, served))
        });
        // A port that is open has its frames lost or misrouted until then, unlike one that is not.
        match is_urgent {
            true => self.builders.run_first(job),
            false => self.builders.run(job),
        }
    }

    pub(super) fn take_report(&mut self, report: Report, around: &mut Surroundings<'_>) {
        let Report(port, outcome) = report;
        let interface = &mut self.interfaces[port.0 as usize];
        match (outcome, &mut interface.stage) {
            (Outcome::Opened(Ok((sockets, survey, settings))), Stage::Opening(link)) => {
                let link = link.clone();
                if !interface.find(around.host).is_ok_and(|it| it.id() == link) {
                    interface.stage = Stage::Closing(link);
                    return self.close(port, sockets);
                }
                around
                    .fib
                    .set_port_link(around.host, port, Some(link.clone()));
                around.fib.set_port_ipv6(port, settings.ipv6);
                interface.stage = Stage::Attached(Box::new(Attached {
                    link,
                    io: sockets.xdp.describe(),
                    sockets: Some(sockets),
                    asked: Default::default(),
                    needs_tunnel_program: false,
                    circuits: Default::default(),
                    survey: survey.into(),
                    settings,
                    surveyed_at: 0,
                    collected_at: 0,
                }));
                self.due.insert(port);
            }
            (Outcome::Opened(Err(error)), stage) => {
                if matches!(stage, Stage::Closing(_)) {
                    self.misplaced.insert(port);
                }
                interface.report(Some(error.to_string()), around.fib);
                self.failed.insert(port);
                self.forget_link(port);
            }
            (Outcome::Adjusted(mut sockets, served), Stage::Attached(attached)) => {
                self.overruns += sockets.take_overruns();
                if matches!(served, Some(Err(_))) || matches!(sockets.xdp, XdpState::Busy(_)) {
                    self.failed.insert(port);
                }
                let circuits = sockets
                    .taken
                    .iter()
                    .flat_map(|it| it.circuits.iter().cloned());
                if !circuits.clone().eq(attached.circuits.iter().cloned()) {
                    attached.circuits = circuits.collect();
                    around.fib.news.note_all_lines();
                }
                (attached.io, attached.sockets) = (sockets.xdp.describe(), Some(sockets));
                if let Some(result) = served {
                    interface.report(result.err().map(|it| it.to_string()), around.fib);
                }
                self.due.insert(port);
            }
            (Outcome::Opened(Ok((sockets, ..))) | Outcome::Adjusted(sockets, _), _) => {
                self.close(port, sockets);
            }
            (Outcome::Detached(overruns), _) => {
                self.overruns += overruns;
                self.forget_link(port);
                // Another may have waited for the link.
                let waits = |it: &Interface| it.listed && matches!(it.stage, Stage::Detached);
                let all = self.all().zip(&self.interfaces);
                (self.misplaced).extend(all.filter(|it| waits(it.1)).map(|it| it.0).chain([port]));
            }
            (Outcome::Surveyed(survey, settings), Stage::Attached(attached))
                if Arc::ptr_eq(&survey, &attached.survey) =>
            {
                around.fib.set_port_ipv6(port, settings.ipv6);
                attached.settings = settings;
                self.due.insert(port);
            }
            (Outcome::Surveyed(..), _) => {}
        }
    }

    /// For a port that has no sockets.
    fn forget_link(&mut self, port: PortId) {
        let stage = &mut self.interfaces[port.0 as usize].stage;
        if let Stage::Opening(link) | Stage::Closing(link) =
            std::mem::replace(stage, Stage::Detached)
        {
            self.by_link.remove(&key(&link));
        }
        self.rings.give_back(port);
        self.unsettled.remove(&port);
    }
}
