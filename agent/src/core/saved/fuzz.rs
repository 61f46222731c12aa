//! The fuzz harness for `forwarding.bin`.
#![allow(clippy::unwrap_used)]

use super::format::{self, Contents, Encoder};
use super::restored::Restored;
use crate::core::resolver::Resolver;
use crate::model::config::Config;

const FORMAT_1: &[u8] = include_bytes!("../../../tests/fixtures/forwarding-format-1.bin");
const CONFIG: &str =
    "locator = [{name = 'main'}]\nbgp.asn = 1\nl3vpn = [{vrf = 'red', rd = '1:1'}]";

/// The file, and its records with a locator of zebra's. No checksum keeps those from the parser.
pub fn seeds() -> [Vec<u8>; 2] {
    let mut facts = format::decode(FORMAT_1).unwrap().facts;
    let locator = crate::core::intent::fuzz::FILE.config.locators[0]
        .own
        .clone();
    (facts.zebra.locators).insert("main".to_owned(), locator.unwrap());
    let mut last = Encoder::default();
    last.facts(&facts);
    let blocks = [&FORMAT_1[12..], &last.take()].concat();
    let (mut left, mut records) = (&blocks[..], Vec::new());
    while let Some((&[a, b, c, d, ..], rest)) = left.split_first_chunk::<8>() {
        let (block, rest) = rest.split_at(u32::from_be_bytes([a, b, c, d]) as usize);
        records.extend(block);
        left = rest;
    }
    [FORMAT_1.into(), records]
}

pub fn stored(bytes: &[u8]) -> bool {
    let mut block = Contents::default();
    let block = block.replay(bytes).map(|()| block);
    let Some(contents) = format::decode(bytes).ok().or(block) else {
        return false;
    };
    let config = Config::parse(CONFIG.as_bytes()).unwrap();
    let mut terms = contents.facts.terms.clone();
    terms.vpns = (terms.vpns.into_iter())
        .filter(|(vrf, _)| config.l3vpns.contains_key(vrf))
        .collect();
    let mut resolver = Resolver::new(config, Default::default());
    for (name, locator) in contents.facts.zebra.locators.clone() {
        resolver.set_frr_locator(name, Some(locator));
    }
    Restored::new(contents, &terms, &mut resolver, &mut Default::default());
    crate::fuzz::settle(resolver);
    true
}
