//! BGP messages written out from the RFCs' diagrams, with no help from the codec.

use std::net::Ipv6Addr;

use ipnet::IpNet;

pub const OPEN: u8 = 1;
pub const UPDATE: u8 = 2;
pub const NOTIFICATION: u8 = 3;
pub const KEEPALIVE: u8 = 4;
pub const ROUTE_REFRESH: u8 = 5;

/// VPNv4, VPNv6, IPv6 unicast, route refresh, and IPv6 next hops for VPNv4.
pub const CAPABILITIES: &str = "010400010080 010400020080 010400020001 0200 0506000100800002";

pub fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

pub fn address(text: &str) -> String {
    format!("{:032x}", text.parse::<Ipv6Addr>().unwrap().to_bits())
}

/// The text after its length in two bytes.
pub fn sized(text: &str) -> String {
    format!("{:04x} {text}", hex(text).len())
}

pub fn message(kind: u8, body: &str) -> Vec<u8> {
    let length = 19 + hex(body).len();
    hex(&format!(
        "{} {length:04x} {kind:02x} {body}",
        "ff".repeat(16)
    ))
}

/// Cuts a stream into messages.
pub fn split(mut stream: &[u8]) -> Vec<Vec<u8>> {
    let mut messages = Vec::new();
    while !stream.is_empty() {
        let (one, rest) = stream.split_at(u16::from_be_bytes([stream[16], stream[17]]).into());
        messages.push(one.to_vec());
        stream = rest;
    }
    messages
}

/// An OPEN with a hold time of 90 seconds.
pub fn open(asn: u16, router_id: u32, capabilities: &str) -> Vec<u8> {
    let length = hex(capabilities).len();
    let parameters = format!("{:02x} 02 {length:02x} {capabilities}", length + 2);
    message(
        OPEN,
        &format!("04 {asn:04x} 005a {router_id:08x} {parameters}"),
    )
}

pub fn update(attributes: &str) -> Vec<u8> {
    message(UPDATE, &format!("0000 {}", sized(attributes)))
}

/// A Prefix-SID attribute with these TLVs.
pub fn prefix_sid(tlvs: &str) -> String {
    format!("d028 {}", sized(tlvs))
}

pub fn l3_service(sub_tlvs: &str) -> String {
    format!("05 {}", sized(&format!("00 {sub_tlvs}")))
}

pub fn sid_information(sid: &str, behavior: u16, sub_sub_tlvs: &str) -> String {
    let value = format!("00 {} 00 {behavior:04x} 00 {sub_sub_tlvs}", address(sid));
    format!("01 {}", sized(&value))
}

/// Block, node, function and argument bits, then the transposition's length and offset.
pub fn structure(lengths: [u8; 6]) -> String {
    format!("01 0006 {}", lengths.map(|n| format!("{n:02x}")).concat())
}

/// An UPDATE for one prefix, with a field for each part so that a test can change it.
#[derive(Clone, Debug)]
pub struct Route {
    pub prefix: IpNet,
    /// The number in the route distinguisher 65000:N. Without one it is IPv6 unicast.
    pub rd: Option<u32>,
    pub label: u32,
    pub next_hop: &'static str,
    pub origin: String,
    pub as_path: String,
    pub targets: String,
    pub sid: String,
    pub more: String,
}

impl Route {
    /// A valid iBGP route with the target 65000:1.
    pub fn new(prefix: &str, sid: &str) -> Self {
        let sid = sid_information(sid, 20, &structure([32, 16, 16, 0, 0, 0]));
        Self {
            prefix: prefix.parse().unwrap(),
            rd: Some(2),
            label: 3,
            next_hop: "2001:db8::2",
            origin: "400101 00".into(),
            as_path: "400200".into(),
            targets: "c01008 0002fde800000001".into(),
            sid: prefix_sid(&l3_service(&sid)),
            more: String::new(),
        }
    }

    pub fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    pub fn and(self, attribute: &str) -> Self {
        self.with(|route| route.more += attribute)
    }

    /// With one AS_SEQUENCE of 4-byte numbers.
    pub fn via(self, asns: &[u32]) -> Self {
        let numbers: String = asns.iter().map(|asn| format!("{asn:08x}")).collect();
        let segment = format!("02 {:02x} {numbers}", asns.len());
        self.with(|route| route.as_path = format!("5002 {}", sized(&segment)))
    }

    fn family_and_nlri(&self, label_field: u32) -> (String, String) {
        let (afi, digits) = match self.prefix {
            IpNet::V4(net) => (1, format!("{:08x}", net.addr().to_bits())),
            IpNet::V6(net) => (2, format!("{:032x}", net.addr().to_bits())),
        };
        let bits = self.prefix.prefix_len();
        let digits = &digits[..usize::from(bits.div_ceil(8)) * 2];
        match self.rd {
            Some(rd) => (
                format!("{afi:04x} 80"),
                format!(
                    "{:02x} {label_field:06x} 0000fde8{rd:08x} {digits}",
                    bits + 88
                ),
            ),
            None => (format!("{afi:04x} 01"), format!("{bits:02x} {digits}")),
        }
    }

    pub fn reach(&self) -> String {
        let (family, nlri) = self.family_and_nlri(self.label << 4 | 1);
        let head = self.rd.map_or("10", |_| "18 0000000000000000");
        let value = format!("{family} {head} {} 00 {nlri}", address(self.next_hop));
        format!("900e {}", sized(&value))
    }

    pub fn advertisement(&self) -> Vec<u8> {
        let parts = [
            &self.reach(),
            &self.origin,
            &self.as_path,
            &self.targets,
            &self.sid,
            &self.more,
        ];
        update(&parts.map(String::as_str).join(" "))
    }

    pub fn unreach(&self) -> String {
        let (family, nlri) = self.family_and_nlri(0x80_0000);
        format!("900f {}", sized(&format!("{family} {nlri}")))
    }

    pub fn withdrawal(&self) -> Vec<u8> {
        update(&self.unreach())
    }
}
