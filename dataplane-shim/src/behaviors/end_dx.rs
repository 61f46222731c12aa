//! End.DX6 and End.DX4 (RFC 8986, sections 4.4 and 4.5).

use ipnet::Ipv6Net;

use super::syntax::{ADJACENCY, Syntax, adjacency};
use super::{Definition, Seg6Local};
use crate::fib::{Scope, SidAction};
use crate::kernel::{Actions, Prober, SidBuilder};
use crate::netlink::seg6::Action;
use crate::{Adjacency, Behavior};

pub(super) const END_DX4: Syntax = Syntax::new("End.DX4", ADJACENCY, |keys| {
    adjacency(keys, 4).map(Behavior::EndDx4)
})
.micro("uDX4");
pub(super) const END_DX6: Syntax = Syntax::new("End.DX6", ADJACENCY, |keys| {
    adjacency(keys, 6).map(Behavior::EndDx6)
})
.micro("uDX6");

pub(super) enum EndDx<'a> {
    V4(&'a Adjacency),
    V6(&'a Adjacency),
}

impl Definition for EndDx<'_> {
    fn compile(&self, scope: &mut Scope<'_>, _: Ipv6Net) -> Result<SidAction, String> {
        let (Self::V4(to) | Self::V6(to)) = self;
        let (vrf, nexthops) = scope.adjacency(to)?;
        Ok(match self {
            Self::V4(_) => SidAction::Dx4(vrf, nexthops),
            Self::V6(_) => SidAction::Dx6(vrf, nexthops),
        })
    }

    fn in_linux(&self) -> Option<&dyn Seg6Local> {
        Some(self)
    }
}

impl Seg6Local for EndDx<'_> {
    fn check(&self, kernel: Prober<'_>) -> Result<(), String> {
        let (Self::V4(to) | Self::V6(to)) = self;
        kernel.adjacency(to)
    }

    fn actions(&self, kernel: &mut SidBuilder<'_>) -> Result<Actions, String> {
        Ok(match self {
            Self::V4(to) => Actions::one(Action::Dx4, kernel.nexthop(to)?),
            Self::V6(to) => Actions::one(Action::Dx6, kernel.nexthop(to)?),
        })
    }
}
