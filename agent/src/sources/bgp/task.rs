//! The loop that joins the speaker to its sockets, its timer and the daemon.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::time::Instant;

use bgp_srv6::{Action, ConnectionId, Event, Speaker, State};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::asked::Asked;
use super::connection::{Connection, Notice, Notices, Origin};
use super::listener::{Incoming, Listener};
use super::settings::{Applied, accepted};
use super::{Command, Message};
use crate::support::BATCH;
use crate::support::descriptors::pause_accepting;

const NOTICE_BACKLOG: usize = 16;

pub struct Task {
    pub speaker: Speaker,
    pub applied: Applied,
    pub listener: Option<Listener>,
    connections: HashMap<ConnectionId, Connection>,
    may_have_events: bool,
    asked: Asked,
    tasks: JoinSet<()>,
    notify: Notices,
    notices: mpsc::Receiver<(ConnectionId, Notice)>,
}

impl Task {
    pub fn new(listener: Option<Listener>) -> Result<Self, bgp_srv6::ConfigError> {
        // Never seen outside: the real values are set before the first neighbour is.
        let unset = bgp_srv6::Config::new(1, Ipv4Addr::LOCALHOST);
        let (notify, notices) = mpsc::channel(NOTICE_BACKLOG);
        Ok(Self {
            speaker: Speaker::new(unset)?,
            applied: Applied::default(),
            listener,
            connections: HashMap::new(),
            may_have_events: false,
            asked: Asked::default(),
            tasks: JoinSet::new(),
            notify,
            notices,
        })
    }

    pub async fn run(
        mut self,
        mut messages: mpsc::UnboundedReceiver<Message>,
        events: mpsc::Sender<Vec<Event>>,
    ) {
        loop {
            let answer_due = self.asked.deadline();
            let deadline = answer_due
                .into_iter()
                .chain(self.speaker.next_deadline())
                .min();
            let timer = tokio::time::sleep_until(deadline.unwrap_or_else(Instant::now).into());
            let mut drained = false;
            tokio::select! {
                message = messages.recv() => match message {
                    Some(Message::Commands(commands)) => {
                        commands.into_iter().for_each(|command| self.obey(command));
                    }
                    Some(Message::Query(query)) => query(&self),
                    Some(Message::Stop) | None => break,
                },
                Some((id, notice)) = self.notices.recv() => self.take_notice(id, notice),
                incoming = accept(self.listener.as_ref()) => self.admit(incoming),
                () = timer, if deadline.is_some() => self.run_timers(),
                Ok(permit) = events.reserve(), if self.may_have_events => {
                    let batch = self.next_batch();
                    drained = batch.is_empty();
                    if !drained {
                        permit.send(batch);
                    }
                }
                Some(_) = self.tasks.join_next() => {}
            }
            self.may_have_events = !drained;
            self.act();
        }
        self.speaker.shutdown("srv6d is stopping", Instant::now());
        self.act();
        drop((self.connections, self.notices, self.listener, messages));
        self.tasks.join_all().await;
    }

    fn next_batch(&mut self) -> Vec<Event> {
        let (batch, now) = (self.speaker.poll_events(BATCH), Instant::now());
        for event in &batch {
            if let Event::Track(sid) = event {
                self.asked.ask(*sid, now);
            }
        }
        batch
    }

    pub fn has_converged(&self) -> bool {
        let neighbors = self.speaker.neighbors(Instant::now());
        let done = neighbors.iter().filter(|neighbor| {
            neighbor.state == State::Established && neighbor.families.iter().all(|it| it.end_of_rib)
        });
        !self.may_have_events && done.count() == self.applied.neighbors().len()
    }

    fn obey(&mut self, command: Command) {
        let speaker = &mut self.speaker;
        match command {
            Command::Configure(settings) => {
                let (settings, listener) = (settings.map(|new| *new), self.listener.as_mut());
                self.applied
                    .replace(settings, speaker, listener, Instant::now());
            }
            Command::Originate(vrf, prefix, Some(route)) => {
                accepted(speaker.originate(vrf.as_str(), prefix, route));
            }
            Command::Originate(vrf, prefix, None) => speaker.withdraw(vrf.as_str(), prefix),
            Command::Reachability(sid, metric) => {
                self.asked.answer(sid);
                speaker.set_reachability(sid, metric);
            }
            Command::BeginRestart(restart) => speaker.begin_restart(restart),
            Command::Filling(is_filling) => speaker.set_filling(is_filling),
            Command::FinishRestart => speaker.finish_restart(),
        }
    }

    fn run_timers(&mut self) {
        // A keepalive that has been read must count before the hold timer is looked at.
        for _ in 0..self.notices.len() {
            if let Ok((id, notice)) = self.notices.try_recv() {
                self.take_notice(id, notice);
            }
        }
        let now = Instant::now();
        self.applied.follow_frr(&mut self.speaker, now);
        self.speaker.handle_timeout(now);
        while let Some(sid) = self.asked.take_overdue(now) {
            self.speaker.stop_waiting_for(sid);
        }
    }

    fn take_notice(&mut self, id: ConnectionId, notice: Notice) {
        let now = Instant::now();
        match notice {
            Notice::Connected(local) => self.speaker.connected(id, local, now),
            Notice::Received(bytes) => self.speaker.received(id, &bytes, now),
            Notice::Written => {
                self.connections.entry(id).and_modify(Connection::written);
                self.transmit(id);
            }
            Notice::Failed(reason) => {
                self.connections.remove(&id);
                self.speaker.disconnected(id, &reason, now);
            }
        }
    }

    fn admit(&mut self, (stream, remote, local): Incoming) {
        let now = Instant::now();
        self.applied.follow_frr(&mut self.speaker, now);
        match self.speaker.accept(remote, local, now) {
            Some(id) => self.open(id, Origin::Accepted(stream)),
            // Anyone can cause this, so it must not be able to fill the log.
            None => tracing::debug!(%remote, "closed a BGP connection that is not wanted"),
        }
    }

    fn open(&mut self, id: ConnectionId, origin: Origin) {
        let connection = Connection::spawn(id, origin, self.notify.clone(), &mut self.tasks);
        self.connections.insert(id, connection);
    }

    /// Carries out what the speaker asks of the sockets.
    fn act(&mut self) {
        while let Some(action) = self.speaker.poll_action() {
            match action {
                Action::Connect {
                    connection,
                    neighbor,
                } => {
                    // A neighbour that has just been removed has a `Close` coming.
                    if let Some(config) = self.applied.neighbors().get(&neighbor) {
                        self.open(
                            connection,
                            Origin::Connect(neighbor, config.transport.clone()),
                        );
                    }
                }
                Action::Transmit(id) => {
                    self.connections.entry(id).and_modify(|c| c.pending = true);
                    self.transmit(id);
                }
                Action::Close {
                    connection,
                    farewell,
                } => {
                    if let Some(mut connection) = self.connections.remove(&connection) {
                        connection.send(farewell);
                    }
                }
            }
        }
    }

    fn transmit(&mut self, id: ConnectionId) {
        let Some(connection) = self.connections.get_mut(&id) else {
            return;
        };
        while connection.pending && connection.has_room() {
            match self.speaker.poll_transmit(id, Instant::now()) {
                Some(bytes) => connection.send(bytes),
                None => connection.pending = false,
            }
        }
    }
}

async fn accept(listener: Option<&Listener>) -> Incoming {
    let Some(listener) = listener else {
        return std::future::pending().await;
    };
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) => pause_accepting("the BGP socket", error).await,
        }
    }
}
