//! A daemon to be edited, and what its threads spend.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};

use super::api::Api;
use crate::Options;
use crate::lab::{Lab, SOURCE};
use crate::vpn::router::poll;

/// It is in memory, so no figure has a disk's delay in it.
pub const FOLDER: &str = "/run/edits";

#[derive(Default)]
pub struct Setup {
    /// The file's objects.
    pub tables: String,
    pub vtysh: bool,
    /// The objects of `api.json`.
    pub stored: Vec<Value>,
}

impl Setup {
    pub fn file(&self) -> String {
        let Self { tables, vtysh, .. } = self;
        format!(
            r#"dataplane = "fastpath"
            source-address = "{SOURCE}"
            state-dir = "{FOLDER}"
            api.socket = "{FOLDER}/api.sock"
            frr = {{ enabled = {vtysh}, vtysh = {vtysh}, run-dir = "{FOLDER}", fpm = false }}
            metrics.enabled = false
            fastpath = {{ interfaces = ["in0", "out0"], workers = 1 }}
            locator = [{{ name = "main", prefix = "fc00:0:1::/48" }}]
            {tables}"#
        )
    }
}

pub fn policy_table(number: usize) -> String {
    format!(
        "[[policy]]\nname = 'policy-{number}'\ncolor = {number}\nendpoint = 'fc00:0:2::1'\n\
         locator = 'main'\ncandidate = [{{ segments = ['fc00:0:2::{number:x}'] }}]\n"
    )
}

pub fn prefix(number: usize) -> String {
    format!("2001:db8:0:{number:x}::/64")
}

/// In microseconds.
#[derive(Debug)]
pub struct Cost {
    /// The processor time of the threads that take an edit, check it and store it.
    pub control: f64,
    /// That of all threads but the workers.
    pub daemon: f64,
    pub delay: f64,
}

pub struct Router {
    daemon: Child,
    _lab: Lab,
}

impl Router {
    /// Returns when the daemon has applied all of `setup`.
    pub fn start(options: &Options, setup: &Setup) -> Result<Self> {
        let lab = Lab::build()?;
        let _ = fs::remove_dir_all(FOLDER);
        fs::create_dir(FOLDER)?;
        let [file, stored, log] =
            ["srv6d.toml", "api.json", "log"].map(|it| format!("{FOLDER}/{it}"));
        fs::write(&file, setup.file())?;
        let contents = json!({"format": 1, "revision": 1, "objects": setup.stored});
        fs::write(stored, serde_json::to_string_pretty(&contents)?)?;
        let output = File::create(&log)?;
        let daemon = Command::new("nsenter")
            .args("--net=/run/netns/router taskset --cpu-list 0,1".split(' '))
            .arg(options.srv6d()?)
            .args(["run", "--config", &file])
            .stdout(output.try_clone()?)
            .stderr(output)
            .spawn()
            .context("cannot run nsenter")?;
        let mut router = Self { daemon, _lab: lab };
        poll("srv6d to start", || {
            if router.daemon.try_wait()?.is_some() {
                bail!("srv6d has ended:\n{}", fs::read_to_string(&log)?);
            }
            Ok(Api::connect().ok())
        })?
        .apply(&Default::default())?;
        Ok(router)
    }

    /// The mean of up to `most` turns of `work`. After a second it makes no further pair of turns.
    pub fn cost_of_each(&self, most: u32, mut work: impl FnMut(u32) -> Result<()>) -> Result<Cost> {
        // The first calls start threads and read the API's descriptors.
        (0..2).try_for_each(&mut work)?;
        let before = self.when_idle()?;
        let (began, mut turns) = (Instant::now(), 0);
        while turns < most && (turns % 2 == 1 || began.elapsed() < Duration::from_secs(1)) {
            work(turns)?;
            turns += 1;
        }
        let (delay, after) = (began.elapsed().as_secs_f64() * 1e6, self.threads()?);
        let spent = |name: &str| {
            let threads = after.iter().filter(|((_, its), _)| its.starts_with(name));
            let each = threads.map(|(id, time)| time - before.get(id).unwrap_or(&0.0));
            each.sum::<f64>() / f64::from(turns)
        };
        Ok(Cost {
            control: spent("srv6d-control"),
            daemon: spent(""),
            delay: delay / f64::from(turns),
        })
    }

    pub fn microseconds_so_far(&self) -> Result<f64> {
        Ok(self.threads()?.values().sum())
    }

    /// As [`Self::threads`], once they use under a tenth of a processor, or after two seconds.
    fn when_idle(&self) -> Result<Threads> {
        for _ in 0..40 {
            let before = self.microseconds_so_far()?;
            std::thread::sleep(Duration::from_millis(50));
            if self.microseconds_so_far()? - before < 5000.0 {
                break;
            }
        }
        self.threads()
    }

    fn threads(&self) -> Result<Threads> {
        let mut threads = Threads::new();
        for task in fs::read_dir(format!("/proc/{}/task", self.daemon.id()))? {
            let task = task?;
            let read = |name| fs::read_to_string(task.path().join(name));
            // A thread may end at any time.
            let (Ok(name), Ok(times)) = (read("comm"), read("schedstat")) else {
                continue;
            };
            let nanoseconds: f64 = times.split(' ').next().unwrap_or_default().parse()?;
            if !name.starts_with("srv6d-worker") {
                threads.insert((task.file_name(), name), nanoseconds / 1000.0);
            }
        }
        Ok(threads)
    }
}

/// The microseconds that each thread but the workers has run, by its id and name.
type Threads = BTreeMap<(std::ffi::OsString, String), f64>;

impl Drop for Router {
    fn drop(&mut self) {
        let _ = self.daemon.kill();
        let _ = self.daemon.wait();
    }
}
