//! One network namespace: its links, its sysctls, and programs that are run in it.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, anyhow, bail, ensure};
use dataplane_shim::VrfName;
use nix::sched::{CloneFlags, setns};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::fix::quote;

/// As `ip -json -details address` tells of it.
#[derive(Debug, Deserialize)]
pub struct Link {
    #[serde(rename = "ifname")]
    pub name: String,
    pub mtu: u32,
    pub flags: Vec<String>,
    pub master: Option<String>,
    #[serde(default)]
    linkinfo: LinkInfo,
    #[serde(default)]
    addr_info: Vec<Address>,
}

#[derive(Debug, Default, Deserialize)]
struct LinkInfo {
    info_kind: Option<String>,
    #[serde(default)]
    info_data: serde_json::Value,
}

#[derive(Debug, Deserialize)]
struct Address {
    local: Option<IpAddr>,
}

impl Link {
    pub fn has(&self, flag: &str) -> bool {
        self.flags.iter().any(|it| it == flag)
    }

    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.addr_info.iter().filter_map(|it| it.local)
    }

    pub fn has_ipv4(&self) -> bool {
        self.addresses().any(|it| it.is_ipv4())
    }

    /// `Some` for a VRF device.
    pub fn vrf_table(&self) -> Option<u64> {
        let is_vrf = self.linkinfo.info_kind.as_deref() == Some("vrf");
        self.linkinfo.info_data["table"].as_u64().filter(|_| is_vrf)
    }

    /// Whether it leads to other nodes, as the loopback, a VRF device or srv6d's own do not.
    pub fn is_port(&self) -> bool {
        let kind = self.linkinfo.info_kind.as_deref();
        let is_inner = matches!(kind, Some("vrf" | "dummy")) || self.name.starts_with("srv6d");
        !is_inner && !self.has("LOOPBACK")
    }
}

/// The name of a link's sysctl. A dot in the link's name is written as a slash.
pub fn link_sysctl(family: &str, link: &str, key: &str) -> String {
    format!("net.{family}.conf.{}.{key}", link.replace('.', "/"))
}

pub struct Namespace {
    /// The VRF that it is. `None` for doctor's own.
    pub vrf: Option<VrfName>,
    pub links: Vec<Link>,
}

impl Namespace {
    pub fn path(vrf: &VrfName) -> PathBuf {
        Path::new("/run/netns").join(vrf.as_str())
    }

    pub fn read(vrf: Option<VrfName>) -> anyhow::Result<Self> {
        let links = Vec::new();
        let mut namespace = Self { vrf, links };
        namespace.links = namespace.ip(&["-details", "address"])?;
        Ok(namespace)
    }

    pub fn link(&self, name: &str) -> Option<&Link> {
        self.links.iter().find(|link| link.name == name)
    }

    /// For the end of a phrase.
    pub fn place(&self) -> String {
        let named = self.vrf.as_ref();
        named.map_or(String::new(), |vrf| format!(" in the namespace {vrf}"))
    }

    /// `None` if this kernel does not have it.
    pub fn sysctl(&self, name: &str) -> Option<i64> {
        let parts = name.split('.').map(|part| part.replace('/', "."));
        let text = self.file(&Path::new("/proc/sys").join(PathBuf::from_iter(parts)));
        text?.trim().parse().ok()
    }

    /// A file of `/proc` that differs between namespaces.
    pub fn file(&self, path: &Path) -> Option<String> {
        self.enter(|| std::fs::read_to_string(path)).ok()
    }

    /// `command`, for someone who is not in this namespace.
    pub fn command(&self, command: &str) -> String {
        match &self.vrf {
            Some(vrf) => format!("ip netns exec {} {command}", quote(vrf)),
            None => command.to_owned(),
        }
    }

    pub fn set_sysctls(&self, settings: &[(impl Display, i64)]) -> String {
        let words = (settings.iter()).map(|(name, value)| quote(format_args!("{name}={value}")));
        self.command(&format!("sysctl -w {}", Vec::from_iter(words).join(" ")))
    }

    pub fn ip<T: DeserializeOwned>(&self, arguments: &[&str]) -> anyhow::Result<Vec<T>> {
        let output = self.run("ip", &[&["-json"], arguments].concat())?;
        let output = output.context("`ip` is not installed: apt-get install iproute2")?;
        if output.trim().is_empty() {
            return Ok(Vec::new());
        }
        serde_json::from_str(&output).context("cannot read what `ip -json` prints")
    }

    /// What the program prints, or `None` if it is not installed.
    pub fn run(&self, program: &str, arguments: &[&str]) -> anyhow::Result<Option<String>> {
        // cron and `su` leave these out.
        let path = std::env::var("PATH").unwrap_or("/usr/bin:/bin".into()) + ":/usr/sbin:/sbin";
        let mut command = Command::new(program);
        command.args(arguments).env("PATH", path).env("LC_ALL", "C");
        let output = match self.enter(|| Ok(command.output()))? {
            Ok(output) => output,
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error) => bail!("cannot run {program}: {error}"),
        };
        let complaint = String::from_utf8_lossy(&output.stderr);
        let complaint = complaint.lines().next().unwrap_or_default();
        ensure!(output.status.success(), "{program} failed: {complaint}");
        Ok(Some(String::from_utf8_lossy(&output.stdout).into_owned()))
    }

    /// Does `work` on a thread of its own, which the namespace takes in for good.
    fn enter<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> anyhow::Result<T> {
        let inside = || {
            if let Some(vrf) = &self.vrf {
                let file = File::open(Self::path(vrf));
                file.and_then(|file| Ok(setns(file, CloneFlags::CLONE_NEWNET)?))
                    .with_context(|| format!("cannot enter the network namespace {vrf}"))?;
            }
            Ok(work()?)
        };
        let joined = std::thread::scope(|scope| scope.spawn(inside).join());
        joined.unwrap_or_else(|_| Err(anyhow!("a thread has panicked")))
    }
}
