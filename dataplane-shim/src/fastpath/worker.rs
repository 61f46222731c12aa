//! A worker thread: receive a batch, run the engine on it, send the results, and sleep when idle.

mod backlog;
mod rings;
mod turn;

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::mpsc::{self, TryRecvError};
use std::time::{Duration, Instant};

use packet_engine::{
    Batch, DropCounters, Engine, FilterId, HEADROOM, Meter, Millis, Packet, PortId, Tables, VrfId,
};
use packet_io::{LargeFrameBuffer, Poller, Receiver, Tun, Waker, XdpReceiver, XdpSender};

use self::rings::{PacketRing, XdpRing};
pub(super) use self::turn::Share;
use self::turn::{Debt, Turn};
use super::filters::{LINK_HEADER_LEN, Lane};
use super::outputs::{Output, Outputs};
use super::trace::{Session, Source, Watch};
use packet_engine::TablesReader as Reader;

/// A busy worker looks at its TUN devices after this many rounds of its rings.
const ROUNDS_BETWEEN_POLLS: u32 = 16;
/// How often packets that wait are checked for their timeout.
const WAITING_TICK: Duration = Duration::from_millis(100);
/// How often a link that had no room is offered its frames again.
const STALLED_TICK: Duration = Duration::from_millis(1);
const LARGEST_IP_PACKET: usize = 65_575;

/// Something that takes the kernel long to close.
pub(super) type Resource = Box<dyn Send>;

pub(super) enum Command {
    /// Replaces any packet sockets that the port has.
    Attach(Box<(Input, Output)>),
    Detach(PortId),
    /// The mark of the frames that are sent on a port.
    Mark(PortId, u32),
    /// The worker drops it, which shows that it is alive.
    Probe(Arc<()>),
    /// Replaces this worker's XDP sockets on a port.
    Xdp(PortId, Box<(Vec<XdpInput>, Option<XdpSender>)>),
    HostLink(VrfId, Option<Arc<Tun>>),
    Filter(FilterId, Option<Arc<Lane>>),
    Trace(Arc<Session>),
}

pub(super) struct Input {
    pub port: PortId,
    pub receiver: Receiver,
    pub received: Meter,
    pub share: Share,
    /// It gets no more frames, and is closed once those in it have been taken.
    pub retired: bool,
}

pub(super) struct XdpInput {
    pub port: PortId,
    pub receiver: XdpReceiver,
    pub received: Meter,
    pub share: Share,
    /// A virtual device passes on a checksum that its sender has only begun.
    pub may_be_unfinished: bool,
}

pub(super) struct Setup {
    pub index: usize,
    pub engine: Engine,
    pub epoch: Instant,
    pub commands: mpsc::Receiver<Command>,
    pub waker: Arc<Waker>,
    pub drops: Arc<DropCounters>,
}

struct Worker {
    setup: Setup,
    inputs: Vec<Input>,
    xdp_inputs: Vec<XdpInput>,
    large_frame: LargeFrameBuffer,
    frame_copy: Vec<u8>,
    /// The VRFs' TUN devices that this worker reads: the first worker's, so that order is kept.
    host_links: Devices<VrfId, Tun>,
    lanes: Devices<FilterId, Lane>,
    outputs: Outputs,
    poller: Poller,
    trace: Option<Arc<Session>>,
}

struct Devices<K, D> {
    /// Each with whether it may have packets.
    all: Vec<(K, Arc<D>, bool, Debt)>,
    buffer: Vec<u8>,
}

impl<K: Copy + PartialEq, D> Devices<K, D> {
    fn new() -> Self {
        Self {
            all: Vec::new(),
            buffer: vec![0; HEADROOM + LINK_HEADER_LEN + LARGEST_IP_PACKET],
        }
    }

    fn set(&mut self, key: K, device: Option<Arc<D>>) {
        self.all.retain(|(old, ..)| *old != key);
        self.all
            .extend(device.map(|device| (key, device, true, Debt::default())));
    }

    /// One that someone deleted is in error until the control thread sends another.
    fn follow(&mut self, poller: &Poller, positions: &mut impl Iterator<Item = usize>) {
        self.all.retain_mut(|(_, _, readable, _)| {
            positions.next().is_some_and(|position| {
                *readable = poller.is_readable(position);
                !poller.has_error(position)
            })
        });
    }
}

impl Devices<VrfId, Tun> {
    /// Gives the router's own packets from each a turn. Returns whether any has more.
    fn drain<S: Watch>(
        &mut self,
        batch: &mut Batch<'_, S>,
        lanes: &mut Devices<FilterId, Lane>,
    ) -> bool {
        for (vrf, tun, readable, debt) in self.all.iter_mut().filter(|it| it.2) {
            let mut work = 0;
            while work < debt.budget() {
                let Some(len) = tun.read(&mut self.buffer[HEADROOM..]) else {
                    *readable = false;
                    break;
                };
                let buffer = &mut self.buffer[..HEADROOM + len];
                batch.sink().begin(Source::Host, &buffer[HEADROOM..]);
                batch.originate(*vrf, Packet::new(buffer, HEADROOM));
                lanes.end_packet(batch);
                work += 1 + batch.take_extra_work();
            }
            lanes.drain(batch);
            debt.settle(work);
        }
        self.all.iter().any(|it| it.2)
    }
}

impl Devices<FilterId, Lane> {
    /// Takes all that has passed netfilter. That may go in again, for the chain's next SID.
    fn drain<S: Watch>(&mut self, batch: &mut Batch<'_, S>) {
        while batch.expects_returns() || self.all.iter().any(|it| it.2) {
            for (filter, lane, readable, _) in &mut self.all {
                *readable = false;
                while let Some(len) = lane.exit.read(&mut self.buffer[HEADROOM..]) {
                    let buffer = &mut self.buffer[..HEADROOM + len];
                    if let Some(ticket) = Lane::ticket(&buffer[HEADROOM..]) {
                        let packet = Packet::new(buffer, HEADROOM + LINK_HEADER_LEN);
                        batch.resume(*filter, ticket, packet);
                    }
                }
            }
        }
    }

    /// A trace follows each packet through netfilter before the next one begins.
    #[inline]
    fn end_packet<S: Watch>(&mut self, batch: &mut Batch<'_, S>) {
        if S::TRACES {
            self.drain(batch);
            batch.sink().end();
        }
    }
}

/// Returns when the sender of the commands is dropped, with its sockets still open.
pub(super) fn run(setup: Setup, tables: &Reader) -> Vec<Resource> {
    let mut worker = Worker {
        inputs: Vec::new(),
        xdp_inputs: Vec::new(),
        large_frame: LargeFrameBuffer::new(HEADROOM),
        frame_copy: Vec::new(),
        host_links: Devices::new(),
        lanes: Devices::new(),
        outputs: Outputs {
            worker: setup.index,
            ports: Vec::new(),
            tuns: Vec::new(),
            lanes: Vec::new(),
            lane_frame: Vec::new(),
            drops: setup.drops.clone(),
        },
        poller: Poller::default(),
        trace: None,
        setup,
    };
    let mut rounds = 0;
    // Sockets are sent before the tables that name them are published, so they are taken after.
    while let Some(shared) = tables.enter()
        && worker.take_commands()
    {
        let more = worker.round(&shared.0);
        drop(shared);
        worker.outputs.flush();
        rounds += 1;
        if !more || rounds == ROUNDS_BETWEEN_POLLS {
            rounds = 0;
            worker.poll(more);
        }
    }
    let inputs = worker.inputs.into_iter().map(|it| Box::new(it) as Resource);
    let xdp_inputs = worker.xdp_inputs.into_iter().map(|it| Box::new(it) as _);
    let outputs = worker.outputs.ports.into_iter().flatten();
    (inputs
        .chain(xdp_inputs)
        .chain(outputs.map(|it| Box::new(it) as _)))
    .collect()
}

impl Worker {
    /// Returns false when it is time to stop.
    fn take_commands(&mut self) -> bool {
        loop {
            match self.setup.commands.try_recv() {
                Ok(command) => self.obey(command),
                Err(TryRecvError::Empty) => return true,
                Err(TryRecvError::Disconnected) => return false,
            }
        }
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Attach(sockets) => {
                let (input, mut output) = *sockets;
                let (ports, index) = (&mut self.outputs.ports, input.port.0 as usize);
                ports.resize_with(ports.len().max(index + 1), || None);
                if let Some(mut old) = ports[index].take() {
                    output.xdp = old.xdp.take();
                    output.set_mark(old.mark);
                    close_later(old);
                }
                ports[index] = Some(output);
                for old in &mut self.inputs {
                    old.retired |= old.port == input.port;
                }
                self.inputs.push(input);
            }
            Command::Xdp(port, sockets) => {
                let (inputs, mut sender) = *sockets;
                let old = self.xdp_inputs.extract_if(.., |input| input.port == port);
                let old: Vec<_> = old.collect();
                self.xdp_inputs.extend(inputs);
                if let Some(Some(output)) = self.outputs.ports.get_mut(port.0 as usize) {
                    std::mem::swap(&mut output.xdp, &mut sender);
                }
                close_later((old, sender));
            }
            Command::Detach(port) => {
                let xdp = self.xdp_inputs.extract_if(.., |input| input.port == port);
                let inputs = self.inputs.extract_if(.., |input| input.port == port);
                let output = self
                    .outputs
                    .ports
                    .get_mut(port.0 as usize)
                    .and_then(Option::take);
                close_later((Vec::from_iter(inputs), Vec::from_iter(xdp), output));
            }
            Command::Mark(port, mark) => {
                if let Some(Some(output)) = self.outputs.ports.get_mut(port.0 as usize) {
                    output.set_mark(mark);
                }
            }
            Command::Probe(probe) => drop(probe),
            Command::HostLink(vrf, tun) => {
                let is_reader = self.setup.index == 0;
                self.host_links.set(vrf, tun.clone().filter(|_| is_reader));
                replace(&mut self.outputs.tuns, vrf, tun);
            }
            Command::Filter(filter, lane) => {
                self.lanes.set(filter, lane.clone());
                replace(&mut self.outputs.lanes, filter, lane);
            }
            Command::Trace(session) => self.trace = Some(session),
        }
    }

    /// Gives each input a turn. Returns whether any had packets.
    fn round(&mut self, tables: &Tables) -> bool {
        let Setup {
            index,
            drops,
            engine,
            epoch,
            ..
        } = &mut self.setup;
        let now = epoch.elapsed().as_millis() as Millis;
        let mut round = Round {
            worker: *index,
            drops,
            inputs: &mut self.inputs,
            xdp_inputs: &mut self.xdp_inputs,
            large_frame: &mut self.large_frame,
            frame_copy: &mut self.frame_copy,
            host_links: &mut self.host_links,
            lanes: &mut self.lanes,
        };
        self.trace.take_if(|session| !session.is_on());
        match &self.trace {
            None => round.run(engine.batch(tables, now, &mut self.outputs)),
            Some(session) => {
                round.run(engine.batch(tables, now, &mut session.watch(&mut self.outputs)))
            }
        }
    }

    /// Sleeps until there is work, or if `busy` only looks.
    fn poll(&mut self, busy: bool) {
        let is_spent = |it: &mut Input| {
            it.retired && !it.share.has_backlog() && it.receiver.peek(1).next().is_none()
        };
        self.inputs.extract_if(.., is_spent).for_each(close_later);

        let timeout = match busy {
            true => Some(Duration::ZERO),
            false if self.outputs.is_stalled() => Some(STALLED_TICK),
            false => self.setup.engine.is_waiting().then_some(WAITING_TICK),
        };
        let rings = self.inputs.iter().map(|input| input.receiver.as_fd());
        let rings = rings.chain(self.xdp_inputs.iter().map(|it| it.receiver.as_fd()));
        let tuns = self.host_links.all.iter().map(|it| it.1.as_fd());
        let exits = self.lanes.all.iter().map(|it| it.1.exit.as_fd());
        let waker = [self.setup.waker.as_fd()];
        let sources = waker.into_iter().chain(rings).chain(tuns).chain(exits);
        self.poller.wait(sources, timeout);

        if self.poller.is_readable(0) {
            self.setup.waker.reset();
        }
        let mut positions = 1..;
        for (input, position) in self.inputs.iter().zip(&mut positions) {
            if self.poller.has_error(position) {
                input.receiver.clear_error();
            }
        }
        for (input, position) in self.xdp_inputs.iter().zip(&mut positions) {
            if self.poller.has_error(position) {
                input.receiver.clear_error();
            }
        }
        self.host_links.follow(&self.poller, &mut positions);
        self.lanes.follow(&self.poller, &mut positions);
    }
}

/// A worker's inputs, for one round. It is compiled once with tracing and once without.
struct Round<'a> {
    worker: usize,
    drops: &'a DropCounters,
    inputs: &'a mut [Input],
    xdp_inputs: &'a mut [XdpInput],
    large_frame: &'a mut LargeFrameBuffer,
    frame_copy: &'a mut Vec<u8>,
    host_links: &'a mut Devices<VrfId, Tun>,
    lanes: &'a mut Devices<FilterId, Lane>,
}

impl Round<'_> {
    fn run<S: Watch>(&mut self, mut batch: Batch<'_, S>) -> bool {
        let mut turn = Turn {
            batch: &mut batch,
            port: PortId(0),
            lanes: self.lanes,
            drops: self.drops,
            copy: self.frame_copy,
        };
        let mut more = false;
        for input in self.inputs.iter_mut() {
            let ring = PacketRing(&mut input.receiver, self.large_frame);
            let taken = turn.run(input.port, ring, &mut input.share);
            input.received.count(self.worker, taken.frames, taken.bytes);
            more |= taken.has_more;
        }
        for input in self.xdp_inputs.iter_mut() {
            let ring = XdpRing {
                receiver: &mut input.receiver,
                may_be_unfinished: input.may_be_unfinished,
            };
            let taken = turn.run(input.port, ring, &mut input.share);
            input.received.count(self.worker, taken.frames, taken.bytes);
            more |= taken.has_more;
        }
        more |= self.host_links.drain(&mut batch, self.lanes);
        self.lanes.drain(&mut batch);
        more
    }
}

fn replace<K, D>(devices: &mut Vec<(K, Arc<D>)>, key: K, new: Option<Arc<D>>)
where
    K: PartialEq + Send + 'static,
    D: Send + Sync + 'static,
{
    let old = devices.extract_if(.., |(old, _)| *old == key);
    close_later(old.collect::<Vec<_>>());
    devices.extend(new.map(|device| (key, device)));
}

/// Closing a ring or a device takes the kernel tens of milliseconds, for which no other port
/// should wait.
fn close_later(files: impl Send + 'static) {
    let _ = std::thread::Builder::new().spawn(move || drop(files));
}
