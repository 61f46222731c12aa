//! The kernel back end beside `ip -batch`, putting 100,000 routes into an empty table.

use std::fmt::Write;
use std::io;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use dataplane_shim::{
    Change, Dataplane, Group, GroupId, Host, Kernel, Preference, Route, RouteKey, Via, VrfName,
};
use futures_util::{StreamExt, TryStreamExt, stream};
use ipnet::Ipv6Net;
use rtnetlink::RouteMessageBuilder;

use crate::contest::{Contest, Rate};
use crate::lab::{Lab, ROUTER_OUT};
use crate::rig::prefix;

const ROUTES: usize = 100_000;
/// As the agent hands them over.
const BATCH: usize = 2048;

fn destinations() -> impl Iterator<Item = Ipv6Net> {
    (0..ROUTES as u128).map(|number| prefix(0x2001_0db8 << 96 | number << 64, 64))
}

/// Times `install`, and then asks the kernel whether every route is there.
fn measure(install: impl FnOnce(&Lab) -> Result<Duration>) -> Result<Rate> {
    let lab = Lab::build()?;
    let time = install(&lab)?;
    let count = "ip -6 route show proto 86 | grep -c \"via fe80::2 dev out0\"";
    lab.on_router(&format!(
        "test $({count}) = {ROUTES} || {{ echo routes are missing >&2; false; }}"
    ))?;
    Ok(Rate::of(ROUTES, time))
}

/// `first` comes before the routes, and `target` says where each leads.
fn ip_batch(first: &str, target: &str) -> Result<Rate> {
    let mut script = first.to_owned();
    for to in destinations() {
        writeln!(script, "route add {to} {target} proto 86 metric 10")?;
    }
    std::fs::write("/run/routes", script)?;
    measure(|lab| {
        let run = || {
            let started = Instant::now();
            let status = std::process::Command::new("ip")
                .args(["-6", "-batch", "/run/routes"])
                .status()?;
            Ok((status, started.elapsed()))
        };
        let (status, time) = lab.open("router", run)?;
        ensure!(status.success(), "ip -batch failed");
        Ok(time)
    })
}

/// From opening the first socket until the kernel has answered the last request.
async fn kernel_back_end() -> Result<Duration> {
    let (vrf, group) = (VrfName::default(), GroupId(0));
    let via = Via::Gateway {
        address: "fe80::2".parse()?,
        interface: Some("out0".parse()?),
    };
    let started = Instant::now();
    let (mut host, mut kernel) = (Host::open([])?, Kernel::start()?);
    let events = host.changes().await;
    kernel.observe(&host, &events);
    let paths = vec![via.into()];
    kernel.apply(
        &host,
        vec![Change::SetGroup(
            group,
            Group {
                vrf: vrf.clone(),
                paths,
            },
        )],
    );
    let mut changes = destinations().peekable();
    while changes.peek().is_some() {
        let batch = changes.by_ref().take(BATCH).map(|to| {
            let key = RouteKey {
                vrf: vrf.clone(),
                to: to.into(),
                from: None,
            };
            Change::SetRoute(
                key,
                Route {
                    group,
                    preference: Preference::Configured,
                },
            )
        });
        kernel.apply(&host, batch.collect());
    }
    Ok(started.elapsed())
}

/// The same routes through the crate's client, with this many requests under way at a time.
async fn rtnetlink_crate(in_flight: usize) -> Result<Duration> {
    let gateway: Ipv6Addr = "fe80::2".parse()?;
    let started = Instant::now();
    let (connection, netlink, _) = rtnetlink::new_connection()?;
    tokio::spawn(connection);
    let requests = stream::iter(destinations()).map(|to| {
        let route = RouteMessageBuilder::<Ipv6Addr>::new()
            .destination_prefix(to.addr(), to.prefix_len())
            .gateway(gateway)
            .output_interface(ROUTER_OUT.into())
            .protocol(dataplane_shim::ROUTE_PROTOCOL.into());
        netlink.route().add(route.priority(10).build()).execute()
    });
    requests
        .buffer_unordered(in_flight)
        .try_collect::<()>()
        .await?;
    Ok(started.elapsed())
}

fn in_router(install: impl AsyncFnOnce() -> Result<Duration> + Send) -> Result<Rate> {
    measure(|lab| {
        lab.open("router", || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            runtime.block_on(install()).map_err(io::Error::other)
        })
    })
}

pub fn contest() -> Contest {
    Contest::new("install")
        .with("ip -batch", |_| ip_batch("", "via fe80::2 dev out0"))
        .with("ip -batch, with a next-hop object", |_| {
            ip_batch("nexthop add id 1 via fe80::2 dev out0\n", "nhid 1")
        })
        .with("the rtnetlink crate", |_| {
            in_router(async || rtnetlink_crate(1).await)
        })
        .with("the rtnetlink crate, 64 at a time", |_| {
            in_router(async || rtnetlink_crate(64).await)
        })
        .with("srv6d's kernel back end", |_| in_router(kernel_back_end))
}
