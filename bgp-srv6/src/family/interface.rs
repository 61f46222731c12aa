//! What the speaker asks of an address family.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

use bytes::BytesMut;

use crate::codec::{NextHopFormat, Parsed};
use crate::export::{ExportAttributes, Exports};
use crate::rib::{AdvertisementId, Rib};
use crate::sid::Label;
use crate::vpn::VrfPrefix;
use crate::{Config, ConnectionId, Event};

#[derive(Clone, Copy)]
pub(crate) struct Descriptor {
    pub afi: u16,
    pub safi: u8,
    pub name: &'static str,
    pub next_hop: NextHopFormat,
}

/// One entry of a list of routes, whose end is known whatever is in it.
pub(crate) enum Entry<N> {
    Route(N, Option<Label>),
    /// A route that has a name, and this fault. It counts as withdrawn.
    Unusable(N, &'static str),
    /// Not even its name can be read, for this reason.
    Unreadable(&'static str),
    /// Of a type that we do not keep (RFC 7606, 5.4).
    Ignored,
}

impl<N> Entry<N> {
    pub(super) fn map<M>(self, wrap: impl FnOnce(N) -> M) -> Entry<M> {
        match self {
            Self::Route(nlri, label) => Entry::Route(wrap(nlri), label),
            Self::Unusable(nlri, why) => Entry::Unusable(wrap(nlri), why),
            Self::Unreadable(why) => Entry::Unreadable(why),
            Self::Ignored => Entry::Ignored,
        }
    }
}

/// What may change a family's choices, besides its own routes.
#[derive(Clone, Copy)]
pub(crate) enum Change {
    /// Whether the neighbour now has a session on which the family is negotiated.
    Session(IpAddr, bool),
    Reachability(Ipv6Addr),
    MaxPaths,
}

/// One family's NLRI, import and export, and whatever state those need.
///
/// Prefixes of VRFs go into the shared [`Rib`] and come from [`Exports`], which count, keep and
/// drop them for every family alike. The methods with defaults are for routes of any other kind.
pub(crate) trait AddressFamily: Default {
    /// What tells one route from another.
    type Nlri: Copy + Ord + fmt::Debug + fmt::Display;
    const DESCRIPTOR: Descriptor;

    /// Takes one entry off a list. It fails only if the entry overruns, which ends the session.
    fn parse(input: &[u8]) -> Parsed<'_, Entry<Self::Nlri>>;

    /// Writes a route with the label field that [`Self::export`] gave, or with `None` withdraws it.
    fn emit(nlri: Self::Nlri, label_field: Option<u32>, out: &mut BytesMut);

    /// Takes a received route, in place of the neighbour's earlier one.
    fn import(
        &mut self,
        rib: &mut Rib,
        local: &Config,
        advertisement: AdvertisementId,
        nlri: Self::Nlri,
        label: Option<Label>,
    );

    fn withdraw(&mut self, rib: &mut Rib, neighbor: IpAddr, nlri: Self::Nlri);

    /// How many of the neighbour's routes it holds outside the shared RIB.
    fn received_count(&self, _neighbor: IpAddr) -> usize {
        0
    }

    /// Withdraws those routes, but for the ones of a session that `keep` accepts.
    fn retain(&mut self, _neighbor: IpAddr, _keep: impl Fn(ConnectionId) -> bool) {}

    fn notify(&mut self, _change: Change) {}

    /// Its next event, which goes ahead of those about prefixes.
    fn poll_event(&mut self, _rib: &mut Rib) -> Option<Event> {
        None
    }

    /// The route for one of our prefixes, if this family carries it.
    fn nlri_of(_prefix: VrfPrefix) -> Option<Self::Nlri> {
        None
    }

    /// The routes that it originates, besides those for prefixes.
    fn originated(&self) -> impl Iterator<Item = Self::Nlri> {
        std::iter::empty()
    }

    /// The attributes and the label field of one of our routes, while it is to be advertised.
    fn export<'a>(
        &'a self,
        exports: &'a Exports,
        nlri: Self::Nlri,
    ) -> Option<(ExportAttributes<'a>, u32)>;

    /// How many things it holds, to show that none leaks.
    #[cfg(test)]
    fn held(&self) -> usize {
        0
    }
}
