//! `[frr]`.

use std::path::PathBuf;
use std::time::Duration;

use super::reader::Table;
use super::value::Bounded;

/// `None` when standing alone; and whether to answer vtysh.
pub fn read(table: &Table) -> (Option<zapi::Config>, bool) {
    let run_dir: Option<PathBuf> = table.get("run-dir");
    let mut config = zapi::Config::new(run_dir.unwrap_or("/var/run/frr".into()));
    config.version = table.get("version");
    config.route_type = table.get("route-type").unwrap_or(config.route_type);
    let restart_time = table.get::<Bounded<u64, 0, 4095>>("restart-time");
    config.restart_time = restart_time.map(|seconds| Duration::from_secs(seconds.0));
    config.resolve_via_default = table.get("resolve-via-default");
    let listen = table.get("fpm-listen").or(config.fpm);
    config.fpm = listen.filter(|_| table.get("fpm").unwrap_or(true));
    if listen.is_some_and(|address| address.port() == 0) {
        table.reject(
            "fpm-listen",
            "zebra must be told the port, so it cannot be 0",
        );
    }
    match config.validate() {
        Ok(()) => {}
        Err(error @ zapi::ConfigError::UnknownVersion(_)) => table.reject("version", error),
        Err(error) => table.reject("route-type", error),
    }
    let enabled = table.get("enabled").unwrap_or(true);
    let vtysh = table.get("vtysh").unwrap_or(false);
    if vtysh && !enabled {
        table.reject("vtysh", "`vtysh = true` needs FRR, but `enabled` is false");
    }
    (enabled.then_some(config), vtysh)
}
