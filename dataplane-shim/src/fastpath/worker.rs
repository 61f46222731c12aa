//! A worker thread: receive a batch, run the engine on it, send the results, and sleep when idle.

mod backlog;
mod inputs;
mod lanes;
mod packets;
mod rings;
mod turn;

use std::os::fd::AsFd;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use packet_engine::{
    Batch, DropCounters, Engine, FilterId, HEADROOM, Millis, PortId, Tables, TablesReader, VrfId,
};
use packet_io::{LargeFrameBuffer, QueueBuffer, Tun, Waker, XdpSender};

pub(super) use self::inputs::XdpInput;
use self::inputs::{Input, Inputs};
use self::lanes::Lanes;
pub(super) use self::packets::{Handover, PacketInput};
use self::rings::XdpRing;
pub(super) use self::turn::Share;
use self::turn::{Debt, Turn};
use super::filters::Lane;
use super::outputs::{Output, Outputs};
use super::trace::{Session, Watch};

/// A busy worker looks for further inputs with packets after this long.
const BETWEEN_POLLS: Duration = Duration::from_micros(250);
/// How often packets that wait are checked for their timeout.
const WAITING_TICK: Duration = Duration::from_millis(100);
/// How often a link that had no room is offered its frames again.
const STALLED_TICK: Duration = Duration::from_millis(1);
const LARGEST_IP_PACKET: usize = 65_575;

/// Something that takes the kernel long to close, for which no port should wait.
pub(super) type Resource = Box<dyn Send>;

pub(super) enum Command {
    /// For a port that has no sockets.
    Attach(Box<(PacketInput, Output)>),
    /// The port's sockets are sent back.
    Detach(PortId, mpsc::Sender<Resource>),
    Handover(PortId, Handover),
    /// The mark of the frames that are sent on a port.
    Mark(PortId, u32),
    /// The worker drops it, which shows that it is alive.
    Probe(Box<dyn Send>),
    /// Replaces this worker's XDP sockets on a port. The old ones are sent back.
    Xdp(
        PortId,
        Box<(Vec<XdpInput>, Option<XdpSender>)>,
        mpsc::Sender<Resource>,
    ),
    HostLink(VrfId, Option<Arc<Tun>>),
    Filter(FilterId, Option<Arc<Lane>>),
    Trace(Arc<Session>),
    Stop,
}

/// What a port's traffic calls for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Need {
    Rings,
    /// See [`packet_io::TunnelProgram`].
    TunnelProgram,
}

/// The workers' way to the control side.
#[derive(Clone)]
pub(super) struct Needs(pub tokio::sync::mpsc::UnboundedSender<(PortId, Need)>);

impl Needs {
    #[cold]
    pub fn tell(&self, port: PortId, need: Need) {
        let _ = self.0.send((port, need));
    }
}

pub(super) struct Setup {
    pub index: usize,
    pub engine: Engine,
    pub epoch: Instant,
    pub commands: mpsc::Receiver<Command>,
    pub needs: Needs,
    pub waker: Arc<Waker>,
    pub drops: Arc<DropCounters>,
}

/// Where the packets that have no slot in a ring are read to.
struct Buffers {
    large_frame: LargeFrameBuffer,
    queued_frames: QueueBuffer,
    own_packet: Vec<u8>,
}

pub(super) struct Worker {
    setup: Setup,
    inputs: Inputs,
    buffers: Buffers,
    frame_copy: Vec<u8>,
    lanes: Lanes,
    outputs: Outputs,
    trace: Option<Arc<Session>>,
}

impl Worker {
    pub fn new(setup: Setup) -> std::io::Result<Self> {
        Ok(Self {
            inputs: Inputs::new(setup.waker.as_fd())?,
            buffers: Buffers {
                large_frame: LargeFrameBuffer::new(HEADROOM),
                queued_frames: QueueBuffer::new(HEADROOM),
                own_packet: vec![0; HEADROOM + LARGEST_IP_PACKET],
            },
            frame_copy: Vec::new(),
            lanes: Lanes::new(),
            outputs: Outputs::new(setup.index, setup.drops.clone(), setup.needs.clone()),
            trace: None,
            setup,
        })
    }

    /// Returns when it is told to stop, with its sockets still open.
    pub fn run(mut self, tables: &TablesReader) -> Vec<Resource> {
        let mut polled_at = None;
        // Sockets are sent before the tables that name them are published, so they are taken after.
        while let Some(shared) = tables.enter()
            && self.take_commands()
        {
            let now = self.setup.epoch.elapsed();
            let more = self.round(&shared.0, now.as_millis() as Millis);
            drop(shared);
            self.outputs.flush();
            if !more || now >= *polled_at.get_or_insert(now) + BETWEEN_POLLS {
                polled_at = None;
                self.poll(more);
            }
        }
        let inputs = self.inputs.remove(|_| true).into_iter();
        let outputs = self.outputs.ports.into_iter().flatten();
        (inputs.map(|it| Box::new(it) as Resource))
            .chain(outputs.map(|it| Box::new(it) as _))
            // Later commands may hold sockets too.
            .chain([Box::new(self.setup.commands) as _])
            .collect()
    }

    /// Returns false when it is time to stop.
    fn take_commands(&mut self) -> bool {
        while let Ok(command) = self.setup.commands.try_recv() {
            match command {
                Command::Attach(sockets) => {
                    let (input, output) = *sockets;
                    self.outputs.attach(input.port, output);
                    self.inputs.add(Input::Packets(input));
                }
                Command::Detach(port, back) => {
                    let inputs = (self.remove_packets(port), self.remove_xdp(port));
                    let _ = back.send(Box::new((inputs, self.outputs.detach(port))));
                }
                Command::Handover(port, step) => {
                    if let Some(mut input) = self.remove_packets(port) {
                        input.hand_over(step);
                        self.inputs.add(Input::Packets(input));
                    }
                }
                Command::Xdp(port, sockets, back) => {
                    let ((inputs, mut sender), old) = (*sockets, self.remove_xdp(port));
                    (inputs.into_iter()).for_each(|it| self.inputs.add(Input::Xdp(it)));
                    if let Some(output) = self.outputs.port(port) {
                        std::mem::swap(&mut output.xdp, &mut sender);
                    }
                    let _ = back.send(Box::new((old, sender)));
                }
                Command::Mark(port, mark) => {
                    if let Some(output) = self.outputs.port(port) {
                        // A failure shows as frames that the port does not take.
                        let _ = output.sender.set_mark(mark);
                    }
                }
                Command::Probe(probe) => drop(probe),
                Command::HostLink(vrf, tun) => self.set_host_link(vrf, tun),
                Command::Filter(filter, lane) => {
                    self.lanes.set(filter, lane.clone());
                    close_later(self.outputs.set_lane(filter, lane));
                }
                Command::Trace(session) => self.trace = Some(session),
                Command::Stop => return false,
            }
        }
        true
    }

    fn remove_packets(&mut self, port: PortId) -> Option<PacketInput> {
        let is_meant = |it: &Input| matches!(it, Input::Packets(it) if it.port == port);
        match self.inputs.remove(is_meant).pop()? {
            Input::Packets(input) => Some(input),
            _ => None,
        }
    }

    fn remove_xdp(&mut self, port: PortId) -> Vec<Input> {
        (self.inputs).remove(|it| matches!(it, Input::Xdp(it) if it.port == port))
    }

    fn set_host_link(&mut self, vrf: VrfId, tun: Option<Arc<Tun>>) {
        let old = self.outputs.set_tun(vrf, tun.clone());
        if old.is_some() {
            (self.inputs).remove(|it| matches!(it, Input::HostLink(id, ..) if *id == vrf));
        }
        close_later(old);
        // Only the first worker reads them, so that order is kept.
        if let Some(tun) = tun.filter(|_| self.setup.index == 0) {
            self.inputs.add(Input::HostLink(vrf, tun, Debt::default()));
        }
    }

    /// Gives each input that has packets a turn. Returns whether any has more.
    fn round(&mut self, tables: &Tables, now: Millis) -> bool {
        let Setup {
            index,
            drops,
            engine,
            needs,
            ..
        } = &mut self.setup;
        let mut round = Round {
            worker: *index,
            now,
            drops,
            needs,
            inputs: &mut self.inputs,
            buffers: &mut self.buffers,
            frame_copy: &mut self.frame_copy,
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
        let timeout = match busy {
            true => Some(Duration::ZERO),
            false if self.outputs.is_stalled() => Some(STALLED_TICK),
            false => self.setup.engine.is_waiting().then_some(WAITING_TICK),
        };
        if self.inputs.wait(self.lanes.descriptors(), timeout) {
            self.setup.waker.reset();
        }
        self.lanes.follow(self.inputs.poller());
    }
}

/// A worker's inputs, for one round. It is compiled once with tracing and once without.
struct Round<'a> {
    worker: usize,
    now: Millis,
    drops: &'a DropCounters,
    needs: &'a Needs,
    inputs: &'a mut Inputs,
    buffers: &'a mut Buffers,
    frame_copy: &'a mut Vec<u8>,
    lanes: &'a mut Lanes,
}

impl Round<'_> {
    fn run<S: Watch>(&mut self, mut batch: Batch<'_, S>) -> bool {
        let mut turn = Turn {
            batch: &mut batch,
            worker: self.worker,
            port: PortId(0),
            lanes: self.lanes,
            drops: self.drops,
            copy: self.frame_copy,
        };
        let more = self.inputs.serve(self.now, |input, rivals| match input {
            Input::Packets(input) => {
                input.take_turn(&mut turn, self.buffers, (self.now, rivals, self.needs))
            }
            Input::Xdp(input) => {
                let ring = XdpRing {
                    receiver: &mut input.receiver,
                    may_be_unfinished: input.may_be_unfinished,
                };
                let taken = turn.run(input.port, ring, &mut input.share);
                input.received.count(self.worker, taken.frames, taken.bytes);
                taken
            }
            Input::HostLink(vrf, tun, debt) => {
                turn.run_host_link(*vrf, tun, debt, &mut self.buffers.own_packet)
            }
        });
        self.lanes.drain(&mut batch);
        more
    }
}

/// Closing a device takes the kernel tens of milliseconds.
fn close_later<D: Send + Sync + 'static>(device: Option<Arc<D>>) {
    if let Some(last) = device.and_then(Arc::into_inner) {
        let _ = std::thread::Builder::new().spawn(move || drop(last));
    }
}
