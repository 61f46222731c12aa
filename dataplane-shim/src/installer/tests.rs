//! The installer against the real kernel.

use std::net::Ipv4Addr;

use super::*;
use crate::Host;
use crate::host::tests::kernel::{ip, isolated, show};
use crate::netlink::route::MAIN_TABLE;

const BLACKHOLE: Option<Target> = Some(Target::Reject(RouteType::BlackHole));

fn id(number: usize) -> RouteId {
    let to = std::net::IpAddr::from(Ipv4Addr::from_bits(10 << 24 | number as u32)).into();
    RouteId {
        to,
        from: None,
        metric: 10,
    }
}

fn has(number: usize) -> bool {
    !show(&format!("route show {}", id(number).to)).is_empty()
}

/// Syncs until an audit has begun on another thread.
fn begin_audit(installer: &mut Installer, connection: &mut Connection) {
    installer.distrust();
    while installer.background.is_none() {
        assert_eq!(installer.sync(connection), []);
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
}

fn wait_for_audit(installer: &Installer) {
    while !installer.background.as_ref().unwrap().is_finished() {
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
}

#[test]
fn an_audit_on_another_thread_mends_a_large_table_and_undoes_no_later_change() {
    isolated(async {
        let host = Host::open([]).unwrap();
        let (mut installer, connection) = (
            Installer::new(MAIN_TABLE, false),
            &mut host.own().connection(),
        );
        (0..=LARGE_TABLE).for_each(|number| installer.set(id(number), BLACKHOLE));
        assert_eq!(installer.sync(connection), []);
        let (lost, withdrawn, stray, adopted) = (1, 2, LARGE_TABLE + 1, LARGE_TABLE + 2);
        ip(&format!(
            "route del {}\nroute del {}",
            id(lost).to,
            id(withdrawn).to
        ));
        ip(&format!(
            "route add blackhole {} proto 86 metric 10",
            id(stray).to
        ));

        begin_audit(&mut installer, connection);
        wait_for_audit(&installer);
        assert!(!has(lost) && has(stray));
        installer.set(id(withdrawn), None);
        installer.set(id(adopted), BLACKHOLE);
        assert_eq!(installer.sync(connection), []);
        assert_eq!(
            [lost, withdrawn, stray, adopted].map(has),
            [true, false, false, true]
        );
    });
}
