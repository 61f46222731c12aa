//! End.T (RFC 8986, section 4.3), and uT.

use ipnet::Ipv6Net;

use super::syntax::{Keys, Syntax, vrf};
use super::{Definition, Seg6Local};
use crate::fib::{Scope, SidAction};
use crate::kernel::{Actions, SidBuilder};
use crate::netlink::seg6::{Action, Argument};
use crate::{Behavior, VrfName};

pub(super) const END_T: Syntax = Syntax::new("End.T", &["vrf"], read)
    .micro("uT")
    .with_srh_flavors();

fn read(keys: &dyn Keys) -> Option<Behavior> {
    Some(Behavior::EndT { vrf: vrf(keys) })
}

pub(super) struct EndT<'a>(pub &'a VrfName);

impl Definition for EndT<'_> {
    fn compile(&self, scope: &mut Scope<'_>, _: Ipv6Net) -> Result<SidAction, String> {
        scope.vrf(self.0).map(SidAction::T)
    }

    fn in_linux(&self) -> Option<&dyn Seg6Local> {
        Some(self)
    }
}

impl Seg6Local for EndT<'_> {
    fn actions(&self, kernel: &mut SidBuilder<'_>) -> Result<Actions, String> {
        let table = kernel.host.place(self.0)?.table;
        Ok(Actions::one(Action::T, Argument::Table(table)))
    }
}
