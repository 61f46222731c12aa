//! The daemon under test, as a process to be weighed, timed and ended.

use std::fs::{self, File};
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, Result};

use crate::vpn::router::{number_after, poll};
use crate::{Options, lab};

const CONFIG: &str = "/run/vrfs.toml";

pub struct Srv6d(Child);

impl Srv6d {
    /// In the router, on both CPUs. It does not wait.
    pub fn start(options: &Options, config: &str) -> Result<Self> {
        fs::write(CONFIG, config)?;
        Self::spawn(options).map(Self)
    }

    fn spawn(options: &Options) -> Result<Child> {
        let log = File::create("/run/vpn.log")?;
        let mut command = Command::new("nsenter");
        command.args("--net=/run/netns/router taskset --cpu-list 0,1".split(' '));
        command
            .arg(options.srv6d()?)
            .args(["run", "--config", CONFIG]);
        if !options.verbose {
            command.stdout(log.try_clone()?).stderr(log);
        }
        command.spawn().context("cannot run nsenter")
    }

    /// As a supervisor would, for a release that does not start while the last run is ending.
    pub fn start_again_if_refused(&mut self, options: &Options) -> Result<()> {
        if self.0.try_wait()?.is_some() {
            std::thread::sleep(Duration::from_millis(250));
            self.0 = Self::spawn(options)?;
        }
        Ok(())
    }

    pub fn signal(&self, name: &str) -> Result<()> {
        lab::shell(&format!("kill -{name} {}", self.0.id()))
    }

    /// Until `SIGCONT`.
    pub fn pause(&self) -> Result<()> {
        self.signal("STOP")?;
        poll("srv6d to be stopped", || {
            let states = self.of_threads("srv6d-worker", "stat")?;
            Ok(states.iter().all(|it| it.contains(") T ")).then_some(()))
        })
    }

    /// Returns when the process has gone.
    pub fn end(&mut self, signal: &str) -> Result<()> {
        self.signal(signal)?;
        self.0.wait()?;
        Ok(())
    }

    /// Its peak resident size, which has the rings in it.
    pub fn megabytes(&self) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        Ok(number_after(&status, "VmHWM:").context("it has ended")? as f64 * 1024.0 / 1e6)
    }

    /// A file of each thread whose name begins so.
    fn of_threads(&self, name: &str, file: &str) -> Result<Vec<String>> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.0.id()))?;
        let read = |thread: fs::DirEntry| {
            let read = |file| fs::read_to_string(thread.path().join(file)).ok();
            read("comm").filter(|it| it.starts_with(name))?;
            read(file)
        };
        Ok(threads.flatten().filter_map(read).collect())
    }

    /// Of those threads, with the kernel's work for them. For all threads, ended ones count too.
    pub fn processor_seconds(&self, name: &str) -> Result<f64> {
        if name.is_empty() {
            let clock =
                nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(self.0.id() as _));
            return Ok(Duration::from(clock?.now()?).as_secs_f64());
        }
        let times = self.of_threads(name, "schedstat")?;
        let nanoseconds = times
            .iter()
            .filter_map(|it| it.split(' ').next()?.parse::<usize>().ok());
        Ok(nanoseconds.sum::<usize>() as f64 / 1e9)
    }

    /// Until it has used less than a fifth of a core for a second.
    pub fn wait_until_quiet(&self) -> Result<()> {
        poll("srv6d to have little work", || {
            let before = self.processor_seconds("")?;
            std::thread::sleep(Duration::from_secs(1));
            Ok((self.processor_seconds("")? - before < 0.2).then_some(()))
        })
    }
}

impl Drop for Srv6d {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
