//! Which shards a store has, and which tables a shard has, from Citus's catalog.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use fhir_core::error::quoted;
use fhir_core::packed::hash::Key;
use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::Oid;

use crate::pg::datum::Value;
use crate::pg::sql::{self, Access, Flow, OnRow};
use crate::pg::{catalog, scope};
use crate::store::partitions::Partitions;

/// The tables of resources, and the two tables that route a message to a shard.
pub const DISTRIBUTED: [&str; 6] = ["resource", "head", "ordered", "history", "shard_anchor", "shard_call"];

/// The first and the last hash of a shard.
pub type Range = (i32, i32);

/// One shard of one table.
struct TableShard {
    table: String,
    id: i64,
    range: Range,
}

/// The shards of the schema's distributed tables, sorted by hash range.
fn table_shards(schema: Oid) -> Result<Vec<TableShard>> {
    const SELECT: &str = "
        SELECT relname::text, shardid, shardminvalue::integer, shardmaxvalue::integer
        FROM pg_dist_shard JOIN pg_class ON pg_class.oid = logicalrelid
        WHERE relnamespace = $1::oid AND relname = ANY ($2::name[]) AND shardminvalue IS NOT NULL ORDER BY 3";
    let mut table_shards = Vec::new();
    if has_citus() {
        let values = [Value::Int8(schema.to_u32().into()), Value::Texts(&DISTRIBUTED)];
        read_catalog(SELECT, &values, &mut |row| {
            let table = row.get::<&str>(0)?.to_owned();
            table_shards.push(TableShard { table, id: row.get(1)?, range: (row.get(2)?, row.get(3)?) });
            Ok(Flow::Continue)
        })?;
    }
    Ok(table_shards)
}

/// The table on this node that holds the rows of one of the store's reference tables.
pub fn local_copy(schema: Oid, table: &str) -> Result<Option<Oid>> {
    const SELECT: &str =
        "SELECT shardid FROM pg_dist_shard WHERE logicalrelid = $1::oid AND shardminvalue IS NULL";
    let (Some(shell), mut number) = (catalog::relation_named(&sql::c_text(table)?, schema), None) else {
        return Ok(None);
    };
    read_catalog(SELECT, &[Value::Int8(shell.to_u32().into())], &mut |row| {
        number = Some(row.get::<i64>(0)?);
        Ok(Flow::Stop)
    })?;
    let name = number.map(|number| sql::c_text(&format!("{table}_{number}"))).transpose()?;
    Ok(name.and_then(|name| catalog::relation_named(&name, schema)))
}

fn read_catalog(text: &str, values: &[Value], on_row: OnRow) -> Result<u64> {
    scope::with_safe_path(|| {
        scope::with_latest_snapshot(|| sql::run(text, Access::Indexed, true, values, on_row))
    })
}

pub fn has_shards(schema: Oid) -> Result<bool> {
    Ok(!table_shards(schema)?.is_empty())
}

pub fn has_citus() -> bool {
    catalog::schema_named("pg_catalog")
        .and_then(|schema| catalog::relation_named(c"pg_dist_shard", schema))
        .is_some()
}

/// A distributed store's shards, as the coordinator knows them.
pub struct Shards {
    pub ranges: Vec<Range>,
    /// For each shard, the least key that Citus routes to it. That key is the shard's row in `shard_anchor`.
    pub routing_keys: Vec<Key>,
}

impl Shards {
    /// `None` for a store that is not distributed, which includes one that was restored from a dump.
    pub fn of(schema: Oid, name: &str) -> Result<Option<Self>> {
        let table_shards = table_shards(schema)?;
        if table_shards.is_empty() {
            return Ok(None);
        }
        let groups = table_shards.chunk_by(|a, b| a.range == b.range);
        if groups.clone().any(|group| group.len() != DISTRIBUTED.len()) {
            let message = format!("the tables of store {} are not distributed alike", quoted(name));
            return Err(Error::new(SqlState::NOT_READY, message).with_hint(
                "Undo what was done to one of them. Only fhir_distribute_store distributes a store.",
            ));
        }
        let mut shards =
            Self { ranges: groups.map(|group| group[0].range).collect(), routing_keys: Vec::new() };
        let (mut routing_keys, mut missing) = (vec![None; shards.ranges.len()], shards.ranges.len());
        for key in 0..MAX_ROUTING_KEY {
            let routing_key = &mut routing_keys[shards.position(key)];
            missing -= usize::from(routing_key.is_none());
            routing_key.get_or_insert(key);
            if missing == 0 {
                shards.routing_keys = routing_keys.into_iter().flatten().collect();
                return Ok(Some(shards));
            }
        }
        Err(Error::unsupported(format!("a shard of store {} has too narrow a range", quoted(name))))
    }

    pub fn position(&self, key: Key) -> usize {
        let hash = catalog::hash_of(key);
        self.ranges.partition_point(|(first, _)| *first <= hash).saturating_sub(1)
    }

    /// The positions of the shards that hold these keys.
    pub fn holding(&self, keys: impl IntoIterator<Item = Key>) -> Vec<usize> {
        let mut positions = BTreeSet::new();
        for key in keys {
            positions.insert(self.position(key));
            if positions.len() == self.ranges.len() {
                break;
            }
        }
        positions.into_iter().collect()
    }

    pub fn positions_of(&self, partitions: Partitions) -> Vec<usize> {
        partitions.keys.map_or_else(|| self.all(), |keys| self.holding(keys.iter().copied()))
    }

    pub fn all(&self) -> Vec<usize> {
        (0..self.ranges.len()).collect()
    }
}

/// Trying the keys up to this one finds a routing key for each of the 64,000 shards that Citus allows.
const MAX_ROUTING_KEY: Key = 4_000_000;

/// One shard's tables, on the node that holds them.
pub struct Shard {
    pub schema: Oid,
    pub range: Range,
    /// Each table's shard id, which Citus appends to the table's name.
    numbers: Vec<(String, i64)>,
}

thread_local! {
    /// Safe to cache: a shard's tables and range never change, since Citus makes new tables for a move or a split.
    static KNOWN: RefCell<HashMap<Oid, Rc<Shard>>> = RefCell::default();
}

impl Shard {
    /// `None` unless the table is a shard of the store's table `name`.
    pub fn of(table: Oid, name: &str) -> Result<Option<Rc<Self>>> {
        let Some((schema, own_name)) = catalog::relation_place(table) else { return Ok(None) };
        let Some(number) =
            own_name.strip_prefix(name).and_then(|rest| rest.strip_prefix('_')?.parse::<i64>().ok())
        else {
            return Ok(None);
        };
        let known = KNOWN.with_borrow(|known| known.get(&table).cloned());
        if let Some(shard) =
            known.filter(|shard| shard.schema == schema && shard.suffix(name) == own_name[name.len()..])
        {
            return Ok(Some(shard));
        }
        let table_shards = table_shards(schema)?;
        let Some(&TableShard { range, .. }) =
            table_shards.iter().find(|one| one.table == name && one.id == number)
        else {
            return Ok(None);
        };
        let numbers =
            table_shards.into_iter().filter(|one| one.range == range).map(|one| (one.table, one.id));
        let shard = Rc::new(Self { schema, range, numbers: numbers.collect() });
        KNOWN.with_borrow_mut(|known| known.insert(table, shard.clone()));
        Ok(Some(shard))
    }

    pub fn holds(&self, key: Key) -> bool {
        (self.range.0..=self.range.1).contains(&catalog::hash_of(key))
    }

    /// What Citus has appended to the name of a table, and to those of its indexes and triggers.
    pub fn suffix(&self, table: &str) -> String {
        let number = self.numbers.iter().find(|(known, _)| known == table);
        number.map(|(_, number)| format!("_{number}")).unwrap_or_default()
    }
}
