//! The pure parts, fed with lines as vtysh sends them. The labs compare them with the real pathd.

use proptest::prelude::*;
use serde_json::json;
use zapi::vty::{Reply, Status};

use super::fuzz::{self, FORMAT_1, Terminal};
use super::running::Draft;
use super::typed::{Edit, MAX_CANDIDATES, MAX_LISTS, MAX_POLICIES, Typed};
use super::{policies, show, store};
use crate::support::store::{checksum, decode, encode};

const GOLD: &str = "\
segment-routing
 traffic-eng
  segment-list north
   index 10 nai prefix fc00:0:2::/128 algorithm 0
   index 20 nai prefix fc00:0:4::/128 algorithm 0
  exit
  policy color 100 endpoint fc00:0:4::1
   name gold
   candidate-path preference 200 name best explicit segment-list north
  exit
 exit
exit
";
const TE: &str = "segment-routing\ntraffic-eng\n";
const POLICY: &str = "policy color 100 endpoint fc00:0:4::1";

impl Terminal {
    fn after(lines: &str) -> Self {
        let mut terminal = Self::default();
        terminal.accept(lines);
        terminal
    }

    #[track_caller]
    fn accept(&mut self, lines: &str) {
        for line in lines.split_inclusive('\n') {
            assert_eq!(self.line(line), Reply::done(), "{line}");
        }
    }

    #[track_caller]
    fn refuse(&mut self, line: &str, why: &str) {
        let before = self.typed.clone();
        let reply = self.line(line);
        assert_eq!(reply.status, Status::Failed, "{line}");
        assert!(reply.text.contains(why), "{line}: {}", reply.text);
        assert_eq!(self.typed, before);
    }
}

#[test]
fn abbreviations_any_order_and_missing_exits_give_the_same_configuration() {
    let terminal = Terminal::after(
        "conf t\nseg\nt\np c 100 e FC00:0:4:0::1\nc p 200 n best e s north\nn gold\n\
         s north\ni 20 n p fc00:0:4::/128 a 0\n\ti  010 n p fc00:0:2::/128 a 0\r\nlog stdout",
    );
    assert_eq!(show::configuration(&terminal.typed), GOLD);
}

#[test]
fn a_policy_is_handed_over_with_the_candidates_that_have_segments() {
    let mut terminal = Terminal::after(TE);
    terminal.accept(&format!(
        "{POLICY}\nc p 1 n a e s one\nc p 2 n b e s two\ns one"
    ));
    assert!(policies::all(&terminal.typed).is_empty());
    terminal.accept("i 9 n p fc00::9/128 a 0\ni 10 n p fc00::1/128 a 0");
    let candidate = json!({"name": "a", "preference": 1, "segments": ["fc00::9", "fc00::1"]});
    let (name, endpoint) = ("color-100-fc00:0:4::1", "fc00:0:4::1");
    let policy =
        json!({"name": name, "color": 100, "endpoint": endpoint, "candidate": [candidate]});
    let objects = policies::all(&terminal.typed);
    assert_eq!(
        Vec::from_iter(objects.iter().map(|it| json!(it.fields))),
        [policy]
    );
}

#[test]
fn no_forms_undo_everything_and_may_be_repeated() {
    let mut terminal = Terminal::after(GOLD);
    terminal.accept(TE);
    terminal.accept(&format!(
        "{POLICY}\nno name gold\nno c p 200 n best e s north\nno c p 200"
    ));
    terminal.accept("no binding-sid\ns north\nno index 10\nno index 10");
    let left = show::configuration(&terminal.typed);
    assert!(!left.contains("name") && !left.contains("index 10") && left.contains("index 20"));
    terminal.accept(&format!(
        "no s north\nno s north\nno {POLICY}\nno {POLICY}\nno pcep"
    ));
    assert_eq!(show::configuration(&terminal.typed), "");
}

#[test]
fn no_traffic_eng_removes_all() {
    let terminal = Terminal::after(&format!("{GOLD}segment-routing\nno traffic-eng"));
    assert_eq!(terminal.typed, Typed::default());
}

#[test]
fn a_name_is_one_printable_word_and_belongs_to_one_policy() {
    let mut terminal = Terminal::after(GOLD);
    terminal.accept(&format!(
        "{TE}policy color 7 endpoint ::\nname grün\nname color-7-::"
    ));
    terminal.refuse("name gold", POLICY);
    terminal.refuse("name color-8-::", "policy color 8 endpoint ::");
    for name in ["a\u{1b}[2J", "a\u{fffd}", "a|", "a\u{a0}b", &"a".repeat(65)] {
        terminal.refuse(&format!("name {name}"), "printable");
    }
}

#[test]
fn each_limit_refuses_one_more_but_not_a_replacement() {
    let check = |context: &str, most: usize, line: &dyn Fn(usize) -> String| {
        let mut terminal = Terminal::after(&format!("{TE}{context}"));
        (1..=most).for_each(|n| terminal.accept(&line(n)));
        terminal.refuse(&line(most + 1), &format!("at most {most} "));
        terminal.accept(&line(most));
    };
    check("", MAX_LISTS, &|n| format!("segment-list l{n}"));
    check("", MAX_POLICIES, &|n| format!("policy color {n} e ::"));
    check("s a", 32, &|n| format!("i {n} n p fc00::{n}/128 a 0"));
    check(POLICY, MAX_CANDIDATES, &|n| format!("c p {n} n a e s a"));
}

#[test]
fn a_file_cannot_make_changes_without_end() {
    let mut draft = Draft::new(Typed::default(), Default::default());
    let refused = (0..).find(|_| draft.add(Edit::RemoveAll).is_err());
    assert_eq!(refused, Some(524_288));
}

#[test]
fn a_line_outside_its_mode_is_refused_and_a_setting_for_all_daemons_is_not() {
    let mut terminal = Terminal::default();
    for line in ["name gold", "c p 1 n a e s b", "p c 1 e ::", "s north"] {
        terminal.refuse(line, "type `end`");
    }
    terminal.refuse("index 1 nai prefix fc00::1/128 algorithm 0", "type `end`");
    terminal.accept("line vty\nexec-timeout 0 0\nexit\nse pa\nno se pa\na-later-setting on");
    terminal.accept(&format!("{TE}{POLICY}\ndo show debugging\nname gold"));
    terminal.refuse("a-later-command on", "does not know");
}

#[test]
fn a_refused_block_of_a_file_takes_its_own_lines_and_exits_with_it() {
    let mut terminal = Terminal::after(&format!("XFRR_start_configuration\n{TE}"));
    for line in ["policy color 0 endpoint ::", "c p 1 n a dynamic"] {
        let reply = terminal.line(line);
        assert!(reply.status == Status::Success && reply.text.starts_with("% "));
    }
    terminal.refuse("bandwidth 10", "block that was refused");
    terminal.accept("exit");
    terminal.refuse("name zero", "block that was refused");
    // A line of `pce`, and no abbreviation of `configure`.
    terminal.refuse("config shared", "block that was refused");
    terminal.accept(&format!("exit\n{POLICY}\nname gold"));
    assert_eq!(terminal.typed.policies.len(), 1);
}

#[test]
fn format_1_is_read_and_written() {
    let typed = Terminal::after(GOLD).typed;
    let written = encode(&store::contents(&typed)).unwrap();
    assert_eq!(written, checksum::add(FORMAT_1.as_bytes()));
    assert_eq!(decode(FORMAT_1.as_bytes()), Ok(typed));
}

#[test]
fn a_file_that_is_cut_short_invalid_or_newer_is_refused() {
    let why = |text: &str| decode::<Typed>(text.as_bytes()).unwrap_err().to_string();
    for length in 0..FORMAT_1.trim_end().len() {
        assert!(why(&FORMAT_1[..length]).starts_with("is damaged"));
    }
    assert!(why(&FORMAT_1.replace("gold", "a\\nend")).contains("printable"));
    assert!(why(&FORMAT_1.replace("fc00:0:2::", "ff02::1")).contains("cannot be a SID"));
    assert!(why(r#"{"format": 2}"#).starts_with("has format 2"));
}

#[test]
fn a_filter_that_would_take_long_is_refused() {
    let mut terminal = Terminal::after(GOLD);
    terminal.refuse("show sr-te policy | include (.?){9000}x", "Bad regexp");
    let shown = terminal.line("show sr-te policy | include g.{2}d").text;
    assert!(!shown.is_empty() && shown.lines().all(|line| line.contains("gold")));
}

fn any_line() -> impl Strategy<Value = String> {
    prop_oneof![
        "(no )?(s [ab]|p c [0-2] e (::|1\\.2\\.3\\.4|ff02::1))",
        "(no )?(i [12] n p fc00::[12]/128 a 0|c p [12] n \\PC e s [ab]|n \\PC)",
        "exit|seg|t|pcep|pcc|do|no|XFRR_start_configuration|disable|sh [| ]{0,3}",
        any::<String>(),
    ]
}

proptest! {
    #[test]
    fn whatever_is_typed_reads_back_from_the_running_configuration_and_the_store(
        lines in prop::collection::vec(any_line(), 0..40),
    ) {
        fuzz::lines(TE.lines().chain(lines.iter().map(String::as_str)));
    }
}
