//! `srv6d doctor`: finds what usually breaks SRv6, and says which command mends it.
//!
//! A [`Router`] is looked at once. Each check reads it, asks what else it needs, and returns
//! [`Finding`]s. Nothing here changes anything.

mod ce_routes;
mod edge;
mod finding;
mod firewall;
mod fix;
mod fpm;
mod frr;
mod frr_sids;
mod kernel;
mod locators;
mod mtu;
mod namespace;
mod ports;
mod releases;
mod reverse_path;
mod router;
mod sysctls;
mod usid_format;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::ensure;

use self::finding::{Check, Finding, Findings, Report, UNKNOWN};
use self::router::{Daemon, Router};
use crate::core::intent::{File, Intent};
use crate::model::config::{self, Config};
use crate::servers::vtysh;

#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 nothing found, 1 warnings, 2 errors, 3 could not check")]
pub struct Options {
    /// The configuration file [default: the running daemon's, else /etc/srv6d/srv6d.toml]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The daemon's API socket [default: the file's]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Leave these checks out
    #[arg(long, value_name = "CHECK", value_delimiter = ',')]
    skip: Vec<Check>,
    /// Print JSON in place of text
    #[arg(long)]
    json: bool,
}

pub fn main(options: Options) -> ExitCode {
    let outcome = examine(&options).and_then(|report| {
        crate::support::output::print(|out| match options.json {
            true => crate::support::output::write_json(out, &report),
            false => report.write(out),
        })?;
        Ok(report.exit_status())
    });
    ExitCode::from(outcome.unwrap_or_else(|error| {
        let _ = writeln!(io::stderr(), "srv6d: {error:#}");
        UNKNOWN
    }))
}

fn examine(options: &Options) -> anyhow::Result<Report> {
    ensure!(
        nix::unistd::geteuid().is_root(),
        "doctor reads the firewall and FRR's sockets, so run it as root"
    );
    crate::support::descriptors::raise_limit();
    let path = options.config.as_deref();
    let path = path.unwrap_or(Path::new(config::DEFAULT_PATH));
    let of_file = || Some(File::load(path).ok()?.config.startup.api.socket.clone());
    let socket = options.socket.clone().or_else(of_file);
    let daemon = Daemon::ask(&socket.unwrap_or(config::DEFAULT_SOCKET.into()));
    let running = daemon.as_ref().ok().and_then(Option::as_ref);
    let path = match running.filter(|_| options.config.is_none()) {
        Some(daemon) => PathBuf::from(&daemon.status.config),
        None => std::path::absolute(path)?,
    };

    let mut report = Report::new(&path, !matches!(daemon, Ok(None)));
    let loaded = load(&path);
    if !options.skip.contains(&Check::Daemon) {
        let mut findings = check_daemon(&daemon);
        if let (Some(pid), Ok((config, ..))) = (running.and_then(|it| it.pid), &loaded) {
            findings.extend(ports::check(config, pid));
        }
        report.add(Check::Daemon, Ok(findings));
    }
    let (config, text, damage) = match loaded {
        Ok(loaded) => loaded,
        Err(why) => {
            let message = format!("{why:#}\nNothing else can be checked until this is mended.");
            report.add(Check::Config, Ok(vec![Finding::error(message)]));
            return Ok(report);
        }
    };
    let file = fix::ConfigFile { path, text };
    let router = Router::survey(config, file, daemon.ok().flatten())?;
    report.dataplane = Some(if router.in_kernel {
        "kernel"
    } else {
        "fastpath"
    });
    let damage = damage.iter().map(|what| {
        let message = format!("{what}. Its other copy is whole, and the next start mends it.");
        Finding::warning(message).fix(fix::RESTART)
    });
    report.add(Check::Config, Ok(damage.collect()));
    for (check, run) in CHECKS {
        if !options.skip.contains(&check) {
            report.add(check, run(&router));
        }
    }
    Ok(report)
}

type Run = fn(&Router) -> Findings;

const CHECKS: [(Check, Run); 10] = [
    (Check::Kernel, kernel::features),
    (Check::Interfaces, kernel::interfaces),
    (Check::Forwarding, sysctls::forwarding),
    (Check::Seg6, |router| {
        Ok(sysctls::seg6(router)?
            .into_iter()
            .chain(edge::check(router)?)
            .collect())
    }),
    (Check::VrfStrictMode, sysctls::strict_mode),
    (Check::RpFilter, reverse_path::check),
    (Check::Mtu, mtu::check),
    (Check::Frr, |router| {
        Ok(frr::check(router)?
            .into_iter()
            .chain(ce_routes::check(router))
            .collect())
    }),
    (Check::Locators, locators::check),
    (Check::Firewall, firewall::check),
];

/// What the daemon would start with: the file, and what the API and vtysh have stored. Then
/// the file's text, and the damage to what is stored.
fn load(path: &Path) -> anyhow::Result<(Config, String, Vec<String>)> {
    let file = File::load(path)?;
    let text = std::fs::read_to_string(path).unwrap_or_default();
    let damage = super::state_files::damage_in(&file.config.startup.state_dir)?;
    let typed = vtysh::Server::bind(&file.config.startup)?;
    let typed = typed.map_or(Vec::new(), |mut it| it.take_objects());
    let (_, config) = Intent::open(path.to_owned(), file, typed)?;
    Ok((config, text, damage))
}

/// A daemon that is stopped is no fault: doctor is also for the time before the first start.
fn check_daemon(daemon: &anyhow::Result<Option<Daemon>>) -> Vec<Finding> {
    let finding = match daemon {
        Ok(daemon) => (daemon.as_ref().and_then(|it| it.status.problem.as_ref()))
            .map(|why| Finding::error(format!("srv6d is not ready: {why}."))),
        Err(why) => {
            Some(Finding::error(format!("srv6d does not answer: {why:#}.")).fix(fix::RESTART))
        }
    };
    Vec::from_iter(finding)
}
