//! Packets that wait for the kernel to resolve their next hop (RFC 4861, section 7.2.2).

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::behavior::Direct;
use crate::engine::Quota;
use crate::icmp::IcmpError;
use crate::meta::{Fault, PacketMeta};
use crate::{Batch, DropReason, HEADROOM, Millis, Neighbor, Packet, PortId, Sink, Step};

/// As long as Linux tries: three solicitations, a second apart.
const PATIENCE: Millis = 3000;
// The limits are for each port, so that a scan of one customer's subnet holds up no other. One of
// the customers that send to a port can have half of each.
const NEIGHBORS_PER_PORT: usize = 512;
const BYTES_PER_PORT: usize = 8 << 20;
const BYTES_PER_NEIGHBOR: usize = 2 << 20;

#[derive(Debug, Default)]
pub(crate) struct Waiting {
    ports: BTreeMap<PortId, PortQueues>,
    /// Nothing is to be done before then, while the tables have this version. So a scan's queues
    /// are not gone through for each batch.
    quiet: (Millis, u64),
}

#[derive(Debug, Default)]
struct PortQueues {
    neighbors: Quota<NEIGHBORS_PER_PORT>,
    bytes: Quota<BYTES_PER_PORT>,
    queues: BTreeMap<IpAddr, Queue>,
}

#[derive(Debug)]
struct Queue {
    /// The customer whose packet was the first.
    opener: u64,
    since: Millis,
    asked_at: Millis,
    bytes: Quota<BYTES_PER_NEIGHBOR>,
    packets: Vec<Held>,
}

#[derive(Debug)]
struct Held {
    /// Behind its headroom, and ready but for the Ethernet header.
    buffer: Vec<u8>,
    meta: PacketMeta,
    customer: u64,
}

impl Waiting {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ports.is_empty()
    }
}

impl<S: Sink> Batch<'_, S> {
    #[cold]
    pub(crate) fn hold(
        &mut self,
        port: PortId,
        neighbor: IpAddr,
        packet: &Packet<'_>,
        meta: PacketMeta,
    ) -> Result<(), DropReason> {
        self.note(|| Step::AwaitNeighbor(port, neighbor));
        let customer = self.customer_of(&meta);
        let Waiting { ports, quiet } = &mut self.engine.waiting;
        let waiting = ports.entry(port).or_default();
        if !waiting.neighbors.allows(customer, 1) && !waiting.queues.contains_key(&neighbor) {
            return Err(DropReason::NeighborQueueFull);
        }
        let queue = waiting.queues.entry(neighbor).or_insert_with(|| {
            self.sink.solicit(port, neighbor);
            waiting.neighbors.take(customer, 1);
            quiet.0 = quiet.0.min(self.now + Neighbor::ASK_EVERY);
            Queue {
                opener: customer,
                since: self.now,
                asked_at: self.now,
                bytes: Quota::default(),
                packets: Vec::new(),
            }
        });
        let size = HEADROOM + packet.len();
        if !queue.bytes.allows(customer, size) || !waiting.bytes.allows(customer, size) {
            return Err(DropReason::NeighborQueueFull);
        }
        let mut buffer = Vec::with_capacity(size);
        Packet::assemble(&mut buffer, &[packet.bytes()]);
        queue.packets.push(Held {
            buffer,
            meta,
            customer,
        });
        queue.bytes.take(customer, size);
        waiting.bytes.take(customer, size);
        Ok(())
    }

    /// Sends the packets whose neighbour is known now, and gives up on those that waited too long.
    #[cold]
    pub(crate) fn release_waiting(&mut self) {
        let (tables, now) = (self.tables, self.now);
        let Waiting { ports, quiet } = &mut self.engine.waiting;
        if now < quiet.0 && tables.version() == quiet.1 {
            return;
        }
        *quiet = (Millis::MAX, tables.version());
        let mut settled = Vec::new();
        ports.retain(|&port, waiting| {
            waiting.queues.retain(|address, queue| {
                let neighbor = tables
                    .port(port)
                    .and_then(|port| port.neighbors.get((*address).into()));
                if neighbor.is_some() || now >= queue.since + PATIENCE {
                    waiting.neighbors.give_back(queue.opener, 1);
                    for held in &queue.packets {
                        waiting.bytes.give_back(held.customer, held.buffer.len());
                    }
                    let mac = neighbor.map(|neighbor| neighbor.mac);
                    settled.push((port, mac, std::mem::take(&mut queue.packets)));
                    return false;
                }
                if now >= queue.asked_at + Neighbor::ASK_EVERY {
                    queue.asked_at = now;
                    self.sink.solicit(port, *address);
                }
                let due = (queue.asked_at + Neighbor::ASK_EVERY).min(queue.since + PATIENCE);
                quiet.0 = quiet.0.min(due);
                true
            });
            !waiting.queues.is_empty()
        });

        let unresolved = Fault::new(DropReason::NeighborUnresolved, IcmpError::NoNeighbor);
        for (id, mac, packets) in settled {
            for Held {
                mut buffer, meta, ..
            } in packets
            {
                let mut packet = Packet::new(&mut buffer, HEADROOM);
                let sent = self.live_port(id).and_then(|port| {
                    let to = Direct::untagged(id, port, mac.ok_or(unresolved)?);
                    Ok(self.send(&mut packet, meta.family, to)?)
                });
                if let Err(fault) = sent {
                    self.silent = false;
                    self.fail(packet, meta, fault);
                }
            }
        }
    }
}
