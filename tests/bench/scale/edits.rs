//! What reading and editing the configuration cost beside many objects.

mod api;
mod mistakes;
mod router;
mod vty;

use std::fmt::{self, Write as _};

use anyhow::Result;
use serde_json::json;

use self::api::{Api, Batch, Object};
use self::router::{Cost, Router, Setup, policy_table, prefix};
use self::vty::Vty;
use crate::Options;
use crate::vpn::{Case, median, ratio, take_turns};

const ONE_EDIT: &str = "one-edit";
pub const CASES: &[Case] = &[(ONE_EDIT, table), (mistakes::CASE, mistakes::table)];

/// In each turn, an edit is made and undone this often, unless that takes over a second.
const REPEATS: u32 = 200;
const ROWS: [(Editor, Background, usize); 7] = [
    (Editor::Api, Background::Policies, 5000),
    (Editor::Api, Background::Lines, 4000),
    (Editor::Api, Background::Routes, 50_000),
    (Editor::Api, Background::ApiRoutes, 20_000),
    (Editor::Api, Background::SetAside, 5000),
    (Editor::Vtysh, Background::Policies, 5000),
    (Editor::Vtysh, Background::Typed, 1000),
];

#[derive(Clone, Copy, Debug)]
enum Editor {
    /// It puts a policy with a binding SID and a route into it, and deletes them.
    Api,
    /// It changes a segment of a policy's list.
    Vtysh,
}

#[derive(Clone, Copy)]
enum Background {
    Policies,
    Lines,
    Routes,
    ApiRoutes,
    SetAside,
    Typed,
}

struct Contender(Editor, Background, usize);

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(editor, background, count) = self;
        let editor = match editor {
            Editor::Api => "API",
            Editor::Vtysh => "vtysh",
        };
        let what = match background {
            Background::Policies => "policies with binding SIDs in the file",
            Background::Lines => "lines in the file",
            Background::Routes => "routes in the file",
            Background::ApiRoutes => "routes of the API",
            Background::SetAside => "objects that are set aside",
            Background::Typed => "policies of vtysh",
        };
        write!(f, "{editor}, beside {count} {what}")
    }
}

fn setup(&Contender(editor, background, count): &Contender) -> Setup {
    let mut setup = Setup {
        vtysh: matches!(editor, Editor::Vtysh),
        ..Setup::default()
    };
    for n in 1..=count {
        let to = prefix(n);
        let route = |fields| json!({"kind": "route", "fields": fields});
        match background {
            Background::Policies => setup.tables += &policy_table(n),
            Background::Lines => {
                setup.tables += &format!(
                    "[[l2vpn]]\nname = 'line-{n}'\ninterface = 'in0'\nvlan = {n}\n\
                     local-sid = 'fc00:0:1:2::{n:x}'\nremote-sid = 'fc00:0:2:2::{n:x}'\n"
                );
            }
            Background::Routes => {
                setup.tables += &format!("[[route]]\nto = '{to}'\nsegments = ['fc00:0:2::']\n");
            }
            Background::ApiRoutes => {
                let paths = json!([{"segments": ["fc00:0:2::"]}]);
                setup.stored.push(route(json!({"to": to, "paths": paths})));
            }
            Background::SetAside => setup
                .stored
                .push(route(json!({"to": to, "policy": "gone"}))),
            Background::Typed => {}
        }
    }
    setup
}

fn measure(options: &Options, contender: &Contender) -> Result<Cost> {
    let router = Router::start(options, &setup(contender))?;
    match contender {
        Contender(Editor::Api, ..) => {
            let policy = Object::policy("edited", "fc00:0:1:3::1");
            let objects = vec![policy, Object::route("2001:db8:ffff::/48", "edited")];
            let batches = [Batch::put(objects.clone()), Batch::delete(objects)];
            let mut api = Api::connect()?;
            router.cost_of_each(2 * REPEATS, |turn| {
                Ok(api.apply(&batches[turn as usize % 2])?)
            })
        }
        Contender(Editor::Vtysh, background, count) => {
            let typed = if matches!(background, Background::Typed) {
                *count
            } else {
                1
            };
            let mut vty = Vty::connect()?;
            vty.accept("XFRR_start_configuration\nsegment-routing\ntraffic-eng")?;
            for n in 1..=typed {
                vty.accept(&format!(
                    "segment-list list-{n}\nindex 1 nai prefix fc00:0:2::/128 algorithm 0\n\
                     policy color {n} endpoint fc00:0:4::1\n\
                     candidate-path preference 1 name only explicit segment-list list-{n}"
                ))?;
            }
            vty.accept("XFRR_end_configuration\nsegment-list list-1")?;
            router.cost_of_each(2 * REPEATS, |turn| {
                let last = turn % 2;
                vty.accept(&format!(
                    "index 2 nai prefix fc00:0:3::{last}/128 algorithm 0"
                ))
            })
        }
    }
}

fn table(options: &Options) -> Result<String> {
    let both = |(editor, what, count)| [count, count / 10].map(|it| Contender(editor, what, it));
    let contenders = ROWS.map(both);
    let costs = take_turns(options, contenders.as_flattened(), |it| {
        measure(options, it)
    })?;
    let mut table = String::from(
        "| One edit | Checking and storing, CPU µs | Against a tenth | Range \
         | Whole daemon, CPU µs | Against a tenth | Range | Until the reply, µs |\n\
         |---|---|---|---|---|---|---|---|\n",
    );
    for ([contender, _], [many, few]) in contenders.iter().zip(costs.as_chunks().0) {
        let cells = |figure: fn(&Cost) -> f64| {
            let against = ratio(many.iter().map(figure), few.iter().map(figure));
            format!("{:.0} | {against}", median(many, figure))
        };
        let (control, whole) = (cells(|it| it.control), cells(|it| it.daemon));
        let delay = median(many, |it| it.delay);
        writeln!(table, "| {contender} | {control} | {whole} | {delay:.0} |")?;
    }
    Ok(table)
}
