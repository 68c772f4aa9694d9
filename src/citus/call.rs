//! The coordinator's end of a message: sending it through Citus, and making sure of every shard's answer.
//!
//! Every message goes as the store's owner, since Citus lets one transaction use a shard under one role only.

use std::cell::Cell;
use std::collections::BTreeSet;

use fhir_core::error::quoted;
use fhir_core::packed::hash::Key;
use fhir_core::registry::Registry;
use fhir_core::{Error, Result, SqlState, wire_format};

use super::copies;
use super::layout::Shards;
use super::message::{Header, Part, ReadRequest};
use crate::counters::Counter;
use crate::counters::figures::Figures;
use crate::log::pending;
use crate::pg::datum::{self, Value};
use crate::pg::single_row::SingleRow;
use crate::pg::sql::{self, Flow};
use crate::pg::{self, scope};
use crate::settings;
use crate::store::Store;

/// Citus inlines a parameter into each shard's statement, so a longer message is instead sent once to each node.
const MAX_INLINE_BYTES: usize = 4 << 10;

static CALLS: Counter = Counter::new("shard_calls_total", "Messages to a shard.");
static ROWS: Counter = Counter::new("shard_rows_total", "Rows in the shards' answers.");
static BYTES_SENT: Counter = Counter::new("shard_sent_bytes_total", "Bytes in the messages.");
static BYTES_RECEIVED: Counter = Counter::new("shard_received_bytes_total", "Bytes in the answers.");

thread_local! {
    static IS_TWO_PHASE: Cell<bool> = const { Cell::new(false) };
}

/// The workers' commits cannot be undone, so the coordinator's commit must survive a crash and a failover.
pub fn before_commit() {
    if IS_TWO_PHASE.get() {
        pg::transaction::commit_durably();
    }
}

pub fn after_transaction() {
    IS_TWO_PHASE.set(false);
}

pub fn report(store: &Store, figures: &mut Figures) -> Result<()> {
    // These counters would reveal how many resources a policy hides.
    if Cluster::of(store).is_some() && !store.has_policies()? {
        figures.add_counters(&[&CALLS, &ROWS, &BYTES_SENT, &BYTES_RECEIVED]);
    }
    Ok(())
}

/// Decodes one item of an answer, and advances the slice past it.
pub type OnItem<'a> = &'a mut dyn FnMut(&mut &[u8]) -> Result<()>;

/// A distributed store, with the registry that its shards must use.
#[derive(Clone, Copy)]
pub struct Cluster<'s> {
    pub store: &'s Store,
    pub shards: &'s Shards,
    pub registry: &'s Registry,
}

/// The totals of one exchange with the shards.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub shards: u64,
    pub items: u64,
    pub sent: u64,
    pub received: u64,
}

struct Answers<'a> {
    shards: &'a Shards,
    awaited: BTreeSet<usize>,
    lacking: Vec<usize>,
    on_item: OnItem<'a>,
    traffic: Traffic,
}

impl Answers<'_> {
    fn read(&mut self, row: datum::Row) -> Result<Flow> {
        let mut bytes: &[u8] = row.get(0)?;
        self.traffic.received += bytes.len() as u64;
        let part = wire_format::take(&mut bytes)?;
        if let Part::Last(range) | Part::Lacks(range) = part
            && let Ok(position) = self.shards.ranges.binary_search(&range)
        {
            self.awaited.remove(&position);
            self.lacking.extend(matches!(part, Part::Lacks(_)).then_some(position));
        }
        while !bytes.is_empty() {
            pg::check_for_interrupts();
            self.traffic.items += 1;
            (self.on_item)(&mut bytes)?;
        }
        Ok(Flow::Continue)
    }
}

impl Shards {
    pub fn of_store<'s>(&'s self, store: &'s Store) -> Cluster<'s> {
        Cluster { store, shards: self, registry: &store.registry }
    }
}

impl<'s> Cluster<'s> {
    /// `None` unless the store is distributed and this is its coordinator.
    pub fn of(store: &'s Store) -> Option<Self> {
        store.placement.get::<Shards>().map(|shards| shards.of_store(store))
    }

    /// Asks the shards at these positions, all at once. Their items come in no order.
    pub fn read(self, positions: Vec<usize>, task: &ReadRequest, on_item: OnItem) -> Result<Traffic> {
        self.read_with_fallback(positions, task, None, on_item)
    }

    /// As [`Cluster::read`], for a task that only names data that each node should have a copy of, such as a ValueSet.
    /// A shard whose node lacks that data is sent `in_full`.
    pub fn read_with_fallback<'t>(
        self,
        positions: Vec<usize>,
        task: &ReadRequest<'t>,
        in_full: Option<&dyn Fn() -> ReadRequest<'t>>,
        on_item: OnItem,
    ) -> Result<Traffic> {
        const INLINE: &str = "SELECT fhir_internal.ask(tableoid, $1) FROM @store@.shard_anchor WHERE key";
        const SHARED: &str = "
            WITH sent (message) AS MATERIALIZED (SELECT $1)
            SELECT fhir_internal.ask(a.tableoid, message) FROM sent, @store@.shard_anchor a WHERE key";
        self.exchange(positions, on_item, &|positions, header, answers| {
            let whole = in_full.filter(|_| header.entries.is_some()).map(|make| make());
            let task = wire_format::to_bytes(whole.as_ref().unwrap_or(task));
            let (message, routing_keys) = (header.before(&task), self.routing_keys(positions));
            answers.traffic.sent += (message.len() * positions.len()) as u64;
            let is_inline = message.len() <= MAX_INLINE_BYTES || positions.len() == 1;
            let select = self.store.sql(if is_inline { INLINE } else { SHARED });
            let (text, keys) = match routing_keys[..] {
                [only] => (select.followed_by(" = $2"), Value::Int8(only)),
                _ => (select.followed_by(" = ANY ($2)"), Value::Int8s(&routing_keys)),
            };
            sql::read_once(&text, &[Value::Bytes(&message), keys], &mut |row| answers.read(row))
        })
    }

    /// Sends each shard its write task, as an `INSERT` into `shard_call`. Citus therefore commits the shards together,
    /// and moves none of them meanwhile.
    pub fn send_writes<'t>(
        self,
        positions: Vec<usize>,
        task_of: &dyn Fn(usize) -> &'t [u8],
        on_item: OnItem,
    ) -> Result<()> {
        const ONE: &str = "INSERT INTO @store@.shard_call VALUES ($1, $2) RETURNING message";
        const MANY: &str = "INSERT INTO @store@.shard_call SELECT unnest($1), unnest($2) RETURNING message";
        let send = |positions: &[usize], header: &Header, answers: &mut Answers| {
            let routing_keys = self.routing_keys(positions);
            let messages = Vec::from_iter(positions.iter().map(|position| header.before(task_of(*position))));
            let messages = Vec::from_iter(messages.iter().map(Vec::as_slice));
            answers.traffic.sent += messages.iter().map(|message| message.len() as u64).sum::<u64>();
            let (text, values) = match (&routing_keys[..], &messages[..]) {
                ([routing_key], [message]) => (ONE, [Value::Int8(*routing_key), Value::Bytes(message)]),
                _ => (MANY, [Value::Int8s(&routing_keys), Value::ByteStrings(&messages)]),
            };
            self.force_two_phase_commit()?;
            // With this setting on, Citus would let only one transaction at a time write to several shards.
            scope::with_setting(c"citus.enable_deadlock_prevention", c"off", || {
                sql::run_once(&self.store.sql(text), &values, &mut |row| answers.read(row))
            })
        };
        self.exchange(positions, on_item, &send).map(drop)
    }

    /// Fails if an erasure has committed since the active snapshot. On a single server that snapshot would still see
    /// the erased versions, but the shards have lost them.
    pub fn check_no_erasure(self) -> Result<()> {
        let eraser = SingleRow::of(self.store.relation(c"shard_erasure")?);
        let last_eraser = || eraser.numbers().map(|row| row.map(|[tx]| tx));
        let latest = scope::with_latest_snapshot(last_eraser)?;
        if latest != last_eraser()? && latest != pending::own_key(self.store) {
            let message = "could not serialize access due to a concurrent erasure";
            // Raised and not returned, so that no caller mistakes it for an error in the query.
            pg::error::raise(
                Error::new(SqlState::SERIALIZATION_FAILURE, message).with_hint("Run the transaction again."),
            );
        }
        Ok(())
    }

    /// Citus commits a write to a single worker in one phase, so a crash could keep the write and lose its row of
    /// the log. A `DO` block makes Citus open a transaction on the workers, and a write to one of its local tables,
    /// `shard_pledge`, makes it commit that in two phases.
    fn force_two_phase_commit(self) -> Result<()> {
        if !IS_TWO_PHASE.get() {
            let block = self.store.sql("BEGIN DELETE FROM @store@.shard_pledge; END").text;
            sql::run_script(&format!("DO E'{}'", block.replace('\\', r"\\").replace('\'', "''")))?;
            IS_TWO_PHASE.set(true);
        }
        Ok(())
    }

    fn routing_keys(self, positions: &[usize]) -> Vec<Key> {
        positions.iter().map(|position| self.shards.routing_keys[*position]).collect()
    }

    fn exchange(self, mut positions: Vec<usize>, on_item: OnItem, send: Send) -> Result<Traffic> {
        let mut answers = Answers {
            shards: self.shards,
            awaited: BTreeSet::new(),
            lacking: Vec::new(),
            on_item,
            traffic: Traffic::default(),
        };
        let mut entries = None;
        while !positions.is_empty() {
            let header = Header {
                fhir_version: &self.store.fhir_version,
                time_zone: self.registry.time_zone.iana_name().unwrap_or("UTC"),
                generation: self.registry.generation,
                entries: entries.as_deref(),
                has_fast_path: settings::fast_path(),
            };
            answers.awaited.extend(&positions);
            answers.traffic.shards += positions.len() as u64;
            // Citus cannot pick shards for a generic plan.
            self.store.as_owner(|| {
                scope::with_setting(c"plan_cache_mode", c"force_custom_plan", || {
                    send(&positions, &header, &mut answers)
                })
            })?;
            positions = std::mem::take(&mut answers.lacking);
            if !answers.awaited.is_empty() || entries.is_some() && !positions.is_empty() {
                let message = format!("a shard of store {} has not answered", quoted(&self.store.name));
                let hint = "After a shard has been split, run fhir_distribute_store() again.";
                // Raised, so that the other shards' work is rolled back, as when a node fails.
                pg::error::raise(Error::new(SqlState::NOT_READY, message).with_hint(hint));
            }
            if !positions.is_empty() {
                entries = Some(copies::registry_text(self.registry));
            }
        }
        let Traffic { shards, items, sent, received } = answers.traffic;
        self.store.counters().add(&[
            (&CALLS, shards),
            (&ROWS, items),
            (&BYTES_SENT, sent),
            (&BYTES_RECEIVED, received),
        ]);
        Ok(answers.traffic)
    }
}

type Send<'a> = &'a dyn Fn(&[usize], &Header, &mut Answers) -> Result<u64>;
