//! A site's link goes down in a VRF with a full table, and its traffic moves to another PE.
//!
//! Linux removes the link's IPv4 routes without a notification.

use std::fmt::{self, Write as _};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};

use super::{Ip, add_site, daemon_with, write_routes};
use crate::vpn::feed::{self, Pe, Session};
use crate::vpn::probe::Probe;
use crate::vpn::{median, router, sample, take_turns};
use crate::{Options, lab};

pub const CASE: &str = "link-down";
const ROUTES: u32 = 700_000;
const BACKUP: Pe = Pe::new(3);
/// The sites whose link fails, stays, and changes shortly before.
const FAILING: u8 = 1;
const STAYING: u8 = 2;
const SPARE: u8 = 3;

#[derive(Clone, Copy, PartialEq)]
enum Table {
    OnAnotherLink,
    OnThatLink,
    /// The probed route is like all the others, and comes after them.
    Probed,
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OnAnotherLink => "700,000 routes on another link",
            Self::OnThatLink => "700,000 routes go with the link",
            Self::Probed => "the last of those 700,000",
        })
    }
}

/// The milliseconds until the backup forwards, and those that Linux takes to set the link down.
fn measure(options: &Options, &table: &Table) -> Result<[f64; 2]> {
    let lab = router::lab()?;
    for site in [FAILING, STAYING, SPARE] {
        add_site("red", site)?;
    }
    let (probed, flows) = (feed::prefix(0), sample(1, 1, |_| BACKUP)?);
    let (site, protocol) = match table {
        Table::OnAnotherLink => (STAYING, "static"),
        Table::OnThatLink => (FAILING, "static"),
        Table::Probed => (FAILING, "bgp"),
    };
    write_routes("/run/routes", ROUTES, site)?;
    lab::shell("ip -n red -batch /run/routes")?;
    let daemon = daemon_with(options, &["red/site1", "red/site2"])?;
    let (probe, session) = (Probe::open(&lab)?, Session::open(&lab, 2)?);
    session.send(&BACKUP.advertise(1, &[probed]))?;
    probe.wait_for(&flows, Duration::from_millis(5))?;
    lab::shell(&format!(
        "ip -n red route add {probed} via 10.{FAILING}.0.2 proto {protocol}"
    ))?;
    daemon.wait_until_idle()?;

    let (mut ip, probe) = (Ip::start("red")?, Probe::open(&lab)?);
    std::thread::scope(|scope| {
        let prober = scope.spawn(|| {
            probe.wait_for(&flows, Duration::from_micros(500))?;
            anyhow::Ok(Instant::now())
        });
        // Linux does one thing at a time, so the time starts only when it is done with this link.
        lab::shell(&format!("ip -n red link set site{SPARE} down"))?;
        sleep(Duration::from_millis(100));
        ensure!(!prober.is_finished(), "the site's own route was not in use");
        let started = Instant::now();
        ip.send(&format!("link set site{FAILING} down"))?;
        ip.finish()?;
        let by_linux = started.elapsed();
        let forwarded = prober.join().map_err(|_| anyhow!("the probe panicked"))??;
        Ok([forwarded - started, by_linux].map(|time| time.as_secs_f64() * 1e3))
    })
}

pub fn table(options: &Options) -> Result<String> {
    let contenders = [Table::OnAnotherLink, Table::OnThatLink, Table::Probed];
    let all = take_turns(options, &contenders, |it| measure(options, it))?;
    let mut table = format!(
        "| {CASE} | Milliseconds until the backup forwards | Until Linux has finished |\n|---|---|---|\n"
    );
    for (contender, rounds) in contenders.iter().zip(&all) {
        let [own, linux] = [0, 1].map(|index| median(rounds, |it| it[index]));
        writeln!(table, "| {contender} | {own:.1} | {linux:.1} |")?;
    }
    Ok(table)
}
