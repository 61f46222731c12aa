//! Reads a namespace's tables whole. These calls block, for seconds if the tables are large.

use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::AddressMessage;
use netlink_packet_route::link::LinkMessage;
use netlink_packet_route::neighbour::NeighbourMessage;

use super::doubts::Gaps;
use super::model::Model;
use super::netconf;
use crate::host::NeighborId;
use crate::netlink::{Connection, Refusal, Request, neighbor, route};

pub(super) struct Dump {
    pub model: Model,
    pub gaps: Gaps,
    pub is_consistent: bool,
}

/// A dump can skip neighbours, so those of `expected` that it lacks are asked for one by one.
pub(super) fn read(connection: &mut Connection, expected: &[NeighborId]) -> Result<Dump, Refusal> {
    let (mut model, mut gaps, mut is_consistent) = (Model::default(), Gaps::default(), true);
    let mut addresses = AddressMessage::default();
    addresses.header.family = AddressFamily::Inet;
    let requests = [
        Request::new(libc::RTM_GETLINK, NLM_F_DUMP, &LinkMessage::default()),
        Request::new(libc::RTM_GETADDR, NLM_F_DUMP, &addresses),
        Request::new(libc::RTM_GETNEIGH, NLM_F_DUMP, &NeighbourMessage::default()),
    ];
    for request in requests {
        is_consistent &= connection.query(request, |it| model.load(it))?;
    }
    for request in netconf::dump_requests() {
        match connection.query(request, |it| model.load(it)) {
            // The kernel has no IPv6.
            Err(refusal) if refusal.errno == libc::EOPNOTSUPP => {}
            result => is_consistent &= result?,
        }
    }
    for key in expected {
        if !model.neighbors.contains_key(key) && model.links.contains_key(&key.0) {
            let _ = connection.query(neighbor::question(key.0, key.1), |it| model.load(it));
        }
    }
    // What the links and addresses show must have had its effect on the routes.
    wait_for_kernel(connection)?;
    let [ipv4, ipv6] = route::dump_requests();
    is_consistent &= connection.query(ipv4, |it| model.load(it))?;
    is_consistent &= connection.query_in_parts(ipv6, |part, message| {
        gaps.note(part, message.map_or(&[], |it| it.payload));
        message.into_iter().for_each(|it| model.load(it));
    })?;
    Ok(Dump {
        model,
        gaps,
        is_consistent,
    })
}

/// Having reported a link as down, the kernel goes on to remove its routes under the RTNL lock. A
/// dump of routes does not wait for that lock, but a question about a link does.
pub(super) fn wait_for_kernel(connection: &mut Connection) -> Result<(), Refusal> {
    let mut loopback = LinkMessage::default();
    loopback.header.index = 1;
    connection
        .query(Request::new(libc::RTM_GETLINK, 0, &loopback), |_| {})
        .map(drop)
}
