//! The HTTP listener. Anyone who can reach it may connect, so what a client can hold is bounded.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpStream;

use super::Scraper;
use crate::daemon::Handle;
use crate::model::config::metrics::Metrics;
use crate::support::descriptors::pause_accepting;
use crate::support::listener::Listener;
use crate::support::slots::{Slot, Slots};

const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_BYTES: usize = 16 * 1024;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// For the whole exchange, which a client that does not read would never end.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Server {
    listener: Listener,
    max_series: usize,
}

impl Server {
    /// `None` if the metrics are switched off.
    pub fn bind(settings: Option<&Metrics>) -> anyhow::Result<Option<Self>> {
        let Some(&Metrics { listen, max_series }) = settings else {
            return Ok(None);
        };
        let listener = Listener::bind("metrics.listen", listen).with_context(|| {
            format!("cannot listen on {listen} for /metrics (see metrics.listen)")
        })?;
        Ok(Some(Self {
            listener,
            max_series,
        }))
    }

    pub async fn serve(self, daemon: Handle) {
        let scraper = Arc::new(Scraper::new(daemon.clone(), self.max_series));
        let routes = Router::new()
            .route("/metrics", get(metrics).with_state(scraper))
            .route("/ready", get(ready).with_state(daemon));
        let mut slots = Slots::new(MAX_CONNECTIONS);
        loop {
            let (stream, from) = match self.listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    pause_accepting("metrics.listen", error).await;
                    continue;
                }
            };
            if slots.is_full() {
                tracing::warn!("metrics.listen has {MAX_CONNECTIONS} clients; closing the oldest");
            }
            if let Some(slot) = slots.take_or_evict(from.ip()) {
                tokio::spawn(converse(stream, slot, routes.clone()));
            }
        }
    }
}

async fn converse(stream: TcpStream, slot: Slot, routes: Router) {
    let exchange = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(REQUEST_TIMEOUT)
        .max_buf_size(MAX_REQUEST_BYTES)
        .keep_alive(false)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes));
    let outcome = tokio::select! {
        outcome = tokio::time::timeout(CONNECTION_TIMEOUT, exchange) => outcome,
        () = slot => return,
    };
    match outcome {
        Ok(Ok(())) => {}
        Ok(Err(error)) => tracing::debug!(%error, "an HTTP client was dropped"),
        Err(_) => tracing::debug!("an HTTP client was too slow"),
    }
}

fn unavailable(why: impl std::fmt::Display) -> Response {
    (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")).into_response()
}

async fn ready(State(daemon): State<Handle>) -> Result<&'static str, Response> {
    match daemon.problem().await.map_err(unavailable)? {
        Some(why) => Err(unavailable(why)),
        None => Ok("ready\n"),
    }
}

async fn metrics(State(scraper): State<Arc<Scraper>>) -> Result<Response, Response> {
    let text = scraper.scrape().await.map_err(unavailable)?;
    let kind = format!("{}; charset=utf-8", prometheus::TEXT_FORMAT);
    Ok(([(header::CONTENT_TYPE, kind)], text).into_response())
}
