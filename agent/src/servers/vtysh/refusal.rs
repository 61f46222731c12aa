//! Why an edit is not made, in the words that vtysh prints.

use std::net::{IpAddr, Ipv6Addr};

use super::typed::{Key, LONGEST_NAME};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("A name is at most {LONGEST_NAME} bytes of printable UTF-8, without `|`")]
    UnfitName,
    #[error("The name {0} belongs to {1}; choose another")]
    NameTaken(String, Key),
    #[error("A policy's color is 1 or more (RFC 9256, section 2.1)")]
    ZeroColor,
    #[error("{0} cannot be an endpoint: give a plain unicast address, or :: for none")]
    Endpoint(IpAddr),
    #[error("{0} cannot be a SID: it is not a routable unicast address")]
    Sid(Ipv6Addr),
    #[error("There can be at most {most} {what}")]
    Full { most: usize, what: &'static str },
    #[error("A file can make at most {0} changes")]
    TooManyEdits(usize),
    #[error("Another session has removed `segment-list {0}`; enter it again")]
    ListRemoved(String),
    #[error("Another session has removed `{0}`; enter it again")]
    PolicyRemoved(Key),
    #[error("That is the policy {0} of srv6d's own file or API; change it there")]
    OtherSource(String),
    /// The disk or the daemon has refused.
    #[error("Nothing has changed: {0}")]
    Unchanged(String),
}
