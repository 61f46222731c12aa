//! `[bgp]` and `[[bgp.neighbor]]`.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use bgp_srv6::{
    ConfigError, Family, GracefulRestart, MAX_RESTART_TIME, NeighborConfig, parse_asdot,
};

use super::reader::{Table, Unique};
use super::value::{Bounded, FromValue, Secret, Value, keyword};

/// Linux's `TCP_MD5SIG_MAXKEYLEN`.
const MAX_PASSWORD: usize = 80;

/// From FRR 10.6, bgpd can leave a message in its queue if it adds it while it writes another. Its
/// first KEEPALIVE meets that fate if our OPEN is there before it has sent its own.
const DELAY_OPEN: Duration = Duration::from_millis(200);

type NonZero32 = Bounded<u32, 1, 0xffff_ffff>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bgp {
    pub asn: u32,
    pub router_id: Option<Ipv4Addr>,
    pub next_hop: Option<Ipv6Addr>,
    pub max_paths: usize,
    pub listen: Option<SocketAddr>,
    pub neighbors: BTreeMap<IpAddr, Neighbor>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Neighbor {
    pub session: NeighborConfig,
    /// The families that the file names. Without them, those that the services need are offered.
    pub families: Option<Vec<Family>>,
    /// Whether the file gives a `restart-time`. If not, the back end decides.
    states_restart_time: bool,
    pub transport: Transport,
}

impl Bgp {
    pub fn set_default_restart_time(&mut self, time: Duration) {
        for neighbor in (self.neighbors.values_mut()).filter(|it| !it.states_restart_time) {
            neighbor.session.restart_time = time.as_secs() as u16;
        }
    }
}

/// What a neighbour's sockets need, and the speaker does not know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transport {
    pub port: u16,
    pub source: Option<IpAddr>,
    pub password: Option<Secret>,
}

const FAMILY_NAMES: [(&str, Family); 4] = [
    ("vpnv4", Family::Vpnv4),
    ("vpnv6", Family::Vpnv6),
    ("ipv6-unicast", Family::Ipv6Unicast),
    ("evpn", Family::Evpn),
];

impl FromValue for Family {
    fn from_value(value: Value) -> Result<Self, String> {
        keyword(value, &FAMILY_NAMES)
    }
}

/// An AS number: a whole number, or asdot in quotes (RFC 5396).
struct Asn(u32);

impl FromValue for Asn {
    fn from_value(value: Value) -> Result<Self, String> {
        match (value.as_str(), value.as_written_float()) {
            (Some(text), _) if text.contains('.') => {
                let why =
                    || format!("{text:?} is not an AS number: asdot is from 0.1 to 65535.65535");
                parse_asdot(text.trim()).map(Self).ok_or_else(why)
            }
            // Any tool that rewrites the file may turn 1.10 into 1.1, which is another AS.
            (_, Some(number)) if parse_asdot(number).is_some() => Err(format!(
                "an AS number in asdot needs quotes: write \"{number}\""
            )),
            _ => NonZero32::from_value(value).map(|number| Self(number.0)),
        }
    }
}

impl FromValue for GracefulRestart {
    fn from_value(value: Value) -> Result<Self, String> {
        keyword(
            value,
            &[
                ("off", Self::Off),
                ("helper", Self::Helper),
                ("on", Self::On),
            ],
        )
    }
}

pub fn read(table: &Table, frr_enabled: bool) -> Option<Bgp> {
    let asn = table.require::<Asn>("asn");
    let router_id: Option<Ipv4Addr> = table.get("router-id");
    let next_hop = table.get("next-hop");
    let max_paths = table.get::<Bounded<usize, 1, 64>>("max-paths");
    let listen = table.get("listen");
    let mut unique = Unique::new();
    let neighbors = table.tables("neighbor", |entry| {
        let neighbor = read_neighbor(entry)?;
        let address = neighbor.session.address;
        unique.check(
            entry,
            "address",
            address,
            format_args!("neighbor {address}"),
        );
        if neighbor.session.passive && !table.has("listen") {
            entry.reject("passive", "a passive neighbor needs `listen` in [bgp]");
        } else if neighbor.session.passive && listen.is_some_and(|at| !accepts(at, address)) {
            let why = format!("`listen` in [bgp] is not of the address family of {address}");
            entry.reject("passive", why);
        }
        Some((address, neighbor))
    });

    if !frr_enabled && !table.has("router-id") {
        table.reject(
            "router-id",
            "[bgp] needs `router-id` when FRR is not enabled",
        );
    }
    let speaker = bgp_srv6::Config::new(asn?.0, router_id.unwrap_or(Ipv4Addr::LOCALHOST));
    match speaker.validate() {
        Ok(()) => {}
        Err(error @ ConfigError::ZeroRouterId) => table.reject("router-id", error),
        Err(error) => table.reject("asn", error),
    }
    Some(Bgp {
        asn: speaker.asn,
        router_id,
        next_hop,
        max_paths: max_paths.map_or(speaker.max_paths, |count| count.0),
        listen,
        neighbors: neighbors.into_iter().collect(),
    })
}

/// Whether a socket bound to `listen` can get a connection from `peer`.
pub fn accepts(listen: SocketAddr, peer: IpAddr) -> bool {
    listen.is_ipv4() == peer.is_ipv4() || listen.ip() == Ipv6Addr::UNSPECIFIED
}

fn read_neighbor(table: &Table) -> Option<Neighbor> {
    let address: Option<IpAddr> = table.require("address");
    let asn = table.require::<Asn>("asn");
    let passive = table.get("passive");
    let max_prefixes = table.get::<NonZero32>("max-prefixes");
    let hold_time = table.get::<Bounded<u16, 0, 65535>>("hold-time");
    let retry = table.get::<Bounded<u64, 1, 65535>>("connect-retry");
    let restart = table.get("graceful-restart");
    let restart_time = table.get::<Bounded<u16, 1, { MAX_RESTART_TIME as i64 }>>("restart-time");
    let assumes_restart = table.get("assume-graceful-restart").unwrap_or(false);
    if assumes_restart && restart == Some(GracefulRestart::Off) {
        let why = "with graceful-restart = \"off\", no route is kept: remove one of the two";
        table.reject("assume-graceful-restart", why);
    }
    let families = table.list("families");
    if families.is_some() && table.is_empty("families") {
        table.reject(
            "families",
            "name at least one family, or leave `families` out",
        );
    }
    let transport = read_transport(table, address);

    let mut session = NeighborConfig::new(address?, asn?.0);
    session.passive = passive.unwrap_or(false);
    session.max_prefixes = max_prefixes.map(|count| count.0);
    session.hold_time = hold_time.map_or(session.hold_time, |seconds| seconds.0);
    session.connect_retry = Duration::from_secs(retry.map_or(5, |seconds| seconds.0));
    session.graceful_restart = restart.unwrap_or(GracefulRestart::On);
    session.assume_graceful_restart = assumes_restart;
    session.delay_open = DELAY_OPEN;
    session.restart_time =
        (restart_time.as_ref()).map_or(session.restart_time, |seconds| seconds.0);
    match session.validate() {
        Ok(()) => {}
        Err(error @ ConfigError::HoldTime(_)) => table.reject("hold-time", error),
        Err(error) => table.reject("asn", error),
    }
    Some(Neighbor {
        session,
        families,
        states_restart_time: restart_time.is_some(),
        transport,
    })
}

fn read_transport(table: &Table, address: Option<IpAddr>) -> Transport {
    let port = table.get::<Bounded<u16, 1, 65535>>("port");
    let source: Option<IpAddr> = table.get("source");
    let password: Option<Secret> = table.get("password");
    if matches!(address, Some(IpAddr::V6(v6)) if v6.is_unicast_link_local()) {
        table.reject("address", "a neighbor's address cannot be link-local");
    }
    if let Some((source, address)) = source.zip(address)
        && source.is_ipv4() != address.is_ipv4()
    {
        let why = format!("the source {source} is not of the same address family as {address}");
        table.reject("source", why);
    }
    if password.iter().any(|key| key.expose().len() > MAX_PASSWORD) {
        table.reject(
            "password",
            format!("a password has at most {MAX_PASSWORD} bytes"),
        );
    }
    Transport {
        port: port.map_or(179, |port| port.0),
        source,
        password,
    }
}
