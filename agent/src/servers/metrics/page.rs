//! The metrics of one scrape, and the cap on their series.
//!
//! Making them anew each time leaves no series behind its object.

use prometheus::proto::{MetricFamily, MetricType};
use prometheus::{IntCounterVec, IntGaugeVec, Opts, Registry, TextEncoder};

use crate::model::report::Traffic;

/// The label values of one series, and its value.
type Series<const N: usize, T> = ([String; N], T);

/// The series that tell of the cap itself.
const ABOUT_THE_CAP: usize = 2;

#[derive(Default)]
pub struct Page {
    /// The metrics with a series for each SID, policy or other object. The cap may cut them.
    pub objects: Families,
    /// The metrics that do not grow with the configuration. They are always whole.
    pub fixed: Families,
}

#[derive(Default)]
pub struct Families(Vec<Family>);

struct Family {
    kind: MetricType,
    options: Opts,
    labels: Vec<&'static str>,
    series: Vec<(Vec<String>, u64)>,
}

impl Page {
    /// The text, with at most `max_series`, and the names of the metrics that were cut for that.
    pub fn render(
        mut self,
        max_series: usize,
        histograms: Vec<MetricFamily>,
    ) -> prometheus::Result<(String, Vec<String>)> {
        // Besides its buckets, a histogram has +Inf, a sum and a count.
        let all = histograms.iter().flat_map(|family| family.get_metric());
        let in_histograms = all.map(|one| one.get_histogram().get_bucket().len() + 3);
        let fixed = in_histograms.chain(self.fixed.sizes()).sum::<usize>() + ABOUT_THE_CAP;
        let share = fair_share(self.objects.sizes(), max_series.saturating_sub(fixed));

        let (mut omitted, mut cut) = (0, Vec::new());
        for family in self.objects.0.iter_mut() {
            if family.series.len() > share {
                omitted += family.series.len() - share;
                family.series.truncate(share);
                cut.push(family.options.fq_name());
            }
        }
        let help = "The most series that a scrape may have: metrics.max-series.";
        self.fixed.single(("max_series", help), max_series);
        let help = "Series that this scrape lacks, because of metrics.max-series.";
        self.fixed.single(("omitted_series", help), omitted);

        let registry = Registry::new();
        for family in self.objects.0.into_iter().chain(self.fixed.0) {
            family.register(&registry)?;
        }
        let mut families = registry.gather();
        families.extend(histograms);
        Ok((TextEncoder::new().encode_to_string(&families)?, cut))
    }
}

/// The most series that each metric may keep, for all to fit in `room`. So only the largest
/// metrics are cut, and those that are about the same objects are cut alike.
fn fair_share(sizes: impl Iterator<Item = usize>, mut room: usize) -> usize {
    let mut sizes = Vec::from_iter(sizes);
    sizes.sort_unstable();
    for (served, size) in sizes.iter().enumerate() {
        let share = room / (sizes.len() - served);
        if *size > share {
            return share;
        }
        room -= size;
    }
    usize::MAX
}

impl Families {
    /// A gauge with no labels.
    pub fn single(&mut self, about: (&str, &str), value: impl TryInto<u64>) {
        self.gauge(about, [], [([], value)]);
    }

    /// A counter with no labels.
    pub fn total(&mut self, about: (&str, &str), value: u64) {
        self.counter(about, [], [([], value)]);
    }

    pub fn gauge<const N: usize, T: TryInto<u64>>(
        &mut self,
        about: (&str, &str),
        labels: [&'static str; N],
        series: impl IntoIterator<Item = Series<N, T>>,
    ) {
        let series = series.into_iter();
        let series = series.map(|(values, it)| (values, it.try_into().unwrap_or(u64::MAX)));
        self.add(MetricType::GAUGE, about, labels, series);
    }

    /// Series with the same labels add up.
    pub fn counter<const N: usize>(
        &mut self,
        about: (&str, &str),
        labels: [&'static str; N],
        series: impl IntoIterator<Item = Series<N, u64>>,
    ) {
        self.add(MetricType::COUNTER, about, labels, series);
    }

    /// The pair `NAME_packets_total` and `NAME_bytes_total`.
    pub fn traffic<const N: usize>(
        &mut self,
        (name, what): (&str, &str),
        labels: [&'static str; N],
        series: impl IntoIterator<Item = Series<N, Traffic>>,
    ) {
        let (packets, bytes): (Vec<_>, Vec<_>) = series
            .into_iter()
            .map(|(values, t)| ((values.clone(), t.packets), (values, t.bytes)))
            .unzip();
        let about = (format!("{name}_packets_total"), format!("Packets {what}."));
        self.counter((&about.0, &about.1), labels, packets);
        let about = (format!("{name}_bytes_total"), format!("Bytes {what}."));
        self.counter((&about.0, &about.1), labels, bytes);
    }

    fn add<const N: usize>(
        &mut self,
        kind: MetricType,
        (name, help): (&str, &str),
        labels: [&'static str; N],
        series: impl IntoIterator<Item = Series<N, u64>>,
    ) {
        let series = series.into_iter();
        self.0.push(Family {
            kind,
            options: Opts::new(name, help).namespace("srv6d"),
            labels: labels.to_vec(),
            series: series.map(|(values, it)| (values.into(), it)).collect(),
        });
    }

    fn sizes(&self) -> impl Iterator<Item = usize> {
        self.0.iter().map(|family| family.series.len())
    }
}

impl Family {
    fn register(self, registry: &Registry) -> prometheus::Result<()> {
        if self.kind == MetricType::COUNTER {
            let family = IntCounterVec::new(self.options, &self.labels)?;
            for (values, value) in self.series {
                family.get_metric_with_label_values(&values)?.inc_by(value);
            }
            registry.register(Box::new(family))
        } else {
            let family = IntGaugeVec::new(self.options, &self.labels)?;
            for (values, value) in self.series {
                let gauge = family.get_metric_with_label_values(&values)?;
                gauge.set(value.try_into().unwrap_or(i64::MAX));
            }
            registry.register(Box::new(family))
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn numbered(count: usize) -> impl Iterator<Item = Series<1, u64>> {
        (0..count).map(|n| ([n.to_string()], 1))
    }

    fn count(text: &str, start: &str) -> usize {
        text.lines().filter(|line| line.starts_with(start)).count()
    }

    #[test]
    fn only_the_largest_metrics_are_cut_and_the_page_says_so() {
        let mut page = Page::default();
        page.objects.gauge(("few", "Few."), ["n"], numbered(8));
        page.objects.gauge(("many", "Many."), ["n"], numbered(500));
        page.objects.gauge(("more", "More."), ["n"], numbered(900));
        page.fixed.gauge(("fixed", "All."), ["n"], numbered(70));
        let (text, cut) = page.render(100, Vec::new()).unwrap();
        let kept = ["few", "many", "more", "fixed"].map(|it| count(&text, &format!("srv6d_{it}")));
        assert_eq!(kept, [8, 10, 10, 70]);
        assert_eq!(cut, ["srv6d_many", "srv6d_more"]);
        assert!(text.contains("\nsrv6d_omitted_series 1380\n"), "{text}");
        assert!(text.contains("\nsrv6d_max_series 100\n"), "{text}");
    }

    #[test]
    fn a_name_cannot_leave_its_label() {
        let mut page = Page::default();
        let name = "a\"} 1\nsrv6d_forged{b=\"\\".to_owned();
        page.objects
            .gauge(("up", "Up."), ["policy"], [([name], true)]);
        let (text, _) = page.render(100, Vec::new()).unwrap();
        assert!(text.contains(r#"srv6d_up{policy="a\"} 1\nsrv6d_forged{b=\"\\"} 1"#));
        assert_eq!(count(&text, "srv6d_forged"), 0);
    }

    proptest! {
        #[test]
        fn every_series_is_shown_or_counted_and_the_cap_holds(
            sizes in prop::collection::vec(0..120usize, 0..6),
            cap in 100..400usize,
        ) {
            let mut page = Page::default();
            for (index, size) in sizes.iter().enumerate() {
                page.objects.gauge((&format!("m{index}_x"), "Help."), ["n"], numbered(*size));
            }
            let (text, cut) = page.render(cap, crate::support::timing::gather()?)?;
            let shown = (0..6).map(|n| count(&text, &format!("srv6d_m{n}_x"))).sum::<usize>();
            let omitted = sizes.iter().sum::<usize>() - shown;
            let all = count(&text, "srv6d_");
            let told = format!("\nsrv6d_omitted_series {omitted}\n");
            prop_assert!(text.contains(&told));
            prop_assert!(all <= cap);
            // No room is wasted that could have gone to each of the metrics that were cut.
            prop_assert!(cut.is_empty() || all + cut.len() > cap);
        }
    }
}
