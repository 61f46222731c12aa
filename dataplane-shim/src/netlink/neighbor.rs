//! Requests about neighbours.

use std::net::IpAddr;

use netlink_packet_route::neighbour::{
    NeighbourAttribute, NeighbourFlags, NeighbourHeader, NeighbourMessage, NeighbourState,
};

use super::route::family_of;
use super::{Connection, Refusal, Request, attribute_u32};

/// Asks for one entry.
pub(crate) fn question(ifindex: u32, neighbor: IpAddr) -> Request {
    let mut message = NeighbourMessage::default();
    message.header.family = family_of(neighbor);
    message.header.ifindex = ifindex;
    message.attributes = vec![NeighbourAttribute::Destination(neighbor.into())];
    Request::new(libc::RTM_GETNEIGH, 0, &message)
}

/// Has the kernel do what it would if it had a packet for the neighbour itself.
///
/// That is `NTF_USE`, which also makes a permanent, managed or externally learned entry an ordinary
/// one. The first two need no help, and the last is asked for as what it is.
pub(crate) fn solicit(
    connection: &mut Connection,
    ifindex: u32,
    neighbor: IpAddr,
) -> Result<(), Refusal> {
    const FIXED: usize = 12;
    const NDA_FLAGS_EXT: u16 = 15;
    const NTF_EXT_MANAGED: u32 = 1;
    let (mut flags, mut needs_help) = (NeighbourFlags::Use, true);
    // It fails if there is no entry yet.
    let _ = connection.query(question(ifindex, neighbor), |message| {
        if let Ok(header) = NeighbourHeader::parse(message.payload) {
            let more = attribute_u32(message.payload, FIXED, NDA_FLAGS_EXT).unwrap_or(0);
            flags |= header.flags & NeighbourFlags::ExtLearned;
            needs_help =
                u16::from(header.state) != libc::NUD_PERMANENT && more & NTF_EXT_MANAGED == 0;
        }
    });
    if !needs_help {
        return Ok(());
    }
    connection.rtnetlink(async |netlink| {
        let request = netlink.neighbours().add(ifindex, neighbor).replace();
        request
            .state(NeighbourState::None)
            .flags(flags)
            .execute()
            .await
    })
}
