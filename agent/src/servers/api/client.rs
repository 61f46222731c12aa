//! The commands' side of the socket. Its calls block.

use std::error::Error;
use std::future::{Ready, ready};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::task::Poll;
use std::time::Duration;

use anyhow::{Context, anyhow};
use hyper_util::rt::TokioIo;
use tokio::net::UnixStream;
use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};
use tonic::codegen::Service;
use tonic::transport::{Channel, Endpoint, Uri};
use tonic::{Response, Status, Streaming};

use super::convert::from_message;
use super::lists::MAX_PAGE;
use super::pb::{self, srv6d_client::Srv6dClient};
use crate::model::report;

const PATIENCE: Duration = Duration::from_secs(60);

pub type Stub = Srv6dClient<Channel>;

#[derive(Debug)]
pub struct NotRunning(PathBuf);

impl std::fmt::Display for NotRunning {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let path = self.0.display();
        write!(
            f,
            "srv6d is not running: nothing listens on {path} (--socket names another)"
        )
    }
}

impl Error for NotRunning {}

/// Gives the channel its one connection. After a hang-up the channel would by itself connect again
/// without a word, and wait in the backlog of a daemon that has stopped accepting.
struct ConnectOnce(Option<UnixStream>);

impl Service<Uri> for ConnectOnce {
    type Response = TokioIo<UnixStream>;
    type Error = io::Error;
    type Future = Ready<io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut std::task::Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Uri) -> Self::Future {
        let stream = self.0.take().map(TokioIo::new);
        ready(stream.ok_or(ErrorKind::ConnectionReset.into()))
    }
}

pub struct Client {
    /// How long a call may take.
    pub patience: Duration,
    /// The daemon's, unless it is in a PID namespace that cannot be seen from here.
    pub pid: Option<i32>,
    socket: PathBuf,
    channel: Channel,
    runtime: Runtime,
}

/// Defines a method for each list, which gives all of its pages, in the configuration's order.
macro_rules! lists {
    ($($name:ident: $row:ident = $call:ident $(, $order:ident)?;)+) => {$(
        pub fn $name(&self) -> anyhow::Result<Vec<report::$row>> {
            #[allow(unused_mut)]
            let mut all = self.pages(async |mut stub, request| {
                let page = stub.$call(request).await?;
                Ok(page.map(|page| (page.$name, page.next_page_token)))
            })?;
            $(all.sort_by_key(|row| row.$order);)?
            all.iter().map(|row| from_message(row).map_err(plain)).collect()
        }
    )+};
}

impl Client {
    /// The error is a [`NotRunning`] if nothing listens there.
    pub fn connect(socket: &Path) -> anyhow::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let path = socket.display();
        let stream = runtime.block_on(UnixStream::connect(socket));
        let stream = stream.map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                NotRunning(socket.to_owned()).into()
            }
            ErrorKind::PermissionDenied => {
                anyhow!("no permission to open {path}: run this as root, or in the socket's group")
            }
            ErrorKind::WouldBlock => anyhow!("srv6d on {path} is not accepting connections"),
            _ => anyhow!("cannot connect to {path}: {error}"),
        })?;
        let pid = stream.peer_cred()?.pid().filter(|pid| *pid > 0);
        let endpoint = Endpoint::from_static("http://localhost");
        let channel = runtime.block_on(endpoint.connect_with_connector(ConnectOnce(Some(stream))));
        let channel = channel.map_err(|_| hung_up(socket))?;
        Ok(Self {
            patience: PATIENCE,
            pid,
            socket: socket.to_owned(),
            channel,
            runtime,
        })
    }

    pub fn call<T>(
        &self,
        call: impl AsyncFnOnce(Stub) -> Result<Response<T>, Status>,
    ) -> anyhow::Result<T> {
        let stub = Stub::new(self.channel.clone()).max_decoding_message_size(usize::MAX);
        let answer = (self.runtime)
            .block_on(async { tokio::time::timeout(self.patience, call(stub)).await });
        let (path, seconds) = (self.socket.display(), self.patience.as_secs());
        let answer = (answer.ok())
            .with_context(|| format!("srv6d on {path} has not answered in {seconds} seconds"))?;
        answer
            .map(Response::into_inner)
            .map_err(|status| self.explain(status))
    }

    /// Gives `each` the messages of a stream, until it ends, `each` says false, or SIGINT or
    /// SIGTERM comes. `each` first gets `None`, once the stream is open.
    pub fn follow<T>(
        &self,
        call: impl AsyncFnOnce(Stub) -> Result<Response<Streaming<T>>, Status>,
        mut each: impl FnMut(Option<T>) -> anyhow::Result<bool>,
    ) -> anyhow::Result<()> {
        let mut stream = self.call(call)?;
        self.runtime.block_on(async {
            let mut interrupt = signal(SignalKind::interrupt())?;
            let mut terminate = signal(SignalKind::terminate())?;
            let mut message = None;
            while each(message)? {
                message = tokio::select! {
                    message = stream.message() => message.map_err(|status| match status.source() {
                        Some(_) => anyhow!("srv6d has stopped"),
                        None => plain(status),
                    })?,
                    _ = interrupt.recv() => None,
                    _ = terminate.recv() => None,
                };
                if message.is_none() {
                    break;
                }
            }
            Ok(())
        })
    }

    /// Only an error of the transport has a source.
    fn explain(&self, status: Status) -> anyhow::Error {
        match status.source() {
            Some(_) => hung_up(&self.socket),
            None => plain(status),
        }
    }

    fn pages<T>(
        &self,
        list: impl AsyncFn(Stub, pb::ListRequest) -> Result<Response<(Vec<T>, String)>, Status>,
    ) -> anyhow::Result<Vec<T>> {
        let (mut all, mut page_token) = (Vec::new(), String::new());
        loop {
            let request = pb::ListRequest {
                page_size: MAX_PAGE as u32,
                page_token,
            };
            let (page, next) = self.call(async |stub| list(stub, request).await)?;
            all.extend(page);
            if next.is_empty() {
                return Ok(all);
            }
            page_token = next;
        }
    }

    pub fn status(&self) -> anyhow::Result<report::Status> {
        let status = self.call(async |mut stub| stub.get_status(pb::GetStatusRequest {}).await)?;
        from_message(&status).map_err(plain)
    }

    lists! {
        locators: Locator = list_locators, position;
        sids: Sid = list_sids, position;
        policies: Policy = list_policies, position;
        drops: Drop = list_drops, position;
        neighbors: Neighbor = list_neighbors;
        vpns: Vpn = list_vpns;
        lines: Line = list_lines;
    }

    pub fn routes(
        &self,
        vrf: Option<String>,
        within: Option<String>,
    ) -> anyhow::Result<Vec<report::Route>> {
        self.pages(async |mut stub, request| {
            let request = pb::ListRoutesRequest {
                page_size: request.page_size,
                page_token: request.page_token,
                vrf: vrf.clone(),
                within: within.clone(),
            };
            let page = stub.list_routes(request).await?.into_inner();
            let routes = page
                .routes
                .iter()
                .map(from_message)
                .collect::<Result<_, _>>()?;
            Ok(Response::new((routes, page.next_page_token)))
        })
    }

    pub fn objects(&self) -> anyhow::Result<Vec<pb::StatedObject>> {
        self.pages(async |mut stub, request| {
            let page = stub.list_objects(request).await?;
            Ok(page.map(|page| (page.objects, page.next_page_token)))
        })
    }
}

/// The message alone, which is written for people.
pub fn plain(status: Status) -> anyhow::Error {
    anyhow!("{}", status.message())
}

fn hung_up(socket: &Path) -> anyhow::Error {
    anyhow!(
        "srv6d on {} closed the connection: it has stopped, has too many clients or open files, \
         or is an older release that needs a restart",
        socket.display()
    )
}
