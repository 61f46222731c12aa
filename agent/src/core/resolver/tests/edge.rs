use super::*;

const GLOBAL: &str = "
    [[locator]]
    name = 'main'
    prefix = 'fc00:0:1::/48'
    [bgp]
    asn = 65000
    [[l3vpn]]
    vrf = 'default'
    [[sid]]
    address = 'fc00:0:1:d6::'
    behavior = 'End.DT6'
";

fn tunnel_ends(config: &str) -> String {
    let rig = Rig::new(config);
    assert_eq!(rig.backend.sids.len(), 2);
    words(&Vec::from_iter(rig.backend.edge.tunnel_ends))
}

#[test]
fn only_an_unadvertised_sid_of_a_router_without_an_edge_ends_tunnels_unasked() {
    let external = "[[interface]]\nname = 'out'\nexternal = true";
    assert_eq!(tunnel_ends(GLOBAL), "fc00:0:1:d6::/128");
    assert_eq!(tunnel_ends(&format!("{GLOBAL}nested = false")), "");
    assert_eq!(tunnel_ends(&format!("{GLOBAL}{external}")), "");
    assert_eq!(
        tunnel_ends(&format!("sid-sources = ['fc00::/32']{GLOBAL}")),
        ""
    );
    assert_eq!(
        tunnel_ends(&format!("{GLOBAL}nested = true\n{external}")),
        "fc00:0:1:d6::/128"
    );
}
