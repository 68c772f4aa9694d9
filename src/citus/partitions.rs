//! Statements, tasks and reads of documents on the shards.

use fhir_core::jsonb::Jsonb;
use fhir_core::search::sort::Hit;
use fhir_core::{Result, wire_format};

use super::layout::Shards;
use super::message::{self, Cell, ReadRequest, Work};
use crate::pg::datum::{self, Value};
use crate::pg::error::Failure;
use crate::pg::memory::Scratch;
use crate::pg::sql::{Access, Flow, OnRow};
use crate::store::partitions::{EncodedTask, Partitioning, Partitions};
use crate::store::read::{Body, Document, OnCurrent, OnDocument};
use crate::store::{Store, head};

impl Partitioning for Shards {
    fn count(&self) -> usize {
        self.ranges.len()
    }

    fn select(
        &self,
        on: Partitions,
        template: &str,
        access: Access,
        values: &[Value],
        on_row: OnRow,
    ) -> Result<()> {
        let request = ReadRequest::Select { template, access, values: message::cells(values)? };
        let (scratch, mut flow) = (Scratch::new(), Flow::Continue);
        let mut on_item = |bytes: &mut &[u8]| {
            let cells: Vec<Cell> = wire_format::take(bytes)?;
            if flow == Flow::Continue {
                flow = scratch.run(|| datum::with_row(&message::values(&cells)?, &mut *on_row))?;
            }
            Ok(())
        };
        self.of_store(on.store).read(self.positions_of(on), &request, &mut on_item).map(drop)
    }

    fn change(&self, on: Partitions, template: &str, values: &[Value], on_row: OnRow) -> Result<u64> {
        // Without keys the statement would go to all shards, and each would insert every row.
        assert!(on.keys.is_some(), "a write to a distributed store names the keys of its resources");
        let (work, mut total) = (Work::Modify { template, values: message::cells(values)? }, 0);
        self.of_store(on.store).write([(self.positions_of(on), work)], false, &mut |bytes| {
            let (count, rows): (u64, Vec<&[u8]>) = wire_format::take(bytes)?;
            total += count;
            rows.into_iter().try_for_each(|mut row| {
                let cells: Vec<Cell> = wire_format::take(&mut row)?;
                datum::with_row(&message::values(&cells)?, &mut *on_row).map(drop)
            })
        })?;
        Ok(total)
    }

    fn run(
        &self,
        on: Partitions,
        task: &dyn EncodedTask,
        input: &[u8],
        on_item: &mut dyn FnMut(&[u8]),
    ) -> Result<()> {
        let (cluster, positions) = (self.of_store(on.store), self.positions_of(on));
        if task.writes() {
            return cluster.write([(positions, Work::Task(task.name(), input))], false, &mut |bytes| {
                wire_format::take(bytes).map(|items: Vec<&[u8]>| items.into_iter().for_each(&mut *on_item))
            });
        }
        let request = ReadRequest::Task(task.name(), input);
        cluster.read(positions, &request, &mut |bytes| wire_format::take(bytes).map(&mut *on_item)).map(drop)
    }

    fn each_current(&self, store: &Store, types: &[&str], ids: &[&str], visit: OnCurrent) -> Result<u64> {
        self.of_store(store).each_current(types, ids, visit)
    }

    fn each_document(&self, store: &Store, hits: &[Hit], visit: OnDocument) -> Result<()> {
        if hits.is_empty() {
            return Ok(());
        }
        let ids = Vec::from_iter(hits.iter().map(|hit| hit.id()));
        let wanted = Vec::from_iter(
            hits.iter()
                .zip(&ids)
                .map(|(hit, id)| (store.type_name(hit.resource_type), &**id, Some(hit.version))),
        );
        let found = self.of_store(store).each_version(&wanted, &mut |at, last_updated, document| {
            let (hit, body) = (hits[at], Body::Unpacked(&document));
            let type_name = store.type_name(hit.resource_type);
            visit(Document { type_name, id: &ids[at], version: hit.version, last_updated, body })
        })?;
        if found < hits.len() as u64 { Err(head::concurrent_change()) } else { Ok(()) }
    }

    fn document(&self, store: &Store, hit: Hit) -> Result<Option<Jsonb>> {
        let (wanted, mut found) = ((store.type_name(hit.resource_type), &*hit.id(), Some(hit.version)), None);
        self.of_store(store).each_version(&[wanted], &mut |_, _, document| {
            found = Some(document);
            Ok(())
        })?;
        Ok(found)
    }

    /// A shard reads each message under its latest snapshot.
    fn may_be_replaced(&self, _: &Hit) -> bool {
        true
    }

    fn may_be_outage(&self, failure: &Failure) -> bool {
        !failure.is_own()
    }
}
