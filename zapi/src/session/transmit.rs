//! Wants become requests.

use bytes::BytesMut;

use super::mirror::Key;
use super::{Connection, MARKER, Session};
use crate::codec::{DEFAULT_VRF_ID, DISTANCE, Request, YIELDING_DISTANCE};
use crate::{Event, RouteType, Want};

/// How much to encode ahead of the socket.
const BATCH: usize = 16 * 1024;

impl Session {
    /// Tops `output` up with requests, to about [`BATCH`] bytes.
    pub fn transmit(&mut self, output: &mut BytesMut) {
        let Some(connection) = &mut self.connection else {
            return;
        };
        let dialect = connection.dialect;
        let route_type = self.config.route_type;
        let (restart_time, is_complete) = (self.config.restart_time, self.earlier.is_some());
        while output.len() < BATCH {
            let mut send = |request: Request<'_>| {
                if let Some(frame) = request.encode(&dialect) {
                    frame.write(output);
                    self.counters.messages_sent += 1;
                }
            };
            if !connection.hello_sent {
                connection.hello_sent = true;
                send(Request::Hello(route_type));
            } else if !connection.is_accepted() {
                // In a wrong dialect, anything more could mean something else to zebra.
                break;
            } else if connection.tell_restart(restart_time, is_complete, &mut send) {
                connection.marker_due |= self.is_leaving;
            } else if let Some(vrf) = connection.new_vrfs.pop_first() {
                if vrf == DEFAULT_VRF_ID {
                    send(Request::RouteNotifications);
                }
                send(Request::Interfaces(vrf));
                send(Request::RouterId(vrf));
            } else if let Some(want) = connection.unsent.pop_first() {
                let start = self.wants.contains(&want);
                let told = match want {
                    Want::Sid(address) if start => {
                        if let Some(state) = connection.srv6.reserve(address, &dialect, send) {
                            let state = Some(Event::Sid { address, state });
                            self.mirror.propose(Key::Sid(address), state);
                        }
                        connection.marker_due |= dialect.refuses_silently;
                        connection.srv6.has_asked_for(address)
                    }
                    _ => connection.tell(&want, start, route_type, send),
                };
                if start && told {
                    connection.sent.insert(want);
                } else {
                    connection.sent.remove(&want);
                }
            } else if connection.marker_due && !connection.awaits_marker {
                (connection.marker_due, connection.awaits_marker) = (false, true);
                connection.srv6.marker_sent();
                send(Request::Track(true, MARKER));
                send(Request::Track(false, MARKER));
            } else {
                break;
            }
        }
    }
}

impl Connection {
    /// Tells zebra to start or stop serving a want. Returns whether there was anything to say.
    fn tell(
        &mut self,
        want: &Want,
        start: bool,
        announce_as: RouteType,
        mut send: impl FnMut(Request<'_>),
    ) -> bool {
        match *want {
            // Surveys find every locator.
            Want::Locator(_) => return false,
            Want::Redistribute {
                ref vrf,
                route_type,
            } => {
                let Some(&vrf) = self.vrf_ids.get(vrf.as_str()) else {
                    return false;
                };
                for request in [Request::RedistributeIpv4, Request::RedistributeIpv6] {
                    // zebra sends its routes only to a new subscriber, and remembers a
                    // subscription even while the VRF is gone.
                    send(request(false, vrf, route_type));
                    if start {
                        send(request(true, vrf, route_type));
                    }
                }
                self.marker_due |= start;
            }
            // Its distance depends on the survey. With the wrong one it would displace isisd's uN.
            Want::Announce(_) if start && !self.srv6.has_looked => return false,
            Want::Track(address) => {
                // zebra answers a second registration from what it has stored.
                if start && self.sent.contains(want) {
                    send(Request::Track(false, address));
                }
                send(Request::Track(start, address));
            }
            Want::Announce(prefix) => {
                let distance = match self.srv6.node_sids.contains(&prefix) {
                    true => YIELDING_DISTANCE,
                    false => DISTANCE,
                };
                send(Request::Blackhole(start, announce_as, prefix, distance));
                if start {
                    self.unanswered.insert(prefix, false);
                } else {
                    self.unanswered.remove(&prefix);
                }
            }
            Want::Sid(address) => self.srv6.release(address, send),
        }
        true
    }
}
