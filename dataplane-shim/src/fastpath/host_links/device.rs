//! A VRF's way between the engine and the kernel.
//!
//! Decapsulated packets for the host, and those for links that the fast path does not drive, go in
//! through a TUN device. srv6d's routes are in the kernel too, pointing at that device: so the
//! router's own packets come out of it, and FRR can pass the routes on to a CE.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};
use packet_io::Tun;

use super::reverse_path;
use crate::Error;
use crate::error::Context;
use crate::host::{Namespace, Place};
use crate::installer::Target;
use crate::netlink::route::Nexthop;
use crate::netlink::{Connection, NamespaceHandle, Refusal, Request, link};

const MAKE: &str = "make a TUN device with /dev/net/tun";

#[derive(Debug)]
pub(super) struct HostLink {
    pub tun: Arc<Tun>,
    /// For the routes that lead here.
    pub target: Target,
    outlasts_a_crash: bool,
}

/// How a device is to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Shape {
    /// The VRF's device, if it has one.
    pub master: Option<u32>,
    pub mtu: u32,
    pub outlasts_a_crash: bool,
}

pub(super) struct Tended {
    pub link: Result<HostLink, Error>,
    /// Why its routes would not stay through a crash, if they are to.
    pub weakness: Option<String>,
}

impl HostLink {
    /// Brings a device into shape, or makes one if there is none or someone has deleted it.
    pub fn tend(old: Option<Self>, namespace: &NamespaceHandle, shape: Shape) -> Tended {
        let mut link = match (namespace.connect(), old) {
            (Ok(mut connection), old) => old
                .filter(|link| link.raise(&mut connection, shape).is_ok())
                .map_or_else(|| Self::create(namespace, &mut connection, shape), Ok),
            (Err(_), Some(old)) => Ok(old),
            (Err(error), None) => Err(error).cannot(MAKE),
        };
        let weakness = link.as_mut().ok().and_then(|link| {
            link.outlast_a_crash(shape.outlasts_a_crash);
            let kept =
                (shape.outlasts_a_crash).then(|| link.keep_routes_without_carrier(namespace));
            Some(kept?.err()?.to_string())
        });
        Tended { link, weakness }
    }

    fn create(
        namespace: &NamespaceHandle,
        connection: &mut Connection,
        shape: Shape,
    ) -> Result<Self, Error> {
        let tun = namespace.enter(|| Tun::create("srv6d%d")).cannot(MAKE)?;
        let link = Self {
            target: Target::Nexthops([Nexthop::device(tun.ifindex())].into()),
            tun: Arc::new(tun),
            outlasts_a_crash: false,
        };
        let quiet = link::without_link_local(link.tun.ifindex());
        (connection.transact(&[quiet, reverse_path::open(link.tun.ifindex())]))
            .and_then(|()| link.raise(connection, shape))
            .cannot("set up the TUN device")?;
        Ok(link)
    }

    /// After a crash the device has no carrier, and its routes must still take their packets.
    fn keep_routes_without_carrier(&self, namespace: &NamespaceHandle) -> io::Result<()> {
        let path = |family: &str, link: &str| {
            format!("/proc/sys/net/{family}/conf/{link}/ignore_routes_with_linkdown")
        };
        let is_set = |path: &str| std::fs::read(path).is_ok_and(|value| value != b"0\n");
        namespace.enter(|| {
            let own = ["ipv4", "ipv6"].map(|family| path(family, self.tun.name()));
            for path in own.iter().filter(|path| is_set(path)) {
                std::fs::write(path, "0")?;
            }
            // For IPv4 that overrides the device's own value.
            match is_set(&path("ipv4", "all")) {
                true => Err(io::Error::other(
                    "net.ipv4.conf.all.ignore_routes_with_linkdown is set; set it for each link instead",
                )),
                false => Ok(()),
            }
        })
    }

    fn outlast_a_crash(&mut self, stays: bool) {
        if std::mem::replace(&mut self.outlasts_a_crash, stays) != stays
            && let Err(error) = self.tun.set_persistent(stays)
        {
            tracing::debug!(%error, "cannot set whether {} is persistent", self.tun.name());
        }
    }

    /// Puts the device up and into its VRF, with its MTU and its filter, unless it is. Fails if someone
    /// has deleted it.
    fn raise(&self, connection: &mut Connection, shape: Shape) -> Result<(), Refusal> {
        let mut message = LinkMessage::default();
        message.header.index = self.tun.ifindex();
        message.header.flags = LinkFlags::Up;
        message.header.change_mask = LinkFlags::Up;
        message.attributes = vec![
            LinkAttribute::Controller(shape.master.unwrap_or(0)),
            LinkAttribute::Mtu(shape.mtu),
        ];
        connection.transact(&[Request::new(libc::RTM_SETLINK, 0, &message)])?;
        if let Err(refusal) = reverse_path::keep_open(connection, self.tun.ifindex()) {
            let name = self.tun.name();
            tracing::warn!("rp_filter may drop what srv6d hands the kernel by {name}: {refusal}");
        }
        Ok(())
    }
}

/// The largest MTU among each VRF's links. Were the device's smaller, the kernel would answer packet
/// too big to what it routes here, as it does for a moment when a port returns. The far PE would
/// then keep its tunnels that small for ten minutes.
pub(super) fn widest_by_vrf(namespace: &Namespace) -> impl Fn(Place) -> u32 {
    const ETHERNET: u32 = 1500;
    const LARGEST: u32 = 65_535;
    let mut by_master = BTreeMap::new();
    for link in namespace.mirror().links.values() {
        let is_virtual = link.name == "lo" || link.vrf_table.is_some();
        if !is_virtual && !link.name.starts_with("srv6d") {
            let mtu = by_master.entry(link.master).or_insert(ETHERNET);
            *mtu = link.mtu.clamp(*mtu, LARGEST);
        }
    }
    move |place| by_master.get(&place.device).copied().unwrap_or(ETHERNET)
}

impl Drop for HostLink {
    fn drop(&mut self) {
        self.outlast_a_crash(false);
    }
}
