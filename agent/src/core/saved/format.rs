//! The bytes of `forwarding.bin`: a header, and then blocks of records that are replayed in order.
//!
//! A block is its length, its CRC-32C and its records. Numbers are big-endian. A record is a tag
//! and the fields that [`Encoder`] writes. The file begins as a whole copy of the state, which ends
//! with the first time stamp, and grows by a block for each batch of changes.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bgp_srv6::{Color, ColorEndpoints};
use bytes::{Buf, BufMut};
use dataplane_shim::{Csid, CsidFlavor, VrfName};
use imbl::{OrdMap, OrdSet};
use ipnet::{IpNet, Ipv6Net};
use serde::{Deserialize, Serialize};

use crate::core::resolver::{Remote, VpnNexthop};
use crate::model::locator::Locator;

const MAGIC: &[u8; 8] = b"srv6dfwd";
const FORMAT: u32 = 1;
const BLOCK_HEADER_LEN: usize = 8;
/// A block ends with the record that makes it this long.
const BLOCK_LEN: usize = 1 << 20;

const FACTS: u8 = 1;
const ALIVE: u8 = 2;
/// Names the VRF of the block's following records.
const VRF: u8 = 3;
const PATH_SET: u8 = 4;
const PATH_SET_REMOVED: u8 = 5;
const ROUTE: u8 = 6;
const ROUTE_REMOVED: u8 = 7;
const LINE: u8 = 8;
const LINE_DOWN: u8 = 9;
const FPM: u8 = 10;
/// In place of a SID's block length, says that a C-SID length comes first.
const REPLACE_CSID: u8 = 255;

const ENDPOINTS: [ColorEndpoints; 3] = [
    ColorEndpoints::NextHop,
    ColorEndpoints::Null,
    ColorEndpoints::Any,
];

/// What zebra has said that SIDs and headers are made from.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FromZebra {
    pub locators: BTreeMap<String, Locator>,
    pub source: Option<Ipv6Addr>,
    pub reserved: OrdSet<Ipv6Addr>,
}

/// For each VPN and line, the settings that decide what BGP finds for it, in words.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    pub vpns: OrdMap<VrfName, String>,
    pub lines: OrdMap<String, String>,
}

/// All that seldom changes. It is one record, in JSON. A clone shares what may be large.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Facts {
    /// The kernel's boot id.
    pub boot: String,
    pub zebra: FromZebra,
    pub announced: Vec<Ipv6Net>,
    pub terms: Terms,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Contents {
    pub facts: Facts,
    /// When it was last known to be true, in seconds since the boot.
    pub alive: Option<u64>,
    pub path_sets: HashMap<u32, (VrfName, Vec<VpnNexthop>)>,
    /// With their path sets.
    pub routes: BTreeMap<VrfName, HashMap<IpNet, u32>>,
    pub lines: BTreeMap<String, Remote>,
    /// The netlink messages of each route from FPM.
    pub fpm: Vec<Vec<u8>>,
    /// Where the first block begins that is cut short or fails its checksum. The rest is not read.
    pub broken_at: Option<usize>,
}

#[derive(Default)]
pub struct Encoder {
    blocks: Vec<u8>,
    records: Vec<u8>,
    vrf: Option<VrfName>,
}

impl Encoder {
    /// For the beginning of a file.
    pub fn with_header() -> Self {
        Self {
            blocks: [&MAGIC[..], &FORMAT.to_be_bytes()].concat(),
            ..Self::default()
        }
    }

    /// The bytes since the last call.
    pub fn take(&mut self) -> Vec<u8> {
        self.seal();
        std::mem::take(&mut self.blocks)
    }

    pub fn facts(&mut self, facts: &Facts) {
        let json = serde_json::to_vec(facts).unwrap_or_default();
        put_counted(self.begin(FACTS, None), &json);
    }

    pub fn alive(&mut self, seconds: u64) {
        self.begin(ALIVE, None).put_u64(seconds);
    }

    pub fn path_set(&mut self, id: u32, vrf: &VrfName, services: &[VpnNexthop]) {
        let out = self.begin(PATH_SET, Some(vrf));
        out.put_u32(id);
        put_services(out, services);
    }

    pub fn path_set_removed(&mut self, id: u32) {
        self.begin(PATH_SET_REMOVED, None).put_u32(id);
    }

    pub fn route(&mut self, vrf: &VrfName, prefix: IpNet, path_set: Option<u32>) {
        let out = self.begin(path_set.map_or(ROUTE_REMOVED, |_| ROUTE), Some(vrf));
        put_address(out, prefix.addr());
        out.put_u8(prefix.prefix_len());
        path_set.into_iter().for_each(|id| out.put_u32(id));
    }

    pub fn line(&mut self, name: &str, remote: Option<&Remote>) {
        let out = self.begin(remote.map_or(LINE_DOWN, |_| LINE), None);
        put_counted(out, name.as_bytes());
        if let Some(remote) = remote {
            out.put_u16(remote.mtu);
            out.put_u8(remote.is_backup.into());
            put_services(out, &remote.services);
        }
    }

    /// Replaces all routes from FPM.
    pub fn fpm(&mut self, frames: &[Vec<u8>]) {
        let out = self.begin(FPM, None);
        out.put_u32(frames.len() as u32);
        frames.iter().for_each(|frame| put_counted(out, frame));
    }

    fn begin(&mut self, tag: u8, vrf: Option<&VrfName>) -> &mut Vec<u8> {
        if self.records.len() >= BLOCK_LEN {
            self.seal();
        }
        if let Some(vrf) = vrf.filter(|vrf| self.vrf.as_ref() != Some(vrf)) {
            self.records.put_u8(VRF);
            put_counted(&mut self.records, vrf.as_str().as_bytes());
            self.vrf = Some(vrf.clone());
        }
        self.records.put_u8(tag);
        &mut self.records
    }

    fn seal(&mut self) {
        if !self.records.is_empty() {
            self.blocks.put_u32(self.records.len() as u32);
            self.blocks.put_u32(crc32c::crc32c(&self.records));
            self.blocks.append(&mut self.records);
            self.vrf = None;
        }
    }
}

fn put_counted(out: &mut Vec<u8>, bytes: &[u8]) {
    out.put_u32(bytes.len() as u32);
    out.put_slice(bytes);
}

fn put_address(out: &mut Vec<u8>, address: IpAddr) {
    out.put_u8(if address.is_ipv4() { 4 } else { 6 });
    match address {
        IpAddr::V4(address) => out.put_u32(address.to_bits()),
        IpAddr::V6(address) => out.put_u128(address.to_bits()),
    }
}

fn put_services(out: &mut Vec<u8>, services: &[VpnNexthop]) {
    out.put_u32(services.len() as u32);
    for service in services {
        out.put_u128(service.sid.to_bits());
        if let Some(csid) = service.replace_csid {
            out.put_slice(&[REPLACE_CSID, csid.csid_bits()]);
        }
        out.put_u8(service.block_bits);
        put_address(out, service.next_hop);
        out.put_u8(service.colors.len() as u8);
        for color in &service.colors {
            let endpoints = ENDPOINTS.iter().position(|it| *it == color.endpoints);
            out.put_u32(color.value);
            out.put_u8(endpoints.unwrap_or(0) as u8);
        }
    }
}

/// A whole file. A crash may tear the last block, so a broken one only ends the reading.
pub fn decode(bytes: &[u8]) -> Result<Contents, String> {
    let mut rest = bytes.strip_prefix(MAGIC).unwrap_or_default();
    match rest.try_get_u32() {
        Ok(FORMAT) => {}
        Ok(format) => {
            return Err(format!(
                "has format {format}, and this release's is {FORMAT}"
            ));
        }
        Err(_) => return Err("is damaged (it has no header)".to_owned()),
    }
    let mut contents = Contents::default();
    while !rest.is_empty() {
        let at = bytes.len() - rest.len();
        let Some(records) = block(rest) else {
            contents.broken_at = Some(at);
            break;
        };
        (contents.replay(records))
            .ok_or_else(|| format!("is damaged (the block at byte {at} has a bad record)"))?;
        rest.advance(BLOCK_HEADER_LEN + records.len());
    }
    match contents.alive {
        Some(_) => Ok(contents),
        None => Err("is damaged (its first copy of the state is not whole)".to_owned()),
    }
}

fn block(mut bytes: &[u8]) -> Option<&[u8]> {
    let (len, checksum) = (bytes.try_get_u32().ok()?, bytes.try_get_u32().ok()?);
    // Zeros, as a file system may leave, would pass for an empty block.
    (bytes.get(..len as usize)).filter(|it| !it.is_empty() && crc32c::crc32c(it) == checksum)
}

impl Contents {
    /// Takes the records of one block.
    pub fn replay(&mut self, mut records: &[u8]) -> Option<()> {
        let (input, mut vrf) = (&mut records, None::<VrfName>);
        while let Ok(tag) = input.try_get_u8() {
            match tag {
                FACTS => self.facts = serde_json::from_slice(counted(input)?).ok()?,
                ALIVE => self.alive = Some(input.try_get_u64().ok()?),
                VRF => vrf = Some(text(input)?.parse().ok()?),
                PATH_SET => {
                    let id = input.try_get_u32().ok()?;
                    self.path_sets.insert(id, (vrf.clone()?, services(input)?));
                }
                PATH_SET_REMOVED => drop(self.path_sets.remove(&input.try_get_u32().ok()?)),
                ROUTE | ROUTE_REMOVED => {
                    let prefix = IpNet::new(address(input)?, input.try_get_u8().ok()?).ok()?;
                    let table = self.routes.entry(vrf.clone()?).or_default();
                    match tag {
                        ROUTE => table.insert(prefix.trunc(), input.try_get_u32().ok()?),
                        _ => table.remove(&prefix.trunc()),
                    };
                }
                LINE => {
                    let name = text(input)?.to_owned();
                    let remote = Remote {
                        mtu: input.try_get_u16().ok()?,
                        is_backup: input.try_get_u8().ok()? != 0,
                        services: services(input)?,
                    };
                    self.lines.insert(name, remote);
                }
                LINE_DOWN => drop(self.lines.remove(text(input)?)),
                FPM => {
                    let frames = (0..input.try_get_u32().ok()?).map(|_| counted(input));
                    self.fpm = Option::from_iter(frames.map(|it| it.map(Vec::from)))?;
                }
                _ => return None,
            }
        }
        Some(())
    }
}

fn counted<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = input.try_get_u32().ok()?;
    input.split_off(..len as usize)
}

fn text<'a>(input: &mut &'a [u8]) -> Option<&'a str> {
    str::from_utf8(counted(input)?).ok()
}

fn address(input: &mut &[u8]) -> Option<IpAddr> {
    match input.try_get_u8().ok()? {
        4 => Some(Ipv4Addr::from_bits(input.try_get_u32().ok()?).into()),
        6 => Some(Ipv6Addr::from_bits(input.try_get_u128().ok()?).into()),
        _ => None,
    }
}

fn services(input: &mut &[u8]) -> Option<Vec<VpnNexthop>> {
    let color = |input: &mut &[u8]| {
        Some(Color {
            value: input.try_get_u32().ok()?,
            endpoints: *ENDPOINTS.get(usize::from(input.try_get_u8().ok()?))?,
        })
    };
    let service = |input: &mut &[u8]| {
        let sid = input.try_get_u128().ok()?.into();
        let mut replace_csid = None;
        if let [REPLACE_CSID, bits, block_bits, ..] = **input {
            replace_csid = Some(Csid::new(CsidFlavor::Replace, block_bits, bits).ok()?);
            input.advance(2);
        }
        Some(VpnNexthop {
            sid,
            replace_csid,
            block_bits: input.try_get_u8().ok().filter(|bits| *bits <= 128)?,
            next_hop: address(input)?,
            colors: Option::from_iter((0..input.try_get_u8().ok()?).map(|_| color(input)))?,
        })
    };
    Option::from_iter((0..input.try_get_u32().ok()?).map(|_| service(input)))
}
