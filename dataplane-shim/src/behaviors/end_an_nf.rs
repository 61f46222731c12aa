//! End.AN.NF: End, while the inner packet passes netfilter.

use ipnet::Ipv6Net;

use super::Definition;
use super::syntax::{Keys, Syntax};
use crate::fib::{Scope, SidAction};
use crate::{Behavior, MAX_ARG_BITS, Netfilter};

pub(super) const END_AN_NF: Syntax = Syntax::new("End.AN.NF", &["arg-bits", "netns"], read);

fn read(keys: &dyn Keys) -> Option<Behavior> {
    let arg_bits = keys.number("arg-bits", MAX_ARG_BITS).unwrap_or(0);
    let longest = 128 - arg_bits;
    match keys.address() {
        Some(address) if address.prefix_len() > longest => {
            let meant = Ipv6Net::new_assert(address.addr(), longest).trunc();
            let why = format!(
                "{address} leaves no room for {arg_bits} arg-bits; did you mean \"{meant}\"?"
            );
            keys.reject("address", &why);
        }
        None => {
            if let Err(why) = keys.argument_room(arg_bits) {
                keys.reject("arg-bits", &why);
            }
        }
        Some(_) => {}
    }
    let netns = keys.vrf("netns").filter(|name| !name.is_default());
    Some(Behavior::EndAnNf(Netfilter { arg_bits, netns }))
}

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
