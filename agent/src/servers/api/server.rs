//! The listeners: a Unix socket, and TCP with mutual TLS if it is configured.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use nix::unistd::Group;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{UnixListener, UnixSocket};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::service::Routes;
use tonic::transport::{self, Certificate, Identity, ServerTlsConfig};
use tonic_health::pb::health_server::HealthServer;

use super::connections::{Listener, Peer};
use super::health::Health;
use super::pb::srv6d_server::{SERVICE_NAME, Srv6dServer};
use super::service::Service;
use super::{MAX_QUESTION, MAX_REQUEST, connections, heap, pb, turns};
use crate::daemon::Handle;
use crate::model::config::api::{Api, Tcp};
use crate::support::listener;

/// Calls at one time on one connection. Further ones wait.
const MAX_CALLS: u32 = 32;
/// What a client may send of a call that is not being read. The connection's window has room for
/// all of those, or the calls that wait for their turn would stall the one that has it.
const CALL_WINDOW: u32 = 64 << 10;
/// For health and reflection.
const MAX_NAME: usize = 4 << 10;
const MAX_PEM_FILE: u64 = 1 << 20;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How often a TCP client is pinged, so that one which has vanished ends its trace or watch.
const KEEPALIVE: Duration = Duration::from_secs(30);

/// Dropping it removes the socket's file.
pub struct Server {
    unix: UnixListener,
    path: PathBuf,
    tcp: Option<(listener::Listener, transport::Server)>,
}

impl Server {
    pub fn bind(config: &Api) -> anyhow::Result<Self> {
        let tcp = config.tcp.as_ref().map(listen_with_tls).transpose()?;
        let group = config.group.as_deref().map(group_id).transpose()?;
        let path = config.socket.clone();
        remove_stale(&path)?;
        let unix =
            listen(&path, group).with_context(|| format!("cannot listen on {}", path.display()))?;
        Ok(Self { unix, path, tcp })
    }

    /// Returns only if it fails.
    pub async fn serve(self, daemon: Handle) -> anyhow::Result<()> {
        let routes = routes(daemon)?;
        tokio::spawn(heap::trim_after_bursts());
        let accept = || async {
            let (stream, _) = self.unix.accept().await?;
            let peer = stream.peer_cred()?;
            let (user, process) = (peer.uid(), peer.pid());
            Ok((stream, Peer::Local { user, process }))
        };
        let unix = run(Listener::Unix, builder(), routes.clone(), accept);
        let Some((listener, builder)) = &self.tcp else {
            return unix.await;
        };
        let accept = || async {
            let (stream, from) = listener.accept().await?;
            let _ = stream.set_nodelay(true);
            Ok((stream, Peer::Remote(from.ip())))
        };
        tokio::try_join!(unix, run(Listener::Tcp, builder.clone(), routes, accept)).map(drop)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // If this fails, the next daemon finds the socket stale and removes it.
        let _ = fs::remove_file(&self.path);
    }
}

fn builder() -> transport::Server {
    transport::Server::builder()
        .max_concurrent_streams(MAX_CALLS)
        .initial_stream_window_size(CALL_WINDOW)
        .initial_connection_window_size(2 * MAX_CALLS * CALL_WINDOW)
}

fn routes(daemon: Handle) -> anyhow::Result<Routes> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(pb::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let service = Arc::new(Service::new(daemon.clone()));
    let service = |limit| Srv6dServer::from_arc(service.clone()).max_decoding_message_size(limit);
    let routes = Routes::new(service(MAX_QUESTION))
        .add_service(HealthServer::new(Health::new(daemon)).max_decoding_message_size(MAX_NAME))
        .add_service(reflection().build_v1()?.max_decoding_message_size(MAX_NAME))
        // Python's client, for one, still speaks only this.
        .add_service((reflection().build_v1alpha()?).max_decoding_message_size(MAX_NAME));
    let mut router = routes.into_axum_router();
    for call in ["Apply", "PreviewReload"] {
        router = router.route_service(&format!("/{SERVICE_NAME}/{call}"), service(MAX_REQUEST));
    }
    Ok(router.layer(axum::middleware::from_fn(turns::take)).into())
}

async fn run<S, F>(
    listener: Listener,
    mut server: transport::Server,
    routes: Routes,
    accept: impl Fn() -> F,
) -> anyhow::Result<()>
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    F: Future<Output = io::Result<(S, Peer)>>,
{
    let name = listener.name();
    let (admitted, incoming) = mpsc::channel(1);
    let serving = (server.add_routes(routes)).serve_with_incoming(ReceiverStream::new(incoming));
    tokio::select! {
        () = connections::admit(listener, accept, admitted) => {}
        result = serving => result.with_context(|| format!("cannot serve {name}"))?,
    }
    bail!("{name} is no longer served")
}

fn listen_with_tls(tcp: &Tcp) -> anyhow::Result<(listener::Listener, transport::Server)> {
    let read = |key: &str, path: &Path, label: &str| {
        let name = path.display();
        let bytes = crate::support::files::read(path, MAX_PEM_FILE);
        let bytes = bytes.with_context(|| format!("cannot read api.{key}, {name}"))?;
        let text = crate::model::config::text::decode(&bytes).unwrap_or_default();
        if !text.contains(&format!("{label}-----")) {
            bail!("api.{key}, {name}, holds no {label} in PEM form");
        }
        Ok(text)
    };
    let certificate = read("certificate", &tcp.certificate, "CERTIFICATE")?;
    let key = read("private-key", &tcp.private_key, "PRIVATE KEY")?;
    let authorities = read("client-ca", &tcp.client_ca, "CERTIFICATE")?;
    let tls = ServerTlsConfig::new()
        .identity(Identity::from_pem(certificate, key))
        .client_ca_root(Certificate::from_pem(authorities))
        .timeout(HANDSHAKE_TIMEOUT);
    let server = builder()
        .http2_keepalive_interval(Some(KEEPALIVE))
        .tls_config(tls)
        .context("cannot use api.certificate, api.private-key and api.client-ca together")?;
    let address = tcp.listen;
    let listener = listener::Listener::bind("api.listen", address);
    let why = || format!("cannot listen on {address} for the API (see api.listen)");
    Ok((listener.with_context(why)?, server))
}

fn group_id(name: &str) -> anyhow::Result<u32> {
    let group = Group::from_name(name).with_context(|| format!("cannot look up group {name}"))?;
    let group = group.with_context(|| format!("there is no group {name} (see api.group)"))?;
    Ok(group.gid.as_raw())
}

/// Removes the socket of a daemon that was killed, and nothing else.
fn remove_stale(path: &Path) -> anyhow::Result<()> {
    let name = path.display();
    let Ok(metadata) = fs::symlink_metadata(path) else {
        return Ok(());
    };
    if !metadata.file_type().is_socket() {
        bail!("{name} exists and is not a socket; remove it, or change api.socket");
    }
    match std::os::unix::net::UnixStream::connect(path) {
        Ok(_) => bail!("another srv6d is running: {name} is in use"),
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
        Err(error) => Err(error),
    }
    .with_context(|| format!("cannot replace the old socket {name}"))
}

fn listen(path: &Path, group: Option<u32>) -> io::Result<UnixListener> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    let socket = UnixSocket::new_stream()?;
    socket.bind(path)?;
    // Before `listen`, so that nobody connects under the mode that the umask gave.
    fs::set_permissions(path, Permissions::from_mode(0o660))?;
    if group.is_some() {
        std::os::unix::fs::chown(path, None, group)?;
    }
    socket.listen(128)
}
