//! The two sides of a search: a session that searches, and one that fetches from the bare table.

use std::collections::HashMap;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use postgres::{Client, Row, Statement};
use serde_json::Value;

use super::Store;
use super::case::{Case, PAGE};
use super::facts::Word;

/// For how many of a shape's cases the total and the documents are checked too.
const THOROUGH_CHECKS: usize = 3;

pub struct Searcher {
    pub client: Client,
    statement: Statement,
    as_of: Option<i64>,
}

impl Searcher {
    pub fn new(store: &Store, as_of: Option<i64>) -> Result<Searcher> {
        let mut client = store.connect_uncached()?;
        let arguments = if as_of.is_some() { "$1, $2" } else { "$1" };
        let statement =
            client.prepare(&format!("SELECT resource_type, id, resource FROM fhir_search({arguments})"))?;
        Ok(Searcher { client, statement, as_of })
    }

    pub fn search(&mut self, query: &str) -> Result<Vec<Row>> {
        Ok(match self.as_of {
            Some(t) => self.client.query(&self.statement, &[&query, &t])?,
            None => self.client.query(&self.statement, &[&query])?,
        })
    }

    /// Checks cases for about `seconds`. Only those that it returns may be timed.
    pub fn check<'a>(&mut self, store: &Store, cases: &'a [Case], seconds: f64) -> Result<Vec<Checked<'a>>> {
        let start = Instant::now();
        let mut checked = Vec::new();
        for case in cases {
            let is_thorough = checked.len() < THOROUGH_CHECKS;
            if !is_thorough && start.elapsed().as_secs_f64() > seconds {
                break;
            }
            checked.push(self.check_one(store, case, is_thorough).with_context(|| case.label())?);
        }
        Ok(checked)
    }

    fn check_one<'a>(&mut self, store: &Store, case: &'a Case, is_thorough: bool) -> Result<Checked<'a>> {
        let start = Instant::now();
        let rows = self.search(&case.query)?;
        let seconds = start.elapsed().as_secs_f64();
        let keys: Vec<Word> = rows.iter().map(key).collect();
        case.check(&store.facts, &keys).context("WRONG ANSWER")?;
        if is_thorough {
            let count =
                self.client.query_one("SELECT fhir_count($1, $2)", &[&case.search.query, &self.as_of])?;
            let total: i64 = count.get(0);
            ensure!(total as usize == case.total, "WRONG ANSWER: a count of {total}, not {}", case.total);
            rows.iter().try_for_each(|row| self.check_document(row))?;
        }

        let of_type = store.facts.of(case.search.resource_type);
        let others = of_type.iter().cycle().skip(case.total).take(of_type.len()).map(|fact| fact.key);
        let matches = keys.iter().copied().filter(|key| key.resource_type() == case.search.resource_type);
        let ids =
            matches.chain(others.filter(|other| !keys.contains(other))).take(PAGE).map(Word::id).collect();
        Ok(Checked { case, keys, ids, seconds })
    }

    fn check_document(&mut self, row: &Row) -> Result<()> {
        const SAME: &str =
            "SELECT resource - 'meta' = $3::jsonb - 'meta' FROM bare WHERE resource_type = $1 AND id = $2";
        let (key, document): (Word, Value) = (key(row), row.get(2));
        let is_same: bool =
            self.client.query_one(SAME, &[&key.resource_type(), &key.id(), &document])?.get(0);
        ensure!(is_same, "WRONG ANSWER: {key} is not the document that was loaded");
        Ok(())
    }
}

pub fn key(row: &Row) -> Word {
    Word::new(&format!("{}/{}", row.get::<_, &str>(0), row.get::<_, &str>(1)))
}

pub fn documents(rows: &[Row]) -> HashMap<Word, Value> {
    rows.iter().map(|row| (key(row), row.get(2))).collect()
}

/// A case that was answered rightly.
pub struct Checked<'a> {
    pub case: &'a Case,
    /// The rows of that answer.
    pub keys: Vec<Word>,
    /// What the floor fetches: the matches, filled up to a page with others of their type.
    ids: Vec<&'static str>,
    pub seconds: f64,
}

/// Fetches by primary key, with a plan that is made once.
pub struct Fetcher {
    client: Client,
    statement: Statement,
}

impl Fetcher {
    pub fn new(store: &Store) -> Result<Fetcher> {
        let mut client = store.connect()?;
        client.batch_execute("SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off")?;
        let statement = client.prepare("SELECT * FROM bare WHERE resource_type = $1 AND id = ANY($2)")?;
        Ok(Fetcher { client, statement })
    }

    pub fn fetch(&mut self, checked: &Checked) -> Result<()> {
        let rows = self.client.query(&self.statement, &[&checked.case.search.resource_type, &checked.ids])?;
        ensure!(rows.len() == checked.ids.len(), "the bare table lacks some documents");
        Ok(())
    }
}
