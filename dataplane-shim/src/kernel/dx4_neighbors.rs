//! The table that makes End.DX4 send to its next hop.
//!
//! Linux looks the next hop up as if it were the packet's destination. That finds a connected
//! route, and so it asks ARP for the real destination, which no one answers. A host route through
//! the next hop itself mends that. It has a table of its own, because in the main table zebra would
//! no longer take the neighbour for a connected one, and end an eBGP session with it.

use std::collections::BTreeSet;
use std::net::IpAddr;

use crate::installer::{Installer, Target};
use crate::netlink::Refusal;
use crate::netlink::route::{Nexthop, RouteId};
use crate::news::Newsletter;
use crate::{Behavior, Host, SID_METRIC, wanted::Wanted};

pub(super) const TABLE: u32 = 9252;

fn route_to(neighbor: IpAddr) -> RouteId {
    RouteId {
        to: neighbor.into(),
        from: None,
        metric: SID_METRIC,
    }
}

#[derive(Debug)]
pub(super) struct Dx4Neighbors {
    addresses: BTreeSet<IpAddr>,
    pub installer: Installer,
}

impl Dx4Neighbors {
    pub fn new() -> Self {
        Self {
            addresses: BTreeSet::new(),
            installer: Installer::new(TABLE, true),
        }
    }

    pub fn is_used(&self) -> bool {
        !self.addresses.is_empty()
    }

    pub fn refusal(&self, neighbor: IpAddr) -> Option<&Refusal> {
        self.installer.refusal(&route_to(neighbor))
    }

    pub fn sync(&mut self, host: &Host, wanted: &Wanted, news: &mut Newsletter) {
        // The mirror tells only of the VRFs' tables, and this one is small.
        if self.is_used() {
            self.installer.distrust();
        }
        let mut surplus = std::mem::take(&mut self.addresses);
        for (prefix, sid) in &wanted.sids {
            if let Behavior::EndDx4(to) = &sid.behavior
                && to.vrf().is_default()
                && let Ok((_, ifindex)) = host.adjacency_link(to)
            {
                // Its route here may be refused, or no longer be.
                news.note_sid(*prefix);
                let gateway = Some(to.nexthop);
                let hops = [Nexthop {
                    gateway,
                    ..Nexthop::device(ifindex)
                }];
                self.installer
                    .set(route_to(to.nexthop), Some(Target::Nexthops(hops.into())));
                self.addresses.insert(to.nexthop);
                surplus.remove(&to.nexthop);
            }
        }
        for address in surplus {
            self.installer.set(route_to(address), None);
        }
        self.installer.sync(&mut host.own().connection());
    }
}
