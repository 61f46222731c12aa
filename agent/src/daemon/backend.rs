//! The choice of a data plane, and the removal of what the kernel back end leaves.

use anyhow::{Context, bail};
use dataplane_shim::{
    Capabilities, Dataplane, FastPath, FastPathConfig, Host, Kernel, Via, VrfName,
};

use crate::model::config::{Config, DataplaneChoice, Policy, Steering};
pub use crate::support::lock::NamespaceLock;

/// `host` must have read the kernel once.
pub fn start(
    config: &Config,
    host: &Host,
    _: &NamespaceLock,
) -> anyhow::Result<Box<dyn Dataplane>> {
    let asked = || "the configuration asks for it".to_owned();
    let (in_kernel, why) = match config.startup.dataplane {
        DataplaneChoice::Kernel => (true, asked()),
        DataplaneChoice::FastPath => (false, asked()),
        DataplaneChoice::Auto => match check_kernel(config, host) {
            Ok(()) => (true, "it can do all of this configuration".to_owned()),
            Err(why) => (false, why),
        },
    };
    if in_kernel {
        tracing::info!("forwarding with the kernel, because {why}");
        FastPath::remove_all(host);
        let kernel = Kernel::start().context("cannot start the kernel back end")?;
        return Ok(Box::new(kernel));
    }
    tracing::info!("forwarding with the fast path, because {why}");

    // The routes and rules that a crashed fast path left must stay until this one forwards.
    if !FastPath::has_left_a_fence()
        && let Err(error) = Kernel::remove_all(host)
    {
        tracing::warn!("{error}");
    }
    let fastpath = config.startup.fastpath.clone();
    if fastpath.interfaces.is_empty() {
        tracing::warn!("fastpath.interfaces is empty, so no packet from outside is forwarded");
    }
    let dataplane = FastPath::start_with(
        FastPathConfig {
            interfaces: fastpath.interfaces,
            workers: fastpath.workers,
            cpus: fastpath.cpus,
            qdisc_bypass: fastpath.qdisc_bypass,
        },
        fastpath.io,
    );
    Ok(Box::new(dataplane.context("cannot start the fast path")?))
}

/// Names the first thing in the file that the kernel cannot do.
pub fn check_kernel(config: &Config, host: &Host) -> Result<(), String> {
    let kernel = Capabilities::without_advice();
    let about = |what: String, outcome: Result<(), String>| {
        outcome.map_err(|why| format!("of {what}: {why}"))
    };
    if config.startup.frr.is_some() && !config.startup.fastpath.interfaces.is_empty() {
        let counts = [
            config.sids.len(),
            config.routes.len(),
            config.policies.len(),
            config.l3vpns.len(),
        ];
        if counts == [0; 4] {
            return Err("the file lists interfaces for it, and leaves SRv6 to FRR".to_owned());
        }
        about(
            "FRR's SIDs".to_owned(),
            kernel.sid(host, &dataplane_shim::Behavior::End.into()),
        )?;
    }
    // `VRF/NAME` is how a namespace's interface is written, and the choice cannot be made again.
    let mut named = config
        .startup
        .fastpath
        .interfaces
        .iter()
        .filter_map(|it| it.vrf());
    if let Some(vrf) = named.find(|vrf| !host.has_vrf(vrf)) {
        return Err(format!(
            "the VRF {vrf} does not exist yet, and may be a namespace"
        ));
    }
    for (id, key) in &config.security.domain.keys {
        about(format!("HMAC key {id}"), kernel.hmac_key(host, key))?;
    }
    for sid in config.sids.values() {
        let what = format!("an {} SID", sid.behavior.name());
        about(what, kernel.sid(host, &sid.sample()))?;
    }
    for policy in config.policies.iter() {
        let outcome = (policy.paths().iter())
            .try_for_each(|it| kernel.path(host, &VrfName::default(), &it.via));
        let binding = || {
            policy
                .binding_sid
                .iter()
                .try_for_each(|sid| kernel.sid(host, &sid.sample()))
        };
        about(
            format!("policy {}", policy.name),
            outcome.and_then(|()| binding()),
        )?;
    }
    for (key, steering) in &config.routes {
        let paths = match steering {
            Steering::Paths(paths) => paths.clone(),
            Steering::Policy(name) => {
                let policy = config.policies.named(name);
                // One that is yet to be typed in vtysh will have the default mode.
                let typed = Via::Segments {
                    segments: std::net::Ipv6Addr::UNSPECIFIED.into(),
                    mode: Default::default(),
                    hmac_key: None,
                };
                policy.map_or(vec![typed.into()], Policy::paths)
            }
        };
        let path = |path: &dataplane_shim::Path| kernel.path(host, &key.vrf, &path.via);
        let outcome = (kernel.route(host, key)).and_then(|()| paths.iter().try_for_each(path));
        about(format!("the route to {}", key.to), outcome)?;
    }
    for name in config.l2vpns.keys() {
        about(format!("line {name}"), kernel.line())?;
    }
    for (vrf, vpn) in &config.l3vpns {
        let imported = Via::Segments {
            segments: std::net::Ipv6Addr::UNSPECIFIED.into(),
            mode: vpn.mode,
            hmac_key: vpn.hmac_key,
        };
        let mut sids = vpn.behaviors().map(|behavior| behavior.clone().into());
        let outcome = (kernel.path(host, vrf, &imported))
            .and_then(|()| sids.try_for_each(|sid| kernel.sid(host, &sid)));
        about(format!("the VPN of VRF {vrf}"), outcome)?;
    }
    Ok(())
}

/// `srv6d clean`.
pub fn clean(config: &Config) -> anyhow::Result<()> {
    crate::support::descriptors::raise_limit();
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_all().build()?;
    runtime.block_on(async {
        let _lock = NamespaceLock::take().context("nothing was removed")?;
        let mut host = Host::open(config.vrfs())?;
        host.changes().await;
        FastPath::remove_all(&host);
        Kernel::remove_all(&host)?;
        crate::core::saved::remove(&config.startup.state_dir);
        if let Some(frr) = &config.startup.frr {
            let mut frr = frr.clone();
            // With a value, mgmtd is not asked.
            frr.resolve_via_default = Some(false);
            let (zebra, _events) = zapi::Client::spawn(frr)?;
            if !zebra.leave().await {
                bail!("zebra does not answer, and may still announce the locators");
            }
        }
        Ok(())
    })
}
