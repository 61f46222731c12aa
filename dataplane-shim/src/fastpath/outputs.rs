//! Where a worker's results go: its sending sockets, and the devices that lead to the kernel.

use std::net::IpAddr;
use std::sync::Arc;

use packet_engine::{
    Admission, DropCounters, DropReason, FilterId, Meter, PortId, Sink, VrfId, WholeFrame,
};
use packet_io::{GsoFrame, Sender, Sent, Tun, XdpSender};

use super::filters::Lane;
use super::solicitor::Solicitor;
use super::worker::{Need, Needs};

pub(super) struct Output {
    pub sender: Sender,
    /// Takes the place of that one, unless the link is congested.
    pub xdp: Option<XdpSender>,
    solicitor: Solicitor,
    sent: Meter,
    /// It is in [`Outputs::pending`].
    is_pending: bool,
    has_asked_for_tunnels: bool,
}

impl Output {
    pub fn new(sender: Sender, solicitor: Solicitor, sent: Meter) -> Self {
        Self {
            sender,
            xdp: None,
            solicitor,
            sent,
            is_pending: false,
            has_asked_for_tunnels: false,
        }
    }

    /// Returns whether a batch is now full.
    #[inline]
    fn queue(&mut self, frame: &[u8]) -> bool {
        if let Some(xdp) = self.xdp.as_mut().filter(|_| !self.sender.is_yielding()) {
            if xdp.has_room() {
                return xdp.queue(frame);
            }
            self.sender.yield_to_qdisc();
        }
        self.sender.queue(frame)
    }

    fn flush(&mut self, worker: usize, drops: &DropCounters) {
        let count = |sent: Sent| {
            self.sent.count(worker, sent.frames, sent.bytes);
            drops.count(DropReason::SendFailed, sent.failed as u64);
        };
        if let Some(xdp) = &mut self.xdp {
            let sent = xdp.flush();
            if sent.failed > 0 {
                self.sender.yield_to_qdisc();
            }
            count(sent);
        }
        count(self.sender.flush());
    }
}

pub(super) struct Outputs {
    pub worker: usize,
    /// By `PortId`.
    pub ports: Vec<Option<Output>>,
    /// The ports that have frames yet to be sent.
    pending: Vec<PortId>,
    /// By `VrfId`.
    tuns: Vec<Option<Arc<Tun>>>,
    lanes: Vec<(FilterId, Arc<Lane>)>,
    lane_frame: Vec<u8>,
    pub drops: Arc<DropCounters>,
    needs: Needs,
}

fn place<T>(all: &mut Vec<Option<T>>, id: u32) -> &mut Option<T> {
    all.resize_with(all.len().max(id as usize + 1), || None);
    &mut all[id as usize]
}

impl Outputs {
    pub fn new(worker: usize, drops: Arc<DropCounters>, needs: Needs) -> Self {
        Self {
            worker,
            ports: Vec::new(),
            pending: Vec::new(),
            tuns: Vec::new(),
            lanes: Vec::new(),
            lane_frame: Vec::new(),
            drops,
            needs,
        }
    }

    pub fn attach(&mut self, port: PortId, output: Output) {
        *place(&mut self.ports, port.0) = Some(output);
    }

    pub fn detach(&mut self, port: PortId) -> Option<Output> {
        self.pending.retain(|it| *it != port);
        place(&mut self.ports, port.0).take()
    }

    pub fn port(&mut self, port: PortId) -> Option<&mut Output> {
        self.ports.get_mut(port.0 as usize)?.as_mut()
    }

    /// Returns the old one.
    pub fn set_tun(&mut self, vrf: VrfId, tun: Option<Arc<Tun>>) -> Option<Arc<Tun>> {
        std::mem::replace(place(&mut self.tuns, vrf.0), tun)
    }

    /// Returns the old one.
    pub fn set_lane(&mut self, filter: FilterId, lane: Option<Arc<Lane>>) -> Option<Arc<Lane>> {
        let old = self.lanes.iter().position(|(id, _)| *id == filter);
        let old = old.map(|position| self.lanes.remove(position).1);
        self.lanes.extend(lane.map(|lane| (filter, lane)));
        old
    }

    pub fn flush(&mut self) {
        self.pending.retain(|port| {
            let Some(Some(output)) = self.ports.get_mut(port.0 as usize) else {
                return false;
            };
            output.flush(self.worker, &self.drops);
            output.is_pending = output.xdp.as_ref().is_some_and(XdpSender::is_stalled);
            output.is_pending
        });
    }

    /// After a flush: whether frames wait for a link to have room.
    pub fn is_stalled(&self) -> bool {
        !self.pending.is_empty()
    }
}

impl Sink for Outputs {
    const SENDS_WHOLE: bool = true;

    #[inline]
    fn send(&mut self, port: PortId, frame: &[u8]) {
        match self.ports.get_mut(port.0 as usize) {
            Some(Some(output)) => {
                if !std::mem::replace(&mut output.is_pending, true) {
                    self.pending.push(port);
                }
                if output.queue(frame) {
                    output.flush(self.worker, &self.drops);
                }
            }
            _ => self.drops.count(DropReason::SendFailed, 1),
        }
    }

    fn send_whole(&mut self, port: PortId, whole: WholeFrame<'_>) -> bool {
        let frame = GsoFrame {
            headers: whole.headers,
            tcp: whole.tcp,
            is_ipv4: whole.is_ipv4,
            outer_len: whole.outer_len,
            segment_size: whole.segment_size.get(),
        };
        let output = self.ports.get_mut(port.0 as usize).and_then(Option::as_mut);
        // What an XDP socket sends later would overtake it.
        let Some(output) = output.filter(|it| it.xdp.is_none()) else {
            return false;
        };
        if !output.sender.takes(&frame) {
            if !std::mem::replace(&mut output.has_asked_for_tunnels, true) {
                self.needs.tell(port, Need::TunnelProgram);
            }
            return false;
        }
        output.flush(self.worker, &self.drops);
        match output.sender.send_whole(&frame) {
            Ok(()) => output
                .sent
                .count(self.worker, whole.segments, whole.wire_len),
            Err(_) => (self.drops).count(DropReason::SendFailed, whole.segments as u64),
        }
        true
    }

    fn deliver(&mut self, vrf: VrfId, packet: &[u8]) {
        let tun = self.tuns.get(vrf.0 as usize).and_then(Option::as_ref);
        if tun.is_none_or(|tun| tun.write(packet).is_err()) {
            self.drops.count(DropReason::HostFailed, 1);
        }
    }

    fn solicit(&mut self, port: PortId, neighbor: IpAddr) {
        if let Some(output) = self.port(port) {
            output.solicitor.solicit(neighbor);
        }
    }

    #[inline]
    fn filter(&mut self, admission: Admission, packet: &[u8]) -> bool {
        let lane = self.lanes.iter().find(|(id, _)| *id == admission.filter);
        lane.is_some_and(|(_, lane)| lane.send(admission, packet, &mut self.lane_frame).is_ok())
    }
}
