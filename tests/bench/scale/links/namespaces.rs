//! What the kernel mirror alone costs with many VRFs that are namespaces.

use std::fmt::Write as _;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use dataplane_shim::{Descriptors, Host, HostEvent, VrfName};

use super::Ip;
use crate::Options;
use crate::lab::Lab;
use crate::vpn::{median, take_turns};

pub const CASE: &str = "mirror-of-namespaces";
const SIZES: [usize; 3] = [20, 200, 1000];
const IDLE: Duration = Duration::from_secs(3);
const CHANGES: usize = 200;

/// Of all this process's threads that are still there.
fn processor_time() -> Result<Duration> {
    let mut nanoseconds = 0;
    for thread in std::fs::read_dir("/proc/self/task")? {
        let times = std::fs::read_to_string(thread?.path().join("schedstat")).unwrap_or_default();
        nanoseconds += times
            .split(' ')
            .next()
            .and_then(|it| it.parse().ok())
            .unwrap_or(0);
    }
    Ok(Duration::from_nanos(nanoseconds))
}

async fn follow_for(host: &mut Host, time: Duration) {
    let deadline = tokio::time::Instant::now() + time;
    while tokio::time::timeout_at(deadline, host.changes())
        .await
        .is_ok()
    {}
}

/// Milliseconds to attach them all, per cent of a core while idle, and microseconds for a route.
async fn measure(count: usize) -> Result<[f64; 3]> {
    let _lab = Lab::from_script(&format!("seq -f 'netns add vrf%g' {count} | ip -batch -"))?;
    let vrfs = (1..=count).map(|number| format!("vrf{number}").parse());
    let vrfs = vrfs.collect::<Result<Vec<VrfName>, _>>()?;
    let started = Instant::now();
    let mut host = Host::open(vrfs.clone())?;
    host.changes().await;
    let attaching = started.elapsed();
    ensure!(vrfs.iter().all(|vrf| host.has_vrf(vrf)), "a VRF is missing");

    follow_for(&mut host, IDLE).await;
    let before = processor_time()?;
    follow_for(&mut host, IDLE).await;
    let idle = processor_time()?.saturating_sub(before);

    let (mut ip, mut times) = (Ip::start("vrf1")?, Vec::new());
    let is_route = |event: &HostEvent| matches!(event, HostEvent::Route { .. });
    for number in 0..CHANGES {
        let started = Instant::now();
        ip.send(&format!("route add blackhole 10.{number}.0.0/16"))?;
        while !host.changes().await.iter().any(is_route) {}
        times.push(started.elapsed().as_secs_f64() * 1e6);
    }
    ip.finish()?;
    Ok([
        attaching.as_secs_f64() * 1e3,
        idle.div_duration_f64(IDLE) * 100.0,
        median(&times, |time| *time),
    ])
}

pub fn table(options: &Options) -> Result<String> {
    Descriptors::raise_limit()?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let all = take_turns(options, &SIZES, |count| runtime.block_on(measure(*count)))?;
    let mut table = format!(
        "| {CASE} | Attaching, milliseconds | Idle, % of a core | One route, microseconds |\n|---|---|---|---|\n"
    );
    for (count, rounds) in SIZES.iter().zip(&all) {
        let [attaching, idle, route] = [0, 1, 2].map(|index| median(rounds, |it| it[index]));
        writeln!(
            table,
            "| {count} VRFs | {attaching:.0} | {idle:.3} | {route:.0} |"
        )?;
    }
    Ok(table)
}
