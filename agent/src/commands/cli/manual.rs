//! `srv6d completions` and `srv6d man`, both made from the commands' own definitions.

use std::io::{self, Write};
use std::path::Path;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;

use super::Command;

const SECTION: &str = "8";

/// The end of the main page, in roff.
const APPENDIX: &str = r#".SH "EXIT STATUS"
0 on success, 1 on failure, and 2 for a wrong command line.
.SH FILES
.TP
.I /etc/srv6d/srv6d.toml
The configuration.
.TP
.I /run/srv6d/api.sock
The gRPC socket, which only root and the socket's group can open.
.TP
.I /var/lib/srv6d
Allocated SIDs, and what was stated through the API or vtysh.
.SH "SEE ALSO"
.BR vtysh (1),
.BR ip\-sr (8)
"#;

pub fn completions(shell: Shell) -> anyhow::Result<()> {
    // Into memory first, since the generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "srv6d", &mut script);
    super::print(|out| out.write_all(&script))
}

pub fn man(folder: Option<&Path>) -> anyhow::Result<()> {
    let mut root = Command::command().disable_help_subcommand(true);
    root.build();
    match folder {
        None => super::print(|out| render(&root, out)),
        Some(folder) => std::fs::create_dir_all(folder)
            .and_then(|()| write_pages(&root, folder))
            .with_context(|| format!("cannot write the pages into {}", folder.display())),
    }
}

fn page(command: &clap::Command) -> Man {
    Man::new(command.clone())
        .section(SECTION)
        .source(concat!("srv6d ", env!("CARGO_PKG_VERSION")))
}

fn render(command: &clap::Command, out: &mut dyn Write) -> io::Result<()> {
    page(command).render(out)?;
    match command.get_name() {
        "srv6d" => out.write_all(APPENDIX.as_bytes()),
        _ => Ok(()),
    }
}

fn write_pages(command: &clap::Command, folder: &Path) -> io::Result<()> {
    let mut text = Vec::new();
    render(command, &mut text)?;
    std::fs::write(folder.join(page(command).get_filename()), text)?;
    (command.get_subcommands()).try_for_each(|inner| write_pages(inner, folder))
}
