//! Ethernet lines: where each one's frames go, and whether its circuit is up.

use std::collections::{BTreeMap, BTreeSet};

use bgp_srv6::{LineProblem, RemoteEnd};
use dataplane_shim::{Change, Circuit, Edit, EncapMode, Line, Via};

use super::dependencies::{Dependencies, Dependent};
use super::headend::{Headend, VpnNexthop};
use super::planner::{Plan, Planner};
use crate::model::config::{Changed, Config, FarEnd, L2vpn, Steering};

/// What the back end and the kernel say of a circuit.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CircuitState {
    /// Why it cannot take or send frames.
    pub problem: Option<String>,
    /// Its port's.
    pub mtu: Option<u32>,
}

/// The far end of an EVPN line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Remote {
    pub services: Vec<VpnNexthop>,
    /// 0 if it does not say.
    pub mtu: u16,
    pub is_backup: bool,
}

impl From<RemoteEnd> for Remote {
    fn from(end: RemoteEnd) -> Self {
        Self {
            services: end.paths.into_iter().map(Into::into).collect(),
            mtu: end.mtu,
            is_backup: end.is_backup,
        }
    }
}

/// What the back end has been given for a circuit, and has said of it.
struct Attachment {
    name: String,
    line: Line,
    state: CircuitState,
}

#[derive(Default)]
pub struct Lines {
    /// What BGP has told of the EVPN lines.
    remotes: BTreeMap<String, Result<Remote, LineProblem>>,
    plans: BTreeMap<String, Plan>,
    attachments: BTreeMap<Circuit, Attachment>,
    /// The circuits that a line has left, and another may have taken.
    vacated: BTreeSet<Circuit>,
    pub changed: BTreeSet<String>,
}

impl Lines {
    pub fn configure(&mut self, change: &Changed<String, L2vpn>, dependencies: &mut Dependencies) {
        let name = change.key;
        let [asked, asks] = [change.old, change.new].map(|line| {
            let evpn = line?.evpn()?;
            Some((evpn.remote_id, &evpn.import))
        });
        // A line that asks for the same far end keeps it, since BGP tells only of changes.
        if asks.is_none() {
            self.remotes.remove(name);
        } else if asks != asked {
            self.remotes.insert(name.clone(), Err(LineProblem::NoRoute));
        }
        (self.vacated).extend(change.old.map(|line| line.circuit.clone()));
        if change.new.is_some() {
            dependencies.stale.lines.insert(name.clone());
        } else {
            self.plans.remove(name);
            dependencies.forget(&Dependent::Line(name.clone()));
        }
        self.changed.insert(name.clone());
    }

    /// Returns whether that is news to a line.
    pub fn set_remote(&mut self, name: &str, remote: Result<Remote, LineProblem>) -> bool {
        let known = self.remotes.get_mut(name).filter(|known| **known != remote);
        known.map(|known| *known = remote).is_some()
    }

    pub fn remote(&self, name: &str) -> Option<&Remote> {
        self.remotes.get(name)?.as_ref().ok()
    }

    pub fn plan(&self, name: &str) -> Option<&Plan> {
        self.plans.get(name)
    }

    pub fn circuit_problem(&self, line: &L2vpn) -> Option<&String> {
        self.attachments.get(&line.circuit)?.state.problem.as_ref()
    }

    pub fn port_mtu(&self, line: &L2vpn) -> Option<u16> {
        let mtu = self.attachments.get(&line.circuit)?.state.mtu?;
        Some(u16::try_from(mtu).unwrap_or(u16::MAX))
    }

    /// A line with nowhere to go is handed over too, so that its frames stay out of the kernel.
    pub fn hand_over(
        &mut self,
        config: &Config,
        headend: &Headend,
        dependencies: &mut Dependencies,
        out: &mut Vec<Edit>,
    ) {
        let mut set = Vec::new();
        for name in std::mem::take(&mut dependencies.stale.lines) {
            let Some(line) = config.l2vpns.get(&name) else {
                continue;
            };
            let plan = dependencies.track(Dependent::Line(name.clone()), |reads| {
                around_frames(self.find_way(&name, line, &headend.planner(reads)))
            });
            let wanted = Line {
                paths: plan.paths.clone(),
                carried: line.carried,
            };
            let old = self.attachments.remove(&line.circuit);
            if old.as_ref().map(|it| &it.line) != Some(&wanted) {
                set.push(Change::SetLine(line.circuit.clone(), wanted.clone()).into());
            }
            let attachment = Attachment {
                name: name.clone(),
                line: wanted,
                state: old.map(|it| it.state).unwrap_or_default(),
            };
            self.attachments.insert(line.circuit.clone(), attachment);
            self.vacated.remove(&line.circuit);
            self.plans.insert(name.clone(), plan);
            self.changed.insert(name);
        }
        // First, since a new circuit may differ from an old one only by its TPID.
        for circuit in std::mem::take(&mut self.vacated) {
            if self.attachments.remove(&circuit).is_some() {
                out.push(Change::RemoveLine(circuit).into());
            }
        }
        out.append(&mut set);
    }

    fn find_way(&self, name: &str, line: &L2vpn, planner: &Planner) -> Plan {
        let (mode, hmac_key) = (line.mode, line.hmac_key);
        let services = match (&line.far_end, self.remotes.get(name)) {
            (FarEnd::Segments(list), _) => {
                let segments = list.clone();
                let via = Via::Segments {
                    segments,
                    mode,
                    hmac_key,
                };
                return planner.plan_route(&Steering::Paths(vec![via.into()]));
            }
            (FarEnd::BehindPolicy(sid), _) => Vec::from_iter(sid.map(VpnNexthop::stated)),
            (FarEnd::Evpn(_), Some(Ok(remote))) => remote.services.clone(),
            (FarEnd::Evpn(_), Some(Err(why))) => return Plan::failed(why.to_string()),
            (FarEnd::Evpn(_), None) => return Plan::failed(LineProblem::NoRoute.to_string()),
        };
        match &line.policy {
            Some(policy) => planner.plan_behind(policy, &services, (mode, hmac_key)),
            None => planner.plan_service(&services, (mode, hmac_key)),
        }
    }

    /// Asks about these circuits, or with `None` about each that was handed over.
    pub fn confirm(
        &mut self,
        only: Option<BTreeSet<Circuit>>,
        ask: impl Fn(&Circuit) -> CircuitState,
    ) {
        let mut confirm = |circuit: &Circuit, attachment: &mut Attachment| {
            let state = ask(circuit);
            if state != attachment.state {
                attachment.state = state;
                self.changed.insert(attachment.name.clone());
            }
        };
        let Some(circuits) = only else {
            return (self.attachments.iter_mut()).for_each(|(circuit, it)| confirm(circuit, it));
        };
        for circuit in &circuits {
            if let Some(attachment) = self.attachments.get_mut(circuit) {
                confirm(circuit, attachment);
            }
        }
    }
}

/// A policy's mode speaks of packets, and a line follows it with the like for frames.
fn around_frames(mut plan: Plan) -> Plan {
    let sent = plan.paths.iter_mut().filter_map(|it| match &mut it.via {
        Via::Segments { mode, .. } => Some(mode),
        Via::Gateway { .. } => None,
    });
    let shown = plan.rows.iter_mut().filter_map(|row| row.mode.as_mut());
    for mode in sent.chain(shown) {
        *mode = match mode {
            EncapMode::EncapReduced | EncapMode::EncapL2Reduced => EncapMode::EncapL2Reduced,
            _ => EncapMode::EncapL2,
        };
    }
    plan
}
