//! Binding SIDs: End.B6.Encaps and End.B6.Encaps.Red (RFC 8986, sections 4.13 and 4.14), and
//! Linux's End.B6.Insert.

use std::num::NonZeroU16;

use ipnet::Ipv6Net;

use super::syntax::{Keys, Syntax};
use super::{Definition, Seg6Local};
use crate::fib::{Scope, SidAction};
use crate::kernel::{Actions, Prober, SidBuilder};
use crate::netlink::seg6::{self, Action, Argument};
use crate::{Behavior, Binding, EncapMode, SegmentList};

const KEYS: &[&str] = &["segments", "policy", "hmac-key"];

pub(super) const ENCAPS: Syntax = Syntax::new("End.B6.Encaps", KEYS, |keys| {
    read(keys).map(Behavior::EndB6Encaps)
})
.with_csid_flavors();
pub(super) const ENCAPS_RED: Syntax = Syntax::new("End.B6.Encaps.Red", KEYS, |keys| {
    read(keys).map(Behavior::EndB6EncapsRed)
})
.with_csid_flavors();
pub(super) const INSERT: Syntax = Syntax::new("End.B6.Insert", KEYS, |keys| {
    read(keys).map(Behavior::EndB6Insert)
});
/// As iproute2 calls it.
pub(super) const END_B6: Syntax = Syntax {
    name: "End.B6",
    ..INSERT
};

fn read(keys: &dyn Keys) -> Option<Binding> {
    let hmac_key = keys.hmac_key();
    // The resolver fills in a policy's lists.
    let mut lists = Vec::new();
    if !keys.has("policy") {
        if !keys.has("segments") {
            keys.reject("segments", "a binding SID needs `segments` or `policy`");
        }
        lists.push((keys.segments()?, NonZeroU16::MIN));
    }
    Some(Binding {
        lists,
        hmac_key,
        accounts: Vec::new(),
    })
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Encaps,
    EncapsRed,
    Insert,
}

pub(super) struct EndB6<'a>(pub Mode, pub &'a Binding);

impl Definition for EndB6<'_> {
    fn compile(&self, scope: &mut Scope<'_>, _: Ipv6Net) -> Result<SidAction, String> {
        let Self(mode, to) = *self;
        let mode = match mode {
            Mode::Encaps => EncapMode::Encap,
            Mode::EncapsRed => EncapMode::EncapReduced,
            Mode::Insert => return super::only_in_linux("End.B6.Insert"),
        };
        let lists = self
            .lists()?
            .iter()
            .enumerate()
            .map(|(index, (list, weight))| {
                let nexthop = scope.segments(list, mode, to.hmac_key, to.accounts.get(index))?;
                Ok((nexthop, *weight))
            });
        lists.collect::<Result<_, _>>().map(SidAction::B6)
    }

    fn in_linux(&self) -> Option<&dyn Seg6Local> {
        (self.0 != Mode::EncapsRed).then_some(self)
    }
}

impl EndB6<'_> {
    fn lists(&self) -> Result<&[(SegmentList, NonZeroU16)], String> {
        match &self.1.lists[..] {
            [] => Err("it has no segment list".to_owned()),
            lists => Ok(lists),
        }
    }
}

impl Seg6Local for EndB6<'_> {
    fn check(&self, kernel: Prober<'_>) -> Result<(), String> {
        let mut signed = self.1.lists.iter().filter(|_| self.1.hmac_key.is_some());
        signed.try_for_each(|(list, _)| kernel.signing(list, self.0 == Mode::Insert))
    }

    fn actions(&self, kernel: &mut SidBuilder<'_>) -> Result<Actions, String> {
        let (inserts, key) = (self.0 == Mode::Insert, self.1.hmac_key);
        kernel.prepare_headend(inserts, key)?;
        let action = if inserts {
            Action::B6Insert
        } else {
            Action::B6Encaps
        };
        let lists = self.lists()?.iter();
        let srh = |list| Argument::Srh(seg6::srh(list, inserts, key));
        Ok(Actions(
            action,
            lists.map(|(list, weight)| (srh(list), *weight)).collect(),
        ))
    }
}
