//! The daemon's answer to `srv6d lookup`. Serialized, these types are that command's JSON.

use std::net::IpAddr;

use anyhow::ensure;
use dataplane_shim::{CandidateTarget, Dataplane, Host, Preference, RouteSource, VrfName};
use ipnet::{IpNet, Ipv6Net};
use serde::{Deserialize, Serialize};

use crate::model::report;
use crate::model::report::text::describe_path;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Question {
    pub vrf: VrfName,
    pub destination: IpAddr,
    pub source: Option<IpAddr>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Lookup {
    #[serde(flatten)]
    pub question: Question,
    pub winner: Option<MatchingRoute>,
    /// In the order of the lookup.
    pub passed_over: Vec<MatchingRoute>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct MatchingRoute {
    pub to: IpNet,
    pub from: Option<Ipv6Net>,
    pub origin: String,
    pub metric: u32,
    /// In words.
    pub paths: Vec<String>,
    /// Why it was passed over.
    pub reason: Option<String>,
}

impl Question {
    pub fn answer(self, dataplane: &dyn Dataplane, host: &Host) -> anyhow::Result<Lookup> {
        let vrf = &self.vrf;
        ensure!(
            host.has_vrf(vrf),
            "srv6d has no VRF {vrf}: it does not exist, or the configuration does not name it"
        );
        let source = match self.source {
            Some(IpAddr::V6(source)) => Some(source),
            _ => None,
        };
        let all = dataplane.lookup(host, vrf, source, self.destination);
        let (mut winners, passed_over): (Vec<_>, _) =
            (all.into_iter().map(MatchingRoute::from)).partition(|route| route.reason.is_none());
        Ok(Lookup {
            question: self,
            winner: winners.pop(),
            passed_over,
        })
    }
}

impl From<dataplane_shim::Candidate> for MatchingRoute {
    fn from(candidate: dataplane_shim::Candidate) -> Self {
        let (origin, paths) = match candidate.target {
            CandidateTarget::Sid(sid) => ("sid", vec![sid.behavior.name().to_owned()]),
            CandidateTarget::Route(preference, paths) => {
                let origin = match preference {
                    Preference::Configured => "config",
                    Preference::Learned => "bgp",
                };
                let weighted = paths.iter().any(|path| path.weight.get() != 1);
                let paths = paths.iter().map(report::Path::from);
                let paths = paths.map(|path| describe_path(&path, weighted));
                let mut paths = Vec::from_iter(paths);
                if paths.is_empty() && candidate.passed_over.is_none() {
                    paths.push("drop: its policy is down".to_owned());
                }
                (origin, paths)
            }
            CandidateTarget::Kernel(source, paths) => (kernel_origin(source), paths),
            CandidateTarget::Foreign(found) => crate::sources::routing::foreign_candidate(&found),
            _ => ("unknown", Vec::new()),
        };
        Self {
            to: candidate.to,
            from: candidate.from,
            origin: origin.to_owned(),
            metric: candidate.metric,
            paths,
            reason: candidate.passed_over,
        }
    }
}

fn kernel_origin(source: RouteSource) -> &'static str {
    match source {
        RouteSource::Connected => "connected",
        RouteSource::Local => "local",
        RouteSource::Static => "kernel/static",
        RouteSource::Bgp => "kernel/bgp",
        RouteSource::Ospf => "kernel/ospf",
        RouteSource::Isis => "kernel/isis",
        RouteSource::Rip => "kernel/rip",
        RouteSource::Other => "kernel/other",
    }
}
