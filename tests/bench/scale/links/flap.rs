//! Traffic moves back and forth between two PEs while a port with a large table flaps in another VRF.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use super::{Ip, add_site, daemon_with, write_routes};
use crate::contest::spread;
use crate::vpn::feed::{self, Pe, Session};
use crate::vpn::probe::Probe;
use crate::vpn::{median, router, sample, take_turns};
use crate::{Options, lab};

pub const CASE: &str = "failover-beside-flap";
const ROUTES: u32 = 500_000;
const PREFIXES: usize = 1000;
const ACTIVE: Pe = Pe {
    number: 2,
    local_pref: 200,
};
const BACKUP: Pe = Pe::new(3);

/// The milliseconds of the median failover and of the slowest, and how many there were.
fn measure(options: &Options) -> Result<[f64; 3]> {
    let lab = router::lab()?;
    lab::shell("ip netns add blue")?;
    add_site("blue", 1)?;
    write_routes("/run/routes", ROUTES, 1)?;
    lab::shell("ip -n blue -batch /run/routes")?;
    let route = |verb, pe: Pe| format!("route {verb} {} via fe80::2 dev out0", pe.locator());
    let mut igp = Ip::start("router")?;
    for command in [
        "route del ::/0".to_owned(),
        route("add", BACKUP),
        route("add", ACTIVE),
    ] {
        igp.send(&command)?;
    }
    let (daemon, probe) = (daemon_with(options, &["blue/site1"])?, Probe::open(&lab)?);
    let sessions = [Session::open(&lab, 1)?, Session::open(&lab, 2)?];
    for (session, pe) in sessions.iter().zip([ACTIVE, BACKUP]) {
        session.send(&feed::updates(0..PREFIXES, |_, it| pe.advertise(1, it)))?;
    }
    let (to_active, to_backup) = (
        sample(PREFIXES, 8, |_| ACTIVE)?,
        sample(PREFIXES, 8, |_| BACKUP)?,
    );
    probe.wait_for(&to_active, Duration::from_millis(5))?;
    daemon.wait_until_idle()?;

    // The routes come back as a routing protocol would bring them, and srv6d has time to take them.
    let flap = "ip -n blue link set site1 down; sleep 1; ip -n blue link set site1 up
        ip -n blue -batch /run/routes; sleep 5";
    let (flapper, mut times) = (std::thread::spawn(|| lab::shell(flap)), Vec::new());
    while !flapper.is_finished() {
        for (verb, flows) in [("del", &to_backup), ("add", &to_active)] {
            let started = Instant::now();
            igp.send(&route(verb, ACTIVE))?;
            probe.wait_for(flows, Duration::from_micros(200))?;
            times.push(started.elapsed().as_secs_f64() * 1e3);
            sleep(Duration::from_millis(20));
        }
    }
    flapper.join().map_err(|_| anyhow!("the flap panicked"))??;
    igp.finish()?;
    let [_, median, slowest] = spread(times.iter().copied());
    Ok([median, slowest, times.len() as f64])
}

pub fn table(options: &Options) -> Result<String> {
    let name = "a port with 500,000 routes flaps";
    let rounds = take_turns(options, &[name], |_| measure(options))?.concat();
    let [usual, slowest, count] = [0, 1, 2].map(|index| median(&rounds, |it| it[index]));
    Ok(format!(
        "| {CASE} | Median, milliseconds | Slowest | Failovers |\n|---|---|---|---|\n\
         | {name} | {usual:.2} | {slowest:.1} | {count} |\n"
    ))
}
