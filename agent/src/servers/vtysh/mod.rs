//! SR policies from vtysh: srv6d answers on the vty socket of pathd, which has no SRv6.
//!
//! A `session` reads lines by the `grammar`, and turns them into edits of what has been `typed`.
//! Those three and `show` are pure. `running` takes edits to the `store`, and the `policies` that
//! they change to the daemon.

#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
mod grammar;
mod policies;
mod refusal;
mod running;
mod session;
mod show;
mod store;
#[cfg(test)]
mod tests;
mod typed;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::task::JoinSet;
use tokio::time::MissedTickBehavior;
use zapi::vty::{Connection, Reply, Slot, SlotError};

use self::grammar::Show;
use self::refusal::Refusal;
use self::running::{Draft, Running, Saved};
use self::session::{Request, Session};
use self::typed::Edit;
pub use self::typed::Typed;
use crate::core::intent::Object;
use crate::daemon::Handle;
use crate::model::config::Startup;
use crate::support::slots::{self, Slots};
use crate::support::store::Journal;

/// The daemon whose socket and commands srv6d takes.
pub const DAEMON: &str = "pathd";
/// Every vtysh is one, whatever it was started for.
const MOST_SESSIONS: usize = 256;
const CLAIM_INTERVAL: Duration = Duration::from_millis(500);

pub struct Server {
    slot: Slot,
    objects: Vec<Object>,
    saved: Arc<Mutex<Saved>>,
}

impl Server {
    /// Reads what was typed in earlier runs. `None` unless `frr.vtysh` is set.
    pub fn bind(startup: &Startup) -> anyhow::Result<Option<Self>> {
        let Some(frr) = startup.frr.as_ref().filter(|_| startup.vtysh) else {
            return Ok(None);
        };
        let (journal, typed) = Journal::open(&startup.state_dir)?;
        let saved = Saved { typed, journal };
        let group = nix::unistd::Group::from_name("frrvty").ok().flatten();
        Ok(Some(Self {
            slot: Slot::new(&frr.run_dir, DAEMON, group.map(|it| it.gid.as_raw())),
            objects: policies::all(&saved.typed),
            saved: Arc::new(Mutex::new(saved)),
        }))
    }

    /// The policies of earlier runs, which belong in the first configuration.
    pub fn take_objects(&mut self) -> Vec<Object> {
        std::mem::take(&mut self.objects)
    }

    /// To be awaited when the daemon stops. It leaves all that was typed in `vtysh.json`, and
    /// nothing more is stored while its result is kept.
    pub fn closing(&self) -> impl Future<Output = OwnedMutexGuard<Saved>> + use<> {
        let saved = self.saved.clone();
        async move {
            let mut saved = saved.lock_owned().await;
            saved.fold();
            saved
        }
    }

    /// Answers vtysh whenever the socket is free. Dropping the future ends every session.
    pub async fn serve(self, daemon: Handle) {
        self.saved.lock().await.fold();
        let running = Arc::new(Running::new(self.saved, daemon));
        let (mut slot, mut logged) = (self.slot, String::new());
        let (mut sessions, mut seats) = (JoinSet::new(), Slots::new(MOST_SESSIONS));
        let mut claims = tokio::time::interval(CLAIM_INTERVAL);
        claims.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = claims.tick() => claim(&mut slot, &mut logged).await,
                Some(_) = sessions.join_next() => {}
                accepted = slot.accept() => match accepted {
                    Ok(connection) => match seats.take_share(connection.user().ok()) {
                        Some(seat) => drop(sessions.spawn(converse(connection, seat, running.clone()))),
                        None => {
                            tracing::warn!("closing a vtysh session: {MOST_SESSIONS} are open already");
                        }
                    },
                    Err(error) => crate::support::descriptors::pause_accepting("vtysh's socket", error).await,
                },
            }
        }
    }
}

/// Logs the outcome if it is not the one that was `logged` last.
async fn claim(slot: &mut Slot, logged: &mut String) {
    let outcome = slot.claim().await;
    let path = slot.path().display();
    let message = match &outcome {
        Ok(()) => format!("answering vtysh on {path}"),
        Err(why) => format!("cannot answer vtysh on {path}: {why}"),
    };
    match outcome {
        _ if message == *logged => {}
        Ok(()) | Err(SlotError::NoRunDir) => tracing::info!("{message}"),
        Err(_) => tracing::error!("{message}"),
    }
    *logged = message;
}

async fn converse(mut connection: Connection, mut seat: slots::Slot, running: Arc<Running>) {
    let mut conversation = Conversation {
        running: &running,
        session: Session::default(),
        file: None,
    };
    let exchange = async {
        while let Some(line) = while_seated(&mut seat, connection.line()).await? {
            let reply = conversation.answer(&line).await;
            while_seated(&mut seat, connection.reply(&reply)).await?;
        }
        io::Result::Ok(())
    };
    if let Err(error) = exchange.await {
        tracing::debug!(%error, "a vtysh session has ended");
    }
    // The lines of a file that was not read to its end were accepted all the same.
    let _ = conversation.end_file().await;
}

/// Only the wait for vtysh is cut short, never a change on its way to the disk and the daemon.
async fn while_seated<T>(
    seat: &mut slots::Slot,
    wait: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    tokio::select! {
        biased;
        () = seat => Err(io::Error::other("another user needs its place")),
        outcome = wait => outcome,
    }
}

struct Conversation<'a> {
    running: &'a Running,
    session: Session,
    /// The edits of the file that vtysh is reading.
    file: Option<Draft>,
}

impl Conversation<'_> {
    async fn answer(&mut self, line: &str) -> Reply {
        let outcome = match self.session.line(line) {
            Request::Reply(reply) => Ok(reply),
            Request::Edit(edit) => {
                let outcome = self.edit(edit).await;
                Ok(self.session.edited(outcome.map_err(|why| why.to_string())))
            }
            Request::Show(what) => (self.show(what).await)
                .and_then(|text| show::filtered(text, line))
                .map(Reply::text),
            Request::Save => {
                let file = self.running.file().await;
                let file = file.display();
                Ok(Reply::text(format!(
                    "srv6d keeps its SR policies in {file}\n"
                )))
            }
            Request::StartFile => {
                self.start_file().await;
                Ok(Reply::done())
            }
            Request::EndFile => (self.end_file().await)
                .map(|()| Reply::done())
                .map_err(|why| why.to_string()),
        };
        outcome.unwrap_or_else(Reply::refusal)
    }

    async fn edit(&mut self, edit: Edit) -> Result<String, Refusal> {
        if let Some(draft) = &mut self.file {
            return draft.add(edit);
        }
        let mut draft = self.running.draft().await;
        let note = draft.add(edit)?;
        self.running.commit(draft).await.map(|()| note)
    }

    async fn start_file(&mut self) {
        if self.file.is_none() {
            self.file = Some(self.running.draft().await);
        }
    }

    async fn end_file(&mut self) -> Result<(), Refusal> {
        let Some(draft) = self.file.take() else {
            return Ok(());
        };
        // vtysh prints this refusal, but its exit status does not show it.
        let outcome = self.running.commit(draft).await;
        outcome.inspect_err(|why| tracing::error!("the SR policies of a file from vtysh: {why}"))
    }

    async fn show(&self, what: Show) -> Result<String, String> {
        let layout = match what {
            Show::Configuration => return Ok(show::configuration(&self.running.typed().await)),
            Show::Policies => show::policies,
            Show::Detail => show::detail,
        };
        let (typed, states) = self.running.state().await.map_err(|it| it.to_string())?;
        Ok(layout(&typed, &states))
    }
}
