//! How the API and the metrics reach the core and BGP.

use std::sync::Arc;

use anyhow::Context;
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::task::block_in_place;

use super::core::Core;
use super::feed::Feed;
use super::jobs::{Job, Jobs};
use super::snapshot::{Readings, Snapshot};
use crate::core::intent::Intent;
use crate::model::config::Config;
use crate::model::paging::{self, RouteRange};
use crate::model::report::{Neighbor, Origin, Route, Summary};
use crate::sources::bgp;
use crate::support::coalesced::Coalesced;
use crate::support::descriptors;
use crate::support::timing::Source;

#[derive(Clone)]
pub struct Handle {
    jobs: mpsc::Sender<Job>,
    bgp: bgp::Handle,
    feed: Feed,
    summary: Arc<Coalesced<Arc<Summary>>>,
    snapshot: Arc<Coalesced<Arc<Snapshot>>>,
    readings: Arc<Coalesced<Arc<Readings>>>,
    problem: Arc<Coalesced<Option<String>>>,
    /// Held from the reading of a change until the core has applied it.
    pub intent: Arc<Mutex<Intent>>,
}

impl Handle {
    pub fn new(bgp: bgp::Handle, intent: Intent, feed: Feed) -> (Self, Jobs) {
        let (jobs, receiver) = Jobs::new();
        let intent = Arc::new(Mutex::new(intent));
        (
            Self {
                jobs,
                bgp,
                feed,
                summary: Arc::default(),
                snapshot: Arc::default(),
                readings: Arc::default(),
                problem: Arc::default(),
                intent,
            },
            receiver,
        )
    }

    pub fn feed(&self) -> &Feed {
        &self.feed
    }

    pub(super) async fn on_core<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Core) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        let (reply, answer) = oneshot::channel();
        let job = move |core: &mut Core| {
            if !reply.is_closed() {
                let _ = reply.send(work(core));
            }
        };
        self.submit(Job::Query(Box::new(job)), answer).await
    }

    async fn submit<T>(&self, job: Job, answer: oneshot::Receiver<T>) -> anyhow::Result<T> {
        // If the core has stopped, the job is dropped, and the reply with it.
        let _ = self.jobs.send(job).await;
        answer.await.context("srv6d is stopping")
    }

    pub(super) async fn configure(&self, config: Config, source: Source) -> anyhow::Result<()> {
        let (reply, answer) = oneshot::channel();
        self.submit(Job::Configure(Box::new(config), source, reply), answer)
            .await
    }

    pub fn bgp(&self) -> &bgp::Handle {
        &self.bgp
    }

    pub async fn summary(&self) -> anyhow::Result<Arc<Summary>> {
        let work = async {
            let both = self.on_core(|core| (core.snapshot(), core.readings()));
            let (snapshot, readings) = both.await?;
            let snapshot = self.complete(snapshot).await?;
            Ok(Arc::new(block_in_place(|| snapshot.summary(readings))))
        };
        self.summary.ask(work).await
    }

    pub async fn snapshot(&self) -> anyhow::Result<Arc<Snapshot>> {
        let work = async {
            let snapshot = self.on_core(Core::snapshot).await?;
            self.complete(snapshot).await.map(Arc::new)
        };
        self.snapshot.ask(work).await
    }

    pub async fn port_readings(&self) -> anyhow::Result<Arc<Readings>> {
        self.on_core(|core| Arc::new(core.port_readings())).await
    }

    pub async fn readings(&self) -> anyhow::Result<Arc<Readings>> {
        let work = self.on_core(|core| Arc::new(core.readings()));
        self.readings.ask(work).await
    }

    /// Adds what the core does not know.
    async fn complete(&self, mut snapshot: Snapshot) -> anyhow::Result<Snapshot> {
        let status = &mut snapshot.status;
        status.router_id = self.bgp.router_id().await?;
        if let Some(why) = descriptors::problem() {
            (status.ready, status.problem) = (false, Some(why));
        }
        Ok(snapshot)
    }

    /// Why the daemon is not ready.
    pub async fn problem(&self) -> anyhow::Result<Option<String>> {
        let work = self.on_core(|core| descriptors::problem().or_else(|| core.problem()));
        self.problem.ask(work).await
    }

    pub async fn zebra_status(&self) -> anyhow::Result<Option<zapi::Status>> {
        self.on_core(|core| core.zebra_status()).await
    }

    pub async fn neighbors(&self) -> anyhow::Result<Vec<Neighbor>> {
        self.bgp.neighbors().await
    }

    /// In order, every row of the range's keys, and perhaps some rows of later ones.
    pub async fn routes(&self, range: RouteRange) -> anyhow::Result<Vec<Route>> {
        let unusable = self.bgp.unusable_routes_in(range.clone()).await?;
        let mut routes = self.on_core(move |core| core.routes(&range)).await?;
        routes.extend(unusable);
        let key = |route: &Route| (paging::key_of(route), route.origin);
        // The sort is stable, so an unusable path is shown only where BGP has no usable one.
        routes.sort_by_cached_key(key);
        routes.dedup_by(|a, b| a.origin == Origin::Bgp && key(a) == key(b));
        Ok(routes)
    }
}
