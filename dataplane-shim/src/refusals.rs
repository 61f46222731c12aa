//! Logs the routes that a back end does not install: once, and one line for all with the same reason.

use std::collections::BTreeMap;

use crate::{GroupId, Preference, Route, RouteKey, VrfName};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Route(RouteKey),
    /// Imported routes may number millions, so the first one stands for its group.
    Imported(GroupId),
}

#[derive(Debug, Default)]
pub(crate) struct Refusals {
    logged: BTreeMap<Subject, String>,
    news: BTreeMap<Subject, (RouteKey, Option<String>)>,
}

impl Refusals {
    /// Takes a route's state. Without `route`, it is someone else's.
    pub fn note(&mut self, key: &RouteKey, route: Option<&Route>, problem: Option<String>) {
        if problem.is_none() && self.logged.is_empty() && self.news.is_empty() {
            return;
        }
        let subject = match route {
            Some(route) if route.preference == Preference::Learned => {
                Subject::Imported(route.group)
            }
            _ => Subject::Route(key.clone()),
        };
        if self.logged.get(&subject) == problem.as_ref() {
            self.news.remove(&subject);
        } else {
            self.news.insert(subject, (key.clone(), problem));
        }
    }

    pub fn forget_route(&mut self, key: &RouteKey) {
        if !(self.logged.is_empty() && self.news.is_empty()) {
            self.forget(&Subject::Route(key.clone()));
        }
    }

    pub fn forget_group(&mut self, id: GroupId) {
        self.forget(&Subject::Imported(id));
    }

    fn forget(&mut self, subject: &Subject) {
        self.logged.remove(subject);
        self.news.remove(subject);
    }

    pub fn log(&mut self) {
        for (line, is_refusal) in self.take_lines() {
            match is_refusal {
                true => tracing::warn!("{line}"),
                false => tracing::info!("{line}"),
            }
        }
    }

    fn take_lines(&mut self) -> Vec<(String, bool)> {
        let mut alike = BTreeMap::<(VrfName, Option<String>), (RouteKey, usize, bool)>::new();
        for (subject, (key, problem)) in std::mem::take(&mut self.news) {
            let entry = alike.entry((key.vrf.clone(), problem.clone()));
            let (_, count, has_imported) = entry.or_insert((key, 0, false));
            *count += 1;
            *has_imported |= matches!(subject, Subject::Imported(_));
            match problem {
                Some(why) => self.logged.insert(subject, why),
                None => self.logged.remove(&subject),
            };
        }
        let lines = alike
            .into_iter()
            .map(|((vrf, problem), (key, count, has_imported))| {
                let from = key.from.map(|it| format!(" from {it}")).unwrap_or_default();
                let others = match count - 1 {
                    _ if has_imported => {
                        ", like any imported route with the same paths,".to_owned()
                    }
                    0 => String::new(),
                    others => format!(", like {others} more,"),
                };
                let route = format!("the route to {}{from} in the VRF {vrf}{others}", key.to);
                match problem {
                    Some(why) => (format!("{route} is not installed: {why}"), true),
                    None => (format!("{route} is now installed"), false),
                }
            });
        lines.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn note_all(refusals: &mut Refusals, problem: Option<&str>) -> Vec<String> {
        for third in 0..=255 {
            let to = format!("10.0.{third}.0/24").parse().unwrap();
            let key = RouteKey::new(VrfName::default(), to);
            refusals.note(&key, None, problem.map(str::to_owned));
        }
        refusals.take_lines().into_iter().map(|it| it.0).collect()
    }

    #[test]
    fn routes_with_one_reason_share_a_line_which_is_logged_once() {
        let refusals = &mut Refusals::default();
        let all = "the route to 10.0.0.0/24 in the VRF default, like 255 more,";
        assert_eq!(note_all(refusals, None), [""; 0]);
        assert_eq!(
            note_all(refusals, Some("no")),
            [format!("{all} is not installed: no")]
        );
        assert_eq!(note_all(refusals, Some("no")), [""; 0]);
        assert_eq!(
            note_all(refusals, None),
            [format!("{all} is now installed")]
        );
        assert!(refusals.logged.is_empty());
    }
}
