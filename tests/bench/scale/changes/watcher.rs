//! A client of the API's `Watch`, for all topics, which reads and throws away.

use anyhow::{Context, Result, ensure};
use tokio::net::UnixStream;
use tokio::runtime::Runtime;

const SOCKET: &str = "/run/srv6d/api.sock";
/// gRPC's frame around a message with no field set.
const EMPTY_REQUEST: &[u8] = &[0; 5];

/// Dropping it closes the connection.
pub struct Watcher(#[expect(dead_code, reason = "its thread reads the stream")] Runtime);

impl Watcher {
    /// Returns once the first events have come.
    pub fn start() -> Result<Self> {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).enable_all().build()?;
        runtime.block_on(async {
            let (client, connection) =
                h2::client::handshake(UnixStream::connect(SOCKET).await?).await?;
            tokio::spawn(connection);
            let request = http::Request::post("http://localhost/srv6d.v1.Srv6d/Watch")
                .header("content-type", "application/grpc")
                .header("te", "trailers")
                .body(())?;
            let (response, mut out) = client.ready().await?.send_request(request, false)?;
            out.send_data(EMPTY_REQUEST.into(), true)?;
            let mut events = response.await?.into_body();
            let first = events.data().await.context("srv6d refuses the watcher")??;
            ensure!(!first.is_empty(), "the watcher gets no events");
            events.flow_control().release_capacity(first.len())?;
            tokio::spawn(async move {
                while let Some(Ok(bytes)) = events.data().await {
                    let _ = events.flow_control().release_capacity(bytes.len());
                }
            });
            Ok(())
        })?;
        Ok(Self(runtime))
    }
}
