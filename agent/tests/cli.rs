//! The commands that need no running daemon. The lab `agent_cli` has the rest.
#![allow(clippy::unwrap_used)]

use std::fs;
use std::os::unix::net::UnixListener;
use std::process::{Command, Output};
use std::sync::mpsc;

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging/srv6d.toml");

fn srv6d(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_srv6d"));
    command.args(arguments);
    command
}

/// What the command says on standard error, having exited with 1 and printed nothing else.
fn failure(arguments: &[&str]) -> String {
    let Output {
        status,
        stdout,
        stderr,
    } = srv6d(arguments).output().unwrap();
    assert_eq!((status.code(), stdout), (Some(1), Vec::new()));
    String::from_utf8(stderr).unwrap()
}

#[test]
fn check_accepts_the_packaged_example_without_its_interfaces() {
    let output = srv6d(&["check", "--config", EXAMPLE]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let expected = "valid: 2 interfaces, 1 locator, 0 SIDs, 0 routes, 1 neighbor, 1 VPN\n";
    assert!(
        String::from_utf8(output.stdout)
            .unwrap()
            .ends_with(expected)
    );
}

#[test]
fn check_and_run_name_the_file_the_line_and_the_cause() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "[fastpath]\nworkers = 65\n").unwrap();
    let path = file.path().to_str().unwrap();
    for command in ["check", "run"] {
        let expected = format!("{path}:2:11: `workers`: 65 is not from 1 to 64\n");
        assert_eq!(failure(&[command, "--config", path]), expected);
    }
}

#[test]
fn a_missing_file_and_a_missing_daemon_get_plain_messages() {
    let folder = tempfile::tempdir().unwrap();
    let absent = folder.path().join("absent");
    let absent = absent.to_str().unwrap();
    assert!(failure(&["check", "--config", absent]).contains("absent: cannot read the file"));
    assert!(failure(&["show", "sids", "--socket", absent]).contains("srv6d is not running"));
    assert!(failure(&["reload", "--socket", absent]).contains("srv6d is not running"));
}

/// Whether the hang-up is seen before the call is sent is a race, so it takes many tries.
#[test]
fn a_command_does_not_call_a_daemon_again_that_has_hung_up() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let listener = UnixListener::bind(&path).unwrap();
    let (count, connections) = mpsc::channel();
    std::thread::spawn(move || {
        for connection in listener.incoming() {
            count.send(()).unwrap();
            drop(connection);
        }
    });
    for _ in 0..200 {
        let why = failure(&["show", "status", "--socket", path.to_str().unwrap()]);
        assert!(why.contains("closed the connection"), "{why}");
        assert_eq!(connections.try_iter().count(), 1);
    }
}

#[test]
fn a_closed_pipe_is_no_error() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut command = srv6d(&["check", "--config", EXAMPLE]);
    let output = command.stdout(writer).output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));
}

#[test]
fn a_filter_that_is_not_for_the_topic_is_a_wrong_command_line() {
    let output = srv6d(&["show", "status", "--vrf", "red"]).output().unwrap();
    assert_eq!(output.status.code(), Some(2));
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!(message, "error: --vrf filters only sids, routes, vpn\n");
}

#[test]
fn bash_completes_commands_topics_and_flags() {
    let script = srv6d(&["completions", "bash"]).output().unwrap().stdout;
    let script = String::from_utf8(script).unwrap();
    let cases = [
        ("tra", "trace"),
        ("show nei", "neighbors"),
        ("check --di", "--diff"),
    ];
    for (typed, expected) in cases {
        let complete = format!(
            "{script}\nCOMP_WORDS=(srv6d {typed}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))\n\
             _srv6d srv6d ${{COMP_WORDS[-1]}} ${{COMP_WORDS[-2]}}; echo ${{COMPREPLY[@]}}"
        );
        let bash = Command::new("bash")
            .args(["-c", &complete])
            .output()
            .unwrap();
        assert_eq!(String::from_utf8(bash.stdout).unwrap().trim(), expected);
    }
}

#[test]
fn each_page_that_the_manual_page_refers_to_is_written() {
    let folder = tempfile::tempdir().unwrap();
    let status = srv6d(&["man"]).arg(folder.path()).status().unwrap();
    assert!(status.success());
    let main = fs::read_to_string(folder.path().join("srv6d.8")).unwrap();
    let pages = Vec::from_iter(main.lines().filter_map(|line| line.strip_suffix("(8)")));
    assert!(pages.contains(&"srv6d\\-trace"), "{pages:?}");
    for page in pages.iter().filter(|page| page.starts_with("srv6d")) {
        let name = format!("{}.8", page.replace('\\', ""));
        assert!(folder.path().join(&name).exists(), "{name}");
    }
}
