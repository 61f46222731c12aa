//! Takes a new configuration in steps, between which the main loop goes on with its other work.

use std::time::Instant;

use tokio::sync::oneshot;

use super::{Core, restart, sink};
use crate::core::saved::Uptime;
use crate::model::config::Config;
use crate::sources::routing::Sink;
use crate::support::timing::Source;

/// A configuration that is not yet wholly in effect. There is at most one, since its sender holds
/// the lock on the intent until it has its answer.
pub struct Reconfiguration {
    step: Step,
    reply: oneshot::Sender<()>,
}

enum Step {
    /// New VRFs are read first, so that what moves to one of them loses no packet.
    ReadingVrfs(Box<Config>, Source),
    /// The VRFs or the ports have changed, and may not all forward yet.
    Attaching,
    SavingSids,
}

impl Core {
    /// Applies the difference between `config` and the running configuration. It answers when the
    /// new SIDs are on disk, and the new VRFs and ports forward.
    pub fn configure(
        &mut self,
        mut config: Box<Config>,
        source: Source,
        reply: oneshot::Sender<()>,
    ) {
        restart::fill_in_times(&mut config, &*self.dataplane);
        let running = self.resolver.config();
        let has_new_vrf = (config.vrf_changes_since(running)).any(|vrf| config.has_vrf(vrf));
        let step = if has_new_vrf {
            self.host.request_vrfs(running.vrfs().chain(config.vrfs()));
            Step::ReadingVrfs(config, source)
        } else {
            self.apply(*config, source)
        };
        self.reconfiguration = Some(Reconfiguration { step, reply });
        self.go_on_reconfiguring();
    }

    /// Takes the steps that have nothing left to wait for.
    pub(super) fn go_on_reconfiguring(&mut self) {
        let Some(Reconfiguration { mut step, reply }) = self.reconfiguration.take() else {
            return;
        };
        loop {
            step = match step {
                Step::ReadingVrfs(config, source) if self.host.is_settled() => {
                    self.apply(*config, source)
                }
                Step::Attaching if self.host.is_settled() && self.dataplane.is_settled() => {
                    Step::SavingSids
                }
                Step::SavingSids if self.sid_store.is_idle() => {
                    let _ = reply.send(());
                    return;
                }
                step => {
                    self.reconfiguration = Some(Reconfiguration { step, reply });
                    return;
                }
            };
        }
    }

    /// For when the main loop has ended: the sender would wait for ever, and hold the intent.
    pub fn abandon_reconfiguration(&mut self) {
        self.reconfiguration = None;
    }

    /// Returns the next step.
    fn apply(&mut self, config: Config, source: Source) -> Step {
        let began = Instant::now();
        let has_new_ports = self.relist_ports(&config);
        let old = self.resolver.configure(config.clone());
        (self.saver).reconfigure(&old, &mut self.resolver, Uptime::seconds());
        self.routing.reconfigure(&old, &self.host, sink!(self));
        self.routing.follow_policies(&self.host, sink!(self));
        self.settle(source, began);
        let vrfs = Vec::from_iter(config.vrf_changes_since(&old));
        if vrfs.iter().any(|vrf| old.has_vrf(vrf)) {
            self.host.request_vrfs(config.vrfs());
        }
        match has_new_ports || !vrfs.is_empty() {
            true => Step::Attaching,
            false => Step::SavingSids,
        }
    }

    /// Returns whether the back end has a new list.
    fn relist_ports(&mut self, config: &Config) -> bool {
        let (old, new) = (&self.resolver.config().startup, &config.startup);
        let ports = &new.fastpath.interfaces;
        let is_new = old != new && old.fastpath.interfaces != *ports;
        if !is_new || !self.dataplane.abilities().has_ports {
            return false;
        }
        let events = self.host.serve_fast_path(ports.clone());
        self.observe(&events);
        self.dataplane.set_interfaces(&self.host, ports);
        true
    }
}
