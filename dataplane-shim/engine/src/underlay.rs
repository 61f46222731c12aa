//! What a worker remembers of the routes that tunnels take, to spare their packets a second lookup.

use crate::wire::{Address, Family};
use crate::{Action, GroupSlot, Hop, Mac, PortId, Tables, VrfId};

const ENTRIES: usize = 4096;

/// Where packets for a tunnel's first segment go.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) enum Underlay {
    /// The only hop: a confirmed neighbour, on a port that is up.
    Link {
        port: PortId,
        mac: Mac,
        mtu: u32,
    },
    Group(GroupSlot),
    /// Only the pipeline can say.
    #[default]
    Other,
}

impl Underlay {
    #[inline(never)]
    fn find(tables: &Tables, first: u128) -> Option<Self> {
        let (source, first) = (Address::V6(tables.source?.to_bits()), Address::V6(first));
        if source.is_martian() || first.is_martian() || first == source {
            return None;
        }
        let found = tables.vrf(VrfId::DEFAULT)?.lookup(source, first)?;
        let Action::Forward(slot) = found.action() else {
            return None;
        };
        let hops = tables.group(slot)?;
        let [(Hop::Neighbor { port: id, gateway }, _)] = *hops.hops else {
            return Some(Self::Group(slot));
        };
        let port = tables.named_port(id).ok()?;
        let neighbor = port.neighbors.get(gateway.map_or(first, Address::from))?;
        Some(match neighbor.is_stale() {
            true => Self::Group(slot),
            false => Self::Link {
                port: id,
                mac: neighbor.mac,
                mtu: port.mtu(Family::V6, hops.mtu) as u32,
            },
        })
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Entry {
    first: u128,
    /// Of the tables in which it was found.
    version: u64,
    underlay: Underlay,
}

#[derive(Debug)]
pub(crate) struct Underlays(Vec<Entry>);

impl Default for Underlays {
    fn default() -> Self {
        Self(vec![Entry::default(); ENTRIES])
    }
}

impl Underlays {
    /// For the tunnel that is hop `index` of a group. Slots are dense, so few share an entry.
    #[inline(always)]
    pub fn get(
        &mut self,
        tables: &Tables,
        (slot, index): (GroupSlot, usize),
        first: u128,
    ) -> &Underlay {
        let entry = &mut self.0[(slot.0 as usize).wrapping_add(index * (ENTRIES / 3)) % ENTRIES];
        if (entry.version, entry.first) != (tables.version(), first) {
            *entry = Entry {
                first,
                version: tables.version(),
                underlay: Underlay::find(tables, first).unwrap_or_default(),
            };
        }
        &entry.underlay
    }
}
