//! A gRPC client, with as much of `agent/proto` as the cases need.

use anyhow::Result;
use prost::Message;
use tokio::runtime::Runtime;
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Status};

use super::router::FOLDER;

/// `ApplyRequest`.
#[derive(Clone, Message)]
pub struct Batch {
    #[prost(message, repeated, tag = "1")]
    put: Vec<Object>,
    #[prost(message, repeated, tag = "2")]
    delete: Vec<Object>,
}

#[derive(Clone, Message)]
pub struct Object {
    #[prost(message, optional, tag = "2")]
    route: Option<RouteSpec>,
    #[prost(message, optional, tag = "3")]
    policy: Option<PolicySpec>,
}

#[derive(Clone, Message)]
struct RouteSpec {
    #[prost(string, tag = "1")]
    to: String,
    #[prost(string, tag = "4")]
    policy: String,
}

#[derive(Clone, Message)]
struct PolicySpec {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(string, tag = "6")]
    binding_sid: String,
    #[prost(message, repeated, tag = "8")]
    candidates: Vec<CandidateSpec>,
}

#[derive(Clone, Message)]
struct CandidateSpec {
    #[prost(string, repeated, tag = "3")]
    segments: Vec<String>,
}

#[derive(Clone, Message)]
struct PreviewReloadRequest {
    #[prost(bytes, tag = "1")]
    contents: Vec<u8>,
}

impl Batch {
    pub fn put(put: Vec<Object>) -> Self {
        let delete = Vec::new();
        Self { put, delete }
    }

    pub fn delete(delete: Vec<Object>) -> Self {
        let put = Vec::new();
        Self { put, delete }
    }
}

impl Object {
    pub fn route(to: &str, policy: &str) -> Self {
        let (to, policy) = (to.to_owned(), policy.to_owned());
        Self {
            route: Some(RouteSpec { to, policy }),
            policy: None,
        }
    }

    pub fn policy(name: &str, binding_sid: &str) -> Self {
        let segments = vec!["fc00:0:2::".to_owned()];
        Self {
            route: None,
            policy: Some(PolicySpec {
                name: name.to_owned(),
                binding_sid: binding_sid.to_owned(),
                candidates: vec![CandidateSpec { segments }],
            }),
        }
    }
}

pub struct Api {
    client: Grpc<Channel>,
    runtime: Runtime,
}

impl Api {
    pub fn connect() -> Result<Self> {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_all().build()?;
        let endpoint = Endpoint::try_from(format!("unix://{FOLDER}/api.sock"))?;
        let client = Grpc::new(runtime.block_on(endpoint.connect())?);
        Ok(Self { client, runtime })
    }

    pub fn apply(&mut self, batch: &Batch) -> Result<(), Status> {
        self.call("/srv6d.v1.Srv6d/Apply", batch.clone())
    }

    pub fn preview(&mut self, file: String) -> Result<(), Status> {
        let contents = file.into();
        self.call(
            "/srv6d.v1.Srv6d/PreviewReload",
            PreviewReloadRequest { contents },
        )
    }

    fn call(&mut self, path: &'static str, request: impl Message + 'static) -> Result<(), Status> {
        self.runtime.block_on(async {
            let ready = self.client.ready().await;
            ready.map_err(|why| Status::unavailable(why.to_string()))?;
            let (path, codec) = (
                PathAndQuery::from_static(path),
                tonic_prost::ProstCodec::default(),
            );
            let reply = self
                .client
                .unary::<_, (), _>(Request::new(request), path, codec);
            reply.await.map(drop)
        })
    }
}
