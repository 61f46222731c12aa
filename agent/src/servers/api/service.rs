//! The calls of srv6d.v1.Srv6d.

use std::net::IpAddr;
use std::sync::Arc;

use tokio::sync::{Mutex, Semaphore};
use tokio::task::block_in_place;
use tonic::{Request, Response, Status};

use super::connections::{Caller, Peer};
use super::convert::to_message;
use super::watch::MAX_WATCHERS;
use super::{batch, lists, narrow, parse, parse_optional, pb, trace, unavailable, watch};
use crate::core::intent::Edit;
use crate::daemon::Handle;
use crate::daemon::lookup::Question;
use crate::model::report::Summary;
use crate::support::slots::Slots;

/// How many pages and batches are converted at one time. Each takes a thread and some megabytes.
/// A connection has only one call waiting for that, so the connections take turns.
const AT_WORK: usize = 2;

type Reply<T> = Result<Response<T>, Status>;
type List = Request<pb::ListRequest>;

/// A page of one of the summary's lists.
macro_rules! page {
    ($service:ident, $request:ident, $response:ident, $field:ident) => {{
        let _at_work = $service.at_work.acquire().await;
        let rows = &$service.summary().await?.$field;
        let ($field, next_page_token) = lists::page($request.get_ref(), rows)?;
        Ok(Response::new(pb::$response {
            $field,
            next_page_token,
        }))
    }};
}

pub struct Service {
    daemon: Handle,
    at_work: Semaphore,
    watchers: Mutex<Slots<Option<Peer>>>,
}

impl Service {
    pub fn new(daemon: Handle) -> Self {
        Self {
            daemon,
            at_work: Semaphore::new(AT_WORK),
            watchers: Mutex::new(Slots::new(MAX_WATCHERS)),
        }
    }

    async fn convert<T>(&self, work: impl FnOnce() -> T) -> T {
        let _at_work = self.at_work.acquire().await;
        block_in_place(work)
    }

    async fn summary(&self) -> Result<Arc<Summary>, Status> {
        self.daemon.summary().await.map_err(unavailable)
    }
}

#[tonic::async_trait]
impl pb::srv6d_server::Srv6d for Service {
    type WatchStream = watch::Stream;
    type TraceStream = trace::Stream;

    async fn get_status(&self, _: Request<pb::GetStatusRequest>) -> Reply<pb::Status> {
        to_message(&self.summary().await?.status).map(Response::new)
    }

    async fn list_locators(&self, request: List) -> Reply<pb::ListLocatorsResponse> {
        page!(self, request, ListLocatorsResponse, locators)
    }

    async fn list_sids(&self, request: List) -> Reply<pb::ListSidsResponse> {
        page!(self, request, ListSidsResponse, sids)
    }

    async fn list_policies(&self, request: List) -> Reply<pb::ListPoliciesResponse> {
        page!(self, request, ListPoliciesResponse, policies)
    }

    async fn list_neighbors(&self, request: List) -> Reply<pb::ListNeighborsResponse> {
        let _at_work = self.at_work.acquire().await;
        let rows = self.daemon.neighbors().await.map_err(unavailable)?;
        let (neighbors, next_page_token) = lists::page(request.get_ref(), &rows)?;
        Ok(Response::new(pb::ListNeighborsResponse {
            neighbors,
            next_page_token,
        }))
    }

    async fn list_vpns(&self, request: List) -> Reply<pb::ListVpnsResponse> {
        page!(self, request, ListVpnsResponse, vpns)
    }

    async fn list_lines(&self, request: List) -> Reply<pb::ListLinesResponse> {
        page!(self, request, ListLinesResponse, lines)
    }

    async fn list_drops(&self, request: List) -> Reply<pb::ListDropsResponse> {
        page!(self, request, ListDropsResponse, drops)
    }

    async fn list_routes(
        &self,
        request: Request<pb::ListRoutesRequest>,
    ) -> Reply<pb::ListRoutesResponse> {
        let _at_work = self.at_work.acquire().await;
        let page = lists::routes(&self.daemon, request.into_inner());
        page.await.map(Response::new)
    }

    async fn list_objects(&self, request: List) -> Reply<pb::ListObjectsResponse> {
        let page = (self.daemon).read_intent(|intent| lists::objects(intent, request.get_ref()));
        page.await.map(Response::new)
    }

    async fn apply(&self, request: Request<pb::ApplyRequest>) -> Reply<pb::Outcome> {
        let dry_run = request.get_ref().dry_run;
        let edit = Edit::Batch(self.convert(|| batch::read(request.into_inner())).await?);
        let outcome = match dry_run {
            true => self.daemon.preview(edit).await,
            false => self.daemon.edit(edit).await,
        };
        block_in_place(|| batch::respond(outcome)).map(Response::new)
    }

    async fn reload(&self, _: Request<pb::ReloadRequest>) -> Reply<pb::Outcome> {
        let outcome = self.daemon.reload().await;
        block_in_place(|| batch::respond(outcome)).map(Response::new)
    }

    async fn preview_reload(
        &self,
        request: Request<pb::PreviewReloadRequest>,
    ) -> Reply<pb::Outcome> {
        let pb::PreviewReloadRequest { contents, name } = request.into_inner();
        let name = if name.is_empty() { "the file" } else { &name };
        let edit = Edit::Preview(name.into(), contents);
        let outcome = self.daemon.preview(edit).await;
        block_in_place(|| batch::respond(outcome)).map(Response::new)
    }

    async fn watch(&self, request: Request<pb::WatchRequest>) -> Reply<watch::Stream> {
        let topics = watch::topics(request.get_ref())?;
        let peer = Caller::of(request.extensions()).map(|it| it.peer);
        let slot = self.watchers.lock().await.take_share(peer).ok_or_else(|| {
            Status::resource_exhausted(format!("{MAX_WATCHERS} clients are watching already"))
        })?;
        Ok(Response::new(watch::start(
            self.daemon.clone(),
            topics,
            slot,
        )))
    }

    async fn lookup(&self, request: Request<pb::LookupRequest>) -> Reply<pb::LookupResponse> {
        let request = request.into_inner();
        let destination: IpAddr = parse("destination", &request.destination)?;
        let source: Option<IpAddr> = parse_optional("source", request.source)?;
        if let Some(source) = source.filter(|it| it.is_ipv4() != destination.is_ipv4()) {
            let why =
                format!("the source {source} is not of the same address family as {destination}");
            return Err(Status::invalid_argument(why));
        }
        let question = Question {
            vrf: parse_optional("vrf", request.vrf)?.unwrap_or_default(),
            destination,
            source,
        };
        let answer = self.daemon.lookup(question).await.map_err(not_found)?;
        to_message(&answer).map(Response::new)
    }

    async fn resolve_neighbor(
        &self,
        request: Request<pb::ResolveNeighborRequest>,
    ) -> Reply<pb::ResolveNeighborResponse> {
        let request = request.into_inner();
        let mac = self.daemon.neighbor_mac(
            parse("interface", &request.interface)?,
            narrow("vlan", request.vlan)?,
            parse("address", &request.address)?,
        );
        let mac = mac.await.map_err(not_found)?.to_vec();
        Ok(Response::new(pb::ResolveNeighborResponse { mac }))
    }

    async fn trace(&self, request: Request<pb::TraceRequest>) -> Reply<trace::Stream> {
        let packets = trace::live(&self.daemon, request.into_inner());
        packets.await.map(Response::new)
    }

    async fn trace_frame(
        &self,
        request: Request<pb::TraceFrameRequest>,
    ) -> Reply<pb::TracedPacket> {
        let packet = trace::frame(&self.daemon, request.into_inner());
        packet.await.map(Response::new)
    }
}

fn not_found(error: anyhow::Error) -> Status {
    Status::not_found(format!("{error:#}"))
}
