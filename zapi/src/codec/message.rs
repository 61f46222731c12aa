//! What zebra sends.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use nom::Parser;
use nom::multi::length_data;
use nom::number::complete::{be_u8, be_u32, be_u64};

use super::Frame;
use super::fields::{
    Fault, Parsed, address_then_length, end, host_u32, invalid, ipv6, name, number, skip,
    whole_prefix,
};
use super::route::{self, Resolution, WireRoute};
use crate::VrfBackend;
use crate::dialect::{Command, Dialect};

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Message {
    Capabilities(VrfBackend),
    VrfAdd {
        name: String,
        table: u32,
    },
    VrfDelete,
    Interface(Link),
    InterfaceDelete {
        index: u32,
    },
    AddressAdd {
        index: u32,
        address: IpNet,
    },
    AddressDelete {
        index: u32,
        address: IpNet,
    },
    RouterId(Option<Ipv4Addr>),
    RouteAdd(WireRoute),
    RouteDelete(WireRoute),
    Resolution(Resolution),
    RouteNotify {
        prefix: IpNet,
        note: RouteNote,
    },
    /// A locator was added or deleted. The body is not read: it has no lengths before FRR 10.2,
    /// and later does not heed the locator's format.
    LocatorChange,
    SidNotify {
        sid: Ipv6Addr,
        granted: bool,
    },
    /// zebra could not handle a request.
    Error(&'static str),
    /// Something that we have no use for.
    Other,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Link {
    pub name: String,
    pub index: u32,
    pub up: bool,
    pub mtu: u32,
    pub mac: Option<[u8; 6]>,
}

/// What zebra did with a route of ours.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum RouteNote {
    Failed,
    Superseded,
    Installed,
    Removed,
}

/// A message whose body cannot be read.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot read zebra's {command:?} message of {length} bytes: {fault}")]
pub(crate) struct Malformed {
    pub command: Command,
    length: usize,
    fault: Fault,
}

impl Message {
    pub fn decode(frame: &Frame, dialect: &Dialect) -> Result<Self, Malformed> {
        let Some(command) = dialect.command(frame.command) else {
            return Ok(Self::Other);
        };
        let fault = match body(&frame.body, command, dialect) {
            Ok((_, message)) => return Ok(message),
            Err(nom::Err::Error(fault) | nom::Err::Failure(fault)) => fault,
            Err(nom::Err::Incomplete(_)) => Fault::Truncated,
        };
        Err(Malformed {
            command,
            length: frame.body.len(),
            fault,
        })
    }
}

fn body<'a>(input: &'a [u8], command: Command, dialect: &Dialect) -> Parsed<'a, Message> {
    let route = |input| route::route(input, dialect);
    let address = || (be_u32, be_u8, address_then_length);
    match command {
        Command::Capabilities => capabilities(input, dialect),
        Command::VrfAdd => (host_u32, skip(VRF_NAME), name(VRF_NAME))
            .map(|(table, _netns, name)| Message::VrfAdd { name, table })
            .parse(input),
        Command::VrfDelete => Ok((input, Message::VrfDelete)),
        Command::InterfaceAdd | Command::InterfaceUp | Command::InterfaceDown => {
            interface(input, dialect)
        }
        Command::InterfaceDelete => (skip(INTERFACE_NAME), be_u32)
            .map(|((), index)| Message::InterfaceDelete { index })
            .parse(input),
        Command::AddressAdd => address()
            .map(|(index, _flags, address)| Message::AddressAdd { index, address })
            .parse(input),
        Command::AddressDelete => address()
            .map(|(index, _flags, address)| Message::AddressDelete { index, address })
            .parse(input),
        Command::RouterIdUpdate => address_then_length.map(router_id).parse(input),
        Command::RedistributeRouteAdd => route.map(Message::RouteAdd).parse(input),
        Command::RedistributeRouteDelete => route.map(Message::RouteDelete).parse(input),
        Command::NexthopUpdate => {
            let (input, resolution) = route::resolution(input, dialect)?;
            Ok((input, Message::Resolution(resolution)))
        }
        Command::RouteNotifyOwner => route_notify(input),
        Command::LocatorAdd | Command::LocatorDelete => Ok((input, Message::LocatorChange)),
        Command::SidNotify => sid_notify(input, dialect),
        Command::Error => host_u32.map(error).parse(input),
        _ => Ok((input, Message::Other)),
    }
}

const VRF_NAME: usize = 36;
const INTERFACE_NAME: usize = 16;

fn capabilities<'a>(input: &'a [u8], dialect: &Dialect) -> Parsed<'a, Message> {
    let others = skip(dialect.capabilities - dialect.vrf_backend);
    let (input, (backend, ..)) = (number(dialect.vrf_backend), others, end).parse(input)?;
    match backend {
        0 => Ok((input, Message::Capabilities(VrfBackend::Device))),
        1 => Ok((input, Message::Capabilities(VrfBackend::Netns))),
        _ => Err(invalid("VRF backend")),
    }
}

fn interface<'a>(input: &'a [u8], dialect: &Dialect) -> Parsed<'a, Message> {
    const ACTIVE: u8 = 0x01;
    const UP_AND_RUNNING: u64 = 0x41;

    let (input, (name, index, status, flags, _, mtu, _, hardware)) = (
        name(INTERFACE_NAME),
        be_u32,
        be_u8,
        be_u64,
        // Two PTM flags, the metric and the speed.
        skip(10 + dialect.txqlen),
        be_u32,
        // The IPv6 MTU, the bandwidth, the parent link and the link-layer type.
        skip(16 + dialect.zif_type),
        length_data(be_u32),
    )
        .parse(input)?;
    // An interface that is only named in FRR's configuration is not active.
    if index == 0 || status & ACTIVE == 0 {
        return Ok((input, Message::InterfaceDelete { index }));
    }
    let link = Link {
        name,
        index,
        up: flags & UP_AND_RUNNING == UP_AND_RUNNING,
        mtu,
        mac: hardware.try_into().ok().filter(|mac| mac != &[0; 6]),
    };
    Ok((input, Message::Interface(link)))
}

fn router_id(id: IpNet) -> Message {
    match id.addr() {
        IpAddr::V4(id) => Message::RouterId((!id.is_unspecified()).then_some(id)),
        IpAddr::V6(_) => Message::Other,
    }
}

fn route_notify(input: &[u8]) -> Parsed<'_, Message> {
    let (input, (note, prefix)) = (host_u32, whole_prefix).parse(input)?;
    let note = match note {
        0 => RouteNote::Failed,
        1 => RouteNote::Superseded,
        2 => RouteNote::Installed,
        // 4 says that the kernel kept the route; zebra has dropped it all the same.
        3 | 4 => RouteNote::Removed,
        _ => return Err(invalid("outcome")),
    };
    Ok((input, Message::RouteNotify { prefix, note }))
}

fn sid_notify<'a>(input: &'a [u8], dialect: &Dialect) -> Parsed<'a, Message> {
    // The SID is taken from the context, where we put it. The one that follows is no check: from
    // FRR 10.5 zebra rebuilds it, wrongly unless the function is made of whole bytes.
    let context = (skip(8), ipv6, skip(dialect.sid_context.saturating_sub(24)));
    let (input, (note, (_, sid, _), _)) = (host_u32, context, ipv6).parse(input)?;
    let message = match note {
        0 | 1 => Message::SidNotify {
            sid,
            granted: note == 1,
        },
        // The answers to a release.
        2 | 3 => Message::Other,
        _ => return Err(invalid("outcome")),
    };
    Ok((input, message))
}

fn error(code: u32) -> Message {
    Message::Error(match code {
        1 => "no such VRF",
        2 => "unknown command",
        _ => "unknown error",
    })
}
