//! The real kernel, in namespaces of the test's own, as iproute2 changes and reports it.

use std::collections::BTreeMap;
use std::io::Write;
use std::net::IpAddr;
use std::process::{Child, Command, Stdio};

use ipnet::IpNet;
use serde_json::Value;

use super::view::{View, describe_hop, describe_link, describe_neighbor, describe_route};

/// Runs the calling test again, alone, in new network and mount namespaces with an empty `/run`.
pub fn isolated(test: impl Future<Output = ()>) {
    const INSIDE: &str = "SRV6D_TEST_IS_ISOLATED";
    if std::env::var_os(INSIDE).is_some() {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        return runtime.enable_all().build().unwrap().block_on(test);
    }
    let name = std::thread::current().name().unwrap().to_owned();
    let unshare = |user: &[&str]| {
        let mut command = Command::new("unshare");
        let script = r#"mount -t tmpfs tmpfs /run && exec "$@""#;
        command
            .args(user)
            .args(["--net", "--mount", "sh", "-c", script, "sh"]);
        command
    };
    let works = |user: &&[&str]| {
        unshare(user)
            .arg("true")
            .output()
            .is_ok_and(|it| it.status.success())
    };
    let Some(user) = [&[][..], &["--map-root-user"]].into_iter().find(works) else {
        // Unlike eprintln, this shows even when the test passes.
        let why = "it needs root or unprivileged user namespaces";
        return writeln!(std::io::stderr(), "SKIPPED {name}: {why}").unwrap();
    };
    let mut command = unshare(user);
    command
        .arg(std::env::current_exe().unwrap())
        .args(["--exact", &name]);
    let output = command.env(INSIDE, "1").output().unwrap();
    let [out, errors] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(out.contains("ok. 1 passed"), "{out}{errors}");
}

fn start(arguments: &[&str], commands: &str, errors: Stdio) -> Child {
    let mut ip = Command::new("ip");
    ip.args(arguments)
        .args(["-batch", "-"])
        .stdin(Stdio::piped())
        .stderr(errors);
    let mut child = ip.spawn().expect("iproute2 is installed");
    child
        .stdin
        .take()
        .unwrap()
        .write_all(commands.as_bytes())
        .unwrap();
    child
}

/// Runs `ip` commands, one on each line, which must all succeed.
#[track_caller]
pub fn ip(commands: &str) {
    assert!(
        start(&[], commands, Stdio::inherit())
            .wait()
            .unwrap()
            .success()
    );
}

#[track_caller]
pub fn ip_in(namespace: &str, commands: &str) {
    let mut child = start(&["-n", namespace], commands, Stdio::inherit());
    assert!(child.wait().unwrap().success());
}

/// Starts `ip` commands, any of which the kernel may refuse. Each has its own process, since a
/// batch ends at some errors whatever `-force` says.
pub fn attempt(commands: &[String]) -> Child {
    let script: String = commands.iter().map(|line| format!("ip {line}\n")).collect();
    let mut shell = Command::new("sh");
    shell
        .args(["-c", &script])
        .stderr(Stdio::null())
        .spawn()
        .unwrap()
}

/// Starts to run `commands` over and over, until the child's input is closed.
pub fn repeat(commands: &str) -> Child {
    let mut shell = Command::new("sh");
    let script =
        r#"{ while echo "$0"; do sleep 0.02; done | ip -batch - & }; read -r _; kill $!; wait"#;
    shell.args(["-c", script, commands]).stdin(Stdio::piped());
    shell.stderr(Stdio::null()).spawn().unwrap()
}

/// How many notifications the kernel has had no room for.
pub fn lost_notifications() -> u64 {
    let sockets = std::fs::read_to_string("/proc/net/netlink").unwrap();
    let drops = |line: &str| line.split_whitespace().nth(8)?.parse::<u64>().ok();
    sockets.lines().filter_map(drops).sum()
}

pub fn show(what: &str) -> Vec<Value> {
    let mut ip = Command::new("ip");
    let output = ip
        .args(["-json", "-details"])
        .args(what.split(' '))
        .output();
    serde_json::from_slice(&output.unwrap().stdout).unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn has(list: &Value, item: &str) -> bool {
    list.as_array()
        .is_some_and(|list| list.contains(&item.into()))
}

fn hops(route: &Value) -> &[Value] {
    let hops = route["nexthops"].as_array();
    hops.map_or(std::slice::from_ref(route), Vec::as_slice)
}

fn route(route: &Value) -> String {
    let kind = text(&route["type"]);
    let metric = route["metric"].as_u64().unwrap_or(0) as u32;
    if kind != "unicast" {
        let kind = kind.replace("anycast", "broadcast");
        return describe_route(&kind, metric, &[], None, true);
    }
    let live = hops(route).iter().filter(|hop| !has(&hop["flags"], "dead"));
    let carrier = live.clone().any(|hop| !has(&hop["flags"], "linkdown"));
    let hop = |hop: &Value| {
        let gateway = hop["gateway"].as_str().or(hop["via"]["host"].as_str());
        let gateway = gateway.map(|gateway| gateway.parse().unwrap());
        describe_hop(
            gateway,
            text(&hop["dev"]),
            hop["weight"].as_u64().unwrap_or(1) as u16,
        )
    };
    let mtu = route["metrics"][0]["mtu"].as_u64().map(|mtu| mtu as u32);
    describe_route(
        kind,
        metric,
        &live.map(hop).collect::<Vec<_>>(),
        mtu,
        carrier,
    )
}

fn is_dead(route: &Value) -> bool {
    route["type"] == "unicast" && hops(route).iter().all(|hop| has(&hop["flags"], "dead"))
}

/// What the mirror should hold. The kernel lists a prefix's routes in the order of its preference.
pub fn view() -> View {
    let mut view = BTreeMap::new();
    let not_forwarded: [IpNet; 4] =
        ["127.0.0.0/8", "::1/128", "fe80::/10", "ff00::/8"].map(|it| it.parse().unwrap());
    for (family, default) in [("-4", "0.0.0.0/0"), ("-6", "::/0")] {
        let routes = show(&format!("{family} route show table all"));
        let of = |table| routes.iter().filter(move |it| it["table"] == table);
        for entry in of("local")
            .chain(of("main"))
            .filter(|it| it["protocol"] != "86" && it["from"].is_null() && !is_dead(it))
        {
            let to = text(&entry["dst"]).replace("default", default);
            let prefix: IpNet = to
                .parse()
                .unwrap_or_else(|_| to.parse::<IpAddr>().unwrap().into());
            if !not_forwarded.iter().any(|it| it.contains(&prefix)) {
                view.entry(prefix.to_string())
                    .or_insert_with(|| route(entry));
            }
        }
    }
    for link in show("link") {
        let (mtu, carrier) = (
            link["mtu"].as_u64().unwrap(),
            has(&link["flags"], "LOWER_UP"),
        );
        view.insert(
            text(&link["ifname"]).to_owned(),
            describe_link(mtu as u32, carrier),
        );
    }
    for entry in show("neighbor") {
        if let Some(mac) = entry["lladdr"].as_str() {
            let key = format!("{}%{}", text(&entry["dst"]), text(&entry["dev"]));
            view.insert(key, describe_neighbor(mac, has(&entry["state"], "STALE")));
        }
    }
    view
}

/// `scope` is such as `ipv4/conf/all`.
pub fn ignore_routes_with_linkdown(scope: &str, ignore: bool) {
    let path = format!("/proc/sys/net/{scope}/ignore_routes_with_linkdown");
    std::fs::write(path, u8::from(ignore).to_string()).unwrap();
}
