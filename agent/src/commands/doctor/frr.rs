//! FRR's sockets and version, and the daemons that must not run beside srv6d.

use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use tokio::runtime::Runtime;
use zapi::vty::{self, Slot};
use zapi::{Locator, Version};

use super::finding::{Finding, Findings};
use super::fix::{self, quote};
use super::router::Router;

pub const RESTART_FRR: &str = "systemctl restart frr";
/// The route types that Debian's FRR can redistribute, and whose they are.
const OWNERS: [(&str, &str); 4] = [
    ("babel", "babeld"),
    ("openfabric", "fabricd"),
    ("nhrp", "nhrpd"),
    ("ripng", "ripngd"),
];

/// Asks FRR's daemons, one command at a time.
pub struct Frr {
    pub config: zapi::Config,
    runtime: Runtime,
}

impl Frr {
    pub fn new(config: zapi::Config, runtime: Runtime) -> Self {
        Self { config, runtime }
    }

    fn socket(&self, daemon: &str) -> PathBuf {
        self.config.run_dir.join(format!("{daemon}.vty"))
    }

    pub fn show(&self, daemon: &str, command: &str) -> Result<String, vty::Error> {
        let socket = self.socket(daemon);
        self.runtime
            .block_on(vty::run(&socket, command, self.config.timeout))
    }

    /// `None` if the daemon does not run.
    pub fn running_config(&self, daemon: &str) -> Option<String> {
        let socket = self.socket(daemon);
        let answer = vty::running_config(&socket, self.config.timeout);
        self.runtime.block_on(answer).ok()
    }

    pub fn locators(&self) -> anyhow::Result<Vec<Locator>> {
        let answer = self.runtime.block_on(vty::locators(&self.config));
        answer.map_err(anyhow::Error::msg)
    }

    pub fn configure(&self, lines: &[&str]) -> String {
        fix::vtysh(&self.config.run_dir, lines)
    }

    fn runs(&self, daemon: &str) -> bool {
        Slot::real_daemon(&self.config.run_dir, daemon).is_some()
    }
}

pub fn check(router: &Router) -> Findings {
    let Some(frr) = &router.frr else {
        return Ok(Vec::new());
    };
    let banner = match frr.show("zebra", "show version") {
        Ok(banner) => banner,
        Err(why) => return Ok(vec![no_zebra(router, frr, &why)]),
    };
    let of_zebra = version(router, frr, &banner).or_else(|| zapi_socket(router, frr));
    let of_fpm = super::fpm::check(router, frr);
    let of_sids = match (&of_zebra, &of_fpm) {
        (None, None) => super::frr_sids::check(router, frr)?,
        _ => Vec::new(),
    };
    let findings = [
        of_zebra,
        of_fpm,
        route_type(router, frr),
        pathd(router, frr),
    ];
    let release = banner.split_whitespace().nth(1);
    let of_release = super::releases::check(router, frr, release.and_then(|it| it.parse().ok()));
    let findings = findings.into_iter().flatten();
    Ok(findings.chain(of_sids).chain(of_release).collect())
}

fn no_zebra(router: &Router, frr: &Frr, why: &vty::Error) -> Finding {
    let usual = Path::new("/var/run/frr");
    let spaces = usual.read_dir().into_iter().flatten().flatten();
    let folders = spaces.map(|entry| entry.path()).chain([usual.to_owned()]);
    let with_zebra = Vec::from_iter(folders.filter(|it| Slot::real_daemon(it, "zebra").is_some()));
    let message = format!("zebra does not answer: {why}.");
    match with_zebra.as_slice() {
        all if all.is_empty() || frr.runs("zebra") => Finding::error(message).fix(RESTART_FRR),
        [only] => Finding::error(format!("{message} One runs in {}.", only.display()))
            .maybe_fix(router.file.set("frr", "run-dir", only.to_str())),
        _ => Finding::error(format!(
            "{message} Several run in path spaces under {}: name this router's in [frr].",
            usual.display()
        )),
    }
}

fn is_known(frr: &Frr, version: Version) -> bool {
    let mut config = frr.config.clone();
    config.version = Some(version);
    config.validate().is_ok()
}

/// `banner` begins `FRRouting 8.4.4 (host)`.
fn version(router: &Router, frr: &Frr, banner: &str) -> Option<Finding> {
    let word = banner.split_whitespace().nth(1).unwrap_or_default();
    let told: Option<Version> = word.parse().ok();
    match (told.filter(|it| is_known(frr, *it)), frr.config.version) {
        (Some(told), Some(forced)) if told != forced => {
            let message = format!(
                "zebra is FRR {told}, but frr.version makes srv6d speak the ZAPI of {forced}, \
                 which zebra may misread."
            );
            Some(Finding::warning(message).maybe_fix(router.file.set("frr", "version", None)))
        }
        (None, None) => {
            let releases = (8..20).flat_map(|major| (0..20).map(move |minor| (major, minor)));
            let releases = releases.map(|(major, minor)| Version::new(major, minor, 0));
            let older = releases.filter(|it| Some(*it) < told && is_known(frr, *it));
            let message = format!("srv6d does not know the ZAPI of FRR {word:?}");
            Some(match older.max().map(|it| it.to_string()) {
                Some(nearest) => Finding::error(format!(
                    "{message}. Upgrade srv6d, or try that of {nearest}, away from real traffic first."
                ))
                .maybe_fix(router.file.set("frr", "version", Some(&nearest))),
                None => Finding::error(format!(
                    "{message}. Install FRR 8.4 or later, or set frr.version to this build's release."
                )),
            })
        }
        _ => None,
    }
}

fn zapi_socket(router: &Router, frr: &Frr) -> Option<Finding> {
    let path = frr.config.run_dir.join("zserv.api");
    if !path.metadata().is_ok_and(|it| it.file_type().is_socket()) {
        let message = format!(
            "zebra runs, but has no socket {}. It was removed, or zebra was given another by -z.",
            path.display()
        );
        return Some(Finding::error(message).fix(RESTART_FRR));
    }
    let state = &router.daemon.as_ref()?.status.frr;
    let why = state.problem.as_ref().filter(|_| !state.connected)?;
    let message = format!("zebra runs, but srv6d is not connected to it: {why}.");
    Some(Finding::error(message).fix(fix::RESTART))
}

/// zebra removes all routes of a type when any client of that type leaves.
fn route_type(router: &Router, frr: &Frr) -> Option<Finding> {
    let borrowed = frr.config.route_type.to_string();
    let (_, owner) = OWNERS.iter().find(|(kind, _)| *kind == borrowed)?;
    frr.runs(owner).then(|| {
        let free = OWNERS.iter().find(|(_, daemon)| !frr.runs(daemon));
        let message = format!(
            "{owner} runs, and srv6d announces its locators as `{borrowed}` routes too: zebra \
             removes the routes of both when either stops. A new frr.route-type needs new \
             `redistribute` lines, so run doctor again."
        );
        let fix = free.and_then(|(kind, _)| router.file.set("frr", "route-type", Some(kind)));
        Finding::error(message).maybe_fix(fix)
    })
}

fn pathd(router: &Router, frr: &Frr) -> Option<Finding> {
    let daemon = crate::servers::vtysh::DAEMON;
    if !router.config.startup.vtysh {
        return None;
    }
    if frr.runs(daemon) {
        let message = "frr.vtysh is on, but a real pathd runs: it gets the SR policies that are \
            typed in vtysh, and srv6d does not. The command restarts FRR.";
        let fix = format!("sed -i s/^pathd=yes/pathd=no/ /etc/frr/daemons && {RESTART_FRR}");
        return Some(Finding::error(message).fix(fix));
    }
    let socket = frr.socket(daemon);
    let is_socket = socket.symlink_metadata().ok()?.file_type().is_socket();
    (!is_socket).then(|| {
        let path = quote(socket.display());
        let message = format!("{path} is not a socket, so srv6d cannot answer vtysh there.");
        Finding::error(message).fix(format!("mv {path} {path}.old"))
    })
}
