//! Links and neighbours, as the kernel reports them.

use std::net::IpAddr;

use netlink_packet_route::AddressFamily;
use netlink_packet_route::link::{LinkFlags, LinkHeader, LinkLayerType, LinkMessage};
use netlink_packet_route::neighbour::NeighbourHeader;
use packet_engine::Mac;

use crate::Tpid;
use crate::netlink::{
    Connection, Refusal, Request, address, attribute, attribute_text, attribute_u32,
};

/// The length of `struct ifinfomsg`.
const FIXED: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Link {
    pub ifindex: u32,
    pub name: String,
    /// Only an Ethernet link has one.
    pub mac: Option<Mac>,
    pub mtu: u32,
    /// By `ip link set up`.
    pub enabled: bool,
    /// Enabled, and with a carrier.
    pub carrier: bool,
    pub master: Option<u32>,
    /// For a VLAN device, its parent and its id.
    pub vlan: Option<(u32, u16)>,
    /// For a VLAN device, its kind of tag.
    pub vlan_tpid: Option<Tpid>,
    /// Makes it a VRF device.
    pub vrf_table: Option<u32>,
}

/// What the fast path obeys of `net.ipv6.conf.LINK`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ipv6Settings {
    /// If it is below the link's own MTU.
    pub mtu: Option<u32>,
    pub is_disabled: bool,
}

impl Link {
    /// Reads only what is needed: a link has dozens of attributes, whose layouts grow with the
    /// kernel, and one that a library fails on must not hide the link.
    pub fn parse(payload: &[u8]) -> Option<Self> {
        const IFLA_VLAN_ID: u16 = 1;
        const IFLA_VLAN_PROTOCOL: u16 = 5;
        const IFLA_VRF_TABLE: u16 = 1;
        let header = LinkHeader::parse(payload).ok()?;
        // A bridge reports on its ports with the same messages, in its own family.
        if header.interface_family != AddressFamily::Unspec {
            return None;
        }
        let info = attribute(payload, FIXED, libc::IFLA_LINKINFO).unwrap_or_default();
        let kind = attribute_text(info, 0, libc::IFLA_INFO_KIND);
        let data =
            |of| attribute(info, 0, libc::IFLA_INFO_DATA).filter(|_| kind.as_deref() == Some(of));
        let vlan_id = data("vlan").and_then(|data| attribute(data, 0, IFLA_VLAN_ID)?.first_chunk());
        let tpid = data("vlan").and_then(|data| attribute(data, 0, IFLA_VLAN_PROTOCOL));
        let mut tpids = [Tpid::Dot1Q, Tpid::Dot1Ad].into_iter();
        Some(Self {
            vlan_tpid: tpids.find(|it| tpid == Some(&it.ethertype().to_be_bytes())),
            ifindex: header.index,
            name: attribute_text(payload, FIXED, libc::IFLA_IFNAME)?,
            mac: attribute(payload, FIXED, libc::IFLA_ADDRESS)
                .filter(|_| header.link_layer_type == LinkLayerType::Ether)
                .and_then(|mac| mac.try_into().ok()),
            mtu: attribute_u32(payload, FIXED, libc::IFLA_MTU)?,
            enabled: header.flags.contains(LinkFlags::Up),
            carrier: header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
            master: attribute_u32(payload, FIXED, libc::IFLA_MASTER),
            vlan: attribute_u32(payload, FIXED, libc::IFLA_LINK)
                .zip(vlan_id.copied().map(u16::from_ne_bytes)),
            vrf_table: data("vrf").and_then(|data| attribute_u32(data, 0, IFLA_VRF_TABLE)),
        })
    }

    /// Asks for them. They are not mirrored, since the kernel reports no write to them.
    pub fn ipv6_settings(&self, connection: &mut Connection) -> Result<Ipv6Settings, Refusal> {
        const IFLA_INET6_CONF: u16 = 2;
        const DEVCONF_MTU6: usize = 2;
        const DEVCONF_DISABLE_IPV6: usize = 26;
        let read = |payload: &[u8]| {
            let families = attribute(payload, FIXED, libc::IFLA_AF_SPEC)?;
            let ipv6 = attribute(families, 0, libc::AF_INET6 as u16)?;
            let (settings, _) = attribute(ipv6, 0, IFLA_INET6_CONF)?.as_chunks();
            let value = |index: usize| settings.get(index).copied().map(u32::from_ne_bytes);
            let link_mtu = attribute_u32(payload, FIXED, libc::IFLA_MTU)?;
            Some(Ipv6Settings {
                mtu: value(DEVCONF_MTU6).filter(|mtu| *mtu < link_mtu),
                is_disabled: value(DEVCONF_DISABLE_IPV6)? != 0,
            })
        };
        let (mut message, mut settings) = (LinkMessage::default(), None);
        message.header.index = self.ifindex;
        let question = Request::new(libc::RTM_GETLINK, 0, &message);
        connection.query(question, |answer| settings = read(answer.payload))?;
        Ok(settings.unwrap_or_default())
    }
}

/// A neighbour whose address is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Neighbor {
    pub mac: Mac,
    /// Usable, but the kernel confirms it only once it is told that it is in use.
    pub stale: bool,
}

impl Neighbor {
    /// The ifindex and address, and the entry if it is resolved.
    pub fn parse(payload: &[u8]) -> Option<((u32, IpAddr), Option<Self>)> {
        const FIXED: usize = 12;
        let header = NeighbourHeader::parse(payload).ok()?;
        if header.flags.bits() & libc::NTF_PROXY != 0 {
            return None;
        }
        let is_ip = matches!(header.family, AddressFamily::Inet | AddressFamily::Inet6);
        let address = address(attribute(payload, FIXED, libc::NDA_DST).filter(|_| is_ip)?)?;
        // The kernel gives a link-layer address only while it is valid.
        let mac = attribute(payload, FIXED, libc::NDA_LLADDR).and_then(|mac| mac.try_into().ok());
        let stale = u16::from(header.state) == libc::NUD_STALE;
        Some((
            (header.ifindex, address),
            mac.map(|mac| Self { mac, stale }),
        ))
    }
}
