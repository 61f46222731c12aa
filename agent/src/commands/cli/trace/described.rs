//! Builds the frame that `srv6d trace packet` describes.

use std::net::{IpAddr, Ipv6Addr};

use anyhow::{Context, bail, ensure};
use dataplane_shim::InterfaceName;
use etherparse::{IpNumber, Ipv6Header, PacketBuilder};

/// Zeros stand for the interface's own address. The source is a locally administered one.
const MAC_ADDRESSES: [u8; 12] = [0, 0, 0, 0, 0, 0, 2, 0, 0, 0, 0, 1];
/// As many as an SRH's length field allows.
const MAX_SEGMENTS: usize = 127;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Protocol {
    Udp,
    /// A SYN
    Tcp,
    /// An echo request, of ICMP or ICMPv6
    #[value(alias = "icmpv6")]
    Icmp,
}

#[derive(clap::Args)]
pub struct Description {
    /// Where it is taken to arrive
    #[arg(short, long)]
    pub interface: InterfaceName,
    /// Its source address
    #[arg(long, value_name = "SRC", required_unless_present = "hex")]
    from: Option<IpAddr>,
    /// Its destination address
    #[arg(long, value_name = "DEST", required_unless_present = "hex")]
    to: Option<IpAddr>,
    /// What it carries
    #[arg(long, default_value = "udp", ignore_case = true)]
    protocol: Protocol,
    /// Its destination port
    #[arg(long, default_value_t = 33434)]
    port: u16,
    /// Its source port
    #[arg(long, value_name = "PORT", default_value_t = 49152)]
    source_port: u16,
    /// The hop limit or TTL of its outermost header
    #[arg(long, value_name = "N", default_value_t = 64)]
    hop_limit: u8,
    /// How many bytes of data it has
    #[arg(long, value_name = "BYTES", default_value_t = 32)]
    size: u16,
    /// Put it inside an outer header with an SRH of these segments, in the order of travel
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    segments: Vec<Ipv6Addr>,
    /// How many of them are still to come after the active one [default: all but the first]
    #[arg(long, value_name = "N", requires = "segments")]
    segments_left: Option<u8>,
    /// The source address of the outer header
    #[arg(
        long,
        value_name = "SRC",
        requires = "segments",
        default_value = "2001:db8::1"
    )]
    outer_source: Ipv6Addr,
    /// Its VLAN, or an outer and an inner one
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=4094))]
    vlan: Vec<u16>,
    /// The whole frame in hexadecimal, in place of a description
    #[arg(long, value_name = "FRAME", conflicts_with_all = [
        "from", "to", "protocol", "port", "source_port", "hop_limit", "size", "segments", "vlan",
    ])]
    hex: Option<String>,
}

impl Description {
    pub fn frame(&self) -> anyhow::Result<Vec<u8>> {
        let Some((from, to)) = self.from.zip(self.to) else {
            return unhex(self.hex.as_deref().unwrap_or_default());
        };
        let packet = match self.segments.is_empty() {
            true => self.plain(from, to, self.hop_limit)?,
            false => self.encapsulated(&self.plain(from, to, 64)?, to.is_ipv4())?,
        };
        let mut frame = MAC_ADDRESSES.to_vec();
        let tpids: &[u16] = match self.vlan.len() {
            0 | 1 => &[0x8100],
            2 => &[0x88a8, 0x8100],
            _ => bail!("--vlan takes one id or two"),
        };
        let tags = tpids
            .iter()
            .zip(&self.vlan)
            .flat_map(|(tpid, id)| [*tpid, *id]);
        let is_ipv4 = to.is_ipv4() && self.segments.is_empty();
        let ethertype = if is_ipv4 { 0x0800 } else { 0x86dd };
        frame.extend(tags.chain([ethertype]).flat_map(u16::to_be_bytes));
        frame.extend(packet);
        Ok(frame)
    }

    fn plain(&self, from: IpAddr, to: IpAddr, hop_limit: u8) -> anyhow::Result<Vec<u8>> {
        let ip = match (from, to) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                PacketBuilder::ipv4(from.octets(), to.octets(), hop_limit)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                PacketBuilder::ipv6(from.octets(), to.octets(), hop_limit)
            }
            _ => bail!("the source {from} is not of the same address family as {to}"),
        };
        let (mut packet, data) = (Vec::new(), vec![0; self.size.into()]);
        let (out, source, port) = (&mut packet, self.source_port, self.port);
        match self.protocol {
            Protocol::Udp => ip.udp(source, port).write(out, &data),
            Protocol::Tcp => ip.tcp(source, port, 0, u16::MAX).syn().write(out, &data),
            Protocol::Icmp if to.is_ipv4() => ip.icmpv4_echo_request(1, 1).write(out, &data),
            Protocol::Icmp => ip.icmpv6_echo_request(1, 1).write(out, &data),
        }
        .ok()
        .context(TOO_LARGE)?;
        Ok(packet)
    }

    /// As H.Encaps leaves it (RFC 8986, section 5.1), or as it is some segments later.
    fn encapsulated(&self, inner: &[u8], is_ipv4: bool) -> anyhow::Result<Vec<u8>> {
        let count = self.segments.len();
        ensure!(
            count <= MAX_SEGMENTS,
            "an SRH holds at most {MAX_SEGMENTS} segments"
        );
        let last = count as u8 - 1;
        let left = self.segments_left.unwrap_or(last);
        ensure!(
            left <= last,
            "with {count} segments, --segments-left is at most {last}"
        );
        let next = if is_ipv4 {
            IpNumber::IPV4
        } else {
            IpNumber::IPV6
        };
        let mut payload = vec![next.0, 2 * (last + 1), 4, left, last, 0, 0, 0];
        payload.extend(self.segments.iter().rev().flat_map(Ipv6Addr::octets));
        payload.extend(inner);
        let header = Ipv6Header {
            payload_length: u16::try_from(payload.len()).ok().context(TOO_LARGE)?,
            next_header: IpNumber::IPV6_ROUTE_HEADER,
            hop_limit: self.hop_limit,
            source: self.outer_source.octets(),
            destination: self.segments[usize::from(last - left)].octets(),
            ..Ipv6Header::default()
        };
        Ok([&header.to_bytes()[..], &payload].concat())
    }
}

const TOO_LARGE: &str = "with its headers, --size is more than an IP packet holds";

fn unhex(text: &str) -> anyhow::Result<Vec<u8>> {
    let digits = text.chars().filter(|it| !it.is_whitespace() && *it != ':');
    let digits: Option<Vec<_>> = digits.map(|digit| digit.to_digit(16)).collect();
    let digits = digits.filter(|all| all.len() % 2 == 0);
    let digits = digits.context("--hex takes pairs of hexadecimal digits")?;
    let pairs = digits.as_chunks().0.iter();
    Ok(pairs.map(|[high, low]| (high << 4 | low) as u8).collect())
}
