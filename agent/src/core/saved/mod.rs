//! `forwarding.bin` in `state-dir`: what BGP and zebra had told a fast path that then crashed.
//!
//! The next run forwards by it at once, until they have told it again. It is only ever a head
//! start: without a usable file, srv6d waits for them as at any other start.

pub mod format;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
mod restored;
mod terms;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;

use bgp_srv6::{LineProblem, PathSetId};
use dataplane_shim::VrfName;
use ipnet::{IpNet, Ipv6Net};

pub use self::format::FromZebra;
use self::format::{Contents, Encoder, Facts, Terms};
use self::restored::Restored;
use self::terms::Revised;
use self::writer::Writer;
use crate::core::resolver::{Remote, Resolver, VpnNexthop};
use crate::model::config::Config;

const FILE_NAME: &str = "forwarding.bin";
/// A copy of the state may take a quarter of it.
const LARGEST_FILE: usize = 512 << 20;
/// The file is rewritten when its changes exceed twice its first copy of the state, and this.
const SLACK: usize = 4 << 20;
/// The most routes from FPM that are saved. Each change writes them all.
const MOST_FROM_FPM: usize = 10_000;
/// Seconds between time stamps, and between attempts to write after a failure.
const PULSE: u64 = 10;
/// Seconds after which a far PE may have given a saved SID to another VPN.
const OLDEST: u64 = 120;

/// The time, in terms that a step of the clock does not disturb.
#[derive(Clone, Debug, Default)]
pub struct Uptime {
    boot: String,
    seconds: u64,
}

impl Uptime {
    pub fn now() -> Self {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id");
        Self {
            boot: boot.unwrap_or_default().trim().to_owned(),
            seconds: Self::seconds(),
        }
    }

    pub fn seconds() -> u64 {
        let time = nix::time::clock_gettime(nix::time::ClockId::CLOCK_BOOTTIME);
        time.map_or(0, |time| time.tv_sec() as u64)
    }
}

/// What an earlier run has left, since the last boot.
#[derive(Default)]
pub struct Earlier {
    /// The locators that zebra may still have routes for.
    pub announced: Vec<Ipv6Net>,
    /// If it was a fast path, and crashed a short while ago.
    pub contents: Option<Contents>,
}

pub fn load(state_dir: &Path, now: &Uptime) -> Earlier {
    let path = state_dir.join(FILE_NAME);
    let (name, instead) = (path.display(), "routes will come from FRR and BGP");
    let contents = match crate::support::files::read(&path, LARGEST_FILE as u64) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Earlier::default(),
        Err(error) => Err(format!("cannot be read ({error})")),
        Ok(bytes) => format::decode(&bytes),
    };
    let contents = contents.inspect_err(|why| tracing::warn!("{name} {why}; {instead}"));
    let this_boot = |it: &Contents| it.facts.boot == now.boot && !now.boot.is_empty();
    let Some(contents) = contents.ok().filter(this_boot) else {
        return Earlier::default();
    };
    if let Some(at) = contents.broken_at {
        tracing::warn!("{name} is cut short or damaged at byte {at}; reading what comes before");
    }
    let age = (contents.alive.filter(|time| *time > 0)).and_then(|it| now.seconds.checked_sub(it));
    if let Some(age) = age.filter(|age| *age > OLDEST) {
        tracing::info!("{name} is {age} seconds old, and so is not used; {instead}");
    }
    Earlier {
        announced: contents.facts.announced.clone(),
        contents: age.filter(|age| *age <= OLDEST).map(|_| contents),
    }
}

/// For `srv6d clean`.
pub fn remove(state_dir: &Path) {
    let _ = std::fs::remove_file(state_dir.join(FILE_NAME));
}

pub struct Saver {
    writer: Writer,
    /// The kernel keeps its own routes, so with it only the facts are saved.
    saves_routes: bool,
    changes: Encoder,
    facts: Facts,
    lines: BTreeMap<String, Remote>,
    fpm: Vec<Vec<u8>>,
    /// The configuration's. The facts lack those that BGP may not have caught up with.
    terms: Terms,
    /// When the last of those changed.
    revised_at: Option<u64>,
    restored: Option<Restored>,
    /// The sizes of the file's two parts.
    copy_len: usize,
    changes_len: usize,
    last_pulse: u64,
}

impl Saver {
    /// Writes nothing until [`Self::rewrite`].
    pub fn new(resolver: &Resolver, saves_routes: bool, now: &Uptime) -> io::Result<Self> {
        let config = resolver.config();
        let terms = Terms::of(config);
        Ok(Self {
            writer: Writer::start(config.startup.state_dir.join(FILE_NAME))?,
            saves_routes,
            changes: Encoder::default(),
            facts: Facts {
                boot: now.boot.clone(),
                terms: terms.clone(),
                ..Facts::default()
            },
            lines: BTreeMap::new(),
            fpm: Vec::new(),
            terms,
            revised_at: None,
            restored: None,
            copy_len: 0,
            changes_len: 0,
            last_pulse: now.seconds,
        })
    }

    /// Gives the resolver the routes and far ends that the configuration still asks for.
    pub fn restore(&mut self, contents: Contents, resolver: &mut Resolver) {
        let restored = Restored::new(contents, &self.facts.terms, resolver, &mut self.lines);
        self.restored = Some(restored);
    }

    /// Removes what was restored, and BGP has not told again.
    pub fn sweep(&mut self, resolver: &mut Resolver) {
        self.sweep_all_but(&Terms::default(), resolver);
        self.restored = None;
    }

    fn sweep_all_but(&mut self, kept: &Terms, resolver: &mut Resolver) {
        let Some(restored) = &mut self.restored else {
            return;
        };
        for (name, problem) in restored.sweep(kept, resolver, &mut self.changes) {
            self.set_remote_end(&name, Err(problem), resolver);
        }
    }

    /// Follows the change from `old` that the resolver has been given.
    pub fn reconfigure(&mut self, old: &Config, resolver: &mut Resolver, now: u64) {
        let revised = self.terms.follow(old, resolver.config());
        if revised == Revised::default() {
            return;
        }
        self.revised_at = Some(now);
        // For a while, the routes of a VPN whose terms have changed are right under neither.
        if self.facts.terms.remove(&revised) {
            self.write_facts();
            self.sweep_all_but(&self.facts.terms.clone(), resolver);
        }
        for name in &revised.lines {
            if !resolver.has_remote_end(name) && self.lines.remove(name).is_some() {
                self.changes.line(name, None);
            }
        }
    }

    /// The record grows with the SIDs, the VPNs and the lines, so the thread encodes it.
    fn write_facts(&mut self) {
        self.flush();
        self.writer.append_facts(self.facts.clone());
    }

    pub fn note_zebra(&mut self, zebra: &FromZebra, announced: Vec<Ipv6Net>) {
        if (zebra, &announced) != (&self.facts.zebra, &self.facts.announced) {
            (self.facts.zebra, self.facts.announced) = (zebra.clone(), announced);
            self.write_facts();
        }
    }

    pub fn note_fpm<'a>(&mut self, frames: impl Iterator<Item = &'a [u8]>) {
        let mut frames = Vec::from_iter(frames.take(MOST_FROM_FPM + 1));
        if frames.len() > MOST_FROM_FPM {
            frames.clear();
        }
        if self.fpm != frames {
            self.fpm = frames.into_iter().map(Vec::from).collect();
            self.changes.fpm(&self.fpm);
        }
    }

    pub fn note_path_set(&mut self, id: PathSetId, vrf: &VrfName, paths: &[bgp_srv6::Path]) {
        if self.saves_routes {
            let services = Vec::from_iter(paths.iter().copied().map(VpnNexthop::from));
            self.changes.path_set(id.0, vrf, &services);
        }
    }

    pub fn note_path_set_removed(&mut self, id: PathSetId) {
        if self.saves_routes {
            self.changes.path_set_removed(id.0);
        }
    }

    pub fn note_route(&mut self, vrf: &VrfName, prefix: IpNet, path_set: Option<PathSetId>) {
        if self.saves_routes {
            self.changes.route(vrf, prefix, path_set.map(|id| id.0));
        }
    }

    /// Passes BGP's word on a line to the resolver. Bad news for a restored one waits for the sweep.
    pub fn set_remote_end(
        &mut self,
        name: &str,
        remote: Result<Remote, LineProblem>,
        resolver: &mut Resolver,
    ) {
        if (self.restored.as_mut()).is_some_and(|it| it.holds_back(name, &remote)) {
            return;
        }
        if self.saves_routes {
            self.changes.line(name, remote.as_ref().ok());
            match &remote {
                Ok(remote) => self.lines.insert(name.to_owned(), remote.clone()),
                Err(_) => self.lines.remove(name),
            };
        }
        resolver.set_remote_end(name, remote);
    }

    /// Hands what has been noted to the thread.
    pub fn flush(&mut self) {
        let bytes = self.changes.take();
        if !bytes.is_empty() {
            self.changes_len += bytes.len();
            self.writer.append(bytes);
        }
    }

    /// For once a second, after the first [`Self::rewrite`]. `bgp_is_idle`: none of its events is waiting.
    pub fn tick(&mut self, resolver: &Resolver, bgp_is_idle: bool, now: u64) {
        if self.copy_len == 0 {
            return;
        }
        let is_settled = |since: &mut u64| bgp_is_idle && now > *since + 1;
        if self.revised_at.take_if(is_settled).is_some() {
            self.facts.terms = self.terms.clone();
            self.write_facts();
        }
        self.changes_len += self.writer.take_facts_len();
        let is_due = now >= self.last_pulse + PULSE;
        let wants_rewrite = match self.writer.is_broken() {
            true => is_due,
            false => self.changes_len > 2 * self.copy_len + SLACK,
        };
        if wants_rewrite && self.writer.is_idle() {
            self.rewrite(resolver, now);
        } else if is_due && self.saves_routes && !self.writer.is_broken() {
            self.changes.alive(self.time_stamp(now));
            self.last_pulse = now;
        }
    }

    /// What is restored grows no younger by being saved again.
    fn time_stamp(&self, now: u64) -> u64 {
        let restored = self.restored.as_ref().map(|it| it.alive);
        restored.unwrap_or(if self.saves_routes { now } else { 0 })
    }

    /// Replaces the file by a copy of the present state.
    pub fn rewrite(&mut self, resolver: &Resolver, now: u64) {
        let mut copy = Encoder::with_header();
        copy.facts(&self.facts);
        if self.saves_routes {
            for (id, vrf, services) in resolver.path_sets() {
                copy.path_set(id.0, vrf, services);
            }
            for (vrf, prefix, id) in resolver.imports() {
                copy.route(vrf, prefix, Some(id.0));
            }
            for (name, remote) in &self.lines {
                copy.line(name, Some(remote));
            }
        }
        if !self.fpm.is_empty() {
            copy.fpm(&self.fpm);
        }
        copy.alive(self.time_stamp(now));
        let bytes = copy.take();
        let was_too_large = self.copy_len > LARGEST_FILE / 4;
        (self.copy_len, self.changes_len) = (bytes.len(), 0);
        (self.changes, self.last_pulse) = (Encoder::default(), now);
        if self.copy_len <= LARGEST_FILE / 4 {
            return self.writer.replace(bytes);
        }
        if !was_too_large {
            tracing::warn!("there are too many routes to save; a restart will wait for BGP");
        }
        self.writer.remove();
    }

    /// For an orderly end, after which the neighbours have withdrawn our routes.
    pub fn discard(&mut self) {
        self.writer.remove();
    }
}
