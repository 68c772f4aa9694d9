//! One step of a search on a distributed store: what the coordinator asks, and how a shard answers.
//!
//! The shards share no snapshot. So every step names a logical snapshot, and each shard answers for that one.

use std::collections::HashSet;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::Jsonb;
use fhir_core::packed::hash::Key;
use fhir_core::params::full_text::TextQuery;
use fhir_core::predicate::{Predicate, Resources, Row, Visitor};
use fhir_core::query::page::LogicalSnapshot;
use fhir_core::search::sort::{Order, Part};
use fhir_core::search::{OutgoingReferences, ReferenceTargets, StoreReader, check_step_size};
use fhir_core::wire_format::{self, bytes};
use serde::{Deserialize, Serialize};

use super::call::{OnItem, Traffic};
use super::layout::Shards;
use super::message::ReadRequest;
use super::serve::Answer;
use super::{isolation, terminology};
use crate::log::invisible::{Invisible, KeySnapshot};
use crate::pg::memory;
use crate::registry;
use crate::search::candidates::{Candidates, Slots};
use crate::search::reader::SnapshotReader;
use crate::search::top_n::TopN;
use crate::search::unindexed::Unindexed;
use crate::store::Store;

#[derive(Serialize, Deserialize)]
pub struct SearchStep {
    snapshot: LogicalSnapshot,
    key_snapshot: KeySnapshot,
    evaluates: bool,
    code: TypeCode,
    predicate: Predicate,
    wanted: Wanted,
}

#[derive(Clone, Serialize, Deserialize)]
enum Wanted {
    Matches(Slots),
    /// The distinct resources that the matches refer to.
    Targets(OutgoingReferences),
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

#[derive(Serialize, Deserialize)]
struct Match<'a>(#[serde(with = "bytes")] &'a [u8], i32, bool);

impl Shards {
    fn search(
        &self,
        reader: &SnapshotReader,
        code: TypeCode,
        predicate: &Predicate,
        wanted: Wanted,
        on_item: OnItem,
    ) -> Result<()> {
        let (Some(snapshot), Invisible::ByKey(key_snapshot)) = (&reader.snapshot, &reader.invisible) else {
            unreachable!("a reader of a distributed store has a logical snapshot")
        };
        let cluster = self.of_store(reader.store);
        let keys = predicate
            .parts()
            .iter()
            .find_map(|part| if let Predicate::Keys(keys) = part { Some(keys) } else { None });
        let positions =
            keys.map_or_else(|| cluster.shards.all(), |keys| cluster.shards.holding(keys.iter().copied()));
        // A chained sort sends each shard a copy of the chain's target values, so memory limits how many shards are
        // asked at once.
        let far_bytes =
            if let Wanted::Page { sort, .. } = &wanted { sort.iter().map(Part::far_bytes).sum() } else { 0 };
        let at_once = (memory::allowed_bytes() / far_bytes.max(1)).max(1);
        let purpose = match wanted {
            Wanted::Matches(_) => "matches",
            Wanted::Targets(_) => "references",
            Wanted::Count => "count",
            Wanted::Page { .. } => "first matches",
            Wanted::Text(_) => "text matches",
        };
        let step_for = |predicate| {
            let (snapshot, key_snapshot, evaluates) =
                (snapshot.clone(), key_snapshot.clone(), reader.unindexed.is_some());
            ReadRequest::Search(Box::new(SearchStep {
                snapshot,
                key_snapshot,
                evaluates,
                code,
                predicate,
                wanted: wanted.clone(),
            }))
        };
        let in_full = || step_for(predicate.clone());
        let brief = step_for(predicate.with_expansion_refs());
        for group in positions.chunks(at_once) {
            let traffic =
                cluster.read_with_fallback(group.to_vec(), &brief, Some(&in_full), &mut |bytes| {
                    reader.budget.check()?;
                    on_item(bytes)
                })?;
            if let Some(trace) = &reader.trace {
                let step = format!("{purpose} of {} from the shards", reader.store.type_name(code));
                let Traffic { shards, items, sent, received } = traffic;
                let measures = format!("shards={shards} rows={items} bytes sent={sent} received={received}");
                trace.borrow_mut().note_step(&step, &measures, reader.has_policies);
            }
        }
        // A logical snapshot does not preserve erased versions, or the values of a dropped parameter.
        cluster.check_no_erasure()?;
        registry::check_none_dropped(reader.store)
    }
}

impl Candidates for Shards {
    fn scan(
        &self,
        reader: &SnapshotReader,
        code: TypeCode,
        predicate: &Predicate,
        slots: Slots,
        visit: Visitor,
    ) -> Result<()> {
        self.search(reader, code, predicate, Wanted::Matches(slots), &mut |bytes| {
            let Match(values, version, is_past) = wire_format::take(bytes)?;
            visit(Row { values, version, is_past })
        })
    }

    fn count(&self, reader: &SnapshotReader, code: TypeCode, predicate: &Predicate) -> Result<Option<u64>> {
        let mut total = 0;
        self.search(reader, code, predicate, Wanted::Count, &mut |bytes| {
            wire_format::take(bytes).map(|count: u64| total += count)
        })?;
        Ok(Some(total))
    }

    fn fill(
        &self,
        reader: &SnapshotReader,
        top: &mut TopN,
        code: TypeCode,
        predicate: &Predicate,
        order: &Order,
    ) -> Result<()> {
        let wanted = Wanted::Page { sort: order.parts.clone(), limit: top.limit, after: top.after.to_vec() };
        self.search(reader, code, predicate, wanted, &mut |bytes| {
            wire_format::take(bytes).map(|record: &[u8]| top.keep(record))
        })
    }

    fn reference_targets(
        &self,
        reader: &SnapshotReader,
        code: TypeCode,
        predicate: &Predicate,
        references: &OutgoingReferences,
    ) -> Result<ReferenceTargets> {
        let mut targets = ReferenceTargets::default();
        self.search(reader, code, predicate, Wanted::Targets(references.clone()), &mut |bytes| {
            targets.add_target(wire_format::take(bytes)?)
        })?;
        Ok(targets)
    }

    fn text_matches(
        &self,
        reader: &SnapshotReader,
        code: TypeCode,
        words: &TextQuery,
        within: &Predicate,
    ) -> Result<HashSet<Key>> {
        let mut keys = Vec::new();
        self.search(reader, code, within, Wanted::Text(words.clone()), &mut |bytes| {
            keys.push(wire_format::take(bytes)?);
            check_step_size(keys.len())
        })?;
        if !reader.has_policies {
            return Ok(keys.into_iter().collect());
        }
        let mut visible = HashSet::new();
        reader.scan(code, &Predicate::keys(keys), &mut |row| {
            visible.insert(row.packed().key());
            Ok(())
        })?;
        Ok(visible)
    }

    fn store_size(&self, reader: &SnapshotReader) -> Result<u32> {
        Ok(reader.snapshot.as_ref().map_or(0, |snapshot| snapshot.t as u32))
    }

    fn nearby_copy(
        &self,
        store: &Store,
        code: TypeCode,
        id: &str,
        version: (i32, i64),
    ) -> Result<Option<Jsonb>> {
        terminology::copy_of(store, code, id, version)
    }
}

/// On a shard: runs one step of a search.
pub fn answer(store: &Store, step: SearchStep, answer: &mut Answer) -> Result<()> {
    let SearchStep { snapshot, key_snapshot, evaluates, code, predicate, wanted } = step;
    let Some(predicate) = predicate.with_expansions(|reference| terminology::expand(store, reference)) else {
        answer.ask_for_more();
        return Ok(());
    };
    let invisible = isolation::invisible_on_shard(store, key_snapshot)?;
    let mut reader = SnapshotReader::with(store, (!invisible.is_none()).then_some(snapshot), invisible)?;
    reader.unindexed = evaluates.then(Unindexed::default);
    match wanted {
        Wanted::Matches(kept) => reader.scan(code, &predicate, &mut |row| {
            let trimmed =
                if let Slots::Only(slot) = kept { Some(row.packed().with_only(slot)) } else { None };
            answer.add(&Match(trimmed.as_deref().unwrap_or(row.values), row.version, row.is_past));
            Ok(())
        })?,
        Wanted::Targets(references) => reader
            .reference_targets(code, &predicate, &references)?
            .targets()
            .for_each(|one| answer.add(&one)),
        Wanted::Count => answer.add(&reader.count(code, &predicate)?),
        Wanted::Page { sort, limit, after } => {
            let order = Order { parts: sort, definitions: store.definitions() };
            let mut top = TopN::new(limit, &after);
            reader.fill(&mut top, code, &predicate, &order)?;
            top.records.iter().for_each(|record| answer.add(record));
        }
        Wanted::Text(words) => {
            reader.text_matches(code, &words, &predicate)?.iter().for_each(|key| answer.add(key))
        }
    }
    Ok(())
}
