//! The listener's task: it accepts zebra, and carries frames both ways.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::time::sleep;
use tracing::{debug, info, warn};

use super::replay::Replay;
use super::{News, Status, frame, peer};
use crate::dialect::Dialect;
use crate::{Client, Config, Zebra, show};

const READ: usize = 64 << 10;
/// Answers beyond this, which zebra has not read, are lost.
const MOST_UNSENT: usize = 16 << 20;
/// How often zebra is asked whether the kernel has refused something.
const POLL: Duration = Duration::from_millis(500);
const PAUSE: Duration = Duration::from_millis(100);
/// How long a connection may wait for a ZAPI session. While it is not read, zebra may stall.
const SESSION_WAIT: Duration = Duration::from_secs(2);
const BIND_PAUSE: Duration = Duration::from_secs(1);

/// The number of a ZAPI session, and how many routes of its zebra the kernel has refused.
pub(super) type Refusals = (u64, u64);

/// Why a sound connection ended.
enum Ended {
    ByZebra,
    ForReplay,
}

pub(super) struct Server {
    pub config: Config,
    pub client: Client,
    pub news: mpsc::Sender<News>,
    pub answers: mpsc::Receiver<Vec<Vec<u8>>>,
    pub status: watch::Sender<Status>,
    pub replay: Replay,
    /// The last count that was read before zebra connected, which its replay therefore covers.
    pub replayed: Option<Refusals>,
    pub wants_replay: Arc<AtomicBool>,
}

impl Server {
    pub async fn run(mut self, address: SocketAddr) {
        let listener = loop {
            match TcpListener::bind(address).await {
                Ok(listener) => break listener,
                Err(error) => self.complain(format!(
                    "cannot listen on {address}: {error}; set `fpm-listen`, or `fpm = false`"
                )),
            }
            sleep(BIND_PAUSE).await;
        };
        self.status.send_modify(|status| status.problem = None);
        loop {
            // A zebra that is not expected to call is asked only once.
            let known = self.replayed.filter(|_| self.replay.is_over());
            tokio::select! {
                biased;
                (stream, from) = accept(&listener) => match self.admit(&stream, from).await {
                    Ok(zebra) => self.serve(stream, zebra, &listener).await,
                    Err(why) => self.refuse(from, &why),
                },
                refusals = self.poll(known) => self.replayed = refusals,
            }
            self.look().await;
            if self.replay.is_over() {
                self.status.send_modify(|status| status.connected = false);
            }
        }
    }

    /// Asks zebra after a pause, unless `known` is from its present session.
    fn poll(&self, known: Option<Refusals>) -> impl Future<Output = Option<Refusals>> + use<> {
        let (client, config) = (self.client.clone(), self.config.clone());
        async move {
            sleep(POLL).await;
            let status = client.status();
            let session = status.zebra.map(|_| status.counters.connects)?;
            if known.is_some_and(|known| known.0 == session) {
                return known;
            }
            let refusals = show::refusals(&config).await;
            let refusals = refusals.inspect_err(|error| debug!("FPM: {error}"));
            Some((session, refusals.ok()?))
        }
    }

    fn complain(&self, problem: String) {
        self.status.send_modify(|status| {
            if status.problem.as_ref() != Some(&problem) {
                warn!("FPM: {problem}");
            }
            status.problem = Some(problem);
        });
    }

    fn refuse(&self, from: SocketAddr, why: &str) {
        (self.status).send_modify(|status| status.refused_connections += 1);
        self.complain(format!("refused a connection from {}: {why}", from.ip()));
    }

    async fn tell(&mut self, news: News) {
        // The receiver goes only with this task.
        let _ = self.news.send(news).await;
    }

    async fn look(&mut self) {
        self.replay.look(Instant::now(), self.config.settle_time);
        if self.replay.take_sweep(self.client.status().state) {
            self.tell(News::Sweep).await;
        }
    }

    /// Only ZAPI tells what zebra's VRFs are, without which its tables' numbers mean nothing.
    async fn admit(&self, stream: &TcpStream, from: SocketAddr) -> Result<Zebra, String> {
        let local = stream.local_addr().map_err(|error| error.to_string())?;
        let run_dir = self.config.run_dir.clone();
        let checked = tokio::task::spawn_blocking(move || peer::check(from, local, &run_dir));
        checked.await.map_err(|error| error.to_string())??;
        let deadline = Instant::now() + SESSION_WAIT;
        loop {
            match self.client.status().zebra {
                Some(zebra) => return Ok(zebra),
                None if Instant::now() < deadline => sleep(PAUSE).await,
                None => return Err("there is no ZAPI session with zebra".to_owned()),
            }
        }
    }

    async fn serve(&mut self, stream: TcpStream, zebra: Zebra, listener: &TcpListener) {
        if !self.status.borrow().connected {
            info!("zebra has connected by FPM");
        }
        while self.answers.try_recv().is_ok() {}
        (self.status).send_modify(|status| (status.connected, status.problem) = (true, None));
        self.replay.connected(Instant::now());
        self.tell(News::Connected(zebra)).await;
        let answers = Dialect::of(zebra.version).is_some_and(|it| it.reads_offload_notes);
        let ended = self.converse(stream, answers, listener).await;
        let is_expected_back = matches!(ended, Ok(Ended::ForReplay));
        (self.status).send_modify(|status| status.connected = is_expected_back);
        match ended {
            Ok(Ended::ForReplay) => debug!("zebra is to replay its routes"),
            Ok(Ended::ByZebra) => info!("zebra has ended FPM; its routes stay for now"),
            Err(why) => self.complain(format!("the connection has ended: {why}")),
        }
        self.replay.disconnected(Instant::now());
        self.tell(News::Disconnected).await;
    }

    async fn converse(
        &mut self,
        mut stream: TcpStream,
        takes_answers: bool,
        listener: &TcpListener,
    ) -> Result<Ended, String> {
        let (mut reader, mut writer) = stream.split();
        let (mut input, mut output) = (BytesMut::new(), BytesMut::new());
        let mut buffer = vec![0; READ];
        let mut poll = Box::pin(self.poll(None));
        let mut answers: Vec<Vec<u8>> = Vec::new();
        loop {
            answers.extend(std::iter::from_fn(|| self.answers.try_recv().ok()).flatten());
            for answer in answers.drain(..) {
                if takes_answers && output.len() < MOST_UNSENT {
                    frame::put(&mut output, &answer);
                }
            }
            tokio::select! {
                read = reader.read(&mut buffer) => match read.map_err(|it| it.to_string())? {
                    0 => return Ok(Ended::ByZebra),
                    count => {
                        input.extend_from_slice(&buffer[..count]);
                        self.pass_on(&mut input).await?;
                    }
                },
                written = writer.write_buf(&mut output), if !output.is_empty() => {
                    written.map_err(|error| error.to_string())?;
                }
                Some(messages) = self.answers.recv() => answers.extend(messages),
                (_, from) = accept(listener) => self.refuse(from, "zebra is connected already"),
                refusals = &mut poll => {
                    self.look().await;
                    let has_grown = refusals.is_some_and(|it| it.1 > 0) && refusals != self.replayed;
                    if self.replay.is_over() && (self.wants_replay.swap(false, Ordering::Relaxed) || has_grown) {
                        self.replayed = refusals;
                        return Ok(Ended::ForReplay);
                    }
                    poll.set(self.poll(None));
                }
            }
        }
    }

    async fn pass_on(&mut self, input: &mut BytesMut) -> Result<(), String> {
        let mut frames = Vec::new();
        let outcome = loop {
            match frame::take(input) {
                Ok(Some(content)) => frames.push(content),
                Ok(None) => break Ok(()),
                Err(bad) => {
                    self.status.send_modify(|status| status.malformed += 1);
                    break Err(bad.to_string());
                }
            }
        };
        if !frames.is_empty() {
            self.tell(News::Frames(frames)).await;
            self.replay.received();
        }
        outcome
    }
}

/// A failure, as for want of file descriptors, must not make the task spin.
async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(_) => sleep(PAUSE).await,
        }
    }
}
