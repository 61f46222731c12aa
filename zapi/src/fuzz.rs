//! The fuzz harnesses for what FRR sends: ZAPI, FPM's frames, zebra's answers and vtysh's lines.
#![allow(clippy::unwrap_used)]

use std::net::Ipv6Addr;
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::BytesMut;

use crate::codec::{Frame, Message, samples};
use crate::dialect::Dialect;
use crate::fpm::frame;
use crate::session::Session;
use crate::vty::{Connection, LONGEST_LINE};
use crate::{Config, RouteType, Version, Want, show};

const SID: Ipv6Addr = Ipv6Addr::new(0xfc00, 0, 1, 0, 0xff01, 0, 0, 0);
const LOCATORS: &str = r#"{"locators": [{"name": "main", "prefix": "fc00:0:1::/64",
    "blockBitsLength": 40, "nodeBitsLength": 24, "functionBitsLength": 16,
    "argumentBitsLength": 0, "behavior": "usid"}]}"#;

/// The bits of a record's first byte, whose lowest two are a VRF. A command and a body follow.
const RECONNECT: u8 = 4;
const WAIT: u8 = 8;
/// The rest of the record comes as it is.
const RAW: u8 = 16;

/// A release for each dialect.
fn dialects() -> Vec<(Version, Dialect)> {
    let series = (8..12).flat_map(|major| (0..10).map(move |minor| (major, minor)));
    let versions = series.flat_map(|it| [0, 9].map(|patch| Version::new(it.0, it.1, patch)));
    let mut all = Vec::from_iter(versions.filter_map(|it| Some((it, Dialect::of(it)?))));
    all.dedup_by_key(|(_, dialect)| *dialect);
    all
}

/// The first byte chooses the dialect. Returns whether zebra's greeting was accepted.
pub fn zapi(input: &[u8]) -> bool {
    let Some((release, input)) = input.split_first() else {
        return false;
    };
    let all = dialects();
    let (version, dialect) = all[usize::from(*release) % all.len()];
    let (mut session, mut now) = (Session::new(Config::new("unused")), Instant::now());
    let (vrf, route_type) = ("red".into(), RouteType::Static);
    let wants = [
        Want::Redistribute { vrf, route_type },
        Want::Locator("main".into()),
        Want::Announce("fc00:0:1::/64".parse().unwrap()),
        Want::Track(SID),
        Want::Sid(SID),
    ];
    wants.into_iter().for_each(|want| session.want(want));
    session.connected(version, dialect, now);
    for record in mutants::records(input) {
        let &[how, command, ref body @ ..] = record else {
            continue;
        };
        let mut bytes = BytesMut::new();
        if how & RAW == 0 {
            let (vrf, command, body) = ((how & 3).into(), command.into(), body.into());
            Frame { vrf, command, body }.write(&mut bytes);
        } else {
            bytes.extend_from_slice(&record[1..]);
        }
        now += Duration::from_secs(if how & WAIT == 0 { 0 } else { 40 });
        let outcome = (session.receive(&bytes, now)).and_then(|()| session.tick(now));
        if outcome.is_err() || how & RECONNECT != 0 {
            session.disconnected("gone".into());
            session.connected(version, dialect, now);
        }
        if session.start_survey(now) {
            let survey = show::parse_locators(LOCATORS).map(|locators| show::Survey {
                locators,
                ..Default::default()
            });
            session.surveyed(survey, now);
        }
        let mut requests = BytesMut::new();
        session.transmit(&mut requests);
        while Frame::split(&mut requests).unwrap().is_some() {}
        assert!(requests.is_empty());
        while session.next_event().is_some() {}
    }
    session.status().counters.connects > 0
}

/// The samples of release 10.3 in each dialect, as far as a shorter or longer body makes them fit.
pub fn zapi_seeds() -> Vec<Vec<u8>> {
    let theirs = Dialect::of(Version::new(10, 3, 0)).unwrap();
    let translate = |dialect: &Dialect, frame: Frame| {
        let command = dialect.command_number(theirs.command(frame.command)?)?;
        let (vrf, own) = (frame.vrf, &frame.body[..]);
        let without = |at: usize, count| Some([own.get(..at)?, own.get(at + count..)?].concat());
        let with = |at: usize, count| [&own[..at], &[0; 8][..count], &own[at..]].concat();
        let edits = (0..=own.len())
            .rev()
            .flat_map(|at| (1..=8).map(move |count| (at, count)));
        let edited = edits.flat_map(|(at, count)| [without(at, count), Some(with(at, count))]);
        let fits = |body: &Vec<u8>| {
            let body = body[..].into();
            Message::decode(&Frame { vrf, command, body }, dialect).is_ok()
        };
        let body = std::iter::once(own.to_vec())
            .chain(edited.flatten())
            .find(fits);
        Some([&[vrf as u8, command as u8], body.as_deref().unwrap_or(own)].concat())
    };
    let seed = |(release, (_, dialect)): (usize, (Version, Dialect))| {
        let mut stream = BytesMut::from(&samples::conversation(SID)[..]);
        let frames = std::iter::from_fn(|| Frame::split(&mut stream).unwrap());
        let mut records = Vec::from_iter(frames.filter_map(|it| translate(&dialect, it)));
        records.push(vec![RECONNECT, 0]);
        records.extend_from_within(..2);
        records.extend([vec![WAIT, 0], vec![WAIT, 0]]);
        [vec![release as u8], mutants::join(records)].concat()
    };
    dialects().into_iter().enumerate().map(seed).collect()
}

/// Reads the input as each of zebra's answers to a `show`. Returns whether it is any of them.
pub fn answers(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let locators = show::parse_locators(&text).unwrap_or_default();
    for locator in &locators {
        let mut sids = (locator.spare_functions().take(20)).filter_map(|it| locator.sid(it));
        assert!(sids.all(|sid| locator.prefix.contains(&sid)));
    }
    !locators.is_empty()
        | show::has_isis_sid(&text)
        | (show::parse_via_default(&text) == Some(true))
        | crate::format::explicit_functions(&text, "main").is_none()
        | show::parse_version(&text).is_ok()
        | show::parse_encap_source(&text).is_ok()
}

pub fn answer_seeds() -> Vec<Vec<u8>> {
    let all = [
        LOCATORS,
        "FRRouting 10.4.1-dev (pe1) on Linux(6.1.0).",
        r#"{"fc00::/48": [{"protocol": "isis", "nexthops": [{"seg6local": {}}]}]}"#,
        r#"{"parameters": {"encapsulation": {"sourceAddress": {"configured": "fc00::1"}}}}"#,
    ];
    all.map(Vec::from).into()
}

/// The contents of an FPM stream's frames, which must not depend on how the stream is cut.
pub fn fpm_frames(stream: &[u8]) -> Vec<Vec<u8>> {
    let read = |size: usize| {
        let (mut input, mut frames) = (BytesMut::new(), Vec::new());
        for part in stream.chunks(size) {
            input.extend_from_slice(part);
            frames.extend(std::iter::from_fn(|| frame::take(&mut input).ok()?));
        }
        frames
    };
    let frames = read(usize::MAX);
    assert_eq!(read(7), frames);
    assert!(stream.starts_with(&fpm_stream(&frames)));
    frames
}

pub fn fpm_stream(frames: &[Vec<u8>]) -> Vec<u8> {
    let mut stream = BytesMut::new();
    frames.iter().for_each(|it| frame::put(&mut stream, it));
    stream.into()
}

/// The lines that a daemon gets from what vtysh sends.
pub fn vty_lines(stream: &[u8]) -> Vec<String> {
    let mut connection = Connection::new(tokio::io::join(stream, tokio::io::sink()));
    let mut context = Context::from_waker(Waker::noop());
    let mut lines = Vec::new();
    while let Poll::Ready(Ok(Some(line))) = pin!(connection.line()).poll(&mut context) {
        assert!(line.chars().count() <= LONGEST_LINE && !line.contains('\0'));
        lines.push(line);
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mutated_conversations_in_each_dialect_cause_no_panic_and_no_broken_request() {
        mutants::search(&zapi_seeds(), 2000, zapi);
    }

    #[test]
    fn mutated_answers_give_no_sid_outside_its_locator() {
        mutants::search(&answer_seeds(), 2000, answers);
    }

    #[test]
    fn mutated_streams_are_cut_into_whole_frames_and_lines() {
        let frames = fpm_stream(&[vec![1; 20], vec![], vec![0; 3]]);
        mutants::search(&[frames], 2000, |it| fpm_frames(it).len() == 3);
        mutants::search(&[b"enable\0exit\n\0".into()], 2000, |it| {
            vty_lines(it).len() == 2
        });
    }
}
