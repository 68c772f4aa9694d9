//! `fhir_distribute_store`.

use fhir_core::error::quoted;
use fhir_core::{Error, Result, SqlState};

use super::copies;
use super::layout::{self, DISTRIBUTED, Shards};
use crate::pg::datum::Value;
use crate::pg::sql::{self, texts};
use crate::pg::{extension, scope};
use crate::store::partitions::PARTITIONED_TABLES;
use crate::store::{Store, create, triggers};
use crate::write::tables;

/// The tables that only a distributed store has.
pub const TABLES: [&str; 6] =
    ["shard_anchor", "shard_call", "shard_pledge", "shard_erasure", "node_registry", "node_terminology"];
const MAX_SHARDS: i32 = 64_000;

/// A store that is distributed already gets routing keys for the shards that it has now.
pub fn distribute(store: &Store, shard_count: Option<i32>) -> Result<()> {
    store.require_owner()?;
    check(store, shard_count)?;
    store.as_owner(|| {
        // Until the commit, only one connection to each worker sees the new shards in its catalog.
        sql::run_script("SET LOCAL citus.multi_shard_modify_mode = sequential")?;
        // Every function reads `registry` first, so this lock keeps all of them out.
        sql::run_script(&store.sql("LOCK TABLE @store@.registry, @store@.resource"))?;
        let known = Shards::of(store.schema, &store.name)?.map(|shards| shards.ranges.len());
        match (known, shard_count) {
            // The triggers would fire as Citus copies the rows to the shards.
            (None, _) => triggers::without(&store.any(), || spread(store, shard_count))?,
            (Some(known), Some(asked)) if known != asked as usize => {
                return Err(Error::invalid(format!(
                    "store {} has {known} shards already",
                    quoted(&store.name)
                ))
                .with_hint(
                    "Split some with citus_split_shard_by_split_points, then call this without a count.",
                ));
            }
            _ => {}
        }
        let routing_keys =
            Shards::of(store.schema, &store.name)?.map(|shards| shards.routing_keys).unwrap_or_default();
        let insert = store.sql("INSERT INTO @store@.shard_anchor SELECT unnest($1) ON CONFLICT DO NOTHING");
        texts(&insert, &[Value::Int8s(&routing_keys)])?;
        extension::announce_upgrade();
        scope::with_new_snapshot(|| {
            let store = Store::named(&store.name)?;
            copies::note_all(&store)?;
            tables::merge_pending(&store)
        })
    })
}

fn check(store: &Store, shard_count: Option<i32>) -> Result<()> {
    if !layout::has_citus() {
        return Err(Error::new(SqlState::NOT_READY, "this database does not have Citus")
            .with_hint("Preload citus before fhir_ext, run CREATE EXTENSION citus, and add the workers."));
    }
    if let Some(count) = shard_count.filter(|count| !(1..=MAX_SHARDS).contains(count)) {
        return Err(Error::invalid(format!("shard_count: {count} is not from 1 to {MAX_SHARDS}")));
    }
    if scope::snapshot_is_fixed() {
        return Err(Error::unsupported(format!(
            "store {} cannot be distributed above READ COMMITTED",
            quoted(&store.name)
        )));
    }
    Ok(())
}

fn spread(store: &Store, shard_count: Option<i32>) -> Result<()> {
    const FIRST: &str = "
        SELECT create_distributed_table($1::regclass, 'key', colocate_with => 'none', shard_count => $2)::text";
    const BESIDE: &str = "SELECT create_distributed_table($1::regclass, 'key', colocate_with => $2)::text";
    const EMPTY: &str = "SELECT truncate_local_data_after_distributing_table($1::regclass)::text";
    const LOCAL: &str = "SELECT citus_add_local_table_to_metadata($1::regclass)::text";
    const EVERYWHERE: &str = "SELECT create_reference_table($1::regclass)::text";
    const KEY_DEFAULT: &str = "
        SELECT format('ALTER TABLE %I.resource ALTER key SET DEFAULT fhir_internal.missing_key(%L)', $1, $1)";
    let script = |text: &str| store.any().run_each(text);
    let call = |text: &str, table: &str, more: &[Value]| {
        texts(text, &[&[Value::Text(&store.sql(&format!("@store@.{table}")).text)], more].concat()).map(drop)
    };
    script(include_str!("../../sql/store/distribute.sql"))?;
    refuse_other_triggers(store)?;
    texts(KEY_DEFAULT, &[Value::Text(&store.name)])?.iter().try_for_each(sql::run_script)?;
    create::make_private(&store.name, &TABLES, false)?;
    call(FIRST, DISTRIBUTED[0], &[shard_count.map_or(Value::NO_INT4, Value::Int4)])?;
    let first = store.sql(&format!("@store@.{}", DISTRIBUTED[0])).text;
    DISTRIBUTED[1..].iter().try_for_each(|table| call(BESIDE, table, &[Value::Text(&first)]))?;
    PARTITIONED_TABLES.iter().try_for_each(|table| call(EMPTY, table, &[]))?;
    call(LOCAL, "shard_pledge", &[])?;
    copies::TABLES.iter().try_for_each(|table| call(EVERYWHERE, table, &[]))?;
    script(include_str!("../../sql/store/calls.sql"))
}

fn refuse_other_triggers(store: &Store) -> Result<()> {
    const SELECT: &str = "SELECT tgname::text FROM pg_trigger WHERE tgrelid = $1::oid AND NOT tgisinternal";
    let Some(name) = texts(SELECT, &[Value::Int8(store.relation(c"resource")?.to_u32().into())])?.pop()
    else {
        return Ok(());
    };
    Err(Error::unsupported(format!(
        "the trigger {} would fire as the rows are copied to the shards",
        quoted(&name)
    ))
    .with_hint("Drop it, distribute the store, and create it again under citus.enable_unsafe_triggers."))
}
