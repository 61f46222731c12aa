//! The TUN devices that an earlier run has left to outlast its crash.
//!
//! That process may still be closing them when this one starts, so each is removed only once it has
//! lost its carrier.

use std::collections::BTreeSet;

use netlink_packet_route::link::LinkMessage;

use crate::Host;
use crate::fastpath::crew::Crew;
use crate::host::{Link, NamespaceId};
use crate::netlink::{NamespaceHandle, Refusal, Request};

#[derive(Default)]
pub(in crate::fastpath) struct Leftovers(BTreeSet<(NamespaceId, u32)>);

fn is_host_link(link: &Link) -> bool {
    let number = link.name.strip_prefix("srv6d");
    number.is_some_and(|it| it.parse::<u32>().is_ok()) && link.mac.is_none()
}

impl Leftovers {
    /// All of srv6d's TUN devices but `ours`.
    pub fn find(host: &Host, ours: &BTreeSet<(NamespaceId, u32)>) -> Self {
        let all = host.namespaces().flat_map(|namespace| {
            let links = namespace
                .mirror()
                .links
                .values()
                .filter(|it| is_host_link(it));
            links.map(|link| (namespace.id(), link.ifindex))
        });
        Self(all.filter(|it| !ours.contains(it)).collect())
    }

    /// Has those removed that no process holds.
    pub fn remove(&mut self, host: &Host, closers: &Crew) {
        self.0.retain(|&(id, ifindex)| {
            let namespace = host.namespace(id);
            let link = namespace.and_then(|it| it.mirror().links.get(&ifindex));
            let Some((namespace, link)) = namespace.zip(link.filter(|it| is_host_link(it))) else {
                return false;
            };
            if !link.carrier {
                let (namespace, name) = (namespace.handle().clone(), link.name.clone());
                closers.run(move || match delete(&namespace, ifindex) {
                    Err(refusal) if refusal.errno != libc::ENODEV => {
                        tracing::warn!("cannot remove the device {name}: {refusal}");
                    }
                    _ => {}
                });
            }
            link.carrier
        });
    }
}

/// Removes those that no process holds, and waits for that.
pub(in crate::fastpath) fn remove_abandoned(host: &Host) {
    let closers = Crew::new(crate::fastpath::CLOSERS);
    Leftovers::find(host, &BTreeSet::new()).remove(host, &closers);
    closers.wait();
}

fn delete(namespace: &NamespaceHandle, ifindex: u32) -> Result<(), Refusal> {
    let mut message = LinkMessage::default();
    message.header.index = ifindex;
    (namespace.connect()?).transact(&[Request::new(libc::RTM_DELLINK, 0, &message)])
}
