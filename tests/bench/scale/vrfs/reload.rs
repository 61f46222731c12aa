//! A PE fails while a reload adds ports, each in a VRF of its own, and while one removes them.

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::site;
use crate::Options;
use crate::vpn::feed::{self, Pe, Session};
use crate::vpn::probe::Probe;
use crate::vpn::router::{self, Daemon};
use crate::vpn::{median, sample, take_turns};

pub const CASE: &str = "Failover-in-reload";
const CONFIG: &str = "/run/vpn.toml";
const PORTS: usize = 50;
const ROUTES: usize = 1000;
const ACTIVE: Pe = Pe {
    number: 2,
    local_pref: 200,
};
const BACKUP: Pe = Pe::new(3);
/// Work that a reload leaves behind counts too.
const AFTERMATH: Duration = Duration::from_secs(1);

/// For the reload that adds and the one that removes: the milliseconds of the slowest failover, and
/// of the reload. The active PE's locator goes and returns all the time.
fn measure(options: &Options) -> Result<[[f64; 2]; 2]> {
    let lab = router::lab()?;
    site::add_vrfs(PORTS)?;
    let route = |verb, pe: Pe| format!("route {verb} {} via fe80::2 dev out0\n", pe.locator());
    let mut ip = Command::new("ip")
        .args(["-n", "router", "-batch", "-"])
        .stdin(Stdio::piped())
        .spawn()?;
    let mut igp = ip.stdin.take().context("ip has no input")?;
    let routes = [
        "route del ::/0\n".to_owned(),
        route("add", BACKUP),
        route("add", ACTIVE),
    ];
    igp.write_all(routes.concat().as_bytes())?;
    let (daemon, probe) = (Daemon::srv6d(options)?, Probe::open(&lab)?);
    let sessions = [Session::open(&lab, 1)?, Session::open(&lab, 2)?];
    for (session, pe) in sessions.iter().zip([ACTIVE, BACKUP]) {
        session.send(&feed::updates(0..ROUTES, |_, it| pe.advertise(1, it)))?;
    }
    let moves = [
        (route("del", ACTIVE), sample(ROUTES, 4, |_| BACKUP)?),
        (route("add", ACTIVE), sample(ROUTES, 4, |_| ACTIVE)?),
    ];
    probe.wait_for(&moves[1].1, Duration::from_millis(5))?;
    daemon.wait_until_idle()?;

    let mut reload = |config: &str| {
        std::fs::write(CONFIG, config)?;
        let mut command = Command::new(options.srv6d()?);
        let mut reload = command.arg("reload").stdout(Stdio::null()).spawn()?;
        let (began, mut took, mut slowest) = (Instant::now(), None, Duration::ZERO);
        while took.is_none_or(|took| began.elapsed() < took + AFTERMATH) {
            for (change, flows) in &moves {
                let started = Instant::now();
                igp.write_all(change.as_bytes())?;
                probe.wait_for(flows, Duration::from_micros(500))?;
                slowest = slowest.max(started.elapsed());
                std::thread::sleep(Duration::from_millis(2));
            }
            if let (None, Some(status)) = (took, reload.try_wait()?) {
                ensure!(status.success(), "the reload failed");
                took = Some(began.elapsed());
            }
        }
        Ok([slowest, took.unwrap_or_default()].map(|it| it.as_secs_f64() * 1e3))
    };
    let few = std::fs::read_to_string(CONFIG)?;
    let ports = String::from_iter((0..PORTS).map(|n| format!(r#""v{n}/cust0", "#)));
    let many = few.replace("interfaces = [", &format!("interfaces = [{ports}"));
    let adding = reload(&many)?;
    let mut show = Command::new(options.srv6d()?);
    let status = String::from_utf8(show.args(["show", "status"]).output()?.stdout)?;
    let attached = status.matches("  attached").count();
    ensure!(attached == PORTS + 2, "ports are missing:\n{status}");
    let removing = reload(&few)?;
    drop(igp);
    ip.wait()?;
    Ok([adding, removing])
}

pub fn table(options: &Options) -> Result<String> {
    let rounds = take_turns(options, &[CASE], |_| measure(options))?.remove(0);
    let row = |(index, verb): (usize, &str)| {
        let [failover, reload] = [0, 1].map(|figure| median(&rounds, |it| it[index][figure]));
        format!("| A reload {verb} {PORTS} ports | {failover:.1} | {reload:.0} |\n")
    };
    let rows = String::from_iter(["adds", "removes"].into_iter().enumerate().map(row));
    Ok(format!(
        "| {CASE} | The slowest failover, ms | The reload, ms |\n|---|---|---|\n{rows}"
    ))
}
