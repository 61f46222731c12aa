//! What it costs to report thousands of mistakes, on each way by which they can come.

use std::fmt::{self, Write as _};

use anyhow::{Result, ensure};
use serde_json::json;

use super::api::{Api, Batch, Object};
use super::router::{Router, Setup, policy_table, prefix};
use super::vty::Vty;
use crate::Options;
use crate::vpn::{median, ratio, take_turns};

pub const CASE: &str = "mistakes";
/// There are as many policies in the file, whose names a suggestion is chosen from.
const COUNT: usize = 4000;
const REPEATS: u32 = 5;

#[derive(Clone, Copy)]
enum Way {
    File,
    UnknownPolicies,
    OneAddress,
    Vtysh,
    SetAside,
}

struct Contender(Way, usize);

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = match self.0 {
            Way::File => "routes of a file that name no policy",
            Way::UnknownPolicies => "routes of a batch that name no policy",
            Way::OneAddress => "policies of a batch that have one binding SID",
            Way::Vtysh => "lines of vtysh that name the file's policies",
            Way::SetAside => "stored routes that a start sets aside",
        };
        write!(f, "{} {what}", self.1)
    }
}

/// Microseconds of the daemon's processor time.
fn measure(options: &Options, &Contender(way, count): &Contender) -> Result<f64> {
    let misspelt = |n| format!("polciy-{n}");
    let mut setup = Setup {
        tables: String::from_iter((1..=count).map(policy_table)),
        vtysh: matches!(way, Way::Vtysh),
        stored: Vec::new(),
    };
    if matches!(way, Way::SetAside) {
        let fields = |n| json!({"to": prefix(n), "policy": misspelt(n)});
        setup
            .stored
            .extend((1..=count).map(|n| json!({"kind": "route", "fields": fields(n)})));
    }
    let router = Router::start(options, &setup)?;
    let mut api = Api::connect()?;
    let is_refused = |outcome: Result<(), tonic::Status>| {
        let code = outcome.as_ref().err().map(tonic::Status::code);
        ensure!(code == Some(tonic::Code::InvalidArgument), "{outcome:?}");
        Ok(())
    };
    let mut apply = |objects: Vec<Object>| {
        let batch = Batch::put(objects);
        router.cost_of_each(REPEATS, |_| is_refused(api.apply(&batch)))
    };
    let cost = match way {
        Way::SetAside => return router.microseconds_so_far(),
        Way::UnknownPolicies => apply(
            (1..=count)
                .map(|n| Object::route(&prefix(n), &misspelt(n)))
                .collect(),
        ),
        Way::OneAddress => apply(
            (1..=count)
                .map(|n| Object::policy(&misspelt(n), "fc00:0:1:3::1"))
                .collect(),
        ),
        Way::File => {
            for n in 1..=count {
                let (to, policy) = (prefix(n), misspelt(n));
                setup.tables += &format!("[[route]]\nto = '{to}'\npolicy = '{policy}'\n");
            }
            router.cost_of_each(REPEATS, |_| is_refused(api.preview(setup.file())))
        }
        Way::Vtysh => {
            let mut vty = Vty::connect()?;
            vty.accept("segment-routing\ntraffic-eng\npolicy color 1 endpoint fc00:0:4::1")?;
            router.cost_of_each(1, |_| {
                vty.accept("XFRR_start_configuration")?;
                (1..=count).try_for_each(|n| vty.refuse(&format!("name policy-{n}")))?;
                vty.accept("XFRR_end_configuration")
            })
        }
    };
    Ok(cost?.daemon)
}

pub fn table(options: &Options) -> Result<String> {
    let ways = [
        Way::File,
        Way::UnknownPolicies,
        Way::OneAddress,
        Way::Vtysh,
        Way::SetAside,
    ];
    let contenders = ways.map(|way| [COUNT, COUNT / 10].map(|count| Contender(way, count)));
    let costs = take_turns(options, contenders.as_flattened(), |it| {
        measure(options, it)
    })?;
    let mut table = String::from(
        "| Mistakes, beside as many policies | CPU ms | Against a tenth of both; 10 is linear | Range |\n\
         |---|---|---|---|\n",
    );
    for ([contender, _], [many, few]) in contenders.iter().zip(costs.as_chunks().0) {
        let against = ratio(many.iter().copied(), few.iter().copied());
        let time = median(many, |it| it / 1000.0);
        writeln!(table, "| {contender} | {time:.0} | {against} |")?;
    }
    Ok(table)
}
