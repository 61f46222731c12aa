//! Ethernet lines: where each one's frames go, and whether its circuit is up.

use std::collections::BTreeMap;

use bgp_srv6::{LineProblem, RemoteEnd, RouteTarget};
use dataplane_shim::{Change, Circuit, EncapMode, Line, Via};

use super::headend::{Headend, Plan, VpnNexthop};
use crate::model::config::{Config, FarEnd, L2vpn, Steering};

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

#[derive(Default)]
pub struct Lines {
    /// What BGP has told of the EVPN lines.
    remotes: BTreeMap<String, Result<Remote, LineProblem>>,
    /// Which far end each of them asked for.
    asked: BTreeMap<String, (u32, Vec<RouteTarget>)>,
    plans: BTreeMap<String, Plan>,
    /// What the back end has been given.
    handed_over: BTreeMap<Circuit, Line>,
    circuits: BTreeMap<Circuit, CircuitState>,
}

impl Lines {
    /// A line that asks for the same far end keeps it, since BGP tells only of changes.
    pub fn configure(&mut self, config: &Config) {
        let mut old = std::mem::take(&mut self.remotes);
        let asked = std::mem::take(&mut self.asked);
        let evpn = (config.l2vpns.iter()).filter_map(|(name, it)| Some((name, it.evpn()?)));
        for (name, evpn) in evpn {
            let asks = (evpn.remote_id, evpn.import.clone());
            let remote = old.remove(name).filter(|_| asked.get(name) == Some(&asks));
            let remote = remote.unwrap_or(Err(LineProblem::NoRoute));
            self.asked.insert(name.clone(), asks);
            self.remotes.insert(name.clone(), remote);
        }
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
        self.circuits.get(&line.circuit)?.problem.as_ref()
    }

    pub fn port_mtu(&self, line: &L2vpn) -> Option<u16> {
        let mtu = self.circuits.get(&line.circuit)?.mtu?;
        Some(u16::try_from(mtu).unwrap_or(u16::MAX))
    }

    /// A line with nowhere to go is handed over too, so that its frames stay out of the kernel.
    pub fn hand_over(&mut self, config: &Config, headend: &Headend, out: &mut Vec<Change>) {
        let mut old = std::mem::take(&mut self.handed_over);
        let mut set = Vec::new();
        self.plans.clear();
        for (name, line) in &config.l2vpns {
            let plan = around_frames(self.find_way(name, line, headend));
            let wanted = Line {
                paths: plan.paths.clone(),
                carried: line.carried,
            };
            if old.remove(&line.circuit).as_ref() != Some(&wanted) {
                set.push(Change::SetLine(line.circuit.clone(), wanted.clone()));
            }
            self.handed_over.insert(line.circuit.clone(), wanted);
            self.plans.insert(name.clone(), plan);
        }
        self.circuits.retain(|it, _| !old.contains_key(it));
        // First, since a new circuit may differ from an old one only by its TPID.
        out.extend(old.into_keys().map(Change::RemoveLine));
        out.extend(set);
    }

    fn find_way(&self, name: &str, line: &L2vpn, headend: &Headend) -> Plan {
        let (mode, hmac_key) = (line.mode, line.hmac_key);
        let services = match (&line.far_end, self.remotes.get(name)) {
            (FarEnd::Segments(list), _) => {
                let segments = list.clone();
                let via = Via::Segments {
                    segments,
                    mode,
                    hmac_key,
                };
                return headend.plan_route(&Steering::Paths(vec![via.into()]));
            }
            (FarEnd::BehindPolicy(sid), _) => Vec::from_iter(sid.map(VpnNexthop::stated)),
            (FarEnd::Evpn(_), Some(Ok(remote))) => remote.services.clone(),
            (FarEnd::Evpn(_), Some(Err(why))) => return Plan::failed(why.to_string()),
            (FarEnd::Evpn(_), None) => return Plan::failed(LineProblem::NoRoute.to_string()),
        };
        match &line.policy {
            Some(policy) => headend.plan_behind(policy, &services, (mode, hmac_key)),
            None => headend.plan_service(&services, (mode, hmac_key)),
        }
    }

    /// Asks about each circuit that was handed over. Returns whether an answer changed.
    pub fn confirm(&mut self, ask: impl Fn(&Circuit) -> CircuitState) -> bool {
        let mut changed = false;
        for circuit in self.handed_over.keys() {
            let state = ask(circuit);
            if self.circuits.get(circuit) != Some(&state) {
                self.circuits.insert(circuit.clone(), state);
                changed = true;
            }
        }
        changed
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
