//! `srv6d run`: takes what must be exclusive, starts the tasks, and stops them.

use anyhow::{Context, anyhow};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;

use super::state_files;
use crate::core::intent::{File, Intent};
use crate::daemon::{Core, Handle};
use crate::model::state::StateDir;
use crate::servers::{api, metrics};
use crate::sources::bgp;
use crate::support::{descriptors, notify};

/// The status with which Rust ends a process whose main thread panics.
const PANIC_STATUS: i32 = 101;

pub fn run(file: File) -> anyhow::Result<()> {
    exit_on_panic();
    descriptors::raise_limit();
    descriptors::stock_up();
    // The core has this thread to itself, so the sessions' tasks never wait for the data plane.
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .thread_name("srv6d-control")
        .enable_all()
        .build()
        .context("cannot start threads")?;
    runtime.block_on(serve(file))
}

/// tokio would catch a task's panic, and leave a daemon that looks alive and is not.
fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(PANIC_STATUS);
    }));
}

async fn serve(file: File) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;

    let path = std::path::absolute(&file.path)?;
    let startup = &file.config.startup.clone();
    let state = StateDir::lock(&startup.state_dir)?;
    state_files::mend(&startup.state_dir);
    let saved = state.load()?;
    let mut vtysh = crate::servers::vtysh::Server::bind(startup)?;
    let typed = vtysh.as_mut().map_or(Vec::new(), |it| it.take_objects());
    let (mut intent, config) = Intent::open(path.clone(), file, typed)?;
    intent.fold_journal();
    let api = api::server::Server::bind(&startup.api)?;
    let http = metrics::Server::bind(startup.metrics.as_ref())?;
    let (bgp, bgp_events, bgp_task) = bgp::spawn(config.bgp.as_ref())?;
    tracing::info!(
        "srv6d {} is starting with {}: {}",
        env!("CARGO_PKG_VERSION"),
        path.display(),
        config.contents()
    );
    let mut core = Core::start(
        path,
        &intent.file().config,
        config,
        state,
        saved,
        bgp.clone(),
        bgp_events,
    )
    .await?;
    core.note_intent(intent.revision(), intent.problem());

    let (handle, mut jobs) = Handle::new(bgp.clone(), intent, core.feed().clone());
    tokio::spawn(descriptors::watch());
    let mut servers = JoinSet::new();
    servers.spawn(api.serve(handle.clone()));
    let vtysh = vtysh.map(|it| (it.closing(), tokio::spawn(it.serve(handle.clone()))));
    if let Some(http) = http {
        tokio::spawn(http.serve(handle.clone()));
    }
    let mut systemd = notify::Systemd::started();

    let outcome = loop {
        tokio::select! {
            _ = terminate.recv() => break Ok("SIGTERM"),
            _ = interrupt.recv() => break Ok("SIGINT"),
            _ = hangup.recv() => {
                let handle = handle.clone();
                // The outcome is in the log.
                tokio::spawn(async move { handle.reload().await });
            }
            Some(job) = jobs.next() => jobs.run(job, &mut core),
            Some(ended) = servers.join_next() => {
                break Err(ended?.err().unwrap_or_else(|| anyhow!("a server has ended")));
            }
            () = systemd.due() => systemd.report(descriptors::problem().or_else(|| core.problem())),
            result = core.turn() => if let Err(error) = result {
                break Err(error);
            },
        }
    };
    systemd.stopping();
    if let Ok(signal) = outcome {
        tracing::info!("stopping on {signal}");
    }
    let mut closing = None;
    if let Some((close, vtysh)) = vtysh {
        vtysh.abort();
        let _ = vtysh.await;
        closing = Some(close);
    }
    drop(jobs);
    core.abandon_reconfiguration();
    // Forwarding goes on until the neighbours have been told.
    bgp.stop();
    bgp_task.await?;
    core.leave().await;
    // The socket goes before the lock on state-dir does, so a successor never finds it in use.
    servers.shutdown().await;
    // Nor may a batch still be on its way to the disk.
    let _typed = match closing {
        Some(close) => Some(close.await),
        None => None,
    };
    let mut intent = handle.intent.lock().await;
    intent.fold_journal();
    outcome.map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The test runs itself again as a child, which is the process that is to end.
    #[test]
    fn a_panic_in_a_task_ends_the_process() {
        const CHILD: &str = "SRV6D_TEST_PANIC";
        if std::env::var_os(CHILD).is_some() {
            exit_on_panic();
            let runtime = tokio::runtime::Runtime::new().unwrap();
            let _ = runtime.block_on(runtime.spawn(async { panic!("in a task") }));
            return;
        }
        let child = std::process::Command::new(std::env::current_exe().unwrap())
            .args(["a_panic_in_a_task_ends_the_process", "--nocapture"])
            .env(CHILD, "1")
            .output()
            .unwrap();
        assert_eq!(child.status.code(), Some(PANIC_STATUS));
        assert!(String::from_utf8_lossy(&child.stderr).contains("in a task"));
    }
}
