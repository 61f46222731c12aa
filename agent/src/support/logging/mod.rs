//! The daemon's log, on standard error.
//!
//! Every event becomes exactly one line, whatever text a peer or a user put into it, and every
//! place that logs has a rate limit. So the rest of the code logs without a thought for either.

mod limiter;
mod line;

use std::backtrace::Backtrace;
use std::fmt::Display;
use std::io::{self, Write};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tracing::callsite::Identifier;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Layer};

pub use self::line::{escape, escape_lines, is_obeyed};

use self::limiter::Limiter;
use self::line::{Fields, Style};

/// How often the log tells what it has held back.
const ACCOUNT_EVERY: Duration = Duration::from_secs(5);

/// A place in the code, and the neighbor that it speaks of: one's noise must not hide another.
type Topic = (Identifier, Option<String>);

static LIMITER: LazyLock<Mutex<Limiter<Topic>>> = LazyLock::new(Mutex::default);
static STYLE: LazyLock<Style> = LazyLock::new(Style::of_stderr);

/// Dropping it tells what was held back last.
#[must_use]
pub struct Log(());

impl Drop for Log {
    fn drop(&mut self) {
        account();
    }
}

pub fn start() -> Log {
    let filter = EnvFilter::builder()
        .with_default_directive(LevelFilter::INFO.into())
        .from_env_lossy();
    tracing_subscriber::registry()
        .with(filter)
        .with(Stderr)
        .init();
    if matches!(*STYLE, Style::Journal) {
        // Rust's own report has no priority, so `journalctl -p err` would not show it.
        std::panic::set_hook(Box::new(|panic| {
            print_error(format_args!("srv6d {panic}\n{}", Backtrace::capture()));
        }));
    }
    let accountant = std::thread::Builder::new().name("srv6d-log".to_owned());
    let spawned = accountant.spawn(|| {
        loop {
            std::thread::sleep(ACCOUNT_EVERY);
            account();
        }
    });
    if let Err(error) = spawned {
        tracing::warn!(%error, "lines that are held back will be counted only at the end");
    }
    Log(())
}

/// Prints the error that ends a command. It may have several lines.
pub fn print_error(error: impl Display) {
    let error = error.to_string();
    match *STYLE {
        Style::Journal => (error.lines()).for_each(|line| write(Level::ERROR, &escape(line))),
        _ => drop(writeln!(io::stderr(), "{}", escape_lines(&error))),
    }
}

/// How many lines the rate limit has held back since the start.
pub fn held_back() -> u64 {
    limiter().total()
}

fn limiter() -> MutexGuard<'static, Limiter<Topic>> {
    LIMITER.lock().unwrap_or_else(PoisonError::into_inner)
}

fn account() {
    let accounts = limiter().take_accounts(Instant::now());
    for held in accounts {
        write(held.level, &held.to_string());
    }
}

fn write(level: Level, text: &str) {
    // One call, so that threads' lines do not mix. A closed standard error must not end the daemon.
    let _ = io::stderr().write_all(STYLE.line(level, text).as_bytes());
}

struct Stderr;

impl<S: Subscriber> Layer<S> for Stderr {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let (level, place) = (*event.metadata().level(), event.metadata().callsite());
        let mut fields = Fields::default();
        event.record(&mut fields);
        let text = fields.text();
        // Whoever asks for debug lines wants them all.
        let topic = (place, fields.neighbor);
        if level > Level::INFO || limiter().admit(topic, level, &text, Instant::now()) {
            write(level, &text);
        }
    }
}
