//! `make bench`. docs/performance.md describes the method.

mod bulk_tcp;
mod cases;
mod contest;
mod daemon;
mod engine;
mod forwarder;
mod install;
mod lab;
mod layouts;
mod lines;
mod napi;
mod netfilter;
mod rig;
mod scale;
mod source_routes;
mod sweep;
mod table_free;
mod traffic;
mod vpn;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Parser;

/// Measures srv6d beside what it is to be compared with. Needs root and two CPUs.
#[derive(Debug, Parser)]
struct Options {
    /// Run only this case; may be repeated
    #[arg(long = "case", value_name = "NAME")]
    cases: Vec<String>,
    /// How often each contender is measured
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// For how long each offered rate is measured
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u64).range(10..=5000))]
    trial_ms: u64,
    /// The daemon to measure [default: the one beside this program]
    #[arg(long, value_name = "PATH")]
    srv6d: Option<PathBuf>,
    /// The size of the feed in the case VPN-import
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(10_000..=2_000_000))]
    vpn_routes: u32,
    /// Show each trial
    #[arg(long)]
    verbose: bool,
    /// Print the megabytes of one table of source-specific routes
    #[arg(long, hide = true, num_args = 2, value_names = ["LAYOUT", "SOURCES"])]
    weigh: Vec<usize>,
}

impl Options {
    fn trial(&self) -> Duration {
        Duration::from_millis(self.trial_ms)
    }

    fn srv6d(&self) -> Result<PathBuf> {
        let beside = std::env::current_exe()?.with_file_name("srv6d");
        let path = self.srv6d.clone().unwrap_or(beside);
        path.canonicalize()
            .with_context(|| format!("cannot find {}; build it, or give --srv6d", path.display()))
    }
}

/// What the figures depend on.
fn machine() -> Result<String> {
    let read = |path| std::fs::read_to_string(path).with_context(|| format!("cannot read {path}"));
    let (cpus, load) = (read("/proc/cpuinfo")?, read("/proc/loadavg")?);
    let model = cpus
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    Ok(format!(
        "{}, Linux {}, load average {} at the start",
        model.map_or(std::env::consts::ARCH, |(_, name)| name),
        read("/proc/sys/kernel/osrelease")?.trim(),
        load.split(' ').next().unwrap_or_default()
    ))
}

fn run(options: &Options) -> Result<ExitCode> {
    if let [layout, sources] = options.weigh[..] {
        println!("{:.0}", source_routes::weigh_one(layout, sources)?);
        return Ok(ExitCode::SUCCESS);
    }
    let mut contests = cases::all();
    let tables = || vpn::CASES.iter().chain(scale::cases());
    let names = contests.iter().map(|contest| contest.name);
    let names: Vec<_> = names
        .chain([source_routes::MEMORY_CASE])
        .chain(tables().map(|case| case.0))
        .collect();
    let named = |name: &str, case: &String| name.eq_ignore_ascii_case(case);
    for case in &options.cases {
        let known = names.iter().any(|name| named(name, case));
        ensure!(
            known,
            "there is no case {case}; choose from {}",
            names.join(", ")
        );
    }
    let chosen =
        |name| options.cases.is_empty() || options.cases.iter().any(|case| named(name, case));
    contests.retain(|contest| chosen(contest.name));
    if let Some(exit) = lab::isolate()? {
        return Ok(exit);
    }
    if cfg!(debug_assertions) {
        eprintln!("warning: this is a debug build, whose figures mean nothing; use `make bench`");
    }
    println!("{}", machine()?);
    let mut table = contest::HEADING.to_owned();
    for contest in contests {
        table += &contest.run(options)?;
    }
    println!("\n{table}");
    if chosen(source_routes::MEMORY_CASE) {
        println!("{}", source_routes::memory_table()?);
    }
    for (_, table) in tables().filter(|case| chosen(case.0)) {
        println!("\n{}", table(options)?);
    }
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    run(&Options::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
