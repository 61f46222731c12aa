//! End.DT6, End.DT4 and End.DT46 (RFC 8986, sections 4.6 to 4.8).

use std::net::Ipv4Addr;

use ipnet::Ipv6Net;

use super::syntax::{Syntax, vrf};
use super::{Definition, Seg6Local};
use crate::fib::{Scope, SidAction};
use crate::kernel::{Actions, Prober, SidBuilder};
use crate::netlink::seg6::{Action, Argument};
use crate::{Behavior, VrfName};

pub(super) const END_DT4: Syntax = Syntax::new("End.DT4", &["vrf"], |keys| {
    Some(Behavior::EndDt4 { vrf: vrf(keys) })
})
.micro("uDT4");
pub(super) const END_DT6: Syntax = Syntax::new("End.DT6", &["vrf"], |keys| {
    Some(Behavior::EndDt6 { vrf: vrf(keys) })
})
.micro("uDT6");
pub(super) const END_DT46: Syntax = Syntax::new("End.DT46", &["vrf"], |keys| {
    Some(Behavior::EndDt46 { vrf: vrf(keys) })
})
.micro("uDT46");

#[derive(Clone, Copy)]
pub(super) enum Carries {
    Ipv4,
    Ipv6,
    Both,
}

pub(super) struct EndDt<'a>(pub Carries, pub &'a VrfName);

impl Definition for EndDt<'_> {
    fn compile(&self, scope: &mut Scope<'_>, _: Ipv6Net) -> Result<SidAction, String> {
        scope.vrf(self.1).map(match self.0 {
            Carries::Ipv4 => SidAction::Dt4,
            Carries::Ipv6 => SidAction::Dt6,
            Carries::Both => SidAction::Dt46,
        })
    }

    fn in_linux(&self) -> Option<&dyn Seg6Local> {
        Some(self)
    }
}

impl Seg6Local for EndDt<'_> {
    fn check(&self, kernel: Prober<'_>) -> Result<(), String> {
        match (self.0, self.1.is_default()) {
            (Carries::Both, true) => kernel.refuse("Linux has End.DT46 only for VRF devices"),
            (Carries::Both, false) => kernel.vrf_action(Action::Dt46, "Linux 5.14"),
            (_, false) => kernel.vrf_action(Action::Dt4, "Linux 5.11"),
            (_, true) => Ok(()),
        }
    }

    fn actions(&self, kernel: &mut SidBuilder<'_>) -> Result<Actions, String> {
        let Self(carries, vrf) = *self;
        // With no next hop, or with table 0, the kernel makes its ordinary lookup.
        let anywhere = Argument::Nexthop(Ipv4Addr::UNSPECIFIED.into());
        Ok(match carries {
            Carries::Ipv4 if vrf.is_default() => Actions::one(Action::Dx4, anywhere),
            Carries::Ipv6 if vrf.is_default() => Actions::one(Action::Dt6, Argument::Table(0)),
            Carries::Ipv4 => Actions::one(Action::Dt4, kernel.vrf_table(vrf)?),
            Carries::Ipv6 => Actions::one(Action::Dt6, kernel.vrf_table(vrf)?),
            Carries::Both => Actions::one(Action::Dt46, kernel.vrf_table(vrf)?),
        })
    }
}
