//! The fuzz harnesses for vtysh's lines, and for `vtysh.json`.
#![allow(clippy::unwrap_used)]

use zapi::vty::Reply;

use super::session::{Request, Session};
use super::typed::Typed;
use super::{policies, show, store};
use crate::model::report::Origin;
use crate::support::store::{Journaled, decode, encode};

pub const FORMAT_1: &str = include_str!("../../../tests/fixtures/vtysh-format-1.json");

/// A session and what has been typed, without the daemon.
#[derive(Default)]
pub(super) struct Terminal {
    session: Session,
    pub typed: Typed,
}

impl Terminal {
    pub fn line(&mut self, line: &str) -> Reply {
        match self.session.line(line) {
            Request::Reply(reply) => reply,
            Request::Edit(edit) => {
                let outcome = self.typed.apply(edit);
                let outcome = outcome.map_err(|why| why.to_string());
                self.session.edited(outcome.map(|()| String::new()))
            }
            Request::Show(_) => {
                let text = show::policies(&self.typed, &[]) + &show::detail(&self.typed, &[]);
                show::filtered(text, line).map_or_else(Reply::refusal, Reply::text)
            }
            _ => Reply::done(),
        }
    }
}

/// What has been typed must read back from the running configuration and from the store, and the
/// configuration's reader must take it.
fn check(typed: &Typed) {
    let mut again = Terminal::default();
    for line in show::configuration(typed).lines() {
        assert_eq!(again.line(line), Reply::done(), "{line}");
    }
    assert_eq!(again.typed, *typed);
    let stored = encode(&store::contents(typed)).unwrap();
    assert_eq!(decode(&stored).as_ref(), Ok(typed));
    assert_eq!(
        crate::core::intent::fuzz::lay(Origin::Vtysh, policies::all(typed)),
        [""; 0]
    );
}

/// Returns whether the lines have made anything.
pub fn lines(lines: impl IntoIterator<Item = impl AsRef<str>>) -> bool {
    let mut terminal = Terminal::default();
    let mut replayed = Typed::default();
    for line in lines {
        let before = terminal.typed.clone();
        terminal.line(line.as_ref());
        let change = serde_json::to_vec(&store::change(&before, &terminal.typed));
        replayed.replay(&change.unwrap()).unwrap();
    }
    assert_eq!(replayed, terminal.typed);
    check(&terminal.typed);
    terminal.typed != Typed::default()
}

/// With a NUL after each line.
pub fn seeds() -> Vec<Vec<u8>> {
    let whole = show::configuration(&decode(FORMAT_1.as_bytes()).unwrap());
    let endings = [
        "do show sr-te policy detail | include gold.*[0-9]+\nwrite terminal\nwrite\necho PING\n",
        "seg\nt\np c 7 e 192.0.2.1\nc p 1 n a e s north\nno name\nno c p 2\nbinding-sid 16\nend\n",
        "XFRR_start_configuration\nseg\nt\npcep\npcc\nexit\nexit\nmpls-te on\nXFRR_end_configuration\n",
        "seg\nt\ns b\ni 1 mpls label 16\nno index 1\nno segment-list b\nno p c 7 e ::\nlog stdout\n",
    ];
    (endings.map(|ending| (whole.clone() + ending).replace('\n', "\0").into())).into()
}

pub fn stored(bytes: &[u8]) -> bool {
    decode(bytes).inspect(check).is_ok()
}
