//! One query, and its answer by brute force.

use std::collections::HashSet;

use anyhow::{Context, Result, ensure};

use super::facts::{Fact, Facts, Word};

pub const PAGE: usize = 20;

/// Results ascend by it.
type SortKey = fn(&Fact) -> Option<f64>;
/// What a page's matches bring with them.
type Includes = fn(&Facts, &[Fact]) -> Vec<Word>;

pub struct Search {
    pub query: String,
    pub resource_type: &'static str,
    test: Box<dyn Fn(&Fact) -> bool>,
    order: SortKey,
    includes: Includes,
}

impl Search {
    pub fn new(
        resource_type: &'static str,
        filter: String,
        test: impl Fn(&Fact) -> bool + 'static,
    ) -> Search {
        let query = format!("{resource_type}?{filter}");
        Search { query, resource_type, test: Box::new(test), order: |_| None, includes: |_, _| Vec::new() }
    }

    pub fn and(self, filter: &str, test: impl Fn(&Fact) -> bool + 'static) -> Search {
        let first = self.test;
        let test = Box::new(move |fact: &Fact| first(fact) && test(fact));
        Search { query: format!("{}&{filter}", self.query), test, ..self }
    }

    pub fn sorted(self, parameter: &str, order: SortKey) -> Search {
        Search { query: format!("{}&_sort={parameter}", self.query), order, ..self }
    }

    pub fn newest_first(self) -> Search {
        self.sorted("-date", |fact| fact.date.map(|span| -span.end as f64))
    }

    pub fn including(self, parameter: &str, includes: Includes) -> Search {
        Search { query: format!("{}&{parameter}", self.query), includes, ..self }
    }

    pub fn matches<'a>(&self, facts: &'a Facts) -> impl Iterator<Item = &'a Fact> {
        facts.of(self.resource_type).iter().filter(|fact| (self.test)(fact))
    }

    fn sort_key(&self, fact: &Fact) -> f64 {
        (self.order)(fact).unwrap_or(f64::INFINITY)
    }

    /// The sort keys of the first `count` matches, and how many matches there are.
    pub fn answer(&self, facts: &Facts, count: usize) -> (Vec<f64>, usize) {
        let mut keys: Vec<f64> = self.matches(facts).map(|fact| self.sort_key(fact)).collect();
        let total = keys.len();
        if total > count {
            keys.select_nth_unstable_by(count, f64::total_cmp);
            keys = keys[..count].to_vec();
        }
        keys.sort_by(f64::total_cmp);
        (keys, total)
    }

    /// A server may break ties as it likes, so a page is right when its rows are distinct matches with the
    /// expected sort keys, and the rest are exactly what those include.
    pub fn check(&self, facts: &Facts, rows: &[Word], keys: &[f64]) -> Result<()> {
        ensure!(HashSet::<&Word>::from_iter(rows).len() == rows.len(), "a resource comes twice");
        let (matches, included): (Vec<Word>, Vec<Word>) =
            rows.iter().partition(|key| key.resource_type() == self.resource_type);
        ensure!(matches.len() == keys.len(), "{} matches, not {}", matches.len(), keys.len());
        let matching =
            |key: &Word| facts.get(*key).copied().filter(&self.test).context("a row does not match");
        let page: Vec<Fact> = matches.iter().map(matching).collect::<Result<_>>()?;
        ensure!(page.iter().map(|fact| self.sort_key(fact)).eq(keys.iter().copied()), "another order");
        let mut expected: HashSet<Word> = (self.includes)(facts, &page).into_iter().collect();
        expected.retain(|key| facts.get(*key).is_some());
        ensure!(expected == HashSet::from_iter(included), "other included resources");
        Ok(())
    }
}

/// A search for its first page.
pub struct Case {
    pub search: Search,
    /// With `_count`.
    pub query: String,
    pub total: usize,
    keys: Vec<f64>,
}

impl Case {
    pub fn new(search: Search, facts: &Facts) -> Case {
        let (keys, total) = search.answer(facts, PAGE);
        Case { query: format!("{}&_count={PAGE}", search.query), search, total, keys }
    }

    pub fn check(&self, facts: &Facts, rows: &[Word]) -> Result<()> {
        self.search.check(facts, rows, &self.keys)
    }

    /// Short enough for a message.
    pub fn label(&self) -> String {
        match self.query.char_indices().nth(160) {
            Some((end, _)) => format!("{}…", &self.query[..end]),
            None => self.query.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_right_page_passes() {
        let facts = Facts::with_values((0..40).map(|number| f64::from(number / 2)));
        let search = Search::new("Observation", String::new(), |fact| fact.value >= Some(1.0));
        let case = Case::new(search.sorted("value-quantity", |fact| fact.value), &facts);
        let verdict = |change: fn(&mut Vec<usize>)| {
            let mut numbers: Vec<usize> = (2..22).collect();
            change(&mut numbers);
            let rows: Vec<Word> = numbers.iter().map(|number| facts.of("Observation")[*number].key).collect();
            case.check(&facts, &rows).map_or_else(|error| error.to_string(), |()| "right".into())
        };
        assert_eq!(case.total, 38);
        assert_eq!(verdict(|_| ()), "right");
        assert_eq!(verdict(|rows| rows.swap(0, 1)), "right");
        assert_eq!(verdict(|rows| rows.swap(1, 2)), "another order");
        assert_eq!(verdict(|rows| rows[19] = 30), "another order");
        assert_eq!(verdict(|rows| rows[0] = 0), "a row does not match");
        assert_eq!(verdict(|rows| rows[0] = 3), "a resource comes twice");
        assert_eq!(verdict(|rows| rows.truncate(19)), "19 matches, not 20");
    }
}
