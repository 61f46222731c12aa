//! End.X (RFC 8986, section 4.2), and uA.

use ipnet::Ipv6Net;

use super::syntax::{ADJACENCY, Keys, Syntax, adjacency};
use super::{Definition, Seg6Local};
use crate::fib::{Scope, SidAction};
use crate::kernel::{Actions, Prober, SidBuilder};
use crate::netlink::seg6::Action;
use crate::{Adjacency, Behavior, CsidFlavor, Flavors};

pub(super) const END_X: Syntax = Syntax::new("End.X", ADJACENCY, read)
    .micro("uA")
    .with_srh_flavors();

fn read(keys: &dyn Keys) -> Option<Behavior> {
    adjacency(keys, 6).map(Behavior::EndX)
}

pub(super) struct EndX<'a>(pub &'a Adjacency);

impl Definition for EndX<'_> {
    fn compile(&self, scope: &mut Scope<'_>, _: Ipv6Net) -> Result<SidAction, String> {
        Ok(SidAction::X(scope.adjacency(self.0)?.1))
    }

    fn in_linux(&self) -> Option<&dyn Seg6Local> {
        Some(self)
    }
}

impl Seg6Local for EndX<'_> {
    fn check(&self, kernel: Prober<'_>) -> Result<(), String> {
        kernel.adjacency(self.0)
    }

    fn with_flavors(&self, flavors: Flavors) -> Option<(Action, &'static str)> {
        let is_next = flavors
            .csid
            .is_some_and(|it| it.flavor() == CsidFlavor::Next);
        (is_next && flavors.names().count() == 1).then_some((Action::X, "Linux 6.6"))
    }

    fn actions(&self, kernel: &mut SidBuilder<'_>) -> Result<Actions, String> {
        Ok(Actions::one(Action::X, kernel.nexthop(self.0)?))
    }
}
