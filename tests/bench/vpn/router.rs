//! The PE under test, which is srv6d or FRR, with the namespace `red` as its VRF.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use super::PATIENCE;
use crate::Options;
use crate::lab::{self, Lab, SOURCE};

const LOG: &str = "/run/vpn.log";

/// Moves the router's way in into the VRF, and adds two links to the namespace of the BGP peers.
pub fn lab() -> Result<Lab> {
    let lab = Lab::build()?;
    lab::shell(
        "ip netns add red; ip netns add peer
        ip -n router link set in0 netns red
        ip -n red link set in0 addrgenmode none
        ip -n red link set in0 up
        for n in 1 2; do
            ip -n router link add bgp$n up type veth peer name eth$n netns peer
            ip -n peer link set eth$n up
            ip -n router address add fd00:$n::1/64 dev bgp$n nodad
            ip -n peer address add fd00:$n::2/64 dev eth$n nodad
        done
        for name in router red; do ip -n $name link set lo up; done",
    )?;
    Ok(lab)
}

pub fn poll<T>(what: &str, mut attempt: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let deadline = Instant::now() + PATIENCE;
    while Instant::now() < deadline {
        if let Some(value) = attempt()? {
            return Ok(value);
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    let log = std::fs::read_to_string(LOG).unwrap_or_default();
    bail!("waited in vain for {what}; the log says\n{log}")
}

/// The sum of some fields of a file in /proc that counts in kB, in megabytes.
fn megabytes(path: &str, fields: &[&str]) -> Result<f64> {
    let text = std::fs::read_to_string(path)?;
    let lines = text.lines().filter_map(|line| line.split_once(':'));
    let values = lines.filter(|(name, _)| fields.contains(name));
    let values = values.map(|(_, value)| value.trim_end_matches("kB").trim().parse::<f64>());
    Ok(values.sum::<Result<f64, _>>()? * 1024.0 / 1e6)
}

/// What the whole machine's kernel holds, once it has finished freeing an earlier turn's routes.
pub fn kernel_megabytes() -> Result<f64> {
    let mut before = f64::MAX;
    poll("the kernel's memory to settle", || {
        std::thread::sleep(Duration::from_millis(250));
        let now = megabytes("/proc/meminfo", &["SUnreclaim", "Percpu", "VmallocUsed"])?;
        Ok((std::mem::replace(&mut before, now) - now < 1.0).then_some(now))
    })
}

/// A process in the router, on both CPUs.
pub struct Daemon(Child);

impl Daemon {
    fn spawn(script: &str) -> Result<Self> {
        let log = File::options().create(true).append(true).open(LOG)?;
        let child = Command::new("nsenter")
            .args("--net=/run/netns/router taskset --cpu-list 0,1 unshare --mount".split(' '))
            .args(["sh", "-ec", script])
            .stdout(log.try_clone()?)
            .stderr(log)
            .spawn();
        Ok(Self(child.context("cannot run nsenter")?))
    }

    pub fn srv6d(options: &Options) -> Result<Self> {
        Self::srv6d_beside(options, "")
    }

    /// With more `tables` at the end of its file.
    pub fn srv6d_beside(options: &Options, tables: &str) -> Result<Self> {
        let config = format!(
            r#"dataplane = "fastpath"
            source-address = "{SOURCE}"
            state-dir = "/run/vpn-state"
            frr = {{ enabled = false }}
            fastpath = {{ interfaces = ["red/in0", "out0"], workers = 1 }}
            locator = [{{ name = "main", prefix = "fc00:0:1::/48" }}]
            [[l3vpn]]
            vrf = "red"
            rd = "65000:1"
            mode = "encap"
            import = ["65000:1"]
            export = ["65000:1"]
            [bgp]
            asn = 65000
            router-id = "192.0.2.1"
            listen = "[::]:179"
            neighbor = [
                {{ address = "fd00:1::2", asn = 65000, passive = true }},
                {{ address = "fd00:2::2", asn = 65000, passive = true }},
            ]
            {tables}"#
        );
        std::fs::write("/run/vpn.toml", config)?;
        lab::shell(&format!("rm -rf {LOG} /run/vpn-state"))?;
        let (program, daemon) = (options.srv6d()?, Self::srv6d_again(options)?);
        poll("srv6d to start", || {
            let status = Command::new(&program).args(["show", "status"]).output()?;
            Ok(status.status.success().then_some(()))
        })?;
        Ok(daemon)
    }

    /// With the last one's configuration and state. It does not wait.
    pub fn srv6d_again(options: &Options) -> Result<Self> {
        let program = options.srv6d()?;
        Self::spawn(&format!("exec {program:?} run --config /run/vpn.toml"))
    }

    /// Its peak resident size.
    pub fn megabytes(&self) -> Result<f64> {
        megabytes(&format!("/proc/{}/status", self.0.id()), &["VmHWM"])
    }

    /// The processor time of all its threads, with the kernel's work for them.
    pub fn processor_seconds(&self) -> Result<f64> {
        const TICKS_A_SECOND: f64 = 100.0;
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.0.id()))?;
        let (_, fields) = stat.rsplit_once(')').context("cannot read its times")?;
        let times = fields
            .split_whitespace()
            .skip(11)
            .take(2)
            .map(str::parse::<f64>);
        Ok(times.sum::<Result<f64, _>>()? / TICKS_A_SECOND)
    }

    /// The processor time of its present threads but the workers, to the nanosecond.
    pub fn control_time(&self) -> Result<Duration> {
        let mut nanoseconds = 0;
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.0.id()))? {
            let thread = thread?.path();
            let read = |name| std::fs::read_to_string(thread.join(name)).unwrap_or_default();
            if !read("comm").starts_with("srv6d-worker") {
                nanoseconds += number_after(&read("schedstat"), "").unwrap_or(0);
            }
        }
        Ok(Duration::from_nanos(nanoseconds as u64))
    }

    /// Waits until it has no more work, and returns when it last had some.
    pub fn wait_until_idle(&self) -> Result<Instant> {
        let (mut used, mut busy_at) = (self.processor_seconds()?, Instant::now());
        poll("srv6d to have no more work", || {
            let now = self.processor_seconds()?;
            if std::mem::replace(&mut used, now) != now {
                busy_at = Instant::now();
            }
            Ok((busy_at.elapsed() > Duration::from_millis(240)).then_some(busy_at))
        })
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Frr {
    pub daemons: [Daemon; 2],
    zebra: UnixStream,
}

impl Frr {
    pub fn start() -> Result<Self> {
        let family = |name| {
            format!(
                " address-family {name} unicast\n  rt vpn import 65000:1\n  import vpn\n exit-address-family\n"
            )
        };
        let vpn = |name| {
            format!(
                " address-family {name} vpn\n  neighbor fd00:1::2 activate\n exit-address-family\n"
            )
        };
        let config = [
            "router bgp 65000
             bgp router-id 192.0.2.1
             no bgp default ipv4-unicast
             neighbor fd00:1::2 remote-as 65000
             neighbor fd00:1::2 passive
             neighbor fd00:1::2 capability extended-nexthop
             segment-routing srv6
             exit\n",
            &["ipv4", "ipv6"].map(vpn).concat(),
            "exit\nrouter bgp 65000 vrf red\n bgp router-id 10.0.0.1\n",
            &["ipv4", "ipv6"].map(family).concat(),
        ];
        lab::shell(&format!(
            "test -x /usr/lib/frr/bgpd || {{ echo install frr >&2; false; }}
            rm -rf {LOG} /run/frr; install -d -o frr -g frr /run/frr
            : >/run/frr/zebra.conf; touch /run/frr/red"
        ))?;
        std::fs::write("/run/frr/bgpd.conf", config.concat())?;
        // zebra takes every namespace that has a name as a VRF. Its log would have a line for each
        // route that the kernel refuses, which would slow it down.
        let start = |name: &str, flags: &str| {
            let daemon = Daemon::spawn(&format!(
                "mount --bind /run/netns/red /run/frr/red
                mount -t tmpfs tmpfs /run/netns
                touch /run/netns/red
                mount --bind /run/frr/red /run/netns/red
                for folder in /var/tmp /etc/frr; do mount -t tmpfs tmpfs $folder; done
                exec /usr/lib/frr/{name} -P 0 -f /run/frr/{name}.conf {flags} \
                    --log stdout --log-level critical"
            ))?;
            let connect = || Ok(UnixStream::connect(format!("/run/frr/{name}.vty")).ok());
            anyhow::Ok((daemon, poll(name, connect)?))
        };
        let (zebra_daemon, zebra) = start("zebra", "--vrfwnetns -s 90000000")?;
        let has_socket = || Ok(std::fs::exists("/run/frr/zserv.api")?.then_some(()));
        poll("zebra's socket", has_socket)?;
        let (bgpd_daemon, bgpd) = start("bgpd", "")?;
        poll("bgpd to wait for its neighbor", || {
            let summary = ask(&bgpd, "show bgp neighbors fd00:1::2")?;
            Ok(summary.contains("BGP state = Active").then_some(()))
        })?;
        let daemons = [bgpd_daemon, zebra_daemon];
        Ok(Self { daemons, zebra })
    }

    /// The routes that zebra has chosen and offered to the kernel. Asking walks no table.
    pub fn offered(&self) -> Result<usize> {
        let counters = ask(&self.zebra, "show zebra dplane")?;
        let count = |name| number_after(&counters, name).context(counters.clone());
        Ok(count("Route updates:")?.saturating_sub(count("Route update queue depth:")?))
    }

    /// The BGP routes in the VRF's RIB, and those of them that the kernel took.
    pub fn imported(&self) -> Result<[usize; 2]> {
        let mut counts = [0; 2];
        for family in ["ip", "ipv6"] {
            let summary = ask(&self.zebra, &format!("show {family} route vrf red summary"))?;
            let row = summary.lines().find_map(|line| line.strip_prefix("ibgp"));
            for (sum, count) in counts.iter_mut().zip(row.unwrap_or("").split_whitespace()) {
                *sum += count.parse::<usize>()?;
            }
        }
        Ok(counts)
    }
}

pub fn number_after(text: &str, name: &str) -> Option<usize> {
    let (_, rest) = text.split_once(name)?;
    rest.split_whitespace().next()?.parse().ok()
}

/// A reply on a daemon's vty socket ends with three NULs and a status.
fn ask(mut vty: &UnixStream, command: &str) -> Result<String> {
    vty.write_all(format!("{command}\0").as_bytes())?;
    let (mut reply, mut buffer) = (Vec::new(), [0; 4096]);
    while !matches!(reply[..], [.., 0, 0, 0, _]) {
        let length = vty.read(&mut buffer)?;
        ensure!(length > 0, "FRR ended during `{command}`");
        reply.extend(&buffer[..length]);
    }
    Ok(String::from_utf8_lossy(&reply[..reply.len() - 4]).into_owned())
}
