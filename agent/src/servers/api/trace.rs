//! The calls that follow packets.

use std::sync::mpsc::TryRecvError;
use std::time::{Duration, UNIX_EPOCH};

use dataplane_shim::{InterfaceName, Trace, TraceFilter, TracedPacket};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::{Prefix, narrow, parse, parse_optional, pb, unavailable};
use crate::daemon::Handle;

pub const DEFAULT_COUNT: u32 = 10;
pub const MAX_COUNT: u32 = 10_000;
/// The workers wake nobody, so that a trace never makes them wait.
const POLL: Duration = Duration::from_millis(20);

pub type Stream = ReceiverStream<Result<pb::TracedPacket, Status>>;

pub async fn live(daemon: &Handle, request: pb::TraceRequest) -> Result<Stream, Status> {
    let count = match request.count {
        0 => DEFAULT_COUNT,
        count @ ..=MAX_COUNT => count,
        _ => {
            return Err(Status::invalid_argument(format!(
                "`count` is at most {MAX_COUNT}"
            )));
        }
    };
    let prefix = |field, text| Ok::<_, Status>(parse_optional(field, text)?.map(|Prefix(it)| it));
    let filter = TraceFilter {
        interface: parse_optional("interface", request.interface)?,
        source: prefix("source", request.source)?,
        destination: prefix("destination", request.destination)?,
        protocol: (request.protocol.map(|it| narrow("protocol", it))).transpose()?,
        port: request.port.map(|it| narrow("port", it)).transpose()?,
        dropped: request.dropped,
    };
    let trace = daemon.trace(filter, count as usize).await;
    let trace = (trace.map_err(unavailable)?).map_err(Status::failed_precondition)?;
    let (out, stream) = mpsc::channel(1);
    tokio::spawn(relay(trace, out));
    Ok(ReceiverStream::new(stream))
}

/// Ends with the trace or with the client. Dropping the trace turns it off.
async fn relay(trace: Trace, out: mpsc::Sender<Result<pb::TracedPacket, Status>>) {
    while !out.is_closed() {
        let next = trace.packets.try_recv();
        match next {
            Ok(packet) => drop(out.send(Ok(message(packet))).await),
            Err(TryRecvError::Empty) => drop(tokio::time::timeout(POLL, out.closed()).await),
            Err(TryRecvError::Disconnected) => break,
        }
    }
    // Before the stream ends, so that its client can start another trace at once.
    drop(trace);
}

pub async fn frame(
    daemon: &Handle,
    request: pb::TraceFrameRequest,
) -> Result<pb::TracedPacket, Status> {
    let interface = parse("interface", &request.interface)?;
    let traced = daemon.trace_frame(interface, request.frame).await;
    (traced.map_err(unavailable)?.map(message)).map_err(Status::failed_precondition)
}

fn message(packet: TracedPacket) -> pb::TracedPacket {
    let frame = |(interface, data): (InterfaceName, _)| pb::Frame {
        interface: interface.to_string(),
        data,
    };
    let steps = packet.steps.into_iter().map(|step| pb::TraceStep {
        stage: step.stage.to_owned(),
        detail: step.detail,
    });
    let time = packet.time.duration_since(UNIX_EPOCH).unwrap_or_default();
    pb::TracedPacket {
        time_nanoseconds: time.as_nanos() as u64,
        worker: packet.worker.map(|worker| worker as u32),
        received: Some(frame((packet.interface, packet.frame))),
        steps: steps.collect(),
        sent: packet.sent.into_iter().map(frame).collect(),
    }
}
