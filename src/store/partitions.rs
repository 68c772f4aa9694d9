//! Running SQL and tasks on the four tables that hold resources, which a distributed store has in many partitions.
//!
//! A statement names the tables as `@resource@`, `@head@`, `@ordered@` and `@history@`. It runs once on each partition,
//! and the results are concatenated. So it must name no other table, and its `ORDER BY`, `LIMIT` and aggregates hold
//! only within a partition. All rows of one resource are in one partition. A store on a single server has one
//! partition.

use std::ffi::CStr;

use fhir_core::jsonb::Jsonb;
use fhir_core::packed::hash::Key;
use fhir_core::search::sort::Hit;
use fhir_core::{Result, wire_format};
use pgrx::pg_sys::Oid;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::read::{self, OnCurrent, OnDocument};
use super::statements::collect_rows;
use super::{Store, old_versions};
use crate::pg::datum::{Row, Value};
use crate::pg::error::Failure;
use crate::pg::sql::{self, Access, Flow, InSchema, OnRow};

pub const PARTITIONED_TABLES: [&str; 4] = ["resource", "head", "ordered", "history"];

/// What one partition appends to the name of each of [`PARTITIONED_TABLES`], and to the names of its indexes.
pub type Suffixes = [String; 4];

/// A partitioned table, or an index of one.
#[derive(Clone, Copy)]
pub struct Relation {
    table: usize,
    pub name: &'static CStr,
}

impl Relation {
    pub const RESOURCE: Self = Self { table: 0, name: c"resource" };
    pub const RESOURCE_PKEY: Self = Self { table: 0, name: c"resource_pkey" };
    pub const RESOURCE_WORDS: Self = Self { table: 0, name: c"resource_words" };
    pub const HEAD: Self = Self { table: 1, name: c"head" };
    pub const HEAD_TERMS: Self = Self { table: 1, name: c"head_terms" };
    pub const HEAD_TRIGRAMS: Self = Self { table: 1, name: c"head_trigrams" };
}

impl Store {
    pub fn partitions(&self) -> Partitions<'_> {
        Partitions { store: self, keys: None }
    }

    /// The partitions that hold the resources with these keys.
    pub fn partitions_of<'a>(&'a self, keys: &'a [Key]) -> Partitions<'a> {
        Partitions { store: self, keys: Some(keys) }
    }

    pub fn partitioning(&self) -> &dyn Partitioning {
        self.placement.get::<dyn Partitioning>().unwrap_or(&OnePartition)
    }

    /// A statement for code that runs on one partition, with that partition's tables filled in.
    pub fn partition_sql(&self, template: &str) -> InSchema<'_> {
        let (mut text, mut rest) = (String::with_capacity(template.len() + 64), template);
        while let Some((before, after)) = rest.split_once('@') {
            let (name, tail) = after.split_once('@').unwrap_or_default();
            text.push_str(before);
            rest = match PARTITIONED_TABLES.iter().position(|table| *table == name) {
                Some(table) => {
                    text.extend([&self.quoted_name, ".", name, &self.suffixes[table]]);
                    tail
                }
                // This `@` is part of an operator, such as `@>`.
                None => {
                    text.push('@');
                    after
                }
            };
        }
        self.statement(text + rest)
    }

    pub fn name_of(&self, relation: Relation) -> String {
        format!("{}{}", relation.name.to_string_lossy(), self.suffixes[relation.table])
    }

    pub fn oid_of(&self, relation: Relation) -> Result<Oid> {
        match self.suffixes[relation.table].is_empty() {
            true => self.relation(relation.name),
            false => self.relation(&sql::c_text(&self.name_of(relation))?),
        }
    }
}

/// Some of a store's partitions.
#[derive(Clone, Copy)]
pub struct Partitions<'a> {
    pub store: &'a Store,
    /// `None` for all.
    pub keys: Option<&'a [Key]>,
}

impl Partitions<'_> {
    /// Reads as the owner, under the active snapshot. A partition on another server reads under its latest.
    pub fn select(self, template: &str, access: Access, values: &[Value], on_row: OnRow) -> Result<()> {
        self.store.partitioning().select(self, template, access, values, on_row)
    }

    /// As [`Partitions::select`], into a list.
    pub fn collect<T>(
        self,
        template: &str,
        values: &[Value],
        read: impl FnMut(Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        collect_rows(read, |on_row| self.select(template, Access::InOrder, values, on_row))
    }

    /// Writes or locks rows as the caller, and returns how many. On another server the caller is the owner.
    pub fn change(self, template: &str, values: &[Value], on_row: OnRow) -> Result<u64> {
        self.store.partitioning().change(self, template, values, on_row)
    }

    /// As [`Partitions::change`], as the owner.
    pub fn modify(self, template: &str, values: &[Value]) -> Result<u64> {
        self.store.as_owner(|| self.change(template, values, &mut |_| Ok(Flow::Continue)))
    }

    /// Runs a task on each partition, and passes on the items of all in no order.
    pub fn run<I, O>(self, task: &PartitionTask<I, O>, input: &I, on_item: &mut dyn FnMut(O)) -> Result<()>
    where
        I: Serialize + DeserializeOwned,
        O: Serialize + DeserializeOwned,
    {
        let mut outcome = Ok(());
        self.store.partitioning().run(self, task, &wire_format::to_bytes(input), &mut |mut item| {
            if outcome.is_ok() {
                outcome = wire_format::take(&mut item).map(&mut *on_item);
            }
        })?;
        outcome
    }
}

/// Rust code that runs where a partition's rows are. Its feature must list it, so that another server can find it by
/// name.
pub struct PartitionTask<I, O> {
    pub name: &'static str,
    /// Whether it changes rows, and so must commit together with the caller's transaction.
    pub writes: bool,
    /// The `Store` that this gets stands for one partition, and has only that partition's tables.
    pub run: TaskBody<I, O>,
}

type TaskBody<I, O> = fn(&Store, I, &mut dyn FnMut(O)) -> Result<()>;

/// A [`PartitionTask`] whose input and items are in the wire format.
pub trait EncodedTask: Sync {
    fn name(&self) -> &'static str;
    fn writes(&self) -> bool;
    fn run(&self, store: &Store, input: &[u8], on_item: &mut dyn FnMut(&[u8])) -> Result<()>;
}

impl<I: DeserializeOwned, O: Serialize> EncodedTask for PartitionTask<I, O> {
    fn name(&self) -> &'static str {
        self.name
    }

    fn writes(&self) -> bool {
        self.writes
    }

    fn run(&self, store: &Store, mut input: &[u8], on_item: &mut dyn FnMut(&[u8])) -> Result<()> {
        (self.run)(store, wire_format::take(&mut input)?, &mut |item| on_item(&wire_format::to_bytes(&item)))
    }
}

/// How statements, tasks and reads of documents reach the partitions.
pub trait Partitioning {
    fn count(&self) -> usize;
    fn select(
        &self,
        on: Partitions,
        template: &str,
        access: Access,
        values: &[Value],
        on_row: OnRow,
    ) -> Result<()>;
    fn change(&self, on: Partitions, template: &str, values: &[Value], on_row: OnRow) -> Result<u64>;
    fn run(
        &self,
        on: Partitions,
        task: &dyn EncodedTask,
        input: &[u8],
        on_item: &mut dyn FnMut(&[u8]),
    ) -> Result<()>;

    /// See [`read::each_current`].
    fn each_current(&self, store: &Store, types: &[&str], ids: &[&str], visit: OnCurrent) -> Result<u64>;
    /// See [`read::each_document`].
    fn each_document(&self, store: &Store, hits: &[Hit], visit: OnDocument) -> Result<()>;
    /// The document of a version that was found under this snapshot, unless it has been erased.
    fn document(&self, store: &Store, hit: Hit) -> Result<Option<Jsonb>>;

    /// Whether the resource's row may hold a later version than the hit by now.
    fn may_be_replaced(&self, hit: &Hit) -> bool;
    /// Whether an error may only mean that a partition is out of reach for a while.
    fn may_be_outage(&self, failure: &Failure) -> bool;
}

struct OnePartition;

impl Partitioning for OnePartition {
    fn count(&self) -> usize {
        1
    }

    fn select(
        &self,
        on: Partitions,
        template: &str,
        access: Access,
        values: &[Value],
        on_row: OnRow,
    ) -> Result<()> {
        on.store
            .as_owner(|| sql::run(&on.store.partition_sql(template), access, true, values, on_row))
            .map(drop)
    }

    fn change(&self, on: Partitions, template: &str, values: &[Value], on_row: OnRow) -> Result<u64> {
        sql::run(&on.store.partition_sql(template), Access::Indexed, false, values, on_row)
    }

    fn run(
        &self,
        on: Partitions,
        task: &dyn EncodedTask,
        input: &[u8],
        on_item: &mut dyn FnMut(&[u8]),
    ) -> Result<()> {
        task.run(on.store, input, on_item)
    }

    fn each_current(&self, store: &Store, types: &[&str], ids: &[&str], visit: OnCurrent) -> Result<u64> {
        read::each_current_here(store, types, ids, visit)
    }

    fn each_document(&self, store: &Store, hits: &[Hit], visit: OnDocument) -> Result<()> {
        read::each_document_here(store, hits, visit)
    }

    fn document(&self, store: &Store, hit: Hit) -> Result<Option<Jsonb>> {
        if !hit.is_past {
            return read::current(store, hit.resource_type, &hit.id());
        }
        Ok(old_versions::document(store, (hit.resource_type, hit.key), hit.version)?
            .map(|(_, document)| document))
    }

    fn may_be_replaced(&self, hit: &Hit) -> bool {
        hit.is_past
    }

    fn may_be_outage(&self, _: &Failure) -> bool {
        false
    }
}
