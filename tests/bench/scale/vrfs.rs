//! Memory, start, stop and a lone packet with many VRFs.

mod reload;
mod site;
mod srv6d;

use std::fmt::Write as _;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use self::site::Sites;
use self::srv6d::Srv6d;
use crate::Options;
use crate::vpn::{Case, median, take_turns};

pub const CASES: &[Case] = &[
    (SCALE, scale_table),
    (BURST, burst_table),
    (reload::CASE, reload::table),
];
const SCALE: &str = "VRFs";
const BURST: &str = "VRFs-burst";
const SIZES: [usize; 3] = [20, 200, 1000];
/// A size is left out if the one before it says that it would take more.
const MOST_MEGABYTES: f64 = 8000.0;
const IDLE_FOR: Duration = Duration::from_secs(2);
const LONE_PACKETS: u32 = 1000;

#[derive(Debug)]
struct Figures {
    megabytes: f64,
    start: f64,
    idle_percent: f64,
    lone_microseconds: f64,
    /// From `kill -9` until the next run, which starts at once, forwards in every VRF.
    restart: f64,
    /// From `kill -9` until the process has gone.
    death: f64,
    stop: f64,
}

fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    work().map(|()| started.elapsed().as_secs_f64())
}

fn measure(options: &Options, sites: &Sites) -> Result<Figures> {
    let mut srv6d = Srv6d::start(options, &sites.config())?;
    let start = seconds(|| sites.wait_for_all(|| Ok(())))?;
    srv6d.wait_until_quiet()?;

    // For some seconds the kernel still reports the new TUN devices' carriers.
    let mut idle_percent = f64::MAX;
    for _ in 0..3 {
        let before = srv6d.processor_seconds("")?;
        std::thread::sleep(IDLE_FOR);
        let used = srv6d.processor_seconds("")? - before;
        idle_percent = idle_percent.min(used / IDLE_FOR.as_secs_f64() * 1e2);
    }

    let before = srv6d.processor_seconds("srv6d-worker")?;
    for _ in 0..LONE_PACKETS {
        sites.send(0, 0)?;
        std::thread::sleep(Duration::from_millis(2));
    }
    let lone = (srv6d.processor_seconds("srv6d-worker")? - before) / f64::from(LONE_PACKETS);
    let arrived = sites.arrivals()?.len();
    ensure!(arrived >= LONE_PACKETS as usize, "lone packets were lost");
    let megabytes = srv6d.megabytes()?;

    let death = seconds(|| srv6d.end("KILL"))?;
    let srv6d = Srv6d::start(options, &sites.config())?;
    sites.wait_for_all(|| Ok(()))?;
    srv6d.wait_until_quiet()?;

    let killed = Instant::now();
    srv6d.signal("KILL")?;
    let mut next = Srv6d::start(options, &sites.config())?;
    sites.wait_for_all(|| next.start_again_if_refused(options))?;
    let restart = killed.elapsed().as_secs_f64();
    drop(srv6d);
    next.wait_until_quiet()?;
    Ok(Figures {
        megabytes,
        start,
        idle_percent,
        lone_microseconds: lone * 1e6,
        restart,
        death,
        stop: seconds(|| next.end("TERM"))?,
    })
}

fn scale_table(options: &Options) -> Result<String> {
    let mut table = format!(
        "| {SCALE} | Megabytes | Start, s | Idle, % of a core | A lone packet, µs \
         | `kill -9` to forwarding, s | `kill -9` to the end, s | Stop, s |\n{}|\n",
        "|---".repeat(8)
    );
    let mut megabytes_each = 0.0;
    for size in SIZES {
        if megabytes_each * size as f64 > MOST_MEGABYTES {
            writeln!(table, "| {size} | Would not fit {}|", "| ".repeat(6))?;
            break;
        }
        let sites = Sites::build(size)?;
        let rounds = take_turns(options, &[size], |_| measure(options, &sites))?.remove(0);
        let of = |figure: fn(&Figures) -> f64| median(&rounds, figure);
        megabytes_each = of(|it| it.megabytes) / size as f64;
        writeln!(
            table,
            "| {size} | {:.0} | {:.2} | {:.2} | {:.1} | {:.2} | {:.2} | {:.2} |",
            of(|it| it.megabytes),
            of(|it| it.start),
            of(|it| it.idle_percent),
            of(|it| it.lone_microseconds),
            of(|it| it.restart),
            of(|it| it.death),
            of(|it| it.stop),
        )?;
    }
    Ok(table)
}

/// The frames that a stopped srv6d loses of a burst on an idle port; and the workers' microseconds
/// for each frame, as the port turns busy and once it has been.
fn measure_burst(options: &Options, sites: &Sites) -> Result<[f64; 3]> {
    const FRAMES: u32 = 3000;
    let mut srv6d = Srv6d::start(options, &sites.config())?;
    sites.wait_for_all(|| Ok(()))?;
    srv6d.wait_until_quiet()?;
    let burst = || {
        srv6d.pause()?;
        (0..FRAMES).try_for_each(|number| sites.send(0, number))?;
        let before = srv6d.processor_seconds("srv6d-worker")?;
        srv6d.signal("CONT")?;
        std::thread::sleep(Duration::from_millis(500));
        let used = srv6d.processor_seconds("srv6d-worker")? - before;
        let numbers = Vec::from_iter(sites.arrivals()?.into_iter().map(|it| it.1));
        ensure!(numbers.is_sorted(), "a burst was reordered");
        let arrived = numbers.len() as f64;
        anyhow::Ok((f64::from(FRAMES) - arrived, used * 1e6 / arrived))
    };
    sites.arrivals()?;
    let (lost, first) = burst()?;
    let later = (0..5).map(|_| burst()).collect::<Result<Vec<_>>>()?;
    srv6d.end("TERM")?;
    Ok([lost, first, median(&later, |it| it.1)])
}

fn burst_table(options: &Options) -> Result<String> {
    let mut table = format!(
        "| {BURST} | Lost of 3,000 frames | A frame of the first burst, µs | Of later ones, µs |\n\
         |---|---|---|---|\n"
    );
    for size in [2, 200] {
        let sites = Sites::build(size)?;
        let rounds = take_turns(options, &[size], |_| measure_burst(options, &sites))?.remove(0);
        let [lost, first, later] = [0, 1, 2].map(|index| median(&rounds, |it| it[index]));
        writeln!(table, "| {size} | {lost:.0} | {first:.2} | {later:.2} |")?;
    }
    Ok(table)
}
