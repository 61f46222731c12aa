//! What doctor has found. Serialized, [`Report`] is the JSON of `srv6d doctor`.

use std::fmt;
use std::io::{self, Write};
use std::path::Path;

use serde::Serialize;

use crate::support::logging::{escape, escape_lines};

/// The exit statuses are those of a monitoring plug-in.
pub const UNKNOWN: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Check {
    #[value(skip)]
    Config,
    Daemon,
    Kernel,
    Interfaces,
    Forwarding,
    Seg6,
    VrfStrictMode,
    RpFilter,
    Mtu,
    Frr,
    Locators,
    Firewall,
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// Traffic flows, but not as someone may think, or not through the next failure.
    Warning = 1,
    /// Traffic is lost, or srv6d cannot do what its configuration asks.
    Error = 2,
}

impl fmt::Display for Severity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct Finding {
    pub severity: Severity,
    pub message: String,
    /// One line for a root shell. `None` where a person has to decide; the message says what.
    pub fix: Option<String>,
}

impl Finding {
    pub fn new(severity: Severity, message: impl Into<String>) -> Self {
        Self {
            severity,
            message: message.into(),
            fix: None,
        }
    }

    pub fn error(message: impl Into<String>) -> Self {
        Self::new(Severity::Error, message)
    }

    pub fn warning(message: impl Into<String>) -> Self {
        Self::new(Severity::Warning, message)
    }

    pub fn fix(self, command: impl Into<String>) -> Self {
        self.maybe_fix(Some(command.into()))
    }

    pub fn maybe_fix(self, fix: Option<String>) -> Self {
        Self { fix, ..self }
    }
}

/// `Err` if the check could not be made.
pub type Findings = anyhow::Result<Vec<Finding>>;

#[derive(Serialize)]
struct Found {
    check: Check,
    #[serde(flatten)]
    finding: Finding,
}

#[derive(Serialize)]
struct Unchecked {
    check: Check,
    reason: String,
}

#[derive(Serialize)]
pub struct Report {
    config: String,
    running: bool,
    pub dataplane: Option<&'static str>,
    findings: Vec<Found>,
    unchecked: Vec<Unchecked>,
    passed: Vec<Check>,
}

impl Report {
    pub fn new(config: &Path, running: bool) -> Self {
        Self {
            config: config.display().to_string(),
            running,
            dataplane: None,
            findings: Vec::new(),
            unchecked: Vec::new(),
            passed: Vec::new(),
        }
    }

    pub fn add(&mut self, check: Check, outcome: Findings) {
        match outcome {
            Ok(findings) if findings.is_empty() => self.passed.push(check),
            Ok(findings) => {
                let found = findings.into_iter().map(|finding| Found { check, finding });
                self.findings.extend(found);
            }
            Err(error) => {
                let reason = format!("{error:#}");
                self.unchecked.push(Unchecked { check, reason });
            }
        }
    }

    pub fn exit_status(&self) -> u8 {
        match self.findings.iter().map(|it| it.finding.severity).max() {
            Some(worst) => worst as u8,
            None if self.unchecked.is_empty() => 0,
            None => UNKNOWN,
        }
    }

    pub fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let state = if self.running { "" } else { " not" };
        write!(out, "srv6d is{state} running. Checking {}", self.config)?;
        match self.dataplane {
            Some(dataplane) => writeln!(out, ", with the back end {dataplane}.\n")?,
            None => writeln!(out, ".\n")?,
        }
        for Found { check, finding } in &self.findings {
            let message = escape_lines(&finding.message).replace('\n', "\n  ");
            writeln!(out, "{} [{check}]: {message}", finding.severity)?;
            if let Some(fix) = &finding.fix {
                writeln!(out, "  fix: {fix}")?;
            }
            writeln!(out)?;
        }
        for Unchecked { check, reason } in &self.unchecked {
            writeln!(out, "not checked [{check}]: {}\n", escape(reason))?;
        }
        if !self.passed.is_empty() {
            let passed = Vec::from_iter(self.passed.iter().map(Check::to_string));
            writeln!(out, "Passed: {}.", passed.join(", "))?;
        }
        match self.findings.len() {
            0 => writeln!(out, "No problem found."),
            1 => writeln!(out, "1 problem found."),
            count => writeln!(out, "{count} problems found."),
        }
    }
}
