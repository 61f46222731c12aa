//! End (RFC 8986, section 4.1), and uN.

use ipnet::Ipv6Net;

use super::syntax::Syntax;
use super::{Definition, Seg6Local};
use crate::fib::{Scope, SidAction};
use crate::kernel::{Actions, SidBuilder};
use crate::netlink::seg6::{Action, Argument};
use crate::{Behavior, CsidFlavor, Flavors};

pub(super) const END: Syntax = Syntax::new("End", &[], |_| Some(Behavior::End))
    .micro("uN")
    .with_srh_flavors();

pub(super) struct End;

impl Definition for End {
    fn compile(&self, _: &mut Scope<'_>, _: Ipv6Net) -> Result<SidAction, String> {
        Ok(SidAction::End)
    }

    fn in_linux(&self) -> Option<&dyn Seg6Local> {
        Some(self)
    }
}

impl Seg6Local for End {
    fn with_flavors(&self, flavors: Flavors) -> Option<(Action, &'static str)> {
        let csid = flavors.csid.map(|csid| csid.flavor());
        // Linux takes PSP beside NEXT-CSID, but then does not do it.
        match (flavors.psp, flavors.usp || flavors.usd, csid) {
            (true, false, None) => Some((Action::End, "Linux 6.3")),
            (false, false, Some(CsidFlavor::Next)) => Some((Action::End, "Linux 6.1")),
            _ => None,
        }
    }

    fn actions(&self, _: &mut SidBuilder<'_>) -> Result<Actions, String> {
        Ok(Actions::one(Action::End, Argument::None))
    }
}
