//! End.TF: out by the port and VLAN that the SID itself names.

use ipnet::Ipv6Net;

use super::Definition;
use crate::TableFree;
use crate::fib::{Scope, SidAction};

pub(super) struct EndTf<'a>(pub &'a TableFree);

impl Definition for EndTf<'_> {
    fn compile(&self, scope: &mut Scope<'_>, prefix: Ipv6Net) -> Result<SidAction, String> {
        let TableFree { layout, ports } = self.0;
        let ports = (ports.iter()).map(|(number, name)| Ok((*number, scope.port(name)?)));
        let ports = ports.collect::<Result<_, String>>()?;
        layout.check(prefix).map_err(|error| error.to_string())?;
        Ok(SidAction::TableFree(*layout, ports))
    }
}
