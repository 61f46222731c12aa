//! The device that most SIDs and the default VRF's SRv6 routes name.
//!
//! Every route needs a device, though these send nothing through theirs. A real one would take the
//! routes with it when it goes down, and `lo` would turn them into reject routes. For the
//! exception, see [`super::return_links`].

use netlink_packet_route::link::{LinkAttribute, LinkMessage};
use rtnetlink::{LinkBridge, LinkDummy, LinkUnspec};

use crate::host::{Link, Mirror};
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

fn create(connection: &mut Connection, device: LinkMessage) -> Result<(), Refusal> {
    connection.rtnetlink(async |netlink| netlink.link().add(device).execute().await)
}

pub(super) fn is_up(mirror: &Mirror, ifindex: u32) -> bool {
    mirror
        .link_named(NAME)
        .is_some_and(|it| it.ifindex == ifindex && it.enabled)
}

/// Makes the device and sets it up, as far as that is needed. Returns its ifindex.
pub(super) fn ensure(connection: &mut Connection) -> Result<u32, Refusal> {
    if find(connection).is_err() {
        // An empty bridge does as well, in a kernel without dummy devices.
        create(connection, LinkDummy::new(NAME).down().build())
            .or_else(|_| create(connection, LinkBridge::new(NAME).down().build()))?;
    }
    let found = find(connection)?.ok_or(std::io::Error::from_raw_os_error(libc::ENODEV))?;
    if !found.enabled {
        let unaddressed = connection.transact(&[link::without_link_local(found.ifindex)]);
        let up = LinkUnspec::new_with_index(found.ifindex).up().build();
        unaddressed
            .and(connection.rtnetlink(async |netlink| netlink.link().set(up).execute().await))?;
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
