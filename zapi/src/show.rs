//! What ZAPI does not tell, read from zebra's `show` commands.
//!
//! ZAPI has no version. It does not replay locators to a new client, and before FRR 10.2 its
//! only way to ask for one takes the locator away from bgpd. It never carries the encapsulation
//! source.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::Ipv6Net;
use serde::Deserialize;
use tokio::sync::Mutex;

use crate::dialect::Dialect;
use crate::{Config, Locator, Version, format, vty};

const VERSION: &str = "show version";
const LOCATORS: &str = "show segment-routing srv6 locator json";
const MANAGER: &str = "show segment-routing srv6 manager json";
const DATAPLANE: &str = "show zebra dplane";
/// For mgmtd. `show running-config` leaves the line out where it is the profile's default.
const VIA_DEFAULT: &str = "show mgmt get-data /frr-vrf:lib/vrf[name='default']\
    /frr-zebra:zebra/ipv6-resolve-via-default datastore running only-config json";
/// A busy mgmtd must not hold up the news of locators.
const MGMTD_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Vty(#[from] vty::Error),
    #[error(
        "zebra's `{VERSION}` begins `{0}`, which names no FRR release; set `version` under [frr]"
    )]
    Version(String),
    #[error("cannot read zebra's answer to `{0}`: {1}")]
    Json(&'static str, serde_json::Error),
    #[error("zebra's `{DATAPLANE}` has no count of errors")]
    Refusals,
}

/// zebra's SRv6 configuration at one moment.
#[derive(Debug, Default)]
pub(crate) struct Survey {
    pub locators: Vec<Locator>,
    pub encap_source: Option<Ipv6Addr>,
    /// The locators whose very prefix is also a SID of isisd's: its uN.
    pub node_sids: BTreeSet<Ipv6Net>,
    /// For each locator with a uSID format, the only functions that zebra records.
    pub explicit_functions: BTreeMap<String, RangeInclusive<u16>>,
    /// Whether `ipv6 nht resolve-via-default` is stated, if mgmtd has told.
    pub via_default: Option<bool>,
}

async fn ask(config: &Config, command: &str) -> Result<String, vty::Error> {
    vty::run(&config.run_dir.join("zebra.vty"), command, config.timeout).await
}

pub(crate) async fn version(config: &Config) -> Result<Version, Error> {
    parse_version(&ask(config, VERSION).await?)
}

pub(crate) async fn locators(config: &Config) -> Result<Vec<Locator>, Error> {
    parse_locators(&ask(config, LOCATORS).await?)
}

pub(crate) async fn survey(
    config: &Config,
    dialect: Dialect,
    mgmtd: &Mutex<vty::Lasting>,
) -> Result<Survey, Error> {
    let mut survey = Survey {
        locators: locators(config).await?,
        ..Survey::default()
    };
    for locator in survey.locators.iter().filter(|locator| locator.usid) {
        // zebra takes a prefix that has no route for an error.
        let routes = ask(config, &format!("show ipv6 route {} json", locator.prefix)).await;
        if routes.is_ok_and(|routes| has_isis_sid(&routes)) {
            survey.node_sids.insert(locator.prefix);
        }
    }
    if dialect.has_sid_manager() && survey.locators.iter().any(Locator::has_16_bit_usids) {
        let text = vty::running_config(&config.run_dir.join("zebra.vty"), config.timeout).await;
        let text = text.unwrap_or_default();
        for Locator { name, .. } in survey.locators.iter().filter(|it| it.has_16_bit_usids()) {
            let range = format::explicit_functions(&text, name);
            (survey.explicit_functions).extend(range.map(|range| (name.clone(), range)));
        }
    }
    if dialect.encap_source {
        survey.encap_source = parse_encap_source(&ask(config, MANAGER).await?)?;
    }
    if dialect.has_mgmtd && config.resolve_via_default.is_none() {
        let (socket, mut mgmtd) = (config.run_dir.join("mgmtd.vty"), mgmtd.lock().await);
        let answer = mgmtd.ask(&socket, VIA_DEFAULT, MGMTD_TIMEOUT).await;
        survey.via_default = answer.and_then(|text| parse_via_default(&text));
    }
    Ok(survey)
}

/// How many of zebra's route updates the kernel has refused.
pub(crate) async fn refusals(config: &Config) -> Result<u64, Error> {
    let text = ask(config, DATAPLANE).await?;
    let mut lines = text.lines();
    let count = lines.find_map(|line| line.strip_prefix("Route update errors:"));
    (count.and_then(|count| count.trim().parse().ok())).ok_or(Error::Refusals)
}

/// The first line is `FRRouting 8.4.4 (host) on Linux(...).`
pub(crate) fn parse_version(text: &str) -> Result<Version, Error> {
    let word = text.split_whitespace().nth(1);
    word.and_then(|word| word.parse().ok())
        .ok_or_else(|| Error::Version(vty::first_line(text)))
}

#[derive(Deserialize)]
struct Listing {
    locators: Vec<Listed>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Listed {
    name: String,
    prefix: Option<String>,
    block_bits_length: Option<u8>,
    node_bits_length: Option<u8>,
    function_bits_length: Option<u8>,
    argument_bits_length: Option<u8>,
    behavior: Option<String>,
}

impl Listed {
    /// `None` until the locator's `prefix` line has been typed.
    fn complete(self) -> Option<Locator> {
        let prefix: Ipv6Net = self.prefix?.parse().ok()?;
        let length = Some(prefix.prefix_len()).filter(|&length| length > 0)?;
        // FRR 8.4 lists neither: its node is always 24 bits. Later releases wrap around when
        // they take those 24 bits from a shorter prefix.
        let node_bits = self.node_bits_length.unwrap_or(24).min(length);
        let block_bits = self.block_bits_length.filter(|&bits| bits <= length);
        Some(Locator {
            name: self.name,
            prefix: prefix.trunc(),
            block_bits: block_bits.unwrap_or(length - node_bits),
            node_bits,
            // bgpd 8.4 also reads 0 as 16.
            function_bits: self.function_bits_length.filter(|&n| n > 0).unwrap_or(16),
            argument_bits: self.argument_bits_length.unwrap_or(0),
            usid: self.behavior.as_deref() == Some("usid"),
        })
    }
}

pub(crate) fn parse_locators(text: &str) -> Result<Vec<Locator>, Error> {
    let listing: Listing = serde_json::from_str(text).map_err(|e| Error::Json(LOCATORS, e))?;
    Ok(listing
        .locators
        .into_iter()
        .filter_map(Listed::complete)
        .collect())
}

pub(crate) fn has_isis_sid(routes: &str) -> bool {
    type Routes = BTreeMap<String, Vec<serde_json::Value>>;
    let routes: Routes = serde_json::from_str(routes).unwrap_or_default();
    let mut routes = routes.values().flatten();
    routes.any(|it| it["protocol"] == "isis" && !it["nexthops"][0]["seg6local"].is_null())
}

pub(crate) fn parse_via_default(text: &str) -> Option<bool> {
    let data: serde_json::Value = serde_json::from_str(text).ok()?;
    Some(data["frr-vrf:lib"]["vrf"][0]["frr-zebra:zebra"]["ipv6-resolve-via-default"] == true)
}

pub(crate) fn parse_encap_source(text: &str) -> Result<Option<Ipv6Addr>, Error> {
    let error = |error| Error::Json(MANAGER, error);
    let manager: serde_json::Value = serde_json::from_str(text).map_err(error)?;
    let configured = &manager["parameters"]["encapsulation"]["sourceAddress"]["configured"];
    let address = Ipv6Addr::deserialize(configured).map_err(error)?;
    Ok((!address.is_unspecified()).then_some(address))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_version_keeps_its_patch_number_and_loses_any_suffix() {
        for (word, version) in [
            ("8.4.4", "8.4.4"),
            ("10.3", "10.3"),
            ("10.4-dev-MyOwnFRRVersion", "10.4"),
            ("9.1.3_git", "9.1.3"),
            ("10.0.1.cl5", "10.0.1"),
        ] {
            let text = format!("FRRouting {word} (pe1) on Linux(6.1.0).\nCopyright");
            assert_eq!(parse_version(&text).unwrap().to_string(), version);
        }
    }

    #[test]
    fn an_answer_without_a_version_is_quoted_in_the_error() {
        let error = parse_version("% Unknown command\nmore").unwrap_err();
        assert!(error.to_string().contains("`% Unknown command`"), "{error}");
    }

    #[test]
    fn a_locator_without_a_prefix_is_left_out() {
        let text = r#"{"locators": [{"name": "a", "prefix": "::/0"}, {"name": "b"},
            {"name": "c", "prefix": "UNK prefix"}, {"name": "d", "prefix": "fc00::/64"}]}"#;
        let names: Vec<_> = parse_locators(text)
            .unwrap()
            .into_iter()
            .map(|l| l.name)
            .collect();
        assert_eq!(names, ["d"]);
    }

    #[test]
    fn an_unreadable_answer_is_an_error_and_not_an_empty_configuration() {
        for text in ["", "{}", "[]", r#"{"locators": 1, "parameters": 1}"#] {
            assert!(parse_locators(text).is_err(), "{text}");
            assert!(parse_encap_source(text).is_err(), "{text}");
        }
    }

    proptest! {
        #[test]
        fn any_text_is_read_without_a_panic(text in ".*") {
            let _ = (parse_version(&text), parse_locators(&text), parse_encap_source(&text));
        }

        #[test]
        fn any_lengths_give_sids_inside_the_prefix(length in 1..=128u8, bits: [u8; 3], usid: bool) {
            let text = serde_json::json!({"locators": [{
                "name": "a", "prefix": format!("fc00::/{length}"), "blockBitsLength": bits[0],
                "nodeBitsLength": bits[1], "functionBitsLength": bits[2],
                "behavior": usid.then_some("usid"),
            }]});
            let locator = parse_locators(&text.to_string()).unwrap().remove(0);
            for sid in locator.spare_functions().take(300).filter_map(|f| locator.sid(f)) {
                prop_assert!(locator.prefix.contains(&sid) && !locator.is_wide_usid(sid));
            }
        }
    }
}
