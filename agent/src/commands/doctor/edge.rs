//! Whether `sid-sources` lets the domain's own routers in.

use super::finding::{Finding, Findings};
use super::router::Router;

pub fn check(router: &Router) -> Findings {
    let running = router
        .daemon
        .as_ref()
        .and_then(|it| it.status.source_address);
    let own = router.config.source_address.or(running);
    let sources = router.config.security.sid_sources.as_ref();
    let left_out = own
        .zip(sources)
        .filter(|(own, all)| !all.iter().any(|it| it.contains(own)));
    let findings = left_out.map(|(own, _)| {
        Finding::warning(format!(
            "This router's outer source, {own}, is not in `sid-sources`. Routers with the same \
             setting drop its packets, and it probably drops theirs.\nAdd the prefix that the \
             routers' outer sources come from, or set `source-address`."
        ))
    });
    Ok(Vec::from_iter(findings))
}
