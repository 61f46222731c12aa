//! The router as the checks see it: its configuration, its daemon, its namespaces and its zebra.

use std::collections::BTreeSet;
use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use dataplane_shim::{
    Behavior, Capabilities, Host, InterfaceName, Kernel, SegmentList, Via, VrfName,
};
use ipnet::Ipv6Net;
use serde::Deserialize;

use super::fix::ConfigFile;
use super::frr::Frr;
use super::namespace::{Link, Namespace};
use crate::daemon::check_kernel;
use crate::model::config::{Config, DataplaneChoice, FarEnd, Policy, Steering};
use crate::model::locator::{self, Locator};
use crate::model::report;
use crate::servers::api::client::{Client, NotRunning};

/// A monitoring system, or a person in trouble, should not wait as long as `show` does.
const PATIENCE: Duration = Duration::from_secs(15);

pub struct Daemon {
    pub pid: Option<i32>,
    pub status: report::Status,
    pub socket: PathBuf,
}

impl Daemon {
    /// `None` if it is not running.
    pub fn ask(socket: &Path) -> anyhow::Result<Option<Self>> {
        let mut client = match Client::connect(socket) {
            Err(error) if error.is::<NotRunning>() => return Ok(None),
            client => client?,
        };
        client.patience = PATIENCE;
        let (pid, status) = (client.pid, client.status()?);
        let socket = socket.to_owned();
        Ok(Some(Self {
            pid,
            status,
            socket,
        }))
    }
}

pub struct Router {
    pub config: Config,
    pub file: ConfigFile,
    pub daemon: Option<Daemon>,
    /// The back end that the daemon has, or would choose.
    pub in_kernel: bool,
    /// Why the kernel cannot do all of the configuration, if it cannot.
    pub kernel_lacks: Option<String>,
    /// Whether `auto` would choose the kernel.
    kernel_suits: bool,
    pub kernel_has_seg6: bool,
    /// Whether the kernel has SIDs that srv6d put there.
    kernel_has_sids: bool,
    pub own: Namespace,
    /// The configuration's VRFs that are namespaces.
    pub others: Vec<Namespace>,
    /// `None` when standing alone.
    pub frr: Option<Frr>,
    /// Those of the configuration's locators that have a prefix.
    pub locators: Vec<Locator>,
    /// The links by which other routers' SIDs are reached.
    core: BTreeSet<String>,
}

impl Router {
    pub fn survey(
        config: Config,
        file: ConfigFile,
        daemon: Option<Daemon>,
    ) -> anyhow::Result<Self> {
        let own = Namespace::read(None)?;
        let is_namespace = |vrf: &VrfName| {
            let device = own.link(vrf.as_str()).and_then(Link::vrf_table);
            !vrf.is_default() && device.is_none() && Namespace::path(vrf).exists()
        };
        let others = config.vrfs().filter(is_namespace);
        let others = others.map(|vrf| Namespace::read(Some(vrf)));
        let others = others.collect::<Result<_, _>>()?;

        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_all().build()?;
        let (kernel_lacks, kernel_suits, kernel_has_seg6, kernel_has_sids) =
            runtime.block_on(async {
                let mut host = Host::open(config.vrfs())?;
                host.changes().await;
                // Listed interfaces give `auto` reasons for the fast path that are no lack of the kernel's.
                let mut unlisted = config.clone();
                std::sync::Arc::make_mut(&mut unlisted.startup)
                    .fastpath
                    .interfaces
                    .clear();
                let lacks = check_kernel(&unlisted, &host).err();
                let end = Capabilities::new().sid(&host, &Behavior::End.into());
                anyhow::Ok((
                    lacks,
                    check_kernel(&config, &host).is_ok(),
                    end.is_ok(),
                    Kernel::has_kept_forwarding(&host),
                ))
            })?;
        let in_kernel = match (&daemon, config.startup.dataplane) {
            (Some(daemon), _) => daemon.status.forwards_in_kernel(),
            (None, DataplaneChoice::Auto) => kernel_suits,
            (None, choice) => choice == DataplaneChoice::Kernel,
        };

        let frr = config.startup.frr.clone().map(|it| Frr::new(it, runtime));
        let known = frr.as_ref().and_then(|frr| frr.locators().ok());
        let known = known.unwrap_or_default();
        let locators = config.locators.iter().filter_map(|entry| {
            let zebras = || known.iter().find(|it| it.name == entry.name);
            entry.own.as_ref().or_else(zebras).cloned()
        });
        let mut router = Self {
            locators: locators.collect(),
            config,
            file,
            daemon,
            in_kernel,
            kernel_lacks,
            kernel_suits,
            kernel_has_seg6,
            kernel_has_sids,
            own,
            others,
            frr,
            core: BTreeSet::new(),
        };
        router.core = router.find_core()?;
        Ok(router)
    }

    pub fn namespaces(&self) -> impl Iterator<Item = &Namespace> {
        std::iter::once(&self.own).chain(&self.others)
    }

    pub fn namespace(&self, vrf: Option<&VrfName>) -> &Namespace {
        let found = self.others.iter().find(|it| it.vrf.as_ref() == vrf);
        found.unwrap_or(&self.own)
    }

    /// `None` if it does not exist, or its VRF does not.
    pub fn interface(&self, name: &InterfaceName) -> Option<(&Namespace, &Link)> {
        let namespace = self.namespace(name.vrf());
        let link = namespace.link(name.link())?;
        let is_in = |vrf: &VrfName| {
            vrf.is_default()
                || namespace.vrf.is_some()
                || link.master.as_deref() == Some(vrf.as_str())
        };
        name.vrf().is_none_or(is_in).then_some((namespace, link))
    }

    /// The interfaces on which the fast path forwards. None with the kernel back end.
    pub fn fast_ports(&self) -> impl Iterator<Item = (&Namespace, &Link)> {
        let listed = self.config.startup.fastpath.interfaces.iter();
        (listed.filter(|_| !self.in_kernel)).filter_map(|name| self.interface(name))
    }

    pub fn core_links(&self) -> impl Iterator<Item = &Link> {
        let links = self.own.links.iter();
        links.filter(|link| link.is_port() && self.core.contains(&link.name))
    }

    /// Whether the kernel back end has started, and so has set its sysctls. Its device and its
    /// SIDs outlive it.
    pub fn kernel_has_started(&self) -> bool {
        let has_left_state = self.kernel_has_sids || self.own.link("srv6d").is_some();
        self.in_kernel && (self.daemon.is_some() || has_left_state)
    }

    /// The command that changes to the kernel back end, if that can do all of the configuration.
    pub fn switch_to_kernel(&self) -> Option<String> {
        let command = self.file.set("", "dataplane", Some("kernel"));
        command.filter(|_| self.kernel_suits)
    }

    /// Every path that a configured route can take, with the route's VRF.
    pub fn route_paths(&self) -> impl Iterator<Item = (&VrfName, Via)> {
        self.config.routes.iter().flat_map(|(key, steering)| {
            let paths = match steering {
                Steering::Paths(paths) => paths.clone(),
                Steering::Policy(name) => {
                    let found = self.config.policies.named(name);
                    found.map(Policy::paths).unwrap_or_default()
                }
            };
            paths.into_iter().map(|path| (&key.vrf, path.via))
        })
    }

    /// By the routes to the first segment of each list, and those into the domain's SID blocks.
    fn find_core(&self) -> anyhow::Result<BTreeSet<String>> {
        let of_routes = self.route_paths().filter_map(|(_, via)| match via {
            Via::Segments { segments, .. } => Some(segments.first()),
            Via::Gateway { .. } => None,
        });
        let of_policies = self.config.policies.iter().flat_map(Policy::lists);
        let of_lines = self
            .config
            .l2vpns
            .values()
            .filter_map(|line| match &line.far_end {
                FarEnd::Segments(list) => Some(list),
                _ => None,
            });
        let firsts = of_policies.chain(of_lines).map(SegmentList::first);
        let firsts = BTreeSet::from_iter(of_routes.chain(firsts));
        let mut blocks = self.config.security.domain.blocks.clone();
        blocks.extend(self.locators.iter().map(locator::block));

        let routes: Vec<Route> = self.own.ip(&["-6", "route", "show", "table", "main"])?;
        let routes = Vec::from_iter(routes.iter().filter_map(|it| Some((it.prefix()?, it))));
        let to_sid = |sid: &Ipv6Addr| {
            let matching = routes.iter().filter(|(prefix, _)| prefix.contains(sid));
            matching.max_by_key(|(prefix, _)| prefix.prefix_len())
        };
        // A link's own subnet may lie in a block without leading to any SID.
        let into_blocks = routes.iter().filter(|(prefix, route)| {
            let is_remote = route.gateway.is_some() || !route.nexthops.is_empty();
            is_remote && blocks.iter().any(|block| block.contains(prefix))
        });
        let used = firsts.iter().filter_map(to_sid).chain(into_blocks);
        let legs = used.flat_map(|(_, route)| route.nexthops.iter().chain([*route]));
        Ok(legs.filter_map(|leg| leg.dev.clone()).collect())
    }
}

/// A route or one of its next hops, as `ip -json route` tells of it.
#[derive(Deserialize)]
struct Route {
    dst: Option<String>,
    gateway: Option<String>,
    dev: Option<String>,
    #[serde(default)]
    nexthops: Vec<Route>,
}

impl Route {
    fn prefix(&self) -> Option<Ipv6Net> {
        match self.dst.as_deref()? {
            "default" => Some(Ipv6Net::default()),
            text => (text.parse().ok()).or_else(|| Some(text.parse::<Ipv6Addr>().ok()?.into())),
        }
    }
}
