//! Our OPEN, and what it and the neighbour's agree on (RFC 4271, 6.2).

use std::net::{IpAddr, Ipv4Addr};

use crate::codec::{Code, Dialect, NextHopVersion, Notification, Open, RestartCapability};
use crate::{Capabilities, Config, Family, GracefulRestart, NeighborConfig};

/// Whether its routes may have an IPv6 next hop only by agreement (RFC 8950, 4).
fn needs_extended_next_hop(family: Family) -> bool {
    family.descriptor().next_hop.version == NextHopVersion::Ipv4OrExtended
}

/// Those of these families that need the extended next hop capability.
fn extendable(families: &[Family]) -> Vec<Family> {
    let all = Family::ALL.into_iter().filter(|f| families.contains(f));
    all.filter(|f| needs_extended_next_hop(*f)).collect()
}

pub(super) fn our_open(
    local: &Config,
    neighbor: &NeighborConfig,
    restart: RestartCapability,
) -> Open {
    Open {
        asn: local.asn,
        hold_time: neighbor.hold_time,
        router_id: local.router_id,
        families: neighbor.families.clone(),
        capabilities: Capabilities {
            four_byte_as: true,
            route_refresh: true,
            extended_message: true,
            ..Capabilities::default()
        },
        extended_next_hop: extendable(&neighbor.families),
        restart: Some(restart),
    }
}

#[derive(Clone, Debug)]
pub(super) struct NegotiatedCapabilities {
    pub router_id: Ipv4Addr,
    pub local_address: IpAddr,
    /// The address by which other routers know this one.
    own_address: IpAddr,
    pub hold_time: u16,
    pub families: Vec<Family>,
    pub capabilities: Capabilities,
    extended_next_hop: Vec<Family>,
    pub external: bool,
    /// The neighbour's, for the agreed families. `None` if either side does without.
    pub restart: Option<RestartCapability>,
}

impl NegotiatedCapabilities {
    pub fn agree(
        local: &Config,
        neighbor: &NeighborConfig,
        local_address: IpAddr,
        theirs: &Open,
    ) -> Result<Self, Notification> {
        let refuse = |code: Code, why: String| Err(Notification::from(code).because(why));
        let external = neighbor.asn != local.asn;
        if theirs.asn != neighbor.asn {
            let why = format!(
                "it is in AS {}, and is configured as {}",
                theirs.asn, neighbor.asn
            );
            return refuse(Code::BAD_PEER_AS, why);
        }
        // Another AS may use the same identifier (RFC 6286, 2.2).
        if theirs.router_id.is_unspecified() || (!external && theirs.router_id == local.router_id) {
            let why = format!("its router id {} is zero, or is ours", theirs.router_id);
            return refuse(Code::BAD_IDENTIFIER, why);
        }
        if matches!(theirs.hold_time, 1 | 2) {
            let why = format!("it offers {} seconds", theirs.hold_time);
            return refuse(Code::UNACCEPTABLE_HOLD_TIME, why);
        }
        let mut families = Family::ALL.to_vec();
        families.retain(|f| neighbor.families.contains(f) && theirs.families.contains(f));
        if families.is_empty() {
            let wanted = Open::family_capabilities(&neighbor.families);
            let why = "no address family in common: activate one on the neighbor";
            return Err(Code::UNSUPPORTED_CAPABILITY.with(&wanted).because(why));
        }
        let mut capabilities = theirs.capabilities;
        let mut extended_next_hop = extendable(&families);
        extended_next_hop.retain(|family| theirs.extended_next_hop.contains(family));
        capabilities.extended_next_hop = !extended_next_hop.is_empty();
        let mut restart = theirs.restart.clone();
        restart.take_if(|_| neighbor.graceful_restart == GracefulRestart::Off);
        if let Some(restart) = &mut restart {
            restart
                .families
                .retain(|(family, _)| families.contains(family));
            for &family in families.iter().filter(|_| neighbor.assume_graceful_restart) {
                if restart.families.iter().all(|(named, _)| *named != family) {
                    restart.families.push((family, true));
                }
            }
        }
        Ok(Self {
            restart,
            router_id: theirs.router_id,
            local_address,
            // From a loopback address only this host is reached, so the neighbour's address is ours.
            own_address: if local_address.is_loopback() {
                neighbor.address
            } else {
                local_address
            },
            hold_time: neighbor.hold_time.min(theirs.hold_time),
            families,
            capabilities,
            extended_next_hop,
            external,
        })
    }

    /// What the neighbour asks, if it asks for any route to outlive the session.
    pub fn kept_on_restart(&self) -> Option<&RestartCapability> {
        let theirs = self.restart.as_ref();
        theirs.filter(|theirs| theirs.seconds > 0 && !theirs.families.is_empty())
    }

    pub fn dialect(&self) -> Dialect {
        Dialect {
            four_byte_as: self.capabilities.four_byte_as,
            extended_message: self.capabilities.extended_message,
            external: self.external,
            families: Family::ALL.map(|family| self.families.contains(&family)),
        }
    }

    /// The next hop of our routes in this family, or why there is none.
    pub fn next_hop(&self, local: &Config, family: Family) -> Result<IpAddr, &'static str> {
        if !needs_extended_next_hop(family) || self.extended_next_hop.contains(&family) {
            Ok(local.next_hop.map_or(self.own_address, IpAddr::V6))
        } else if self.own_address.is_ipv4() {
            Ok(self.own_address)
        } else {
            // RFC 8950, 4.
            Err("the neighbor does not accept IPv6 next hops: \
                 turn on its extended next hop capability")
        }
    }
}
