//! The command line.

mod edit;
mod lookup;
mod manual;
pub(crate) mod ping;
mod show;
mod table;
mod table_free;
pub(crate) mod trace;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser};

use crate::model::config::{self, Config, ConfigError};
use crate::servers::api::client::Client;
use crate::support::output::{print, print_part, write_json};

/// An SRv6 agent that runs beside stock FRR
#[derive(Parser)]
#[command(name = "srv6d", version)]
enum Command {
    /// Run the daemon in the foreground
    Run(ConfigFile),
    /// Validate a configuration file
    Check(edit::Check),
    /// Remove what the kernel back end has left in the kernel
    Clean(ConfigFile),
    /// Make the running daemon apply what has changed in its configuration file
    Reload(edit::Reload),
    /// Show the state of the running daemon
    Show(show::Options),
    /// Delete objects that were put through the API
    Delete(edit::Delete),
    /// Follow packets through each lookup, behavior and verdict
    Trace(Box<trace::Options>),
    /// Find what usually breaks SRv6, and print the command that mends it
    Doctor(crate::commands::doctor::Options),
    /// Ping, or trace the route, along a segment list
    Ping(ping::Options),
    /// Show the route that wins for a packet, and those passed over
    Lookup(lookup::Options),
    /// Build an End.TF SID, or take one apart
    #[command(subcommand)]
    TableFree(table_free::Command),
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the manual page, or write those of all commands
    Man {
        /// The folder to write them into
        #[arg(value_name = "DIR")]
        folder: Option<PathBuf>,
    },
}

#[derive(Args)]
struct ConfigFile {
    /// The configuration file
    #[arg(id = "config", long, value_name = "FILE", default_value = config::DEFAULT_PATH)]
    path: PathBuf,
}

#[derive(Args)]
struct Socket {
    /// The daemon's API socket
    #[arg(long = "socket", value_name = "PATH", default_value = crate::model::config::DEFAULT_SOCKET)]
    path: PathBuf,
}

impl Socket {
    fn connect(&self) -> anyhow::Result<Client> {
        Client::connect(&self.path)
    }
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let error = match execute(Command::parse()) {
        Ok(status) => return status,
        Err(error) => error,
    };
    if let Some(usage) = error.downcast_ref::<clap::Error>() {
        usage.exit();
    }
    // Editors and CI tools look for `file:line:` at the start of a line.
    let prefix = if error.is::<ConfigError>() {
        ""
    } else {
        "srv6d: "
    };
    crate::support::logging::print_error(format_args!("{prefix}{error:#}"));
    ExitCode::FAILURE
}

fn execute(command: Command) -> anyhow::Result<ExitCode> {
    let done = match command {
        Command::Run(file) => {
            let file = crate::core::intent::File::load(&file.path)?;
            let _log = crate::support::logging::start();
            super::run::run(file)
        }
        Command::Check(options) => edit::check(&options),
        Command::Clean(file) => crate::daemon::clean(&Config::load_without_secrets(&file.path)?),
        Command::Reload(options) => edit::reload(&options),
        Command::Show(options) => show::main(&options),
        Command::Delete(options) => edit::delete(&options),
        Command::Trace(options) => trace::main(*options),
        Command::Completions { shell } => manual::completions(shell),
        Command::Man { folder } => manual::man(folder.as_deref()),
        Command::Lookup(options) => lookup::main(options),
        Command::TableFree(command) => table_free::main(command),
        Command::Doctor(options) => return Ok(crate::commands::doctor::main(options)),
        Command::Ping(options) => return Ok(ping::main(&options)),
    };
    done.map(|()| ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_definition_of_every_command_is_consistent() {
        super::Command::command().debug_assert();
    }
}
