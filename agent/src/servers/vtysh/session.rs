//! One vtysh session: its mode, and what each line asks for. It holds no socket.

use zapi::vty::Reply;

use super::grammar::{self, Command, Global, Mode, Show};
use super::typed::Edit;

/// vtysh has no deeper modes.
const DEEPEST: usize = 5;

/// What a line asks of the server.
#[derive(Debug, PartialEq, Eq)]
pub enum Request {
    Reply(Reply),
    /// To be answered by [`Session::edited`].
    Edit(Edit),
    Show(Show),
    Save,
    /// The edits until `EndFile` take effect together.
    StartFile,
    EndFile,
}

#[derive(Debug, Default)]
pub struct Session {
    /// The innermost last.
    modes: Vec<Mode>,
    /// Where the edit that is under way leads, if it succeeds.
    opening: Option<Mode>,
    in_file: bool,
}

impl Session {
    pub fn line(&mut self, line: &str) -> Request {
        // What follows the bar is for `show::filtered`.
        let is_show = line
            .split_whitespace()
            .take(2)
            .any(|it| it.starts_with("sh"));
        let filtered = line.split_once("| ").filter(|_| is_show);
        let command = filtered.map_or(line, |(command, _)| command);
        let words = Vec::from_iter(command.split_ascii_whitespace());
        match words.as_slice() {
            [] => Request::Reply(Reply::done()),
            [first, ..] if first.starts_with(['!', '#']) => Request::Reply(Reply::done()),
            // watchfrr's test for life.
            ["echo", words @ ..] => Request::Reply(Reply::text(words.join(" ") + "\n")),
            ["do", words @ ..] => self.global(grammar::global(words).unwrap_or(Global::Shared)),
            words => self.dispatch(words),
        }
    }

    /// The reply to the line that asked for an edit, given what to print or why it failed.
    pub fn edited(&mut self, outcome: Result<String, String>) -> Reply {
        match (outcome, self.opening.take()) {
            (Ok(text), opened) => {
                self.modes.extend(opened);
                Reply::text(text)
            }
            (Err(why), Some(_)) => self.refuse_block(&why),
            (Err(why), None) => Reply::refusal(why),
        }
    }

    fn dispatch(&mut self, words: &[&str]) -> Request {
        // A file need not leave a mode before it gives a command of an outer one.
        for depth in (0..=self.modes.len()).rev() {
            if let Some(command) = grammar::in_mode(self.modes[..depth].last(), words) {
                self.modes.truncate(depth);
                return self.command(command);
            }
        }
        // `c p 1 ...` is no `clear` for all daemons, to be passed over in silence.
        let is_meant = |it: &Global| *it != Global::Shared || !grammar::has_a_mode(words);
        if let Some(global) = grammar::global(words).filter(is_meant) {
            if matches!(global, Global::Shared | Global::Foreign) {
                self.modes.clear();
            }
            return self.global(global);
        }
        Request::Reply(match self.modes.last() {
            Some(Mode::Refused) => {
                const WHY: &str = "This line is in a block that was refused";
                if grammar::opens_inner_block(words) {
                    self.refuse_block(WHY)
                } else {
                    Reply::refusal(WHY)
                }
            }
            // vtysh connects afresh to a daemon that has restarted, and repeats only the one line.
            _ if grammar::has_a_mode(words) => Reply::refusal(
                "srv6d is not in this command's mode, as after its restart: \
                 type `end`, and enter the mode again",
            ),
            // Each release has its own settings for all daemons.
            None => Reply::done(),
            Some(_) => Reply::refusal("srv6d, which answers for pathd, does not know this command"),
        })
    }

    fn command(&mut self, command: Command) -> Request {
        Request::Reply(match command {
            Command::Edit(edit) => return Request::Edit(edit),
            Command::Open(edit, mode) => {
                self.opening = Some(mode);
                return Request::Edit(edit);
            }
            Command::Enter(mode) => {
                self.modes.push(mode);
                Reply::done()
            }
            Command::Refuse(why) => Reply::refusal(why),
            Command::RefuseBlock(why) => self.refuse_block(&why),
            Command::Nothing => Reply::done(),
        })
    }

    /// In a file, vtysh has to enter the mode all the same. Else the block's `exit` would leave
    /// the mode around it, and the last `exit` would make vtysh skip the rest of the file.
    fn refuse_block(&mut self, why: &str) -> Reply {
        if !self.in_file || self.modes.len() >= DEEPEST {
            return Reply::refusal(why);
        }
        self.modes.push(Mode::Refused);
        Reply::text(Reply::refusal(why).text)
    }

    fn global(&mut self, global: Global) -> Request {
        Request::Reply(match global {
            Global::Show(what) => return Request::Show(what),
            Global::Save => return Request::Save,
            Global::StartFile => {
                self.in_file = true;
                return Request::StartFile;
            }
            Global::EndFile => {
                self.in_file = false;
                return Request::EndFile;
            }
            Global::Exit => {
                self.modes.pop();
                Reply::done()
            }
            Global::End => {
                self.modes.clear();
                Reply::done()
            }
            Global::Foreign => Reply::refusal(
                "srv6d answers for pathd, and has no PCEP, TE database or `debug pathd`: \
                 see `srv6d show policies` and srv6d's log",
            ),
            Global::Shared => Reply::done(),
        })
    }
}
