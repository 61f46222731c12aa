//! End.DX2 and End.DX2V (RFC 8986, sections 4.9 and 4.10).

use std::collections::{BTreeMap, BTreeSet};

use ipnet::Ipv6Net;

use super::syntax::{Keys, Syntax};
use super::{Definition, Seg6Local};
use crate::fib::{Scope, SidAction};
use crate::kernel::{Actions, Prober, SidBuilder};
use crate::netlink::seg6::{Action, Argument};
use crate::{Behavior, Circuit, Host, Tpid, Vlans, VrfName};

pub(super) const END_DX2: Syntax = Syntax::new("End.DX2", &["interface", "vlan", "tpid"], |keys| {
    keys.circuit().map(Behavior::EndDx2)
})
.micro("uDX2");
pub(super) const END_DX2V: Syntax =
    Syntax::new("End.DX2V", &["circuits"], read_table).micro("uDX2V");

fn read_table(sid: &dyn Keys) -> Option<Behavior> {
    const KEY: &str = "carried-vlan";
    if sid.is_empty("circuits") {
        let example = "circuits = [{ carried-vlan = 10, interface = \"cust0\" }]";
        sid.reject(
            "circuits",
            &format!("End.DX2V needs `circuits`, as in {example}"),
        );
    }
    let (mut table, mut outer_tags) = (BTreeMap::new(), BTreeSet::new());
    sid.tables("circuits", &mut |keys| {
        let Some((carried, circuit)) = keys.vlans(keys.required(KEY)).zip(keys.circuit()) else {
            return;
        };
        keys.check_unique(KEY, carried.to_string(), &format!("carried VLAN {carried}"));
        // A pair takes its outer tag too, or the customer who had that alone could add the inner one.
        if let [outer, _] = *carried.as_slice()
            && outer_tags.insert(outer)
        {
            let what = format!("the outer carried VLAN {outer}");
            keys.check_unique(KEY, outer.to_string(), &what);
        }
        // Frames are told apart by their ids, whatever the TPID.
        let what = format!("circuit {circuit}");
        keys.check_unique("interface", what.clone(), &what);
        table.insert(carried, circuit);
    });
    for port in BTreeSet::from_iter(table.values().map(|it| &it.interface)) {
        sid.check_listed("circuits", port);
    }
    (!table.is_empty()).then_some(Behavior::EndDx2v(table))
}

pub(super) struct EndDx2<'a>(pub &'a Circuit);

impl Definition for EndDx2<'_> {
    fn compile(&self, scope: &mut Scope<'_>, _: Ipv6Net) -> Result<SidAction, String> {
        let port = scope.port(&self.0.interface)?;
        Ok(SidAction::Dx2(vec![(Vlans::NONE, port, self.0.clone())]))
    }

    fn in_linux(&self) -> Option<&dyn Seg6Local> {
        Some(self)
    }
}

impl Seg6Local for EndDx2<'_> {
    /// srv6d makes no VLAN device: the kernel would then answer the customer's frames.
    fn check(&self, kernel: Prober<'_>) -> Result<(), String> {
        match device(kernel.host, self.0) {
            Err(why) if !self.0.vlans.is_empty() => kernel.refuse(why),
            _ => Ok(()),
        }
    }

    fn actions(&self, kernel: &mut SidBuilder<'_>) -> Result<Actions, String> {
        let device = Argument::Interface(device(kernel.host, self.0)?);
        Ok(Actions::one(Action::Dx2, device))
    }
}

/// The ifindex of the device that sends frames with the circuit's tags: a port, or a VLAN device, or
/// one on top of another.
fn device(host: &Host, circuit: &Circuit) -> Result<u32, String> {
    if circuit.vlans.is_vlan_based() {
        return Err("Linux's End.DX2 cannot rewrite the tag of a VLAN-based line".to_owned());
    }
    let (_, mut link) = host.link(&circuit.interface, &VrfName::default())?;
    let tags = circuit.vlans.as_slice().iter();
    for (&id, tpid) in tags.zip([circuit.tpid, Tpid::Dot1Q]) {
        let mut devices = host.vlan_links(link.ifindex, id);
        link = devices.find(|it| it.vlan_tpid == Some(tpid)).ok_or_else(|| {
            let protocol = match tpid {
                Tpid::Dot1Q => "802.1Q",
                Tpid::Dot1Ad => "802.1ad",
            };
            format!(
                "Linux's End.DX2 cannot add a tag by itself, and there is no VLAN device for it \
                 (ip link add link {} up type vlan protocol {protocol} id {id})",
                link.name
            )
        })?;
    }
    Ok(link.ifindex)
}

pub(super) struct EndDx2v<'a>(pub &'a BTreeMap<Vlans, Circuit>);

impl Definition for EndDx2v<'_> {
    fn compile(&self, scope: &mut Scope<'_>, _: Ipv6Net) -> Result<SidAction, String> {
        let all = self.0.iter();
        let all = all.map(|(tags, to)| Ok((*tags, scope.port(&to.interface)?, to.clone())));
        all.collect::<Result<_, _>>().map(SidAction::Dx2)
    }
}
