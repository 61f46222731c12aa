//! The calls of one connection take turns, and a turn lasts until the answer has been sent.
//!
//! So a connection holds one request or one answer in memory, and has one job waiting for the core,
//! however many calls it makes. A client that does not read holds up only itself.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::extract::Request;
use axum::middleware::Next;
use axum::response::Response;
use bytes::Bytes;
use hyper::body::{Body, Frame};
use tokio::sync::OwnedMutexGuard;

use super::connections::Caller;
use super::heap;
use super::pb::srv6d_server::SERVICE_NAME;

/// These share their answer with other callers, or spend their time waiting.
const EXEMPT: [&str; 4] = ["GetStatus", "ResolveNeighbor", "Trace", "Watch"];

type Turn = Arc<OwnedMutexGuard<()>>;

pub async fn take(request: Request, next: Next) -> Response {
    let Some(caller) = Caller::of(request.extensions()).cloned() else {
        return next.run(request).await;
    };
    // Over TCP, only a client with a certificate gets this far.
    caller.tenure.grant();
    let path = request.uri().path().trim_start_matches('/');
    if !matches!(path.split_once('/'), Some((SERVICE_NAME, call)) if !EXEMPT.contains(&call)) {
        return next.run(request).await;
    }
    let turn = Arc::new(caller.turn.lock_owned().await);
    let response = next.run(request).await;
    response.map(|body| axum::body::Body::new(Answer(body, turn)))
}

struct Answer(axum::body::Body, Turn);

/// Bytes of an answer. HTTP/2 takes them at once, and keeps them until the client reads.
struct Unsent {
    bytes: Bytes,
    _turn: Turn,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Unsent {
    fn drop(&mut self) {
        if self.bytes.len() >= heap::LARGE {
            heap::note_freed();
        }
    }
}

impl Body for Answer {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let Self(body, turn) = &mut *self;
        let hold = |bytes| {
            Bytes::from_owner(Unsent {
                bytes,
                _turn: turn.clone(),
            })
        };
        (Pin::new(body).poll_frame(context)).map_ok(|frame| frame.map_data(hold))
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }
}
