//! `[api]`.

use std::net::SocketAddr;
use std::path::PathBuf;

use super::reader::Table;

/// The size of `sun_path`, less its NUL.
const MAX_SOCKET_PATH: usize = 107;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Api {
    pub socket: PathBuf,
    /// The socket's group, if not the daemon's.
    pub group: Option<String>,
    pub tcp: Option<Tcp>,
}

/// There is no TCP without mutual TLS.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tcp {
    pub listen: SocketAddr,
    pub certificate: PathBuf,
    pub private_key: PathBuf,
    pub client_ca: PathBuf,
}

pub fn read(table: &Table) -> Api {
    let socket: PathBuf = table.get("socket").unwrap_or(super::DEFAULT_SOCKET.into());
    if socket.as_os_str().len() > MAX_SOCKET_PATH {
        let why = format!("the path of a Unix socket has at most {MAX_SOCKET_PATH} bytes");
        table.reject("socket", why);
    }
    Api {
        socket,
        group: table.get("group"),
        tcp: read_tcp(table),
    }
}

fn read_tcp(table: &Table) -> Option<Tcp> {
    let listen = table.get("listen");
    let file = |key| {
        let path: Option<PathBuf> = table.get(key);
        match (table.has("listen"), table.has(key)) {
            (true, false) => {
                let why = format!("`listen` needs `{key}`: TCP is served only with mutual TLS");
                table.reject("listen", why);
            }
            (false, true) => table.reject(key, format!("`{key}` goes with `listen`")),
            // The value is never quoted: it might be the key itself.
            _ if path.as_ref().is_some_and(|path| path.is_relative()) => {
                table.reject(key, format!("`{key}` must be an absolute path"));
            }
            _ => {}
        }
        path
    };
    let (certificate, private_key) = (file("certificate"), file("private-key"));
    let client_ca = file("client-ca");
    Some(Tcp {
        listen: listen?,
        certificate: certificate?,
        private_key: private_key?,
        client_ca: client_ca?,
    })
}

#[cfg(test)]
mod tests {
    use crate::model::config::Config;

    #[test]
    fn tcp_cannot_be_had_without_each_part_of_mutual_tls() {
        let keys = ["certificate", "private-key", "client-ca"];
        for missing in keys {
            let given = keys.iter().filter(|key| **key != missing);
            let lines = String::from_iter(given.map(|key| format!("{key} = '/etc/x'\n")));
            let text = format!("[api]\nlisten = '[::1]:9817'\n{lines}");
            let mistakes = Config::parse(text.as_bytes()).unwrap_err();
            assert_eq!(mistakes.len(), 1);
            assert!(mistakes[0].message.contains(&format!("needs `{missing}`")));
        }
    }
}
