//! The task on real loopback sockets. The labs set it against FRR.

use std::net::{Ipv6Addr, SocketAddr};
use std::time::Duration;

use bgp_srv6::{Behavior, LineConfig, Origination, ServiceSid, SidStructure, VrfConfig};
use dataplane_shim::VrfName;
use ipnet::IpNet;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::*;
use crate::model::config::{Config, SharedMap};

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(60);
const SID: Ipv6Addr = Ipv6Addr::new(0xfc00, 0, 1, 4, 0, 0, 0, 0);

struct Pe {
    handle: Handle,
    events: Events,
    task: JoinHandle<()>,
    settings: Settings,
}

fn settings(bgp: &str) -> Settings {
    let text = format!("[bgp]\nasn = 65000\nnext-hop = 'fc00::1'\n{bgp}\nasn = 65000");
    Settings {
        bgp: Config::parse(text.as_bytes()).unwrap().bgp.unwrap(),
        frr_router_id: None,
        vrfs: Default::default(),
        lines: Default::default(),
    }
}

impl Pe {
    fn start(bgp: &str) -> Self {
        let mut settings = settings(bgp);
        // Any free port; the file cannot say that.
        settings
            .bgp
            .listen
            .iter_mut()
            .for_each(|address| address.set_port(0));
        let (handle, events, task) = spawn(Some(&settings.bgp)).unwrap();
        let mut pe = Self {
            handle,
            events,
            task,
            settings,
        };
        pe.change(|_| {});
        pe
    }

    /// Listens on 127.0.0.1, for a neighbour at 127.0.0.2.
    fn passive(neighbor: &str) -> Self {
        Self::start(&format!(
            "router-id = '192.0.2.1'\nlisten = '127.0.0.1:1'\n\
             [[bgp.neighbor]]\naddress = '127.0.0.2'\npassive = true\n{neighbor}"
        ))
    }

    fn active(port: u16, bgp: &str, neighbor: &str) -> Self {
        Self::start(&format!(
            "{bgp}\n[[bgp.neighbor]]\naddress = '127.0.0.1'\nsource = '127.0.0.2'\n\
             port = {port}\nconnect-retry = 1\n{neighbor}"
        ))
    }

    fn change(&mut self, change: impl FnOnce(&mut Settings)) {
        change(&mut self.settings);
        let settings = Box::new(self.settings.clone());
        self.handle.send(vec![Command::Configure(Some(settings))]);
    }

    async fn address(&self) -> SocketAddr {
        let address = self
            .handle
            .query(|task| task.listener.as_ref().unwrap().local_address());
        address.await.unwrap()
    }

    async fn until(&self, holds: impl Fn(&report::Neighbor) -> bool) {
        let poll = async {
            while !holds(&self.handle.neighbors().await.unwrap()[0]) {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        let outcome = tokio::time::timeout(PATIENCE, poll).await;
        assert!(outcome.is_ok(), "{:?}", self.handle.neighbors().await);
    }

    async fn established(&self) {
        self.until(|neighbor| neighbor.state == "established").await;
    }
}

const ID: &str = "router-id = '192.0.2.2'";

fn vpn(rd: &str) -> VrfConfig {
    let mut vrf = VrfConfig::default();
    vrf.rd = rd.parse().ok();
    vrf.import = vec!["1:1".parse().unwrap()];
    vrf.export = vrf.import.clone();
    vrf.ipv4_sid = Some(ServiceSid {
        address: SID,
        behavior: Behavior::END_DT4,
        structure: SidStructure::default(),
    });
    vrf
}

async fn read_all(mut stream: TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    let read = tokio::time::timeout(PATIENCE, stream.read_to_end(&mut bytes));
    read.await.unwrap().unwrap();
    bytes
}

#[tokio::test]
async fn a_large_table_arrives_while_nobody_collects_the_events() {
    const ROUTES: u32 = 20_000;
    let mut receiver = Pe::passive("password = 'key'");
    let mut sender = Pe::active(receiver.address().await.port(), ID, "password = 'key'");
    let red: VrfName = "red".parse().unwrap();
    receiver.change(|settings| settings.vrfs.insert(red.clone(), vpn("1:1")));
    sender.change(|settings| settings.vrfs.insert(red.clone(), vpn("1:2")));
    let originate = |n: u32| {
        let prefix = IpNet::from(std::net::IpAddr::V4((0x0a00_0000 + n).into()));
        Command::Originate(red.clone(), prefix, Some(Origination::default()))
    };
    sender.handle.send((0..ROUTES).map(originate).collect());
    assert_eq!(receiver.events.recv().await.unwrap(), [Event::Track(SID)]);
    receiver
        .handle
        .send(vec![Command::Reachability(SID, Some(1))]);

    receiver
        .until(|n| n.prefixes_received == ROUTES as usize)
        .await;
    let mut imported = 0;
    while imported < ROUTES as usize {
        let batch = tokio::time::timeout(PATIENCE, receiver.events.recv()).await;
        let batch = batch.unwrap().unwrap();
        imported += batch
            .iter()
            .filter(|e| matches!(e, Event::Route { .. }))
            .count();
    }
}

#[tokio::test]
async fn a_connection_from_an_unconfigured_address_is_closed_unanswered() {
    let pe = Pe::passive("");
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.3:0".parse().unwrap()).unwrap();
    let stream = socket.connect(pe.address().await).await.unwrap();
    assert_eq!(read_all(stream).await, b"");
}

#[tokio::test]
async fn stopping_sends_a_cease() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let pe = Pe::active(listener.local_addr().unwrap().port(), ID, "");
    let (mut stream, from) = listener.accept().await.unwrap();
    assert_eq!(from.ip().to_string(), "127.0.0.2");
    // RFC 4271, 4.2 and 4.4: an OPEN of AS 65000 with the VPN-IPv4 capability, and a KEEPALIVE.
    let open = [
        0, 37, 1, 4, 0xfd, 0xe8, 0, 90, 192, 0, 2, 9, 8, 2, 6, 1, 4, 0, 1, 0, 128,
    ];
    let hello = [&[0xff; 16][..], &open, &[0xff; 16], &[0, 19, 4]].concat();
    stream.write_all(&hello).await.unwrap();
    pe.established().await;

    pe.handle.stop();
    let bytes = read_all(stream).await;
    pe.task.await.unwrap();
    let last = bytes
        .windows(16)
        .rposition(|marker| marker == [0xff; 16])
        .unwrap();
    // RFC 4486: NOTIFICATION, Cease, administrative shutdown.
    assert_eq!(bytes[last + 18..last + 21], [3, 6, 2]);
}

#[tokio::test]
async fn a_changed_password_ends_the_session_until_both_sides_have_it() {
    let mut listener = Pe::passive("password = 'old'");
    let mut caller = Pe::active(listener.address().await.port(), ID, "password = 'old'");
    caller.established().await;
    let new = settings("[[bgp.neighbor]]\naddress = '127.0.0.9'\npassword = 'new'");
    let new = &new
        .bgp
        .neighbors
        .values()
        .next()
        .unwrap()
        .transport
        .password;
    let set = |settings: &mut Settings| {
        let neighbor = settings.bgp.neighbors.values_mut().next().unwrap();
        neighbor.transport.password = new.clone();
    };
    listener.change(set);
    caller
        .until(|neighbor| neighbor.state != "established")
        .await;
    caller.change(set);
    caller.established().await;
}

#[tokio::test]
async fn frrs_router_id_is_awaited_and_then_kept_while_a_session_is_up_or_restarting() {
    let listener = Pe::passive("graceful-restart = 'on'\nrestart-time = 600");
    let mut pe = Pe::active(listener.address().await.port(), "", "");
    pe.until(|n| {
        n.last_error
            .as_ref()
            .is_some_and(|why| why.contains("router id"))
    })
    .await;
    let first = Some(Ipv4Addr::new(192, 0, 2, 7));
    pe.change(|settings| settings.frr_router_id = first);
    listener.until(|neighbor| neighbor.router_id == first).await;
    pe.established().await;

    pe.change(|settings| settings.frr_router_id = Some(Ipv4Addr::new(192, 0, 2, 8)));
    assert_eq!(pe.handle.router_id().await.unwrap(), first);

    listener.task.abort();
    pe.until(|neighbor| neighbor.state != "established").await;
    pe.change(|settings| settings.frr_router_id = Some(Ipv4Addr::new(192, 0, 2, 9)));
    assert_eq!(pe.handle.router_id().await.unwrap(), first);
}

#[tokio::test]
async fn two_vrfs_can_swap_their_distinguishers() {
    let mut receiver = Pe::passive("");
    let mut sender = Pe::active(receiver.address().await.port(), ID, "");
    let [red, blue]: [VrfName; 2] = ["red", "blue"].map(|name| name.parse().unwrap());
    let vrfs = |ours, theirs| {
        SharedMap::from_iter([(red.clone(), vpn(ours)), (blue.clone(), vpn(theirs))])
    };
    receiver.change(|settings| settings.vrfs = vrfs("2:1", "2:2"));
    sender.change(|settings| settings.vrfs = vrfs("1:1", "1:2"));
    let route = Some(Origination::default());
    sender.handle.send(vec![Command::Originate(
        red.clone(),
        "10.0.0.0/8".parse().unwrap(),
        route,
    )]);
    sender.change(|settings| settings.vrfs = vrfs("1:2", "1:1"));

    receiver
        .until(|neighbor| neighbor.prefixes_received == 1)
        .await;
    let rd = receiver
        .handle
        .query(|task| task.speaker.routes().next().unwrap().rd);
    assert_eq!(rd.await.unwrap(), "1:2".parse().ok());
}

#[tokio::test]
async fn evpn_is_offered_from_the_first_line_on_and_named_families_spare_the_reset() {
    for (named, sessions) in [("", 2), ("families = ['vpnv4', 'vpnv6', 'evpn']", 1)] {
        let other = Pe::passive("families = ['vpnv6', 'evpn']");
        let mut pe = Pe::active(other.address().await.port(), ID, named);
        pe.established().await;
        let has_evpn = |neighbor: &report::Neighbor| neighbor.families == ["vpnv6", "evpn"];
        assert_eq!(
            has_evpn(&pe.handle.neighbors().await.unwrap()[0]),
            sessions == 1
        );

        let mut line = LineConfig::new("1:1".parse().unwrap(), 1, 2);
        line.sid = vpn("1:1").ipv4_sid;
        pe.change(|settings| settings.lines.insert("line".into(), line));
        other
            .until(|neighbor| has_evpn(neighbor) && neighbor.prefixes_received == 1)
            .await;
        pe.change(|settings| settings.lines = SharedMap::default());
        other
            .until(|neighbor| has_evpn(neighbor) && neighbor.prefixes_received == 0)
            .await;
        let status = pe.handle.statuses().await.unwrap().remove(0);
        assert_eq!(status.counters.established, sessions);
    }
}
