//! Values in the words that tables and the log use.

use std::fmt::Display;
use std::net::Ipv6Addr;

use dataplane_shim::SegmentList;

use super::Path;

pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

pub fn joined(values: &[impl Display]) -> String {
    let values: Vec<_> = values.iter().map(ToString::to_string).collect();
    or_dash(Some(values.join(",")).filter(|text| !text.is_empty()))
}

pub fn describe_path(path: &Path, weighted: bool) -> String {
    words([
        path.mode.map(|mode| mode.to_string()),
        path.segments
            .as_ref()
            .map(|list| segments(list, &path.sent)),
        path.policy.as_ref().map(|name| format!("policy {name}")),
        path.hmac_key.map(|id| format!("hmac-key {id}")),
        path.via.map(|via| format!("via {via}")),
        path.interface.as_ref().map(|name| format!("dev {name}")),
        weighted.then(|| format!("weight {}", path.weight)),
    ])
}

pub fn words(all: impl IntoIterator<Item = Option<String>>) -> String {
    or_dash(all.into_iter().flatten().reduce(|a, b| format!("{a} {b}")))
}

/// The list as it is written, and as it is sent if that differs.
pub fn segments(written: &[Ipv6Addr], sent: &Option<SegmentList>) -> String {
    match sent.as_ref().map(SegmentList::as_slice) {
        Some(sent) if sent != written => format!("{} (sent as {})", joined(written), joined(sent)),
        _ => joined(written),
    }
}
