//! Where a worker's results go: its sending sockets, and the devices that lead to the kernel.

use std::net::IpAddr;
use std::sync::Arc;

use packet_engine::{
    Admission, DropCounters, DropReason, FilterId, Meter, PortId, Sink, VrfId, WholeFrame,
};
use packet_io::{GsoFrame, Sender, Sent, Tun, XdpSender};

use super::filters::Lane;
use super::solicitor::Solicitor;

pub(super) struct Output {
    pub sender: Sender,
    /// Takes the place of that one, unless the link is congested.
    pub xdp: Option<XdpSender>,
    pub solicitor: Solicitor,
    pub sent: Meter,
    pub mark: u32,
}

impl Output {
    /// A failure shows as frames that the port does not take.
    pub fn set_mark(&mut self, mark: u32) {
        if std::mem::replace(&mut self.mark, mark) != mark {
            let _ = self.sender.set_mark(mark);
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
    pub tuns: Vec<(VrfId, Arc<Tun>)>,
    pub lanes: Vec<(FilterId, Arc<Lane>)>,
    pub lane_frame: Vec<u8>,
    pub drops: Arc<DropCounters>,
}

impl Outputs {
    pub fn flush(&mut self) {
        for output in self.ports.iter_mut().flatten() {
            output.flush(self.worker, &self.drops);
        }
    }

    /// Whether frames wait for a link to have room.
    pub fn is_stalled(&self) -> bool {
        let mut senders = self.ports.iter().flatten().flat_map(|it| &it.xdp);
        senders.any(XdpSender::is_stalled)
    }
}

impl Sink for Outputs {
    const SENDS_WHOLE: bool = true;

    #[inline]
    fn send(&mut self, port: PortId, frame: &[u8]) {
        match self.ports.get_mut(port.0 as usize) {
            Some(Some(output)) => {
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
        let Some(output) = output.filter(|it| it.xdp.is_none() && it.sender.takes(&frame)) else {
            return false;
        };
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
        let tun = self.tuns.iter().find(|(id, _)| *id == vrf);
        if tun.is_none_or(|(_, tun)| tun.write(packet).is_err()) {
            self.drops.count(DropReason::HostFailed, 1);
        }
    }

    fn solicit(&mut self, port: PortId, neighbor: IpAddr) {
        if let Some(Some(output)) = self.ports.get_mut(port.0 as usize) {
            output.solicitor.solicit(neighbor);
        }
    }

    #[inline]
    fn filter(&mut self, admission: Admission, packet: &[u8]) -> bool {
        let lane = self.lanes.iter().find(|(id, _)| *id == admission.filter);
        lane.is_some_and(|(_, lane)| lane.send(admission, packet, &mut self.lane_frame).is_ok())
    }
}
