//! The settings of the daemon itself. All but the list of interfaces are read once, at the start.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use dataplane_shim::{Driver, InterfaceName, PacketIo};

use super::api::Api;
use super::metrics::Metrics;
use super::reader::{Table, Unique};
use super::value::{Bounded, FromValue, Value, keyword};

const DEFAULT_WORKERS: NonZeroUsize = NonZeroUsize::new(2).unwrap();
const MAX_WORKERS: i64 = dataplane_shim::MAX_WORKERS as i64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Startup {
    pub dataplane: DataplaneChoice,
    pub state_dir: PathBuf,
    /// `None` when standing alone.
    pub frr: Option<zapi::Config>,
    /// Whether to answer vtysh on pathd's socket.
    pub vtysh: bool,
    pub fastpath: FastPath,
    pub api: Api,
    /// `None` when switched off.
    pub metrics: Option<Metrics>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DataplaneChoice {
    Auto,
    Kernel,
    FastPath,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FastPath {
    /// Sorted, since their order in the file means nothing.
    pub interfaces: Vec<InterfaceName>,
    pub workers: NonZeroUsize,
    pub cpus: Vec<usize>,
    pub qdisc_bypass: bool,
    pub io: PacketIo,
}

impl Startup {
    /// Whether the fast path would have the port. The kernel back end has no such list.
    pub(super) fn listed(&self, port: &InterfaceName) -> Result<(), String> {
        let listed = self.fastpath.interfaces.binary_search(port).is_ok();
        let fine = listed || self.dataplane == DataplaneChoice::Kernel;
        (fine.then_some(())).ok_or_else(|| format!("{port} is not in [fastpath] interfaces"))
    }

    pub(super) fn check_listed(&self, table: &Table, key: &str, port: &InterfaceName) {
        if let Err(why) = self.listed(port) {
            table.reject(key, why);
        }
    }

    pub(super) fn differences(&self, new: &Self) -> Vec<&'static str> {
        let (ours, theirs) = (&self.fastpath, &new.fastpath);
        let keys = [
            ("dataplane", self.dataplane != new.dataplane),
            ("state-dir", self.state_dir != new.state_dir),
            ("[frr]", self.frr != new.frr || self.vtysh != new.vtysh),
            ("fastpath.workers", ours.workers != theirs.workers),
            ("fastpath.cpus", ours.cpus != theirs.cpus),
            (
                "fastpath.qdisc-bypass",
                ours.qdisc_bypass != theirs.qdisc_bypass,
            ),
            ("fastpath.io", ours.io.driver != theirs.io.driver),
            ("fastpath.keep-gso", ours.io.keep_gso != theirs.io.keep_gso),
            ("[api]", self.api != new.api),
            ("[metrics]", self.metrics != new.metrics),
        ];
        let changed = keys.into_iter().filter(|(_, differs)| *differs);
        changed.map(|(key, _)| key).collect()
    }
}

impl FromValue for DataplaneChoice {
    fn from_value(value: Value) -> Result<Self, String> {
        let words = [
            ("auto", Self::Auto),
            ("kernel", Self::Kernel),
            ("fastpath", Self::FastPath),
        ];
        keyword(value, &words)
    }
}

impl FromValue for Driver {
    fn from_value(value: Value) -> Result<Self, String> {
        keyword(
            value,
            &[("af-packet", Self::AfPacket), ("af-xdp", Self::AfXdp)],
        )
    }
}

pub fn read(top: &Table) -> Startup {
    let (frr, vtysh) = top.table("frr", super::frr::read);
    Startup {
        dataplane: top.get("dataplane").unwrap_or(DataplaneChoice::Auto),
        state_dir: top.get("state-dir").unwrap_or("/var/lib/srv6d".into()),
        frr,
        vtysh,
        fastpath: top.table("fastpath", read_fastpath),
        api: top.table("api", super::api::read),
        metrics: top.table("metrics", super::metrics::read),
    }
}

fn read_fastpath(table: &Table) -> FastPath {
    let default = PacketIo::default();
    let io = PacketIo {
        driver: table.get("io").unwrap_or(default.driver),
        keep_gso: table.get("keep-gso").unwrap_or(default.keep_gso),
    };
    let mut interfaces: Vec<InterfaceName> = table.list("interfaces").unwrap_or_default();
    let mut unique = Unique::new();
    for name in &interfaces {
        unique.check(table, "interfaces", name, format_args!("interface {name}"));
    }
    interfaces.sort();
    let workers = table.get::<Bounded<usize, 1, MAX_WORKERS>>("workers");
    let cpus = table.list::<Bounded<usize, 0, 1023>>("cpus");
    FastPath {
        interfaces,
        workers: (workers.and_then(|count| NonZeroUsize::new(count.0))).unwrap_or(DEFAULT_WORKERS),
        cpus: cpus.into_iter().flatten().map(|cpu| cpu.0).collect(),
        qdisc_bypass: table.get("qdisc-bypass").unwrap_or(true),
        io,
    }
}
