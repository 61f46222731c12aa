//! A VRF's way between the engine and the kernel.
//!
//! Decapsulated packets for the host, and those for links that the fast path does not drive, go in
//! through a TUN device. srv6d's routes are in the kernel too, pointing at that device: so the
//! router's own packets come out of it, and FRR can pass the routes on to a CE.

mod reverse_path;

use std::io;
use std::sync::Arc;

use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};
use packet_io::Tun;

use crate::Error;
use crate::error::Context;
use crate::host::{Namespace, Place};
use crate::installer::Target;
use crate::netlink::route::Leg;
use crate::netlink::{Refusal, Request, link};

#[derive(Debug)]
pub(super) struct HostLink {
    pub tun: Arc<Tun>,
    /// For the routes that lead here.
    pub target: Target,
    outlasts_a_crash: bool,
}

impl HostLink {
    pub fn create(namespace: &Namespace, place: Place) -> Result<Self, Error> {
        let tun = namespace
            .enter(|| Tun::create("srv6d%d"))
            .cannot("make a TUN device with /dev/net/tun")?;
        let link = Self {
            target: Target::Legs([Leg::device(tun.ifindex())].into()),
            tun: Arc::new(tun),
            outlasts_a_crash: false,
        };
        let quiet = link::without_link_local(link.tun.ifindex());
        namespace
            .connection()
            .transact(&[quiet, reverse_path::open(link.tun.ifindex())])
            .cannot("set up the TUN device")?;
        link.raise(namespace, place)
            .cannot("set up the TUN device")?;
        Ok(link)
    }

    /// After a crash the device has no carrier, and its routes must still take their packets.
    pub fn keep_routes_without_carrier(&self, namespace: &Namespace) -> io::Result<()> {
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

    pub fn outlast_a_crash(&mut self, stays: bool) {
        if std::mem::replace(&mut self.outlasts_a_crash, stays) != stays
            && let Err(error) = self.tun.set_persistent(stays)
        {
            tracing::debug!(%error, "cannot set whether {} is persistent", self.tun.name());
        }
    }

    /// Puts the device up and into its VRF, with its MTU and its filter, unless it is. Fails if someone
    /// has deleted it.
    pub fn raise(&self, namespace: &Namespace, place: Place) -> Result<(), Refusal> {
        let mut message = LinkMessage::default();
        message.header.index = self.tun.ifindex();
        message.header.flags = LinkFlags::Up;
        message.header.change_mask = LinkFlags::Up;
        message.attributes = vec![
            LinkAttribute::Controller(place.device.unwrap_or(0)),
            LinkAttribute::Mtu(widest(namespace, place)),
        ];
        let connection = &mut namespace.connection();
        connection.transact(&[Request::new(libc::RTM_SETLINK, 0, &message)])?;
        if let Err(refusal) = reverse_path::keep_open(connection, self.tun.ifindex()) {
            let name = self.tun.name();
            tracing::warn!("rp_filter may drop what srv6d hands the kernel by {name}: {refusal}");
        }
        Ok(())
    }
}

/// The largest MTU among the VRF's links. Were the device's smaller, the kernel would answer packet
/// too big to what it routes here, as it does for a moment when a port returns. The far PE would
/// then keep its tunnels that small for ten minutes.
fn widest(namespace: &Namespace, place: Place) -> u32 {
    const ETHERNET: u32 = 1500;
    const LARGEST: u32 = 65_535;
    let links = namespace.mirror().links.values().filter(|link| {
        let is_virtual = link.name == "lo" || link.vrf_table.is_some();
        link.master == place.device && !is_virtual && !link.name.starts_with("srv6d")
    });
    links.fold(ETHERNET, |mtu, link| mtu.max(link.mtu.min(LARGEST)))
}

impl Drop for HostLink {
    fn drop(&mut self) {
        self.outlast_a_crash(false);
    }
}
