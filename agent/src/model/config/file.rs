//! The configuration file as a whole.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::error::Mistake;
use super::field::{Field, Fields};
use super::reader::{self, Table};
use super::statement::{Kind, Settings, Suggestions};
use super::validator::{Reading, Revision, Validator};
use super::value::Bounded;
use super::{Config, ConfigError, bgp, daemon, locators, policies, routes, security, text};

/// A file that is valid by itself.
pub struct File {
    pub path: PathBuf,
    pub config: Config,
    /// It has the file's objects, and no others.
    pub validator: Validator,
    text: String,
}

impl File {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        Self::parse(path, &Self::read(path)?)
    }

    pub fn read(path: &Path) -> Result<Vec<u8>, ConfigError> {
        text::read(path).map_err(|mistake| error(path, vec![mistake]))
    }

    /// `path` is only its name in messages.
    pub fn parse(path: &Path, bytes: &[u8]) -> Result<Self, ConfigError> {
        let text = text::decode(bytes).map_err(|mistake| error(path, vec![mistake]))?;
        let validator = validate(&text).map_err(|all| error(path, all))?;
        let config = validator.config().clone();
        if let Some(unread) = config.unread_secrets(path) {
            return Err(unread);
        }
        if let Some(warnings) = config.warnings(path) {
            tracing::warn!("{warnings}");
        }
        Ok(Self {
            path: path.to_owned(),
            config,
            validator,
            text,
        })
    }

    /// Its keys as they are written.
    pub fn fields(&self) -> Fields {
        let top = toml::de::DeTable::parse(&self.text);
        top.map(|it| Field::of_table(it.get_ref()))
            .unwrap_or_default()
    }
}

fn error(path: &Path, mistakes: Vec<Mistake>) -> ConfigError {
    let path = path.to_owned();
    ConfigError { path, mistakes }
}

/// Every mistake is told, in the order of the lines.
pub(super) fn validate(text: &str) -> Result<Validator, Vec<Mistake>> {
    let (revision, mut mistakes) = reader::read_file(text, read_top).map_err(|it| vec![it])?;
    match revision.finish() {
        Ok((validator, _)) if mistakes.is_empty() => return Ok(validator),
        Ok(_) => {}
        Err(faults) => mistakes.extend(faults.into_iter().map(|it| it.mistake)),
    }
    mistakes.sort_by_key(|mistake| mistake.position);
    Err(mistakes)
}

fn read_top(top: &Table) -> Revision {
    let config = read_settings(top);
    let mut revision = Validator::new(config.clone()).revise();
    let mut routes = routes::Routes::default();
    for kind in Kind::ALL {
        // Any section may be the first in the file, whose mistakes are the ones that are listed.
        let suggestions = Suggestions::default();
        let settings = Settings {
            // A mistake in [bgp] is not one in each VPN too.
            has_bgp: top.has("bgp"),
            ..config.settings(&suggestions)
        };
        top.tables(kind.section(), |table| {
            let reading = Reading::of_table(kind, table, &settings, &mut routes);
            revision.add_table(kind, table, reading);
            Some(())
        });
    }
    revision.add_routes(routes);
    revision
}

/// All that only the file can state.
fn read_settings(top: &Table) -> Config {
    let startup = daemon::read(top);
    let frr_enabled = startup.frr.is_some();
    let sweep_timeout = top.get::<Bounded<u64, 1, 3600>>("sweep-timeout");
    let mut config = Config {
        startup: Arc::new(startup),
        source_address: top.get("source-address"),
        sweep_timeout: Duration::from_secs(sweep_timeout.map_or(120, |seconds| seconds.0)),
        locators: Arc::new(locators::read(top, frr_enabled)),
        security: Arc::new(security::read(top)),
        csids: Arc::new(policies::read_csids(top)),
        bgp: top.table("bgp", |table| {
            top.has("bgp").then(|| bgp::read(table, frr_enabled))?
        }),
        sids: Default::default(),
        routes: Default::default(),
        route_origins: Default::default(),
        policies: Default::default(),
        l3vpns: Default::default(),
        l2vpns: Default::default(),
        vrfs: Default::default(),
    };
    let (startup, security) = (config.startup.clone(), config.security.clone());
    let interfaces = (startup.fastpath.interfaces.iter()).chain(security.domain.interfaces.keys());
    (interfaces.filter_map(|name| name.vrf())).for_each(|vrf| config.count_vrf(vrf, 1));
    config
}
