//! A device's counters.

use netlink_packet_route::link::LinkMessage;

use super::{Connection, Request, attribute};

/// How many packets a device has sent.
pub(crate) fn sent_packets(connection: &mut Connection, ifindex: u32) -> Option<u64> {
    const HEADER_LEN: usize = 16;
    let (mut message, mut sent) = (LinkMessage::default(), None);
    message.header.index = ifindex;
    let query = Request::new(libc::RTM_GETLINK, 0, &message);
    let answered = connection.query(query, |message| {
        // The statistics begin with the packets that were received, and those that were sent.
        let all = attribute(message.payload, HEADER_LEN, libc::IFLA_STATS64);
        sent = all.and_then(|all| all.get(8..)?.first_chunk().copied());
    });
    answered.ok().and(sent).map(u64::from_ne_bytes)
}
