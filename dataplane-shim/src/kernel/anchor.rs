//! The device that most SIDs and the default VRF's SRv6 routes name.
//!
//! Every route needs a device, though these send nothing through theirs. A real one would take the
//! routes with it when it goes down, and `lo` would turn them into reject routes. For the
//! exception, see [`super::return_links`].

use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::link::{InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkMessage};

use crate::host::Link;
use crate::netlink::{Connection, Refusal, Request, link};

const NAME: &str = "srv6d";

fn message() -> LinkMessage {
    let mut message = LinkMessage::default();
    message.attributes = vec![LinkAttribute::IfName(NAME.to_owned())];
    message
}

fn find(connection: &mut Connection) -> Result<Option<Link>, Refusal> {
    let mut link = None;
    let query = Request::new(libc::RTM_GETLINK, 0, &message());
    connection.query(query, |message| link = Link::parse(message.payload))?;
    Ok(link)
}

fn create(connection: &mut Connection, kind: InfoKind) -> Result<(), Refusal> {
    let mut message = message();
    message
        .attributes
        .push(LinkAttribute::LinkInfo(vec![LinkInfo::Kind(kind)]));
    connection.transact(&[Request::new(libc::RTM_NEWLINK, NLM_F_CREATE, &message)])
}

/// Makes the device and sets it up, as far as that is needed. Returns its ifindex.
pub(super) fn ensure(connection: &mut Connection) -> Result<u32, Refusal> {
    if find(connection).is_err() {
        // An empty bridge does as well, in a kernel without dummy devices.
        create(connection, InfoKind::Dummy).or_else(|_| create(connection, InfoKind::Bridge))?;
    }
    let found = find(connection)?.ok_or(std::io::Error::from_raw_os_error(libc::ENODEV))?;
    if !found.enabled {
        let mut up = message();
        (up.header.flags, up.header.change_mask) = (LinkFlags::Up, LinkFlags::Up);
        let up = Request::new(libc::RTM_SETLINK, 0, &up);
        connection.transact(&[link::without_link_local(found.ifindex), up])?;
    }
    Ok(found.ifindex)
}

/// Its routes and next hops go with it.
pub(super) fn remove(connection: &mut Connection) -> Result<(), Refusal> {
    match connection.transact(&[Request::new(libc::RTM_DELLINK, 0, &message())]) {
        Err(refusal) if refusal.errno == libc::ENODEV => Ok(()),
        result => result,
    }
}
