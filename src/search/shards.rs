//! One step of a search on a distributed store: the coordinator's question, and a shard's answer.
//!
//! The shards share no snapshot. So every question names a moment, and each shard answers for that one.

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::packed::Slot;
use fhir_core::packed::hash::Key;
use fhir_core::params::full_text::TextQuery;
use fhir_core::predicate::{Predicate, Resources, Row, Visitor};
use fhir_core::query::page::LogicalSnapshot;
use fhir_core::search::sort::{Order, Part};
use fhir_core::search::{OutgoingReferences, ReferenceTargets, StoreReader, check_step_size};
use fhir_core::wire_format::{self, bytes};
use serde::{Deserialize, Serialize};

use super::best::Best;
use super::unindexed::Unindexed;
use super::view::View;
use crate::citus::call::{Cluster, OnItem};
use crate::citus::message::Reading;
use crate::citus::serve::Answer;
use crate::citus::terminology;
use crate::pg::memory;
use crate::registry;
use crate::store::Store;
use crate::time::frontier::Frontier;
use crate::time::moment::Later;

#[derive(Serialize, Deserialize)]
pub struct Question {
    moment: LogicalSnapshot,
    frontier: Frontier,
    evaluates: bool,
    code: TypeCode,
    predicate: Predicate,
    wanted: Wanted,
}

#[derive(Clone, Serialize, Deserialize)]
enum Wanted {
    Matches(Kept),
    /// The distinct targets that the matches lead to.
    Named(OutgoingReferences),
    Count,
    /// The records of the first matches after a sort key.
    Page {
        sort: Vec<Part>,
        limit: usize,
        after: Vec<u8>,
    },
    /// The keys of the matches that have these words too.
    Text(TextQuery),
}

/// The slots that a match comes back with.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Kept {
    All,
    Only(Option<Slot>),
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
        // Each shard holds a copy of what the chains of a sort lead to.
        let far_bytes =
            if let Wanted::Page { sort, .. } = &wanted { sort.iter().map(Part::far_bytes).sum() } else { 0 };
        let at_once = (memory::allowed_bytes() / far_bytes.max(1)).max(1);
        let purpose = match wanted {
            Wanted::Matches(_) => "matches",
            Wanted::Named(_) => "references",
            Wanted::Count => "count",
            Wanted::Page { .. } => "first matches",
            Wanted::Text(_) => "text matches",
        };
        let question = |predicate| {
            let (moment, frontier, evaluates) = (moment.clone(), frontier.clone(), self.unindexed.is_some());
            Reading::Search(Box::new(Question {
                moment,
                frontier,
                evaluates,
                code,
                predicate,
                wanted: wanted.clone(),
            }))
        };
        let in_full = || question(predicate.clone());
        let brief = question(predicate.with_expansion_refs());
        for group in positions.chunks(at_once) {
            let traffic = cluster.ask_briefly(group.to_vec(), &brief, Some(&in_full), &mut |bytes| {
                self.budget.check()?;
                on_item(bytes)
            })?;
            if let Some(trace) = &self.trace {
                let step = format!("{purpose} of {} from the shards", self.store.type_name(code));
                trace.borrow_mut().note_traffic(step, traffic, self.has_policies);
            }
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
        kept: Kept,
        visit: Visitor,
    ) -> Result<()> {
        self.ask(cluster, code, predicate, Wanted::Matches(kept), &mut |bytes| {
            let Match(values, version, is_past) = wire_format::take(bytes)?;
            visit(Row { values, version, is_past })
        })
    }

    pub(super) fn named_on_shards(
        &self,
        cluster: Cluster,
        code: TypeCode,
        predicate: &Predicate,
        outlet: &OutgoingReferences,
    ) -> Result<ReferenceTargets> {
        let mut named = ReferenceTargets::default();
        self.ask(cluster, code, predicate, Wanted::Named(outlet.clone()), &mut |bytes| {
            named.add_target(wire_format::take(bytes)?)
        })?;
        Ok(named)
    }

    pub(super) fn count_on_shards(
        &self,
        cluster: Cluster,
        code: TypeCode,
        predicate: &Predicate,
    ) -> Result<u64> {
        let mut total = 0;
        self.ask(cluster, code, predicate, Wanted::Count, &mut |bytes| {
            wire_format::take(bytes).map(|count: u64| total += count)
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
        let wanted =
            Wanted::Page { sort: order.parts.clone(), limit: best.limit, after: best.after.to_vec() };
        self.ask(cluster, code, predicate, wanted, &mut |bytes| {
            wire_format::take(bytes).map(|record: &[u8]| best.keep(record))
        })
    }

    pub(super) fn text_on_shards(
        &self,
        cluster: Cluster,
        code: TypeCode,
        words: &TextQuery,
        within: &Predicate,
    ) -> Result<Vec<Key>> {
        let mut keys = Vec::new();
        self.ask(cluster, code, within, Wanted::Text(words.clone()), &mut |bytes| {
            keys.push(wire_format::take(bytes)?);
            check_step_size(keys.len())
        })?;
        Ok(keys)
    }
}

/// On a shard.
pub fn answer(store: &Store, question: Question, answer: &mut Answer) -> Result<()> {
    let Question { moment, frontier, evaluates, code, predicate, wanted } = question;
    let Some(predicate) = predicate.with_expansions(|recipe| terminology::expand(store, recipe)) else {
        answer.ask_for_more();
        return Ok(());
    };
    let later = Later::on_shard(store, frontier)?;
    let mut view = View::with(store, (!later.is_none()).then_some(moment), later)?;
    view.unindexed = evaluates.then(Unindexed::default);
    match wanted {
        Wanted::Matches(kept) => view.scan(code, &predicate, &mut |row| {
            let trimmed = if let Kept::Only(slot) = kept { Some(row.packed().with_only(slot)) } else { None };
            answer.add(&Match(trimmed.as_deref().unwrap_or(row.values), row.version, row.is_past));
            Ok(())
        })?,
        Wanted::Named(outlet) => {
            view.reference_targets(code, &predicate, &outlet)?.targets().for_each(|one| answer.add(&one))
        }
        Wanted::Count => answer.add(&view.count(code, &predicate)?),
        Wanted::Page { sort, limit, after } => {
            let order = Order { parts: sort, definitions: store.definitions() };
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
