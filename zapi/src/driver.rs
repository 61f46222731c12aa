//! Gives the session its sockets and its clock, and connects again whenever it must.

use std::convert::Infallible;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::sync::Mutex;

use crate::client::Shared;
use crate::dialect::{self, Dialect};
use crate::session::Broken;
use crate::{Config, Version, show, vty};

/// Why a connection ended, or could not be made.
#[derive(Debug, thiserror::Error)]
enum Ended {
    #[error(transparent)]
    Show(#[from] show::Error),
    #[error(
        "zebra is FRR {0}, whose ZAPI dialect is not known (those of {known} are); \
         upgrade srv6d, or set `version` under [frr] to the known release that it speaks like",
        known = dialect::known()
    )]
    UnknownVersion(Version),
    #[error("cannot connect to {}: {}{}", .0.display(), .1, vty::hint(.1))]
    Connect(PathBuf, io::Error),
    #[error("zebra closed the connection")]
    Closed,
    #[error("the connection to zebra failed: {0}")]
    Io(#[from] io::Error),
    #[error(transparent)]
    Broken(#[from] Broken),
}

pub(crate) async fn run(config: Config, shared: Arc<Shared>) {
    let mgmtd = Mutex::default();
    loop {
        let Err(ended) = connect_and_serve(&config, &shared, &mgmtd).await;
        let reason = format!("{ended}{}", path_space_hint(&config.run_dir));
        shared.with(|session| session.disconnected(reason));
        tokio::time::sleep(config.retry_interval).await;
    }
}

/// With `-N NAME`, FRR's sockets are in a folder of that name inside its run directory.
fn path_space_hint(run_dir: &Path) -> String {
    let has_zebra = |folder: &Path| folder.join("zebra.vty").exists();
    let entries = std::fs::read_dir(run_dir).into_iter().flatten().flatten();
    let spaces = entries.map(|entry| entry.path()).filter(|it| has_zebra(it));
    match spaces.min().filter(|_| !has_zebra(run_dir)) {
        Some(space) => format!("; for the zebra that has a path space, set `run-dir = {space:?}`"),
        None => String::new(),
    }
}

async fn connect_and_serve(
    config: &Config,
    shared: &Shared,
    mgmtd: &Mutex<vty::Lasting>,
) -> Result<Infallible, Ended> {
    // Asked each time: FRR may have been upgraded.
    let version = match config.version {
        Some(forced) => {
            // By the time it answers, zebra has seen our last connection end. If it took the two in
            // the other order, it would abort on finding two restarts of one client.
            if config.restart_time.is_some()
                && let Err(show::Error::Vty(error)) = show::version(config).await
                && error.is_timeout()
            {
                return Err(show::Error::Vty(error).into());
            }
            forced
        }
        None => show::version(config).await?,
    };
    let dialect = Dialect::of(version).ok_or(Ended::UnknownVersion(version))?;
    let path = config.run_dir.join("zserv.api");
    let connected = UnixStream::connect(&path).await;
    let mut stream = connected.map_err(|error| Ended::Connect(path, error))?;
    let (mut reader, mut writer) = stream.split();
    shared.with(|session| session.connected(version, dialect, Instant::now()));

    let mut input = vec![0; 64 * 1024];
    let mut output = BytesMut::new();
    let mut survey = None;
    loop {
        let now = Instant::now();
        let deadline = shared.with(|session| {
            session.tick(now)?;
            session.transmit(&mut output);
            if session.start_survey(now) {
                survey = Some(Box::pin(show::survey(config, dialect, mgmtd)));
            }
            Ok::<_, Broken>(session.deadline())
        })?;
        // Reading never waits for writing or for the vty socket, nor they for it.
        tokio::select! {
            read = reader.read(&mut input) => match read? {
                0 => return Err(Ended::Closed),
                n => shared.with(|session| session.receive(&input[..n], Instant::now()))?,
            },
            written = writer.write_buf(&mut output), if !output.is_empty() => { written?; }
            outcome = or_never(survey.as_mut()) => {
                survey = None;
                shared.with(|session| session.surveyed(outcome, Instant::now()));
            }
            () = or_never(deadline.map(|at| tokio::time::sleep_until(at.into()))) => {}
            () = shared.wants_changed.notified() => {}
        }
    }
}

async fn or_never<F: Future>(future: Option<F>) -> F::Output {
    match future {
        Some(future) => future.await,
        None => std::future::pending().await,
    }
}
