//! The objects that a change has nothing to do with.

use std::fmt;

/// The way to every far SID that they name.
pub const FAR_BLOCK: &str = "fc00:1::/32";

#[derive(Clone, Copy)]
pub enum Kind {
    Policies,
    Lines,
    Routes,
    Sids,
    /// Their VRFs do not exist, so none of their SIDs can be installed.
    BrokenVpns,
}

#[derive(Clone, Copy)]
pub struct Background(pub Kind, pub usize);

impl fmt::Display for Background {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.0 {
            Kind::Policies => "policies with binding SIDs",
            Kind::Lines => "lines",
            Kind::Routes => "routes in the file",
            Kind::Sids => "SIDs",
            Kind::BrokenVpns => "VPNs that lack their VRFs",
        };
        write!(f, "{} {kind}", self.1)
    }
}

impl Background {
    pub fn tables(self) -> String {
        (1..=self.1).map(|number| table(self.0, number)).collect()
    }
}

fn table(kind: Kind, n: usize) -> String {
    let (own, far) = (format!("fc00:0:1:{n:x}::"), format!("fc00:1:{n:x}::1"));
    match kind {
        Kind::Policies => format!(
            "[[policy]]\nname = 'p{n}'\ncolor = 7\nendpoint = '{far}'\nbinding-sid = '{own}'
            candidate = [{{ segments = ['{far}', 'fc00:1::1'] }}]\n"
        ),
        Kind::Lines => {
            let far_end = match n % 2 {
                0 => format!("local-sid = '{own}'\nremote-sid = '{far}'"),
                _ => format!(
                    "rd = '65000:2'\nimport = ['65000:2']\nexport = ['65000:2']
                    local-id = {n}\nremote-id = {n}"
                ),
            };
            format!("[[l2vpn]]\nname = 'l{n}'\ninterface = 'red/in0'\nvlan = {n}\n{far_end}\n")
        }
        Kind::Routes => format!(
            "[[route]]\nvrf = 'red'\nto = '2001:db8:{n:x}::/48'\nsegments = ['fc00:1:{:x}::1']\n",
            n / 10
        ),
        Kind::Sids => format!("[[sid]]\naddress = '{own}'\nbehavior = 'End'\n"),
        Kind::BrokenVpns => format!("[[l3vpn]]\nvrf = 'v{n}'\nrd = '1:{n}'\nimport = ['1:{n}']\n"),
    }
}
