//! What one change costs, and no change at all, beside many objects.

mod background;
mod watcher;

use std::fmt::Write as _;
use std::io::Write;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use self::background::{Background, FAR_BLOCK, Kind};
use self::watcher::Watcher;
use crate::Options;
use crate::lab::Lab;
use crate::vpn::feed::{self, Pe, Session};
use crate::vpn::probe::{Flow, Probe};
use crate::vpn::router::{self, Daemon};
use crate::vpn::{Case, median, ratio, take_turns};

const FAILOVER: &str = "one-failover";
const UPDATE: &str = "one-update";
const IDLE: &str = "idle";
pub const CASES: &[Case] = &[
    (FAILOVER, |options| compare(options, FAILOVER, failover)),
    (UPDATE, |options| compare(options, UPDATE, update)),
    (IDLE, idle),
];

/// Each is compared with a tenth as many.
const BACKGROUNDS: [Background; 4] = [
    Background(Kind::Policies, 5000),
    Background(Kind::Lines, 4000),
    Background(Kind::Routes, 50_000),
    Background(Kind::BrokenVpns, 1000),
];
/// In each turn, a change is made and undone this often.
const REPEATS: u32 = 50;
const IDLE_TIME: Duration = Duration::from_secs(5);
const ACTIVE: Pe = Pe {
    number: 2,
    local_pref: 200,
};
const BACKUP: Pe = Pe::new(3);

/// Of one change, in microseconds.
#[derive(Debug)]
struct Cost {
    /// Of all the daemon's threads but the workers.
    processor: f64,
    /// Until a packet goes the new way.
    delay: f64,
}

fn route(verb: &str, prefix: &str) -> String {
    format!("route {verb} {prefix} via fe80::2 dev out0\n")
}

/// A router with a route to both PEs and to the background's SIDs, and no default route.
fn lab() -> Result<Lab> {
    let lab = router::lab()?;
    lab.on_router("ip route del ::/0")?;
    for prefix in [&ACTIVE.locator(), &BACKUP.locator(), FAR_BLOCK] {
        lab.on_router(&format!("ip {}", route("add", prefix)))?;
    }
    Ok(lab)
}

/// Has `change` move the first prefix's traffic to the PE that it is given, there and back.
fn measure(lab: &Lab, daemon: &Daemon, mut change: impl FnMut(Pe) -> Result<()>) -> Result<Cost> {
    let (probe, to) = (Probe::open(lab)?, feed::prefix(0));
    let mut move_to = |pe: Pe| {
        let (flow, started) = (Flow::new(to, pe.sid(to))?, Instant::now());
        change(pe)?;
        probe.wait_for(&[flow], Duration::from_micros(50))?;
        anyhow::Ok(started.elapsed().as_secs_f64() * 1e6)
    };
    move_to(ACTIVE)?;
    daemon.wait_until_idle()?;
    let (before, mut delays) = (daemon.control_time()?, Vec::new());
    for pe in (0..REPEATS).flat_map(|_| [BACKUP, ACTIVE]) {
        delays.push(move_to(pe)?);
        // So that what follows the packets' move is not merged with the next change.
        std::thread::sleep(Duration::from_millis(2));
    }
    let spent = daemon.control_time()?.saturating_sub(before);
    Ok(Cost {
        processor: spent.as_secs_f64() * 1e6 / delays.len() as f64,
        delay: median(&delays, |delay| *delay),
    })
}

/// The route to the first SID of a policy's preferred path goes, and returns.
fn failover(options: &Options, background: Background) -> Result<Cost> {
    let to = feed::prefix(0);
    let [active, backup] = [ACTIVE, BACKUP].map(|pe| pe.sid(to));
    let tables = format!(
        "[[route]]\nvrf = 'red'\nto = '{to}'\npolicy = 'gold'
        [[policy]]\nname = 'gold'\nbinding-sid = 'fc00:0:1:b000::1'
        candidate = [{{ preference = 200, segments = ['{active}'] }}, {{ segments = ['{backup}'] }}]
        {}",
        background.tables()
    );
    let lab = lab()?;
    let daemon = Daemon::srv6d_beside(options, &tables)?;
    // It stands for the IGP. It runs all along, since starting it takes longer than a failover.
    let mut ip = Command::new("ip")
        .args(["-n", "router", "-batch", "-"])
        .stdin(Stdio::piped())
        .spawn()?;
    let mut igp = ip.stdin.take().context("ip has no input")?;
    let cost = measure(&lab, &daemon, move |pe| {
        let is_back = pe.number == ACTIVE.number;
        let verb = if is_back { "replace" } else { "del" };
        Ok(igp.write_all(route(verb, &ACTIVE.locator()).as_bytes())?)
    });
    ip.wait()?;
    cost
}

/// The preferred PE withdraws one prefix, and advertises it again.
fn update(options: &Options, background: Background) -> Result<Cost> {
    let (lab, to) = (lab()?, [feed::prefix(0)]);
    let daemon = Daemon::srv6d_beside(options, &background.tables())?;
    let reflector = Session::open(&lab, 1)?;
    reflector.send(&BACKUP.advertise(1, &to))?;
    measure(&lab, &daemon, |pe| match pe.number == ACTIVE.number {
        true => reflector.send(&ACTIVE.advertise(1, &to)),
        false => reflector.send(&ACTIVE.withdraw(1, &to)),
    })
}

fn compare(
    options: &Options,
    case: &str,
    change: fn(&Options, Background) -> Result<Cost>,
) -> Result<String> {
    let pairs = BACKGROUNDS.map(|all| [Background(all.0, all.1 / 10), all]);
    let contenders = pairs.as_flattened();
    let all = take_turns(options, contenders, |it| change(options, *it))?;
    let mut table = format!(
        "| {case}, beside | Microseconds until packets move | Microseconds of processor time \
         | Ratio to a tenth as many | Range of the ratio |\n|---|---|---|---|---|\n"
    );
    for (index, (background, costs)) in contenders.iter().zip(&all).enumerate() {
        let processor = |cost: &Cost| cost.processor;
        let fewer = all[index - index % 2].iter().map(processor);
        let cells = ratio(costs.iter().map(processor), fewer);
        let (delay, spent) = (median(costs, |it| it.delay), median(costs, processor));
        writeln!(
            table,
            "| {background} | {delay:.0} | {spent:.0} | {cells} |"
        )?;
    }
    Ok(table)
}

/// The percentage of a core that the whole daemon takes while nothing changes.
fn idle_share(options: &Options, background: Background) -> Result<f64> {
    let _lab = lab()?;
    let daemon = Daemon::srv6d_beside(options, &background.tables())?;
    let _watcher = Watcher::start()?;
    daemon.wait_until_idle()?;
    let (before, started) = (daemon.processor_seconds()?, Instant::now());
    std::thread::sleep(IDLE_TIME);
    Ok((daemon.processor_seconds()? - before) * 100.0 / started.elapsed().as_secs_f64())
}

fn idle(options: &Options) -> Result<String> {
    let contenders = [
        Background(Kind::Sids, 20_000),
        Background(Kind::Lines, 4000),
        Background(Kind::Policies, 5000),
        Background(Kind::BrokenVpns, 1000),
    ];
    let all = take_turns(options, &contenders, |it| idle_share(options, *it))?;
    let mut table = format!("| {IDLE}, with a watcher and | Percent of a core |\n|---|---|\n");
    for (background, shares) in contenders.iter().zip(&all) {
        writeln!(table, "| {background} | {:.1} |", median(shares, |it| *it))?;
    }
    Ok(table)
}
