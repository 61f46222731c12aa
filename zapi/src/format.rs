//! FRR's uSID formats, which only zebra's running configuration tells of.

use std::ops::RangeInclusive;

/// The functions that a uSID format sets aside for explicit values, unless it is told otherwise.
const EXPLICIT_FUNCTIONS: RangeInclusive<u16> = 0xfe00..=0xfeff;

/// The only functions of a uSID locator that zebra records, or `None` if it has no format and
/// records any. A locator that `config` does not have is taken to have the usual format.
pub(crate) fn explicit_functions(config: &str, locator: &str) -> Option<RangeInclusive<u16>> {
    let Some(mut settings) = block(config, &format!("   locator {locator}")) else {
        return Some(EXPLICIT_FUNCTIONS);
    };
    let format = settings.find(|line| line.starts_with("format "))?;
    let mut settings = block(config, &format!("   {format}")).into_iter().flatten();
    let stated = settings.find_map(|line| {
        let range = line.strip_prefix("local-id-block explicit start ")?;
        let (start, end) = range.split_once(" end ")?;
        Some(start.parse().ok()?..=end.parse().ok()?)
    });
    Some(stated.unwrap_or(EXPLICIT_FUNCTIONS))
}

/// The lines under a locator's or a format's heading, without their indentation.
fn block<'a>(config: &'a str, heading: &str) -> Option<impl Iterator<Item = &'a str> + use<'a>> {
    let mut lines = config.lines();
    lines.find(|line| *line == heading)?;
    Some(lines.map_while(|line| line.strip_prefix("    ")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_locator_has_the_explicit_range_of_its_own_format() {
        let config = "segment-routing\n srv6\n  locators\n   \
            locator bare\n    prefix fc00:0:1::/48\n    behavior usid\n   exit\n   !\n   \
            locator usual\n    prefix fc01:0:0:1::/64\n    format usid-f4816\n   exit\n   !\n   \
            locator moved\n    prefix fc02:0:1::/48\n    format usid-f3216\n   exit\n   !\n  \
            exit\n  formats\n   \
            format usid-f3216\n    local-id-block explicit start 61440 end 61695\n   exit\n";
        assert_eq!(explicit_functions(config, "bare"), None);
        assert_eq!(explicit_functions(config, "usual"), Some(0xfe00..=0xfeff));
        assert_eq!(explicit_functions(config, "moved"), Some(0xf000..=0xf0ff));
        assert_eq!(explicit_functions("", "bare"), Some(0xfe00..=0xfeff));
    }
}
