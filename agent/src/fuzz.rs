//! The fuzz harnesses for the agent's parsers. What one accepts goes on to the resolver.
#![allow(clippy::unwrap_used)]

use std::fs;

use crate::commands::cli::{ping, trace};
use crate::core::intent::Kind;
use crate::core::resolver::Resolver;
use crate::core::{intent, saved};
use crate::model::config::{self, Config};
use crate::model::state::Functions;
use crate::servers::api::authority::Mender;
use crate::servers::vtysh;
pub use crate::servers::vtysh::fuzz::{lines as vty, seeds as vty_seeds};

/// Has the resolver work a configuration out, with a back end that installs all of it.
pub(crate) fn resolve(config: Config, saved: Functions) {
    settle(Resolver::new(config, saved));
}

pub(crate) fn settle(mut resolver: Resolver) {
    for _ in 0..3 {
        resolver.resolve(|_| Ok(()).into());
        for sid in Vec::from_iter(resolver.sid_addresses()) {
            resolver.set_reservation(sid, true);
        }
        for sid in resolver.take_first_sid_changes() {
            resolver.set_route_to(sid, Some(sid.into()));
        }
        resolver.confirm(None, |_| None);
        let changed = resolver.take_changed();
        resolver.advertise(&changed);
    }
    resolver.describe_sids();
    resolver.describe_policies();
}

/// Returns whether it is a valid `srv6d.toml`.
pub fn configuration(bytes: &[u8]) -> bool {
    // No input may have the reader open a file, by this key or by an escaped spelling of it.
    let text = config::text::decode(bytes).unwrap_or_default();
    if ["secret-file", "\\u", "\\U", "\\x"]
        .iter()
        .any(|it| text.contains(it))
    {
        return false;
    }
    let outcome = Config::parse(bytes).map(|config| resolve(config, Functions::new()));
    for mistake in outcome.as_ref().err().into_iter().flatten() {
        let message = &mistake.message;
        assert!(
            !message.is_empty() && !message.contains(char::is_control),
            "{message:?}"
        );
    }
    outcome.is_ok()
}

/// The labs' files that are whole, and the packaged one in UTF-16.
pub fn configuration_seeds() -> Vec<Vec<u8>> {
    let within = |folder| {
        fs::read_dir(folder)
            .into_iter()
            .flatten()
            .map(|it| it.unwrap().path())
    };
    let areas = within(concat!(env!("CARGO_MANIFEST_DIR"), "/../topotests").into());
    let nodes = areas.flat_map(within).flat_map(within);
    // The networks that labs share lie one folder deeper.
    let nodes = nodes.flat_map(|node| within(node.clone()).chain([node]));
    let files = nodes.map(|node| node.join("srv6d.toml"));
    let mut seeds = Vec::from_iter(files.filter_map(|file| fs::read(file).ok()));
    seeds.retain(|seed| configuration(seed));
    seeds.sort();
    let marked = concat!("\u{feff}", include_str!("../../packaging/srv6d.toml"));
    seeds.push(marked.encode_utf16().flat_map(u16::to_le_bytes).collect());
    seeds
}

/// Reads the input as each file of `state-dir`. Returns whether it is any of them.
pub fn state_files(bytes: &[u8]) -> bool {
    let sids = crate::support::store::decode::<Functions>(bytes);
    let sids = sids.map(|saved| resolve(intent::fuzz::FILE.config.clone(), saved));
    sids.is_ok()
        | intent::fuzz::stored(bytes)
        | vtysh::fuzz::stored(bytes)
        | saved::fuzz::stored(bytes)
}

/// A file of each format, and the objects of the labs' configurations as the API would store them.
pub fn state_file_seeds() -> Vec<Vec<u8>> {
    let stored = |file: Vec<u8>| {
        let file: serde_json::Value = toml::from_slice(&file).ok()?;
        let objects = Kind::ALL.into_iter().flat_map(|kind| {
            let all = file
                .get(kind.section())
                .and_then(|it| it.as_array())
                .into_iter()
                .flatten()
                .take(3);
            all.map(move |fields| serde_json::json!({"kind": kind, "fields": fields}))
        });
        let objects = Vec::from_iter(objects);
        let contents = serde_json::json!({"format": 1, "revision": 1, "objects": objects});
        Some(contents.to_string().into_bytes()).filter(|_| !objects.is_empty())
    };
    let fixtures = [
        include_str!("../tests/fixtures/sids-format-1.json"),
        include_str!("../tests/fixtures/api-format-1.json"),
        vtysh::fuzz::FORMAT_1,
    ];
    let objects = configuration_seeds().into_iter().filter_map(stored);
    let fixtures = fixtures.map(Vec::from).into_iter();
    let checked = fixtures
        .clone()
        .map(|it| crate::support::store::checksum::add(&it));
    fixtures
        .chain(checked)
        .chain(saved::fuzz::seeds())
        .chain(objects)
        .collect()
}

/// Reads the input as a gRPC client's stream, as an answer to `srv6d ping`, and as a traced frame.
pub fn small_parsers(bytes: &[u8]) -> bool {
    let mended = |size: usize| {
        let (mut mender, mut stream) = (Mender::default(), bytes.to_vec());
        stream.chunks_mut(size).for_each(|part| mender.mend(part));
        stream
    };
    let whole = mended(usize::MAX);
    assert_eq!(mended(5), whole);
    let answer = ping::message::parse(bytes);
    (whole != bytes) | answer.is_some() | trace::report::summary(bytes).contains(" > ")
}

pub fn small_parser_seeds() -> Vec<Vec<u8>> {
    let ipv6 = |next| [&[0x60, 0, 0, 0, 0, 72, next, 64][..], &[0xfc; 32]].concat();
    let srh = |next| [&[next, 2, 4, 0, 0, 0, 0, 0][..], &[0xfc; 16]].concat();
    let echo = ping::message::request(1, 1, &[]);
    vec![
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\x10\x01\0\0\0\0\x01\x40\x0a:authority\x03%2F".into(),
        [
            vec![3, 0, 0, 0, 0, 0, 0, 0],
            ipv6(43),
            srh(58),
            echo.clone(),
        ]
        .concat(),
        [
            vec![2; 12],
            vec![0x86, 0xdd],
            ipv6(43),
            srh(41),
            ipv6(58),
            echo,
        ]
        .concat(),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_configuration_is_resolved_or_has_a_mistake_of_one_line() {
        let seeds = configuration_seeds();
        assert!(seeds.len() > 20);
        mutants::search(&seeds, 600, configuration);
    }

    #[test]
    fn a_damaged_state_file_is_resolved_or_refused() {
        mutants::search(&state_file_seeds(), 1500, state_files);
    }

    #[test]
    fn whatever_vtysh_sends_reads_back_and_is_a_valid_configuration() {
        mutants::search(&vty_seeds(), 600, |it| {
            vty(String::from_utf8_lossy(it).split('\0'))
        });
    }

    #[test]
    fn the_small_parsers_take_any_bytes() {
        mutants::search(&small_parser_seeds(), 2000, small_parsers);
    }
}
