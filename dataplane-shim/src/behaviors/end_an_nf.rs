//! End.AN.NF: End, while the inner packet passes netfilter.

use ipnet::Ipv6Net;

use super::Definition;
use crate::fib::{Scope, SidAction};
use crate::{MAX_ARG_BITS, Netfilter};

pub(super) struct EndAnNf<'a>(pub &'a Netfilter);

impl Definition for EndAnNf<'_> {
    fn compile(&self, _: &mut Scope<'_>, prefix: Ipv6Net) -> Result<SidAction, String> {
        let Netfilter { arg_bits, netns } = self.0;
        if *arg_bits > MAX_ARG_BITS.min(128 - prefix.prefix_len()) {
            return Err(format!("it has no room for an argument of {arg_bits} bits"));
        }
        Ok(SidAction::Netfilter {
            netns: netns.clone(),
            argument: !u32::MAX.unbounded_shl((*arg_bits).into()),
        })
    }
}
