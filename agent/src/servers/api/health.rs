//! grpc.health.v1. The server as a whole, "", serves when `/ready` says so. The service serves
//! whenever it answers, since a daemon that is not ready may need it most.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse, health_server};

use super::pb::srv6d_server::SERVICE_NAME;
use crate::daemon::Handle;

const POLL: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Health {
    daemon: Handle,
    /// All watchers look in step with this, and so share one answer.
    epoch: Instant,
}

impl Health {
    pub fn new(daemon: Handle) -> Self {
        let epoch = Instant::now();
        Self { daemon, epoch }
    }

    async fn of(&self, service: &str) -> HealthCheckResponse {
        let status = match service {
            SERVICE_NAME => ServingStatus::Serving,
            "" => match self.daemon.problem().await {
                Ok(None) => ServingStatus::Serving,
                _ => ServingStatus::NotServing,
            },
            _ => ServingStatus::ServiceUnknown,
        };
        let status = status.into();
        HealthCheckResponse { status }
    }
}

#[tonic::async_trait]
impl health_server::Health for Health {
    type WatchStream = ReceiverStream<Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        let health = self.of(&request.get_ref().service).await;
        match health.status() {
            ServingStatus::ServiceUnknown => Err(Status::not_found("there is no such service")),
            _ => Ok(Response::new(health)),
        }
    }

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let (health, service) = (self.clone(), request.into_inner().service);
        let (out, stream) = mpsc::channel(1);
        tokio::spawn(async move {
            let mut told = None;
            let mut looks = tokio::time::interval_at(health.epoch, POLL);
            looks.set_missed_tick_behavior(MissedTickBehavior::Skip);
            while !out.is_closed() {
                looks.tick().await;
                let now = health.of(&service).await;
                if told.replace(now.status) != Some(now.status) {
                    let _ = out.send(Ok(now)).await;
                }
            }
        });
        Ok(Response::new(ReceiverStream::new(stream)))
    }
}
