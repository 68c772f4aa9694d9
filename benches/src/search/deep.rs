//! A late page of a sorted search, against its first.

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::Store;
use super::case::{Case, PAGE};
use super::draw::{OBSERVATION, before};
use super::facts::Word;
use crate::report::Report;
use crate::search::case::Search;
use crate::timing::Comparison;

pub const NAME: &str = "deep";
const LATE_PAGE: usize = 500;
const QUERIES: usize = 4;
const TARGET: f64 = 2.0;

pub fn measure(store: &Store, seconds: f64, report: &mut Report) -> Result<()> {
    let mut draw = store.draw();
    let mut cases: Vec<Case> = (0..4 * QUERIES)
        .filter_map(|_| {
            let (day, status) = (draw.day()?, draw.observation()?.status);
            let search = Search::new(OBSERVATION, format!("date=lt{day}"), before(day));
            let search = search.and(&format!("status={status}"), move |fact| fact.status == status);
            Some(Case::new(search.newest_first(), &store.facts))
        })
        .collect();
    cases.sort_by_key(|case| usize::MAX - case.total);
    cases.truncate(QUERIES);
    let late = LATE_PAGE.min(cases.last().map_or(0, |case| case.total / PAGE));
    ensure!(late > 1, "the data has too few Observations for a second page");

    let mut client = store.connect_uncached()?;
    let bundle = client.prepare("SELECT fhir_search_bundle($1)")?;
    let mut links = Vec::new();
    for case in &cases {
        let (mut link, mut rows) = (case.query.clone(), Vec::new());
        for number in 1..=late {
            let page: Value = client.query_one(&bundle, &[&link])?.get(0);
            rows.extend(keys(&page));
            if number < late {
                link = next_link(&page).context("WRONG ANSWER: the pages end early")?.to_owned();
            }
        }
        let (expected, _) = case.search.answer(&store.facts, late * PAGE);
        case.search.check(&store.facts, &rows, &expected).context("WRONG ANSWER").context(case.label())?;
        links.push((link, &case.query));
    }

    let mut other = store.connect_uncached()?;
    let first = other.prepare("SELECT fhir_search_bundle($1)")?;
    let comparison = Comparison::within(
        seconds,
        &links,
        |(link, _)| Ok(client.query(&bundle, &[link]).map(drop)?),
        |(_, query)| Ok(other.query(&first, &[query]).map(drop)?),
    )?;
    report.times(&format!("Page {late} of a sorted search, against page 1"), &comparison, Some(TARGET));
    Ok(())
}

/// A Bundle's resources, without its warnings.
pub fn keys(bundle: &Value) -> Vec<Word> {
    let resources = bundle["entry"].as_array().into_iter().flatten().map(|entry| &entry["resource"]);
    let names = resources
        .map(|resource| ["resourceType", "id"].map(|key| resource[key].as_str().unwrap_or_default()));
    names.filter(|[kind, _]| *kind != "OperationOutcome").map(|name| Word::new(&name.join("/"))).collect()
}

fn next_link(bundle: &Value) -> Option<&str> {
    bundle["link"].as_array()?.iter().find(|link| link["relation"] == "next")?["url"].as_str()
}
