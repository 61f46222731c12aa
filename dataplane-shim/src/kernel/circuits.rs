//! Attachment circuits as Linux has them: a port, or a VLAN device, or one on top of another.

use crate::{Circuit, Host, Tpid, VrfName};

/// The ifindex of the device that sends frames with the circuit's tags.
pub(super) fn device(host: &Host, circuit: &Circuit) -> Result<u32, String> {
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
