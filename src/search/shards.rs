//! One step of a search on a distributed store: the coordinator's question, and a shard's answer.
//!
//! The shards share no snapshot. So every question names a moment, and each shard answers for that one.

use fhir_core::definitions::{SearchType, TypeCode};
use fhir_core::index::hash::Key;
use fhir_core::params::position::Circle;
use fhir_core::portable::{self, bytes};
use fhir_core::query::page::Moment;
use fhir_core::query::results::{SortBy, SortKey};
use fhir_core::query::words::Words;
use fhir_core::registry::Source;
use fhir_core::search::resolve::{Expansions, Resolver};
use fhir_core::search::sort::Order;
use fhir_core::search::{Data, Predicate, Row, Visitor, check_step_size};
use fhir_core::{Error, Result};
use serde::{Deserialize, Serialize};

use super::best::Best;
use super::unindexed::Unindexed;
use super::view::View;
use crate::citus::call::{Cluster, OnItem};
use crate::citus::message::Reading;
use crate::citus::serve::Answer;
use crate::registry;
use crate::store::Store;
use crate::time::frontier::Frontier;
use crate::time::moment::Later;

#[derive(Serialize, Deserialize)]
pub struct Question {
    moment: Moment,
    frontier: Frontier,
    evaluates: bool,
    code: TypeCode,
    predicate: Predicate,
    wanted: Wanted,
}

#[derive(Serialize, Deserialize)]
enum Wanted {
    Matches,
    Count,
    /// The records of the first matches after a sort key.
    Page {
        sort: Vec<(Sorting, bool)>,
        limit: usize,
        after: Vec<u8>,
    },
    /// The keys of the matches that have these words too.
    Text(Words),
}

#[derive(Serialize, Deserialize)]
enum Sorting {
    Id,
    /// A parameter, by its distance from the centres if it has any.
    Parameter(SearchType, Vec<Source>, Option<Vec<Circle>>),
}

#[derive(Serialize, Deserialize)]
struct Match<'a>(#[serde(with = "bytes")] &'a [u8], i32, bool);

impl View<'_> {
    fn ask(
        &self,
        cluster: Cluster,
        code: TypeCode,
        predicate: &Predicate,
        wanted: Wanted,
        on_item: OnItem,
    ) -> Result<()> {
        let (Some(moment), Later::Beyond(frontier)) = (&self.moment, &self.later) else {
            unreachable!("a view of a distributed store has a moment")
        };
        let keys = predicate
            .parts()
            .iter()
            .find_map(|part| if let Predicate::Keys(keys) = part { Some(keys) } else { None });
        let positions =
            keys.map_or_else(|| cluster.shards.all(), |keys| cluster.shards.holding(keys.iter().copied()));
        let purpose = match wanted {
            Wanted::Matches => "matches",
            Wanted::Count => "count",
            Wanted::Page { .. } => "first matches",
            Wanted::Text(_) => "text matches",
        };
        let (moment, frontier, evaluates) = (moment.clone(), frontier.clone(), self.unindexed.is_some());
        let question = Question { moment, frontier, evaluates, code, predicate: predicate.clone(), wanted };
        let traffic = cluster.ask(positions, &Reading::Search(Box::new(question)), on_item)?;
        if let Some(trace) = &self.trace {
            let step = format!("{purpose} of {} from the shards", self.store.type_name(code));
            trace.borrow_mut().note_traffic(step, traffic, self.has_policies);
        }
        // No snapshot keeps what has been erased, or the values of a parameter that has been dropped.
        cluster.check_no_erasure()?;
        registry::check_none_dropped(self.store)
    }

    pub(super) fn scan_shards(
        &self,
        cluster: Cluster,
        code: TypeCode,
        predicate: &Predicate,
        visit: Visitor,
    ) -> Result<()> {
        self.ask(cluster, code, predicate, Wanted::Matches, &mut |bytes| {
            let Match(values, version, is_past) = portable::take(bytes)?;
            visit(Row { values, version, is_past })
        })
    }

    pub(super) fn count_on_shards(
        &self,
        cluster: Cluster,
        code: TypeCode,
        predicate: &Predicate,
    ) -> Result<u64> {
        let mut total = 0;
        self.ask(cluster, code, predicate, Wanted::Count, &mut |bytes| {
            portable::take(bytes).map(|count: u64| total += count)
        })?;
        Ok(total)
    }

    pub(super) fn fill_from_shards(
        &self,
        cluster: Cluster,
        best: &mut Best,
        code: TypeCode,
        predicate: &Predicate,
        order: &Order,
    ) -> Result<()> {
        let sorting = |(by, descending): (&SortBy, bool)| {
            let (parameter, centres) = match by {
                SortBy::Id => return Some((Sorting::Id, descending)),
                SortBy::Values(parameter) => (parameter, None),
                SortBy::Distance(parameter, centres) => (parameter, Some(centres.clone())),
                SortBy::Chain(..) => return None,
            };
            Some((
                Sorting::Parameter(parameter.search_type(), parameter.sources.to_vec(), centres),
                descending,
            ))
        };
        // The values at the far end of a chain are known only here.
        let Some(sort) = order.keys().map(sorting).collect() else {
            return self.scan_shards(cluster, code, predicate, &mut |row| {
                best.offer(row, order);
                Ok(())
            });
        };
        let wanted = Wanted::Page { sort, limit: best.limit, after: best.after.to_vec() };
        self.ask(cluster, code, predicate, wanted, &mut |bytes| {
            portable::take(bytes).map(|record: &[u8]| best.keep(record))
        })
    }

    pub(super) fn text_on_shards(
        &self,
        cluster: Cluster,
        code: TypeCode,
        words: &Words,
        within: &Predicate,
    ) -> Result<Vec<Key>> {
        let mut keys = Vec::new();
        self.ask(cluster, code, within, Wanted::Text(words.clone()), &mut |bytes| {
            keys.push(portable::take(bytes)?);
            check_step_size(keys.len())
        })?;
        Ok(keys)
    }
}

/// On a shard.
pub fn answer(store: &Store, question: Question, answer: &mut Answer) -> Result<()> {
    let Question { moment, frontier, evaluates, code, predicate, wanted } = question;
    let later = Later::on_shard(store, frontier)?;
    let mut view = View::with(store, (!later.is_none()).then_some(moment), later)?;
    view.unindexed = evaluates.then(Unindexed::default);
    match wanted {
        Wanted::Matches => view.scan(code, &predicate, &mut |row| {
            answer.add(&Match(row.values, row.version, row.is_past));
            Ok(())
        })?,
        Wanted::Count => answer.add(&view.count(code, &predicate)?),
        Wanted::Page { sort, limit, after } => {
            let keys = sort
                .into_iter()
                .map(|(by, descending)| Ok(SortKey { by: sort_by(store, code, by)?, descending }));
            let (keys, expansions) = (keys.collect::<Result<Vec<_>>>()?, Expansions::default());
            let order =
                Order::new(&keys, code, &predicate, &Resolver::new(&view, &store.registry, "", &expansions))?;
            let mut best = Best::new(limit, &after);
            view.fill(&mut best, code, &predicate, &order)?;
            best.records.iter().for_each(|record| answer.add(record));
        }
        Wanted::Text(words) => {
            view.text_matches(code, &words, &predicate)?.iter().for_each(|key| answer.add(key))
        }
    }
    Ok(())
}

fn sort_by(store: &Store, code: TypeCode, sorting: Sorting) -> Result<SortBy> {
    let Sorting::Parameter(search_type, sources, centres) = sorting else { return Ok(SortBy::Id) };
    let index = store.registry.type_index(code)?;
    let parameter =
        index.parameters.iter().find(|known| known.search_type() == search_type && *known.sources == sources);
    let parameter =
        parameter.ok_or_else(|| Error::invalid("_sort: a shard does not know the parameter"))?.clone();
    Ok(match centres {
        Some(centres) => SortBy::Distance(parameter, centres),
        None => SortBy::Values(parameter),
    })
}
