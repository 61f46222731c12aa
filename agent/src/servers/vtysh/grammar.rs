//! The commands that vtysh sends to pathd, and what each means to srv6d.
//!
//! vtysh has checked a line against its own copy of the grammar, but sends it as it was typed. So
//! a keyword may be cut short, and is not ambiguous in vtysh's mode.

use std::net::Ipv6Addr;

use ipnet::IpNet;

use super::typed::{Edit, Key, TypedCandidate};

const SEGMENT: &str = "`index N nai prefix SID/128 algorithm 0`";

/// A mode below `configure`. vtysh keeps track of those above it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Mode {
    SegmentRouting,
    TrafficEng,
    List(String),
    Policy(Key),
    /// A block of a file that was refused, with all that is in it.
    Refused,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    Enter(Mode),
    Edit(Edit),
    /// Makes a list or a policy if it is new, and enters its mode.
    Open(Edit, Mode),
    Refuse(String),
    /// As `Refuse`, for a line that would have entered a mode.
    RefuseBlock(String),
    /// Removes what srv6d never has.
    Nothing,
}

/// A command that belongs to no mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Global {
    Exit,
    End,
    StartFile,
    EndFile,
    Show(Show),
    Save,
    /// About MPLS, PCEP or pathd's own workings.
    Foreign,
    /// For every daemon, such as `log stdout`. vtysh takes a refusal of it for a fault.
    Shared,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Show {
    Configuration,
    Policies,
    Detail,
}

/// The words that stand where `pattern` has `_`. A final `...` takes any further words.
fn fits<'a, const N: usize>(words: &[&'a str], pattern: &str) -> Option<[&'a str; N]> {
    let (mut words, mut values) = (words.iter(), Vec::new());
    for keyword in pattern.split(' ') {
        match keyword {
            "..." => return values.try_into().ok(),
            "_" => values.push(*words.next()?),
            _ if keyword.starts_with(words.next()?) => {}
            _ => return None,
        }
    }
    values.try_into().ok().filter(|_| words.next().is_none())
}

fn any(words: &[&str], patterns: &[&str]) -> bool {
    (patterns.iter()).any(|pattern| fits::<0>(words, pattern).is_some())
}

pub fn global(words: &[&str]) -> Option<Global> {
    #[rustfmt::skip]
    const COMMANDS: [(Global, &[&str]); 10] = [
        (Global::Exit, &["exit", "quit"]),
        (Global::End, &["end", "enable", "configure", "configure terminal ..."]),
        (Global::StartFile, &["XFRR_start_configuration"]),
        (Global::EndFile, &["XFRR_end_configuration", "disable"]),
        (Global::Show(Show::Policies), &["show sr-te policy"]),
        (Global::Show(Show::Detail), &["show sr-te policy detail"]),
        (Global::Show(Show::Configuration), &["write terminal ...", "show running-config ..."]),
        (Global::Save, &["write", "write memory", "write file"]),
        (Global::Foreign, &[
            "show sr-te ...", "clear sr-te ...", "show pathd ...", "debug pathd ...",
        ]),
        (Global::Shared, &["show ...", "clear ...", "terminal ..."]),
    ];
    #[rustfmt::skip]
    const SETTINGS: [&str; 15] = [
        "access-class ...", "allow-reserved-ranges", "banner ...", "debug ...", "domainname ...",
        "enable password ...", "exec-timeout ...", "frr ...", "hostname ...",
        "ipv6 access-class ...", "line vty", "log ...", "login", "password ...", "service ...",
    ];
    let found = COMMANDS.iter().find(|(_, patterns)| any(words, patterns));
    let negated = usize::from(any(words, &["no ..."]));
    let setting = || any(&words[negated..], &SETTINGS).then_some(Global::Shared);
    found.map(|(command, _)| *command).or_else(setting)
}

/// `mode` is `None` at the top.
pub fn in_mode(mode: Option<&Mode>, words: &[&str]) -> Option<Command> {
    let enter = |keyword, mode| any(words, &[keyword]).then_some(Command::Enter(mode));
    match mode {
        None => enter("segment-routing", Mode::SegmentRouting),
        // From FRR 10.7.
        Some(Mode::SegmentRouting) if any(words, &["no traffic-eng"]) => {
            Some(Command::Edit(Edit::RemoveAll))
        }
        Some(Mode::SegmentRouting) => enter("traffic-eng", Mode::TrafficEng),
        Some(Mode::TrafficEng) => in_traffic_eng(words),
        Some(Mode::List(name)) => in_list(name, words),
        Some(Mode::Policy(key)) => in_policy(*key, words),
        Some(Mode::Refused) => None,
    }
}

/// Whether the line enters a mode of vtysh's from within a block that was refused.
pub fn opens_inner_block(words: &[&str]) -> bool {
    let dynamic = fits::<2>(words, "candidate-path preference _ name _ dynamic");
    dynamic.is_some() || any(words, &["pcc", "pce-config ..."])
}

/// Whether the line is a command of some mode, whichever that is.
pub fn has_a_mode(words: &[&str]) -> bool {
    let (endpoint, color) = (Ipv6Addr::UNSPECIFIED.into(), 1);
    let modes = [
        Mode::SegmentRouting,
        Mode::TrafficEng,
        Mode::List(String::new()),
        Mode::Policy(Key { endpoint, color }),
    ];
    // Cut short, these read as `segment-list NAME`.
    let services = ["service password-encryption", "service cputime-stats"];
    let is_service = any(&words[usize::from(any(words, &["no ..."]))..], &services);
    !is_service && (modes.iter()).any(|mode| in_mode(Some(mode), words).is_some())
}

fn key([color, endpoint]: [&str; 2]) -> Option<Key> {
    let (color, endpoint) = (color.parse().ok()?, endpoint.parse().ok()?);
    Some(Key { endpoint, color })
}

fn in_traffic_eng(words: &[&str]) -> Option<Command> {
    Some(if let Some([name]) = fits(words, "segment-list _") {
        Command::Open(Edit::AddList(name.into()), Mode::List(name.into()))
    } else if let Some([name]) = fits(words, "no segment-list _") {
        Command::Edit(Edit::RemoveList(name.into()))
    } else if let Some(key) = fits(words, "policy color _ endpoint _").and_then(key) {
        Command::Open(Edit::AddPolicy(key), Mode::Policy(key))
    } else if let Some(key) = fits(words, "no policy color _ endpoint _").and_then(key) {
        Command::Edit(Edit::RemovePolicy(key))
    } else if any(words, &["pcep"]) {
        Command::RefuseBlock("srv6d has no PCEP: give each path as a segment list".into())
    } else if any(words, &["mpls-te ..."]) {
        Command::Refuse("srv6d keeps no MPLS TE database: SRv6 segments need none".into())
    } else if any(words, &["no pcep", "no mpls-te ..."]) {
        Command::Nothing
    } else {
        return None;
    })
}

fn in_list(name: &str, words: &[&str]) -> Option<Command> {
    let edit = |index, sid| Command::Edit(Edit::Segment(name.to_owned(), index, sid));
    if let Some([index]) = fits(words, "no index _ ...") {
        return Some(edit(index.parse().ok()?, None));
    }
    let [index] = fits(words, "index _ ...")?;
    let index = index.parse().ok()?;
    Some(match segment(&words[2..]) {
        Ok(sid) => edit(index, Some(sid)),
        Err(why) => Command::Refuse(format!("{why}: write {SEGMENT}")),
    })
}

fn segment(words: &[&str]) -> Result<Ipv6Addr, &'static str> {
    if any(words, &["mpls ..."]) {
        return Err("An SRv6 segment is an IPv6 address, not an MPLS label");
    }
    if any(words, &["nai adjacency ..."]) || fits::<2>(words, "nai prefix _ iface _").is_some() {
        return Err("srv6d cannot look up an adjacency, and needs its End.X SID");
    }
    let [prefix, algorithm] =
        fits(words, "nai prefix _ algorithm _").ok_or("A segment needs a SID")?;
    match (prefix.parse(), algorithm.parse()) {
        (Ok(IpNet::V6(sid)), _) if sid.prefix_len() != 128 => Err("A SID is one address"),
        (Ok(IpNet::V6(sid)), Ok(0u8)) => Ok(sid.addr()),
        (Ok(IpNet::V6(_)), _) => Err("A SID's locator decides its algorithm"),
        _ => Err("An SRv6 segment is an IPv6 address"),
    }
}

fn in_policy(key: Key, words: &[&str]) -> Option<Command> {
    const EXPLICIT: &str = "candidate-path preference _ name _ explicit segment-list _";
    Some(if let Some([name]) = fits(words, "name _") {
        Command::Edit(Edit::Name(key, Some(name.into())))
    } else if any(words, &["no name ..."]) {
        Command::Edit(Edit::Name(key, None))
    } else if let Some([preference, name, list]) = fits(words, EXPLICIT) {
        let (name, list) = (name.to_owned(), list.to_owned());
        let candidate = Some(TypedCandidate { name, list });
        Command::Edit(Edit::Candidate(key, preference.parse().ok()?, candidate))
    } else if let Some([preference]) = fits(words, "no candidate-path preference _ ...") {
        Command::Edit(Edit::Candidate(key, preference.parse().ok()?, None))
    } else if let Some([_, _]) = fits(words, "candidate-path preference _ name _ dynamic") {
        Command::RefuseBlock("srv6d computes no paths: use `explicit segment-list NAME`".into())
    } else if let Some([_]) = fits(words, "binding-sid _") {
        Command::Refuse(
            "An SRv6 binding SID is an IPv6 address, not an MPLS label: \
             give srv6d.toml an End.B6.Encaps [[sid]] whose `policy` is this policy's name"
                .into(),
        )
    } else if any(words, &["no binding-sid ..."]) {
        Command::Nothing
    } else {
        return None;
    })
}
