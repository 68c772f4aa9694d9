//! Holds resources back until their deferred references are resolved, and hands them out in the store's lock order.
//!
//! A conditional reference may match a resource of the same import, and only a search of the store can tell.
//! Writing those resources first would take locks out of order, and in a cycle would store an unresolved version.
//! So the import makes a dry run: it writes the possible targets in lock order, searches, and rolls back. Then it
//! writes everything once, resolved, again in lock order.

use std::borrow::Cow;
use std::collections::HashSet;

use super::answers::Answers;
use super::references::{self, DeferredReference, Element};
use super::spool::Spool;
use super::{Answer, NewScratch, Record, Report};
use crate::Result;
use crate::definitions::{Definitions, TypeCode};
use crate::jsonb::{Jsonb, Tree};
use crate::resource::Resource;

const MEMORY_LIMIT: usize = 32 << 20;
const RECENT_REFERENCES: usize = 10_000;
const REFERENCES_AT_ONCE: usize = 500;
/// How deep conditional references may depend on each other. `Encounter?patient=…` can match only after a dry run
/// has resolved the Encounter's own reference to the Patient.
const MAX_DRY_RUNS: usize = 8;

/// The store, as the host reaches it.
pub trait Destination {
    /// One answer for each reference, in order, from what the store holds now.
    fn resolve(&mut self, deferred_references: &[String]) -> Result<Vec<Answer>>;

    /// Runs `work`, then undoes its writes and releases their locks.
    fn dry_run<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T>;

    /// Writes during a dry run.
    fn write_provisionally(&mut self, resources: Vec<Resource>) -> Result<()>;
}

/// As many resources as suit one write.
#[derive(Default)]
pub struct Batch {
    resources: Vec<Resource>,
    bytes: usize,
}

impl Batch {
    const MAX_RESOURCES: usize = 2000;
    const MAX_BYTES: usize = 8 << 20;

    /// Returns the resources once there are enough.
    pub fn add(&mut self, resource: Resource) -> Option<Vec<Resource>> {
        self.bytes += resource.document.as_bytes().len();
        self.resources.push(resource);
        if self.resources.len() < Self::MAX_RESOURCES && self.bytes < Self::MAX_BYTES {
            None
        } else {
            self.take()
        }
    }

    pub fn take(&mut self) -> Option<Vec<Resource>> {
        Some(std::mem::take(self).resources).filter(|resources| !resources.is_empty())
    }
}

pub struct Backlog {
    definitions: &'static Definitions,
    new_scratch: NewScratch,
    memory_limit: usize,
    resources: Spool,
    count: u64,
    types: HashSet<TypeCode>,
    deferred_references: Spool,
    /// Keeps most repeats out of `deferred_references`.
    recent: HashSet<String>,
}

impl Backlog {
    pub fn new(definitions: &'static Definitions, new_scratch: NewScratch) -> Self {
        Self::with_memory_limit(definitions, new_scratch, MEMORY_LIMIT)
    }

    pub fn with_memory_limit(
        definitions: &'static Definitions,
        new_scratch: NewScratch,
        limit: usize,
    ) -> Self {
        Self {
            definitions,
            new_scratch,
            memory_limit: limit,
            resources: Spool::new(new_scratch, limit),
            count: 0,
            types: HashSet::new(),
            deferred_references: Spool::new(new_scratch, limit / 4),
            recent: HashSet::new(),
        }
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn add(&mut self, Record { resource, deferred_references }: Record) -> Result<()> {
        let key = [&resource.type_code.0.to_be_bytes(), resource.id.as_bytes()].concat();
        let (has_deferred, origin) =
            (u8::from(!deferred_references.is_empty()), resource.origin.unwrap_or_default());
        self.resources
            .put(&key, &[resource.document.as_bytes(), &[0], origin.as_bytes(), &[has_deferred]])?;
        self.count += 1;
        self.types.insert(resource.type_code);
        for deferred in deferred_references {
            if self.recent.len() == RECENT_REFERENCES {
                self.recent.clear();
            }
            if !self.recent.contains(&deferred) {
                self.deferred_references.put(deferred.as_bytes(), &[])?;
                self.recent.insert(deferred);
            }
        }
        Ok(())
    }

    pub fn resolve(mut self, store: &mut impl Destination) -> Result<Resolved> {
        self.resources.finish()?;
        self.deferred_references.finish()?;
        let mut deferred_references = DeferredReferences(self.deferred_references);
        let summary = deferred_references.summarize(self.definitions, &self.types)?;
        let answers = Answers::new(summary.count, self.new_scratch, self.memory_limit)?;
        let mut resolved = Resolved { definitions: self.definitions, resources: self.resources, answers };

        if summary.has_ids {
            deferred_references
                .ask(store, &mut resolved.answers, |deferred| matches!(deferred, DeferredReference::Id(_)))?;
            resolved.match_own_ids()?;
        }
        let is_search = |deferred: DeferredReference| matches!(deferred, DeferredReference::Search { .. });
        if summary.candidate_types.is_empty() {
            deferred_references.ask(store, &mut resolved.answers, is_search)?;
            return Ok(resolved);
        }
        for _ in 0..MAX_DRY_RUNS {
            let is_unsettled = store.dry_run(|store| {
                let candidates_have_deferred =
                    resolved.write_provisionally(store, &summary.candidate_types)?;
                Ok(deferred_references.ask(store, &mut resolved.answers, is_search)?
                    && candidates_have_deferred)
            })?;
            if !(is_unsettled && summary.may_read_references) {
                break;
            }
        }
        Ok(resolved)
    }
}

#[derive(Default)]
struct Summary {
    count: u64,
    has_ids: bool,
    may_read_references: bool,
    /// The types in the backlog that some search reads.
    candidate_types: HashSet<TypeCode>,
}

struct DeferredReferences(Spool);

impl DeferredReferences {
    fn for_each_distinct(
        &mut self,
        mut visit: impl FnMut(&str, DeferredReference) -> Result<()>,
    ) -> Result<()> {
        let mut previous = String::new();
        self.0.for_each(|key, _| {
            if key == previous.as_bytes() {
                return Ok(());
            }
            previous = String::from_utf8_lossy(key).into_owned();
            DeferredReference::parse(&previous).map_or(Ok(()), |deferred| visit(&previous, deferred))
        })
    }

    fn summarize(&mut self, definitions: &Definitions, held_types: &HashSet<TypeCode>) -> Result<Summary> {
        let mut summary = Summary::default();
        self.for_each_distinct(|_, deferred| {
            summary.count += 1;
            summary.may_read_references |= deferred.may_read_references();
            match deferred {
                DeferredReference::Id(_) => summary.has_ids = true,
                DeferredReference::Search { .. } if deferred.reads_other_types() => {
                    summary.candidate_types.extend(held_types)
                }
                DeferredReference::Search { resource_type, .. } => {
                    let code = definitions.resource_type(resource_type);
                    summary.candidate_types.extend(code.filter(|code| held_types.contains(code)));
                }
            }
            Ok(())
        })?;
        Ok(summary)
    }

    /// Says whether an answer changed.
    fn ask(
        &mut self,
        store: &mut impl Destination,
        answers: &mut Answers,
        wanted: fn(DeferredReference) -> bool,
    ) -> Result<bool> {
        let (mut waiting, mut has_changed) = (Vec::new(), false);
        let mut flush = |waiting: &mut Vec<String>| {
            for (deferred, answer) in waiting.iter().zip(store.resolve(waiting)?) {
                has_changed |= answers.set(deferred, &answer)?;
            }
            waiting.clear();
            Ok(())
        };
        self.for_each_distinct(|text, deferred| {
            if wanted(deferred) {
                waiting.push(text.to_owned());
            }
            if waiting.len() == REFERENCES_AT_ONCE { flush(&mut waiting) } else { Ok(()) }
        })?;
        if !waiting.is_empty() {
            flush(&mut waiting)?;
        }
        Ok(has_changed)
    }
}

/// A backlog whose deferred references have been looked up.
pub struct Resolved {
    definitions: &'static Definitions,
    resources: Spool,
    answers: Answers,
}

impl Resolved {
    /// Visits the resources by type and id, and repeats in input order. `report` learns what is unresolved.
    pub fn for_each(
        &mut self,
        report: &mut Report,
        mut visit: impl FnMut(Resource, &mut Report) -> Result<()>,
    ) -> Result<()> {
        self.resources.for_each(|_, value| {
            visit(restore(self.definitions, value, &mut self.answers, Some(report))?, report)
        })
    }

    fn match_own_ids(&mut self) -> Result<()> {
        self.resources.for_each(|key, _| {
            let id = String::from_utf8_lossy(&key[2..]);
            let deferred = format!("urn:uuid:{id}");
            if let Some(answer) = self.answers.get(&deferred)? {
                let target = format!("{}/{id}", self.definitions.type_name(type_of(key)));
                self.answers.set(&deferred, &answer.with_match(target))?;
            }
            Ok(())
        })
    }

    /// Writes the resources of these types, and says whether any of them has a deferred reference.
    fn write_provisionally(
        &mut self,
        store: &mut impl Destination,
        types: &HashSet<TypeCode>,
    ) -> Result<bool> {
        let (mut batch, mut has_deferred) = (Batch::default(), false);
        self.resources.for_each(|key, value| {
            if !types.contains(&type_of(key)) {
                return Ok(());
            }
            has_deferred |= value.ends_with(&[1]);
            let resource = restore(self.definitions, value, &mut self.answers, None)?;
            batch.add(resource).map_or(Ok(()), |full| store.write_provisionally(full))
        })?;
        batch.take().map_or(Ok(()), |rest| store.write_provisionally(rest))?;
        Ok(has_deferred)
    }
}

fn type_of(key: &[u8]) -> TypeCode {
    TypeCode(u16::from_be_bytes([key[0], key[1]]))
}

/// Reads back what [`Backlog::add`] wrote, and puts in the answers known so far.
fn restore(
    definitions: &'static Definitions,
    value: Cow<[u8]>,
    answers: &mut Answers,
    mut report: Option<&mut Report>,
) -> Result<Resource> {
    // The document comes first, so that it need not be copied again.
    let mut bytes = value.into_owned();
    let has_deferred = bytes.pop() == Some(1);
    let length = memchr::memrchr(0, &bytes).expect("a zero byte precedes the origin");
    let origin = String::from_utf8_lossy(&bytes[length + 1..]).into_owned();
    bytes.truncate(length);
    let mut document = Jsonb::from_bytes(bytes);
    if has_deferred {
        let (mut tree, mut outcome) = (Tree::from(document.root()), Ok(()));
        references::rewrite(&mut tree, &mut |element, text| {
            DeferredReference::parse(text).filter(|_| element == Element::Reference)?;
            match answers.get(text).map_err(|error| outcome = Err(error)).ok()?? {
                Answer::One(target) => return Some(target),
                other => report.as_mut()?.add_unresolved(text, other, &origin),
            }
            None
        });
        outcome?;
        document = tree.to_jsonb().map_err(|error| error.at(&origin))?;
    }
    let mut resource = Resource::new(definitions, document).map_err(|error| error.at(&origin))?;
    resource.origin = Some(origin);
    Ok(resource)
}
