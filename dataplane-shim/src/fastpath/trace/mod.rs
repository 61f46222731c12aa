//! Follows live packets through the workers, and described ones through an engine of its own.

mod record;

use std::net::IpAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use packet_engine::{
    Admission, Arrival, DropCause, Flow, HEADROOM, Offload, Packet, PortId, Sink, Step, Tag, VrfId,
};

use self::record::{Names, Record};
use super::FastPath;
use super::outputs::Outputs;
use super::worker::Command;
use crate::{InterfaceName, Trace, TraceFilter, TracedPacket};

/// While its reader is so many packets behind, a trace passes packets over.
const BACKLOG: usize = 1024;
const MAC_LEN: usize = 6;

#[derive(Clone, Copy, Debug)]
pub(super) enum Source {
    /// With the tag that the kernel took out.
    Port(PortId, Option<Tag>),
    /// The router's own IP packet.
    Host,
}

/// A sink that is told where each packet's steps begin and end.
pub(super) trait Watch: Sink {
    #[inline]
    fn begin(&mut self, _source: Source, _bytes: &[u8]) {}
    #[inline]
    fn end(&mut self) {}
}

impl Watch for Outputs {}

pub(super) struct Session {
    filter: TraceFilter,
    port: Option<PortId>,
    names: Names,
    reader: Weak<()>,
    /// Written only under the lock of `packets`, which is emptied when this reaches zero.
    wanted: AtomicUsize,
    packets: Mutex<Option<SyncSender<TracedPacket>>>,
}

impl Session {
    pub fn is_on(&self) -> bool {
        self.wanted.load(Relaxed) > 0 && self.reader.strong_count() > 0
    }

    pub fn watch<'a>(&'a self, outputs: &'a mut Outputs) -> Watcher<'a> {
        Watcher {
            session: self,
            outputs,
            record: None,
        }
    }

    fn matches(&self, frame: &[u8]) -> bool {
        let TraceFilter {
            source,
            destination,
            protocol,
            port,
            ..
        } = &self.filter;
        let asks_nothing =
            source.or(*destination).is_none() && protocol.is_none() && port.is_none();
        asks_nothing
            || Flow::all_in(frame).any(|flow| {
                source.is_none_or(|it| it.contains(&flow.source))
                    && destination.is_none_or(|it| it.contains(&flow.destination))
                    && protocol.is_none_or(|it| it == flow.protocol)
                    && port.is_none_or(|it| flow.ports.is_some_and(|ports| ports.contains(&it)))
            })
    }

    fn submit(&self, packet: TracedPacket) {
        let mut packets = self.packets.lock().unwrap_or_else(PoisonError::into_inner);
        if packets
            .as_ref()
            .is_some_and(|it| it.try_send(packet).is_ok())
            && self.wanted.fetch_sub(1, Relaxed) == 1
        {
            *packets = None;
        }
    }
}

/// A worker's outputs while a trace is on.
pub(super) struct Watcher<'a> {
    session: &'a Session,
    outputs: &'a mut Outputs,
    /// Of the packet at hand, if it matches.
    record: Option<Record<'a>>,
}

impl Sink for Watcher<'_> {
    const TRACES: bool = true;

    fn send(&mut self, port: PortId, frame: &[u8]) {
        self.record.iter_mut().for_each(|it| it.send(port, frame));
        self.outputs.send(port, frame);
    }

    fn deliver(&mut self, vrf: VrfId, packet: &[u8]) {
        self.record.iter_mut().for_each(|it| it.deliver(vrf));
        self.outputs.deliver(vrf, packet);
    }

    fn solicit(&mut self, port: PortId, neighbor: IpAddr) {
        self.outputs.solicit(port, neighbor);
    }

    fn filter(&mut self, admission: Admission, packet: &[u8]) -> bool {
        self.outputs.filter(admission, packet)
    }

    fn note(&mut self, step: impl FnOnce() -> Step) {
        if let Some(record) = &mut self.record {
            record.note(step());
        }
    }

    fn note_drop(&mut self, cause: DropCause) {
        if let Some(record) = &mut self.record {
            record.note_drop(cause);
        }
    }
}

impl Watch for Watcher<'_> {
    fn begin(&mut self, source: Source, bytes: &[u8]) {
        let session = self.session;
        let is_there = |wanted| matches!(source, Source::Port(port, _) if port == wanted);
        if session.port.is_none_or(is_there) && session.is_on() {
            let record = Record::new(&session.names, Some(self.outputs.worker), source, bytes);
            self.record = record.filter(|record| session.matches(record.frame()));
        }
    }

    fn end(&mut self) {
        if let Some(packet) = self.record.take().map(Record::finish)
            && (!self.session.filter.dropped || packet.steps.iter().any(|it| it.stage == "drop"))
        {
            self.session.submit(packet);
        }
    }
}

/// The sink for a described packet, from which nothing leaves.
struct Rehearsal<'a> {
    record: Record<'a>,
    in_filter: Option<(Admission, Vec<u8>)>,
}

impl Sink for Rehearsal<'_> {
    const TRACES: bool = true;
    const DRY: bool = true;

    fn send(&mut self, port: PortId, frame: &[u8]) {
        self.record.send(port, frame);
    }

    fn deliver(&mut self, vrf: VrfId, _: &[u8]) {
        self.record.deliver(vrf);
    }

    fn solicit(&mut self, _: PortId, _: IpAddr) {}

    fn filter(&mut self, admission: Admission, packet: &[u8]) -> bool {
        self.in_filter = Some((admission, behind_headroom(packet)));
        true
    }

    fn note(&mut self, step: impl FnOnce() -> Step) {
        self.record.note(step());
    }

    fn note_drop(&mut self, cause: DropCause) {
        self.record.note_drop(cause);
    }
}

fn behind_headroom(bytes: &[u8]) -> Vec<u8> {
    [&[0; HEADROOM], bytes].concat()
}

impl FastPath {
    fn names(&self) -> Names {
        Names {
            ports: self.ports.names().cloned().collect(),
            vrfs: (self.fib.vrfs().map(|(name, id)| (id, name.clone()))).collect(),
        }
    }

    fn traced_port(&self, name: &InterfaceName) -> Result<PortId, String> {
        let found = self.ports.listed().find(|(_, listed)| *listed == name);
        let (port, _) = found.ok_or_else(|| format!("{name} is not in [fastpath] interfaces"))?;
        Ok(port)
    }

    pub(super) fn start_trace(
        &mut self,
        filter: TraceFilter,
        count: usize,
    ) -> Result<Trace, String> {
        if self.trace.as_ref().is_some_and(|session| session.is_on()) {
            return Err("another trace is on; end it, or wait for it to end".to_owned());
        }
        let port = filter.interface.as_ref().map(|name| self.traced_port(name));
        let (sender, packets) = sync_channel(BACKLOG.min(count));
        let on = Arc::new(());
        let session = Arc::new(Session {
            port: port.transpose()?,
            filter,
            names: self.names(),
            reader: Arc::downgrade(&on),
            wanted: count.into(),
            packets: Mutex::new((count > 0).then_some(sender)),
        });
        self.pool.tell_all(|| Command::Trace(session.clone()));
        self.trace = Some(session);
        Ok(Trace { packets, _on: on })
    }

    pub(super) fn rehearse(
        &self,
        name: &InterfaceName,
        mut frame: Vec<u8>,
    ) -> Result<TracedPacket, String> {
        let port = self.traced_port(name)?;
        let fault = || self.ports.fault(port, &self.fib).unwrap_or_default();
        let mac = self.fib.port(port).ok_or_else(fault)?.mac;
        // As the kernel would hand it over.
        let tag = Tag::of(&frame, 0);
        if tag.is_some() {
            frame.drain(2 * MAC_LEN..2 * MAC_LEN + 4);
        }
        let Some(([destination, _], [_, _, ..])) = frame
            .split_first_chunk_mut::<{ 2 * MAC_LEN }>()
            .map(|(macs, rest)| (macs.as_chunks_mut::<MAC_LEN>().0, &*rest))
        else {
            return Err("a frame has at least the 14 bytes of its Ethernet header".to_owned());
        };
        if *destination == [0; MAC_LEN] {
            *destination = mac;
        }
        let arrival = Arrival {
            tag,
            for_us: *destination == mac,
            offload: Offload::NONE,
        };

        let names = self.names();
        let record = Record::new(&names, None, Source::Port(port, tag), &frame);
        let (record, tables) = record
            .zip(self.tables.reader().enter())
            .ok_or("srv6d is stopping")?;
        let mut sink = Rehearsal {
            record,
            in_filter: None,
        };
        let (mut engine, now) = self.pool.bystander();
        let mut batch = engine.batch(&tables.0, now, &mut sink);
        batch.take(
            port,
            Packet::new(&mut behind_headroom(&frame), HEADROOM),
            arrival,
        );
        while let Some((admission, mut packet)) = batch.sink().in_filter.take() {
            batch.resume(
                admission.filter,
                admission.ticket,
                Packet::new(&mut packet, HEADROOM),
            );
        }
        Ok(sink.record.finish())
    }
}
