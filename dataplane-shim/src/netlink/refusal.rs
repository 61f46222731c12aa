//! Why the kernel did not do what it was asked to.

use std::{fmt, io};

use netlink_packet_core::{ErrorMessage, NetlinkPayload};

use super::attribute_text;

/// An error repeats the request's header, and no more because of NETLINK_CAP_ACK.
const REPEATED_HEADER: usize = 16;

/// The kernel's answer to a request that failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Refusal {
    pub errno: i32,
    /// The kernel's own words, where it has any.
    pub message: Option<String>,
}

impl Refusal {
    /// `attributes` are those of the extended acknowledgement. `None` means success.
    fn new(code: i32, attributes: &[u8]) -> Option<Self> {
        const NLMSGERR_ATTR_MSG: u16 = 1;
        (code < 0).then(|| Self {
            errno: code.saturating_neg(),
            message: attribute_text(attributes, 0, NLMSGERR_ATTR_MSG),
        })
    }

    /// Reads the payload of an error message.
    pub(super) fn parse(payload: &[u8]) -> Option<Self> {
        let (code, rest) = payload.split_first_chunk()?;
        Self::new(
            i32::from_ne_bytes(*code),
            rest.get(REPEATED_HEADER..).unwrap_or_default(),
        )
    }

    fn of_error(error: &ErrorMessage) -> Option<Self> {
        Self::new(
            error.raw_code(),
            error.header.get(REPEATED_HEADER..).unwrap_or_default(),
        )
    }

    /// Reads an error or the end of a dump.
    pub(super) fn of<T>(payload: &NetlinkPayload<T>) -> Option<Self> {
        match payload {
            NetlinkPayload::Error(error) => Self::of_error(error),
            NetlinkPayload::Done(done) => Self::new(done.code, &done.extended_ack),
            _ => None,
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.message {
            Some(message) => f.write_str(message),
            None => io::Error::from_raw_os_error(self.errno).fmt(f),
        }
    }
}

impl From<Refusal> for io::Error {
    fn from(refusal: Refusal) -> Self {
        let kind = Self::from_raw_os_error(refusal.errno).kind();
        Self::new(kind, refusal.to_string())
    }
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        Self {
            errno: error.raw_os_error().unwrap_or(libc::EIO),
            message: None,
        }
    }
}

impl From<rtnetlink::Error> for Refusal {
    fn from(error: rtnetlink::Error) -> Self {
        let by_kernel = match &error {
            rtnetlink::Error::NetlinkError(message) => Self::of_error(message),
            _ => None,
        };
        by_kernel.unwrap_or_else(|| Self {
            errno: libc::EIO,
            message: Some(error.to_string()),
        })
    }
}
