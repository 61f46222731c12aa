//! `[[hmac-key]]`, `[[interface]]`, `sid-blocks` and `sid-sources`.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::PathBuf;

use dataplane_shim::{
    Domain, HmacAlgorithm, HmacFormat, HmacKey, HmacPolicy, HmacSecret, InterfaceName,
    InterfacePolicy, KeyId,
};
use ipnet::Ipv6Net;

use super::error::Mistake;
use super::reader::{Table, Unique};
use super::value::{Bounded, FromValue, Value, keyword, string};

/// Longer than any secret, even if it was saved as UTF-16.
const MAX_SECRET_FILE: u64 = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Security {
    /// The resolver adds the locators' blocks.
    pub domain: Domain,
    pub sid_sources: Option<BTreeSet<Ipv6Net>>,
    /// The secret files that could not be read. Only `check` and `clean` can do without them.
    pub(super) unread: Vec<Mistake>,
    /// The secret files that probably hold more than was meant.
    pub(super) slips: Vec<Mistake>,
    ids: BTreeSet<KeyId>,
}

impl Security {
    /// Whether the file says anywhere where the SR domain ends.
    pub fn has_edge(&self) -> bool {
        self.sid_sources.is_some() || self.domain.interfaces.values().any(|it| it.external)
    }

    /// The key that `hmac-key` in another section names.
    pub(super) fn named(&self, table: &Table) -> Option<KeyId> {
        let id = table.get("hmac-key")?;
        if !self.ids.contains(&id) {
            table.reject("hmac-key", format!("there is no [[hmac-key]] with id {id}"));
        }
        Some(id)
    }
}

impl FromValue for KeyId {
    fn from_value(value: Value) -> Result<Self, String> {
        let id = Bounded::<u32, 1, 0xffff_ffff>::from_value(value)?;
        Self::try_from(id.0).map_err(|error| error.to_string())
    }
}

impl FromValue for HmacSecret {
    fn from_value(value: Value) -> Result<Self, String> {
        Self::new(string(value)?.as_bytes()).map_err(|error| error.to_string())
    }
}

impl FromValue for HmacAlgorithm {
    fn from_value(value: Value) -> Result<Self, String> {
        keyword(value, &[("sha256", Self::Sha256), ("sha1", Self::Sha1)])
    }
}

impl FromValue for HmacFormat {
    fn from_value(value: Value) -> Result<Self, String> {
        keyword(value, &[("linux", Self::Linux), ("rfc8754", Self::Rfc8754)])
    }
}

impl FromValue for HmacPolicy {
    fn from_value(value: Value) -> Result<Self, String> {
        let words = [
            ("ignore", Self::Ignore),
            ("verify", Self::Verify),
            ("require", Self::Require),
        ];
        keyword(value, &words)
    }
}

pub fn read(top: &Table) -> Security {
    let mut security = Security::default();
    let mut ids = Unique::new();
    let keys = top.tables("hmac-key", |table| {
        let algorithm = table.get("algorithm").unwrap_or_default();
        let format = table.get("format").unwrap_or_default();
        let secret = read_secret(table, &mut security);
        let id: KeyId = table.require("id")?;
        ids.check(table, "id", id, format_args!("key {id}"));
        security.ids.insert(id);
        Some((
            id,
            HmacKey {
                algorithm,
                format,
                secret: secret?,
            },
        ))
    });
    let mut names = Unique::new();
    let interfaces = top.tables("interface", |table| {
        let external = table.get("external").unwrap_or(false);
        let hmac = table.get("hmac").unwrap_or_default();
        if hmac == HmacPolicy::Require && !top.has("hmac-key") {
            table.reject(
                "hmac",
                "no packet could pass, since there is no [[hmac-key]]",
            );
        }
        let name: InterfaceName = table.require("name")?;
        names.check(
            table,
            "name",
            name.clone(),
            format_args!("interface {name}"),
        );
        Some((name, InterfacePolicy { external, hmac }))
    });
    security.domain = Domain {
        blocks: top.list("sid-blocks").into_iter().flatten().collect(),
        interfaces: interfaces.into_iter().collect(),
        keys: keys.into_iter().collect(),
    };
    security.sid_sources = top.list("sid-sources").map(BTreeSet::from_iter);
    if top.has("sid-sources") && top.is_empty("sid-sources") {
        let why = "no packet could reach a SID; leave `sid-sources` out to let any source in";
        top.reject("sid-sources", why);
    }
    security
}

fn read_secret(table: &Table, security: &mut Security) -> Option<HmacSecret> {
    const KEY: &str = "secret-file";
    let (secret, path) = (table.get("secret"), table.get::<PathBuf>(KEY));
    if table.has("secret") == table.has(KEY) {
        table.reject(KEY, "[[hmac-key]] needs one of `secret` and `secret-file`");
        return None;
    }
    let Some(path) = path else { return secret };
    // The value is never quoted: it might be the secret itself, under the wrong key.
    if path.is_relative() {
        table.reject(KEY, "`secret-file` must be an absolute path");
        return None;
    }
    let secret = match crate::support::files::read(&path, MAX_SECRET_FILE) {
        Ok(bytes) => {
            let slip = slip_in(secret_in(&bytes));
            let advice = "all of that is part of the secret; save it as one line of plain UTF-8";
            let slip = slip.map(|slip| format!("the file {slip}, and {advice}"));
            let warning = slip
                .iter()
                .map(|it| table.mistake(KEY, format!("`{KEY}`: {it}")));
            security.slips.extend(warning);
            let secret = HmacSecret::new(secret_in(&bytes));
            secret.map_err(|why| slip.map_or(why.to_string(), |slip| format!("{why}; {slip}")))
        }
        Err(why) if why.kind() == ErrorKind::FileTooLarge => Err(why.to_string()),
        Err(why) => {
            (security.unread).push(table.mistake(KEY, format!("cannot read `{KEY}`: {why}")));
            return None;
        }
    };
    (secret.map_err(|why| table.reject(KEY, format!("`{KEY}`: {why}")))).ok()
}

/// The file's bytes, less a final line end.
fn secret_in(file: &[u8]) -> &[u8] {
    let line = file.strip_suffix(b"\r\n").or(file.strip_suffix(b"\n"));
    line.unwrap_or(file)
}

/// What an editor has added to a secret that someone typed. It stays part of the secret, since
/// another router may have the same file.
fn slip_in(secret: &[u8]) -> Option<&'static str> {
    let is_typed = |byte: &u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
    let is_text = |bytes: &[u8]| {
        str::from_utf8(bytes).is_ok() && bytes.iter().all(|it| is_typed(it) || !it.is_ascii())
    };
    match secret {
        [0xef, 0xbb, 0xbf, rest @ ..] if is_text(rest) => Some("begins with a byte-order mark"),
        [0xff, 0xfe, rest @ ..] | [0xfe, 0xff, rest @ ..]
            if rest.iter().all(|it| is_typed(it) || *it == 0) =>
        {
            Some("is UTF-16")
        }
        _ if is_text(secret) && secret.iter().any(|it| b"\r\n".contains(it)) => {
            Some("has a line end besides its final one")
        }
        _ => None,
    }
}
