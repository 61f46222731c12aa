//! How one run takes over from the last, and what it leaves for the next.

use std::time::{Duration, Instant};

use bgp_srv6::Restart;
use dataplane_shim::{Dataplane, Kernel};

use super::Core;
use crate::core::saved::{Earlier, Uptime};
use crate::daemon::adoption::Adoption;
use crate::model::config::Config;
use crate::sources::bgp;
use crate::sources::routing::Frr;
use crate::support::timing::Source;

/// Whether the back end forwards while srv6d is down.
pub fn outlives_us(dataplane: &dyn Dataplane) -> bool {
    dataplane.abilities().outlives_the_process
}

/// How long zebra and BGP neighbours wait for srv6d, unless the configuration says. Traffic for a
/// fast path is lost meanwhile, and may have another way.
pub fn default_time(dataplane: &dyn Dataplane) -> Duration {
    Duration::from_secs(if outlives_us(dataplane) { 120 } else { 15 })
}

pub fn fill_in_times(config: &mut Config, dataplane: &dyn Dataplane) {
    if let Some(bgp) = &mut config.bgp {
        bgp.set_default_restart_time(default_time(dataplane));
    }
}

impl Core {
    /// Takes up what the last run left. It comes before the back end is told anything.
    pub(super) fn begin_restart(&mut self, earlier: Earlier) {
        self.save_fpm_routes();
        let config = self.resolver.config();
        self.earlier_locators = earlier.announced;
        let (timeout, outlives_us) = (config.sweep_timeout, outlives_us(&*self.dataplane));
        if config.startup.frr.is_none() && config.bgp.is_none() {
            // A reload may add BGP, which must then know how to leave.
            let restart = bgp::Command::BeginRestart(Restart {
                outlives_us,
                kept_forwarding: false,
            });
            return self.for_bgp.extend([restart, bgp::Command::FinishRestart]);
        }
        let kept_forwarding = if outlives_us {
            self.resolver.await_zebra();
            Kernel::has_kept_forwarding(&self.host)
        } else if let Some(contents) = earlier.contents {
            (self.routing).restore(contents.facts.zebra.clone(), &mut self.resolver);
            self.saver.restore(contents, &mut self.resolver);
            true
        } else {
            return;
        };
        self.adoption = Some(Adoption::begin(timeout));
        self.for_bgp.push(bgp::Command::BeginRestart(Restart {
            outlives_us,
            kept_forwarding,
        }));
    }

    /// Sweeps if every source has had its say, or it is too `late` for that. Cancel-safe.
    pub(super) async fn check_adoption(&mut self, late: bool) -> anyhow::Result<()> {
        if late || self.routing.frr().is_some_and(Frr::is_caught_up) {
            self.resolver.stop_awaiting_zebra();
        }
        self.settle(Source::Frr, Instant::now());
        self.finish_filling();
        let zebra_done = |frr: &Frr| frr.has_answered() && self.resolver.has_all_sids();
        let has_own = self.resolver.hold().is_none() && self.routing.frr().is_none_or(zebra_done);
        if has_own || late {
            self.bgp.send(vec![bgp::Command::FinishRestart]);
            self.finish_announcing();
        }
        let waiting_for = if has_own {
            // In this order, since BGP's last events may be on their way while it answers.
            let done = self.bgp.has_converged().await? && self.bgp_events.is_empty();
            (!done).then_some("End-of-RIB from every BGP neighbor")
        } else {
            Some("zebra")
        };
        match waiting_for {
            Some(_) if !late => return Ok(()),
            Some(what) => tracing::warn!("sweep-timeout has passed while waiting for {what}"),
            None => {}
        }
        tracing::info!("removing what an earlier run left and is no longer wanted");
        self.sweep();
        self.settle(Source::Frr, Instant::now());
        Ok(())
    }

    pub(super) fn sweep(&mut self) {
        self.adoption = None;
        self.finish_announcing();
        self.saver.sweep(&mut self.resolver);
        self.dataplane.sweep(&self.host);
    }

    fn finish_announcing(&mut self) {
        (self.routing).finish_restart(std::mem::take(&mut self.earlier_locators));
    }

    /// For once a second.
    pub(super) fn tend_saved_state(&mut self) {
        if self.adoption.is_none() {
            self.routing.forget_restored(&mut self.resolver);
        }
        self.save_fpm_routes();
        let is_idle = self.bgp_events.is_empty();
        self.saver.tick(&self.resolver, is_idle, Uptime::seconds());
    }

    fn save_fpm_routes(&mut self) {
        if self.routing.take_fpm_changed() {
            self.saver.note_fpm(self.host.fpm_frames());
        }
    }

    /// For when locators or SIDs may have changed.
    pub(super) fn save_zebra_state(&mut self) {
        let Some(frr) = self.routing.frr() else {
            return;
        };
        let earlier = self.earlier_locators.iter().copied();
        let mut announced = Vec::from_iter(self.resolver.locator_prefixes().chain(earlier));
        announced.sort_unstable();
        announced.dedup();
        self.saver.note_zebra(frr.known(), announced);
    }

    /// For an orderly end. A fast path then serves no SID, so its locators are withdrawn at once.
    pub async fn leave(&mut self) {
        if !outlives_us(&*self.dataplane) {
            self.saver.discard();
            if let Some(frr) = self.routing.frr() {
                frr.leave().await;
            }
        }
    }
}
