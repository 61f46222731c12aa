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
    /// Whether it has other VRFs or ports than the last one.
    is_rewired: bool,
    reply: oneshot::Sender<()>,
}

impl Core {
    /// Applies the difference between `config` and the running configuration. It answers when the
    /// new SIDs are on disk, and the new VRFs and ports forward.
    pub async fn configure(
        &mut self,
        mut config: Config,
        source: Source,
        reply: oneshot::Sender<()>,
    ) {
        let began = Instant::now();
        restart::fill_in_times(&mut config, &*self.dataplane);
        // New VRFs are attached first, so that what moves to one of them loses no packet.
        let mut is_rewired = (config.vrf_changes_since(self.resolver.config()).next()).is_some();
        if is_rewired {
            self.host.set_vrfs(config.vrfs());
            let events = self.host.changes().await;
            self.observe(&events);
        }
        is_rewired |= self.relist_ports(&config);
        let old = self.resolver.configure(config);
        (self.saver).reconfigure(&old, &mut self.resolver, Uptime::seconds());
        self.routing.reconfigure(&old, &self.host, sink!(self));
        self.routing.follow_policies(&self.host, sink!(self));
        self.settle(source, began);
        self.reconfiguration = Some(Reconfiguration { is_rewired, reply });
        self.go_on_reconfiguring();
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

    /// Takes the next step, if what it waits for is there.
    pub(super) fn go_on_reconfiguring(&mut self) {
        let is_done = |it: &mut Reconfiguration| {
            self.sid_store.is_idle() && (!it.is_rewired || self.dataplane.is_settled())
        };
        if let Some(done) = self.reconfiguration.take_if(is_done) {
            let _ = done.reply.send(());
        }
    }
}
