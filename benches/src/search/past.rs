//! Searches at a `t` after which some of their rows were changed.

use std::collections::HashSet;

use anyhow::{Context, Result, ensure};

use super::session::{Checked, Fetcher, Searcher, documents};
use super::shapes::SHAPES;
use super::{Choice, Store, Timed, time};
use crate::report::Report;
use crate::timing::Comparison;

const TARGET: f64 = 1.5;

/// A name, a title, and the shape that it repeats.
pub const PAST: [(&str, &str, &str); 2] = [
    ("past-patient", "At a past `t`: a patient's, by code", "patient-code"),
    ("past-newest", "At a past `t`: newest first, a common code", "newest-common"),
];

/// It changes no shape's matches, so the store can be measured again.
const AMEND: &str = "
    SELECT fhir_put(jsonb_set(resource, '{meta,source}', to_jsonb('urn:example:version:' || version_id)))
    FROM fhir.resource WHERE resource_type = $1 AND id = $2";

pub fn measure(store: &Store, choice: Choice, report: &mut Report) -> Result<Vec<Timed>> {
    let mut timings = Vec::new();
    for (name, title, base) in PAST.into_iter().filter(|(name, ..)| choice.has(name)) {
        let cases = store.cases(SHAPES.iter().find(|shape| shape.name == base).context("no such shape")?);
        ensure!(!cases.is_empty(), "the data has no values for {name}");
        let mut now = Searcher::new(store, None)?;
        let t: i64 = now.client.query_one("SELECT fhir_t()", &[])?.get(0);
        let before = now.check(store, &cases, choice.seconds)?;
        let then: Vec<_> = before.iter().map(|one| now.search(&one.case.query)).collect::<Result<_>>()?;
        let changed: HashSet<_> = before.iter().step_by(2).filter_map(|one| one.keys.first()).collect();
        for key in changed {
            ensure!(now.client.execute(AMEND, &[&key.resource_type(), &key.id()])? == 1, "{key} is gone");
        }

        let mut past = Searcher::new(store, Some(t))?;
        let checked = past.check(store, &cases[..before.len()], choice.seconds)?;
        for (one, rows) in checked.iter().zip(&then) {
            let is_same = documents(&past.search(&one.case.query)?) == documents(rows);
            ensure!(is_same, "WRONG ANSWER: {} is not as it was at t", one.case.label());
        }
        ensure!(documents(&now.search(&cases[0].query)?) != documents(&then[0]), "a search misses a write");

        let mut fetcher = Fetcher::new(store)?;
        let mut search = |one: &Checked| past.search(&one.case.query).map(drop);
        let with_floor = Comparison::within(choice.seconds, &checked, &mut search, |one| fetcher.fetch(one))?;
        timings.push(time(name, title, &checked, with_floor));
        let current = |one: &Checked| now.search(&one.case.query).map(drop);
        let with_now = Comparison::within(choice.seconds, &checked, search, current)?;
        report.times(&format!("{title}, against now"), &with_now, Some(TARGET));
    }
    Ok(timings)
}
