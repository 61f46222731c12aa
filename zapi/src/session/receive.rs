//! zebra's messages become state.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Instant;

use ipnet::IpNet;
use tracing::{info, warn};

use super::mirror::{Item, Key, Mirror};
use super::{Broken, Connection, MARKER, Phase, Session, count};
use crate::codec::{
    DEFAULT_VRF_ID, Frame, Hop, Link, Message, Resolution, RouteNote, VrfId, WireRoute,
};
use crate::dialect::Command;
use crate::{
    Address, AnnouncementState, DEFAULT_VRF, Event, Interface, NextHop, Route, RouteType,
    UnreachableReason, Vrf, VrfBackend, Want, Zebra,
};

impl Session {
    /// Takes bytes from the socket. After an error the caller must close it.
    pub fn receive(&mut self, bytes: &[u8], now: Instant) -> Result<(), Broken> {
        // Taken out, so that handlers can borrow it beside the rest of the session.
        let Some(mut connection) = self.connection.take() else {
            return Ok(());
        };
        connection.input.extend_from_slice(bytes);
        let outcome = self.read_frames(&mut connection, now);
        self.connection = Some(connection);
        self.counters.malformed += u64::from(outcome.is_err());
        outcome
    }

    fn read_frames(&mut self, connection: &mut Connection, now: Instant) -> Result<(), Broken> {
        while let Some(frame) = Frame::split(&mut connection.input)? {
            self.counters.messages_received += 1;
            match (
                Message::decode(&frame, &connection.dialect),
                connection.is_accepted(),
            ) {
                (Ok(message), true) => self.handle(connection, frame.vrf, message, now),
                (Err(error), true) => {
                    if count(&mut self.counters.malformed) {
                        warn!(%error, total = self.counters.malformed, "skipping a message");
                    }
                }
                (Ok(Message::Capabilities(backend)), false) => {
                    self.accept(connection, backend, now)
                }
                (Err(error), false) if error.command == Command::Capabilities => {
                    return Err(Broken::WrongDialect(connection.version, error));
                }
                // Broadcasts can overtake the greeting. We ask for all of that afterwards.
                (_, false) => {}
            }
        }
        Ok(())
    }

    fn accept(&mut self, connection: &mut Connection, vrf_backend: VrfBackend, now: Instant) {
        let zebra = Zebra {
            version: connection.version,
            vrf_backend,
            sid_manager: connection.dialect.has_sid_manager(),
        };
        info!(version = %zebra.version, ?vrf_backend, "connected to zebra");
        self.counters.connects += 1;
        self.last_error = None;
        connection.phase = if self.mirror.mark_stale() {
            let until = now + self.config.settle_time;
            Phase::Settling { until, zebra }
        } else {
            Phase::Settled { zebra }
        };
        self.mirror.set(Key::Connection, Event::Connected(zebra));
    }

    fn handle(&mut self, connection: &mut Connection, id: VrfId, message: Message, now: Instant) {
        match message {
            Message::VrfAdd { name, table } => self.add_vrf(connection, id, &name, table),
            Message::VrfDelete => connection.remove_vrf(id, &mut self.mirror),
            Message::Resolution(resolution) if id == DEFAULT_VRF_ID => {
                if resolution.address == MARKER {
                    connection.awaits_marker = false;
                    for sid in connection.srv6.passed_over() {
                        self.sid_noted(connection, sid, false);
                    }
                }
                self.resolved(resolution);
            }
            Message::RouteNotify { prefix, note } => self.route_noted(connection, prefix, note),
            Message::LocatorChange => connection.srv6.locator_changed(now),
            Message::SidNotify { sid, granted } => self.sid_noted(connection, sid, granted),
            Message::Error(reason) => {
                if count(&mut self.counters.rejected) {
                    warn!(reason, vrf = id, "zebra rejected a request");
                }
            }
            // zebra goes on talking about a VRF's contents just after it has deleted the VRF.
            message => {
                if let Some(vrf) = connection.vrf_names.get(&id) {
                    self.handle_in_vrf(connection, vrf, message);
                }
            }
        }
    }

    fn handle_in_vrf(&mut self, connection: &Connection, vrf: &Arc<str>, message: Message) {
        // A zebra that was killed leaves its routes in the kernel. The next one reports them
        // without their tags and distances, and may delete them before their owners are back.
        let left_over = matches!(&message,
            Message::RouteAdd(route) | Message::RouteDelete(route) if route.left_over);
        let (item, state) = match message {
            Message::Interface(link) => (
                Item::Interface(link.index, None),
                Some(interface(vrf, link)),
            ),
            Message::InterfaceDelete { index } => {
                let own = |item: &Item| matches!(item, Item::Interface(i, _) if *i == index);
                let first = Item::Interface(index, None);
                return self.mirror.remove_items(vrf, first, own, |_| true);
            }
            Message::AddressAdd { index, address } => {
                let state = Event::Address(Address {
                    vrf: vrf.clone(),
                    index,
                    address,
                });
                (Item::Interface(index, Some(address)), Some(state))
            }
            Message::AddressDelete { index, address } => {
                (Item::Interface(index, Some(address)), None)
            }
            Message::RouterId(id) => {
                let vrf = vrf.clone();
                (Item::RouterId, id.map(|_| Event::RouterId { vrf, id }))
            }
            Message::RouteAdd(route) => {
                // A type that we have just given up still replaces the route before it.
                let wanted = route.route_type.filter(|&route_type| {
                    let vrf = vrf.to_string();
                    self.wants.contains(&Want::Redistribute { vrf, route_type })
                });
                let item = Item::Route(route.prefix, route.source);
                (
                    item,
                    wanted.map(|route_type| connection.route(vrf, route_type, route)),
                )
            }
            Message::RouteDelete(route) => (Item::Route(route.prefix, route.source), None),
            _ => return,
        };
        let key = Key::InVrf(vrf.clone(), item);
        if left_over {
            self.mirror.hold_if_stale(key, state);
        } else {
            self.mirror.set_or_remove(key, state);
        }
    }

    fn add_vrf(&mut self, connection: &mut Connection, id: VrfId, name: &str, table: u32) {
        let name: Arc<str> = match (id, name) {
            (DEFAULT_VRF_ID, _) => DEFAULT_VRF.into(),
            (_, DEFAULT_VRF) => return warn!(id, "ignoring a second VRF named `default`"),
            _ => name.into(),
        };
        if connection.vrf_ids.get(&name) != Some(&id) {
            // A VRF that had this id or this name before is another one.
            connection.remove_vrf(id, &mut self.mirror);
            if let Some(&old) = connection.vrf_ids.get(&name) {
                connection.remove_vrf(old, &mut self.mirror);
            }
            connection.vrf_names.insert(id, name.clone());
            connection.vrf_ids.insert(name.clone(), id);
            connection.new_vrfs.insert(id);
            let wanted = redistributions(&name).filter(|want| self.wants.contains(want));
            connection.unsent.extend(wanted);
        }
        let key = Key::InVrf(name.clone(), Item::Vrf);
        self.mirror.set(key, Event::Vrf(Vrf { name, id, table }));
    }

    fn resolved(&mut self, resolution: Resolution) {
        let (IpAddr::V6(address), IpNet::V6(via)) = (resolution.address, resolution.via) else {
            return;
        };
        if !self.wants.contains(&Want::Track(address)) {
            return;
        }
        let key = Key::Tracked(address);
        let reason = if resolution.hops.is_empty() {
            UnreachableReason::NoRoute
        } else if resolution.hops.iter().all(|hop| hop.blackhole) {
            UnreachableReason::Blackhole
        } else if via.prefix_len() == 0 {
            // We do not ask for this, but `ipv6 nht resolve-via-default` applies to all clients.
            UnreachableReason::DefaultRoute
        } else {
            let metric = resolution.metric;
            return self.mirror.set(
                key,
                Event::Reachable {
                    address,
                    via,
                    metric,
                },
            );
        };
        self.mirror
            .propose(key, Some(Event::Unreachable { address, reason }));
    }

    fn sid_noted(&mut self, connection: &mut Connection, address: Ipv6Addr, granted: bool) {
        if let Some(state) = connection.srv6.answered(address, granted)
            && self.wants.contains(&Want::Sid(address))
        {
            self.mirror
                .set(Key::Sid(address), Event::Sid { address, state });
        }
    }

    fn route_noted(&mut self, connection: &mut Connection, prefix: IpNet, note: RouteNote) {
        let IpNet::V6(prefix) = prefix else {
            return;
        };
        if !self.wants.contains(&Want::Announce(prefix)) {
            return;
        }
        connection.unanswered.remove(&prefix);
        let state = match note {
            RouteNote::Installed => AnnouncementState::Installed,
            RouteNote::Superseded => AnnouncementState::Superseded,
            RouteNote::Failed => AnnouncementState::Failed,
            // zebra removes all routes of our type when any client of that type leaves, such as
            // the process that we replace.
            RouteNote::Removed => {
                connection.unsent.insert(Want::Announce(prefix));
                return;
            }
        };
        self.mirror.set(
            Key::Announcement(prefix),
            Event::Announcement { prefix, state },
        );
    }
}

impl Connection {
    fn remove_vrf(&mut self, id: VrfId, mirror: &mut Mirror) {
        let Some(name) = self.vrf_names.remove(&id) else {
            return;
        };
        self.vrf_ids.remove(&name);
        self.new_vrfs.remove(&id);
        for want in redistributions(&name) {
            self.sent.remove(&want);
            self.unsent.remove(&want);
        }
        mirror.remove_items(&name, Item::Vrf, |_| true, |_| true);
    }

    fn route(&self, vrf: &Arc<str>, route_type: RouteType, route: WireRoute) -> Event {
        let next_hop = |hop: &Hop| NextHop {
            vrf: self.vrf_names.get(&hop.vrf).cloned(),
            gateway: hop.gateway,
            interface: hop.interface,
            blackhole: hop.blackhole,
        };
        Event::Route(Route {
            vrf: vrf.clone(),
            prefix: route.prefix,
            source: route.source,
            route_type,
            distance: route.distance,
            metric: route.metric,
            tag: route.tag,
            next_hops: route.hops.iter().map(next_hop).collect(),
        })
    }
}

/// Every want that could name this VRF.
fn redistributions(vrf: &str) -> impl Iterator<Item = Want> {
    RouteType::ALL
        .into_iter()
        .map(|route_type| Want::Redistribute {
            vrf: vrf.to_owned(),
            route_type,
        })
}

fn interface(vrf: &Arc<str>, link: Link) -> Event {
    Event::Interface(Interface {
        vrf: vrf.clone(),
        index: link.index,
        name: link.name,
        up: link.up,
        mtu: link.mtu,
        mac: link.mac,
    })
}
