//! The gRPC API, which `proto/srv6d/v1/` defines, and the commands' client of it.
//!
//! Messages are matched to the `report` types and to the file's keys by the names of their fields
//! (`convert`). So a new key or field costs one line in a .proto file, and a test asks for it.

pub mod authority;
mod batch;
pub mod client;
mod connections;
pub mod convert;
mod health;
mod heap;
mod lists;
pub mod server;
mod service;
#[cfg(test)]
mod tests;
mod trace;
mod turns;
mod watch;

use std::fmt::Display;
use std::str::FromStr;

use tonic::{Code, Status};

pub use self::trace::{DEFAULT_COUNT, MAX_COUNT};

/// For the calls that carry objects or a file.
const MAX_REQUEST: usize = 16 << 20;
/// For the others, of which `TraceFrame` has the largest.
const MAX_QUESTION: usize = 128 << 10;
/// What the items of one response may add up to. gRPC's clients take 4 MiB unless told otherwise.
const RESPONSE_BUDGET: usize = 3 << 20;

#[allow(clippy::all, clippy::unwrap_used)]
pub mod pb {
    tonic::include_proto!("srv6d.v1");

    pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("srv6d");
}

/// The daemon's own errors, but for a refusal, mean that it is stopping.
fn unavailable(error: anyhow::Error) -> Status {
    Status::unavailable(format!("{error:#}"))
}

fn parse<T: FromStr<Err: Display>>(field: &str, text: &str) -> Result<T, Status> {
    let wrong = |why| batch::status(Code::InvalidArgument, format!("`{field}`: {text:?}: {why}"));
    text.trim().parse().map_err(wrong)
}

fn parse_optional<T: FromStr<Err: Display>>(
    field: &str,
    text: Option<String>,
) -> Result<Option<T>, Status> {
    text.map(|text| parse(field, &text)).transpose()
}

fn narrow<T: TryFrom<u32>>(field: &str, number: u32) -> Result<T, Status> {
    let wrong = |_| Status::invalid_argument(format!("`{field}`: {number} is too large"));
    T::try_from(number).map_err(wrong)
}

/// A prefix, or an address as the prefix of just that address.
#[derive(Clone, Copy, Debug)]
pub struct Prefix(pub ipnet::IpNet);

impl FromStr for Prefix {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let address = || text.parse::<std::net::IpAddr>().map(ipnet::IpNet::from);
        let prefix = text.parse().or_else(|_| address());
        (prefix.map(|prefix| Self(prefix.trunc()))).map_err(|_| "not an IP address or prefix")
    }
}
