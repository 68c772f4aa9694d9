//! The fixed statements that read candidates. Each can use only the index that it is meant for.

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::index::outline;
use fhir_core::packed::Slot;
use fhir_core::packed::hash::{Key, Term};
use fhir_core::packed::lookups::Range;
use fhir_core::params::date;
use fhir_core::search::plan::Lookup;

use super::reader::SnapshotReader;
use crate::pg::datum::Value;
use crate::pg::sql::{Access, Flow, OnRow};

/// The positions of the columns that every statement here begins with.
pub const PACKED: usize = 0;
pub const VERSION: usize = 1;
pub const TX: usize = 2;
/// The fourth column: `replaced_by` for a row of `history`, and the entry's value for a row of `ordered`.
pub const EXTRA: usize = 3;

pub struct Statement<'a> {
    pub index: &'static str,
    pub text: &'a str,
    pub access: Access,
    pub values: &'a [Value<'a>],
}

/// A scan of one range of a btree, in order.
pub struct Walk {
    pub range: Range,
    pub descending: bool,
    /// The key to start at, among the entries that tie on the first value.
    pub first_key: Option<Key>,
}

impl Walk {
    pub fn new(range: Range, descending: bool) -> Self {
        Self { range, descending, first_key: None }
    }
}

macro_rules! from {
    (head, $($rest:literal),*) => { concat!("SELECT packed, version_id, tx FROM @head@ WHERE operation <> 3 AND ", $($rest),*) };
    (history, $($rest:literal),*) => {
        concat!("SELECT packed, version_id, tx, replaced_by FROM @history@ WHERE operation <> 3 AND ", $($rest),*)
    };
    (ordered, $($rest:literal),*) => {
        concat!(
            "SELECT h.*, o.value FROM @ordered@ o, LATERAL (",
            "SELECT packed, version_id, tx FROM @head@ WHERE type = $1 AND key = o.key OFFSET 0) h ",
            "WHERE o.lane = $2 AND ", $($rest),*
        )
    };
}

impl SnapshotReader<'_> {
    fn run(&self, statement: &Statement, on_row: OnRow) -> Result<()> {
        let Statement { text, access, values, .. } = *statement;
        let Some(trace) = &self.trace else {
            return self.store.partitions().select(text, access, values, on_row);
        };
        let (mut rows, mut flow) = (0, Flow::Continue);
        self.store.partitions().select(text, access, values, &mut |row| {
            (rows, flow) = (rows + 1, on_row(row)?);
            Ok(flow)
        })?;
        // The `LIMIT` makes `EXPLAIN ANALYZE` stop where the real scan stopped.
        let text =
            if flow == Flow::Stop && !self.has_policies { &format!("{text} LIMIT {rows}") } else { text };
        trace.borrow_mut().note(self.store, &Statement { text, ..*statement }, self.has_policies)
    }

    fn read(
        &self,
        index: &'static str,
        text: &str,
        access: Access,
        values: &[Value],
        on_row: OnRow,
    ) -> Result<()> {
        self.run(&Statement { index, text, access, values }, on_row)
    }

    pub(super) fn look_up(&self, code: TypeCode, lookup: &Lookup, on_row: OnRow) -> Result<()> {
        let of_type = Value::Int2(code.0 as i16);
        match lookup {
            Lookup::Keys(keys) => self.read(
                "head_pkey",
                from!(head, "type = $1 AND key = ANY ($2)"),
                Access::Indexed,
                &[of_type, Value::Int8s(keys)],
                on_row,
            ),
            Lookup::Terms { any, all } if any.len() == 1 || all.is_empty() => {
                let text = if any.len() == 1 {
                    from!(head, "fhir_internal.terms(packed) @> $1")
                } else {
                    from!(head, "fhir_internal.terms(packed) && $1")
                };
                self.read(
                    "head_terms",
                    text,
                    Access::Bitmap,
                    &[Value::Int8s(&[&any[..], all].concat())],
                    on_row,
                )
            }
            Lookup::Terms { any, all } => {
                let text =
                    from!(head, "fhir_internal.terms(packed) && $1 AND fhir_internal.terms(packed) @> $2");
                self.read("head_terms", text, Access::Bitmap, &[Value::Int8s(any), Value::Int8s(all)], on_row)
            }
            Lookup::Trigrams(all) => self.read(
                "head_trigrams",
                from!(head, "fhir_internal.trigrams(packed) @> $1"),
                Access::Bitmap,
                &[Value::Int8s(all)],
                on_row,
            ),
            Lookup::Range(range) => self.walk_range(&Walk::new(range.clone(), false), on_row),
            Lookup::Lacking(slots) => self.look_up_lacking(code, slots, on_row),
            Lookup::WholeType => {
                self.read("head_pkey", from!(head, "type = $1"), Access::Bitmap, &[of_type], on_row)
            }
        }
    }

    /// For `:missing`. Skip-scans the type's distinct outlines, and reads the rows of the outlines that have none of
    /// `slots`.
    fn look_up_lacking(&self, code: TypeCode, slots: &[Slot], on_row: OnRow) -> Result<()> {
        const OUTLINES: &str = "
            WITH RECURSIVE found (outline) AS (
                (SELECT fhir_internal.outline(packed) FROM @head@ WHERE fhir_internal.outline(packed) >= $1 ORDER BY 1 LIMIT 1)
                UNION ALL
                SELECT (SELECT fhir_internal.outline(packed) FROM @head@ WHERE fhir_internal.outline(packed) > outline ORDER BY 1 LIMIT 1)
                FROM found WHERE outline < $2)
            SELECT outline FROM found WHERE outline < $2";
        let bounds = outline::bounds(code);
        let all = self.store.partitions().collect(
            OUTLINES,
            &bounds.each_ref().map(|bound| Value::Bytes(bound)),
            |row| Ok(row.get::<&[u8]>(0)?.to_vec()),
        )?;
        let lacking =
            Vec::from_iter(all.iter().map(Vec::as_slice).filter(|one| outline::lacks_all(one, slots)));
        let text = from!(head, "fhir_internal.outline(packed) = ANY ($1)");
        self.read("head_outline", text, Access::Bitmap, &[Value::ByteStrings(&lacking)], on_row)
    }

    /// The rows with one of `any`, all of `all`, and one of `buckets`.
    pub(super) fn look_up_in_buckets(
        &self,
        [any, all]: [&[Term]; 2],
        buckets: &[Term],
        on_row: OnRow,
    ) -> Result<()> {
        const BOTH: &str =
            from!(head, "fhir_internal.terms(packed) && $1 AND fhir_internal.terms(packed) && $2");
        let values = [any, buckets, all].map(Value::Int8s);
        match all {
            [] => self.read("head_terms", BOTH, Access::Bitmap, &values[..2], on_row),
            _ => self.read(
                "head_terms",
                &format!("{BOTH} AND fhir_internal.terms(packed) @> $3"),
                Access::Bitmap,
                &values,
                on_row,
            ),
        }
    }

    /// The rows of one type in the order of their keys.
    pub(super) fn walk_keys(&self, code: TypeCode, first: Key, on_row: OnRow) -> Result<()> {
        let values = [Value::Int2(code.0 as i16), Value::Int8(first)];
        self.read(
            "head_pkey",
            from!(head, "type = $1 AND key >= $2 ORDER BY key"),
            Access::InOrder,
            &values,
            on_row,
        )
    }

    /// Reads a lookup's candidates in key order, starting at `first`. Returns false, having read nothing, if this kind
    /// of lookup cannot get the keys without reading the rows.
    pub(super) fn look_up_in_key_order(
        &self,
        code: TypeCode,
        lookup: &Lookup,
        first: Key,
        on_row: OnRow,
    ) -> Result<bool> {
        // With `key = ANY (…) ORDER BY key`, PostgreSQL would read the whole type.
        const KEYS: &str = "
            SELECT h.* FROM unnest($2) WITH ORDINALITY wanted (key, position), LATERAL (
                SELECT packed, version_id, tx FROM @head@
                WHERE operation <> 3 AND type = $1 AND key = wanted.key OFFSET 0) h
            ORDER BY wanted.position";
        const RANGE: &str = "
            SELECT h.* FROM (
                SELECT key FROM @ordered@ WHERE lane = $2 AND value BETWEEN $3 AND $4 AND key + 0 >= $5 ORDER BY key) o,
            LATERAL (SELECT packed, version_id, tx FROM @head@ WHERE type = $1 AND key = o.key OFFSET 0) h
            ORDER BY o.key";
        let of_type = Value::Int2(code.0 as i16);
        match lookup {
            Lookup::Keys(keys) => {
                let values = [of_type, Value::Int8s(&keys[keys.partition_point(|key| *key < first)..])];
                self.read("head_pkey", KEYS, Access::InOrder, &values, on_row)?;
            }
            Lookup::Range(Range { address: place, from, to }) if place.slot != Slot::LAST_UPDATED => {
                let values = [
                    of_type,
                    Value::Int4(place.lane()),
                    Value::Bytes(from),
                    Value::Bytes(to),
                    Value::Int8(first),
                ];
                self.read("ordered_pkey", RANGE, Access::Indexed, &values, on_row)?;
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// The rows of one type in the order of their ids. The id is the column [`EXTRA`].
    pub(super) fn walk_ids(
        &self,
        code: TypeCode,
        from: Option<&str>,
        descending: bool,
        on_row: OnRow,
    ) -> Result<()> {
        let (comparison, direction, outermost) =
            if descending { ("<=", "DESC", "~") } else { (">=", "ASC", "") };
        let text = format!(
            "SELECT h.*, r.id FROM @resource@ r, LATERAL (
                SELECT packed, version_id, tx FROM @head@ WHERE type = $1 AND key = r.key OFFSET 0) h
            WHERE r.resource_type = $2 AND r.id {comparison} $3 ORDER BY r.id {direction}"
        );
        let values = [
            Value::Int2(code.0 as i16),
            Value::Text(self.store.type_name(code)),
            Value::Text(from.unwrap_or(outermost)),
        ];
        self.read("resource_pkey", &text, Access::InOrder, &values, on_row)
    }

    /// Yields a row for each index entry. For `_lastUpdated` there is no column [`EXTRA`], and ties are in no order.
    pub(super) fn walk_range(&self, walk: &Walk, on_row: OnRow) -> Result<()> {
        const UP: &str =
            from!(ordered, "(o.value, o.key) >= ($3, $5) AND o.value <= $4 ORDER BY o.value, o.key");
        const DOWN: &str = from!(
            ordered,
            "(o.value, o.key) <= ($4, $5) AND o.value >= $3 ORDER BY o.value DESC, o.key DESC"
        );
        let &Walk { ref range, descending, first_key } = walk;
        let of_type = Value::Int2(range.address.resource_type.0 as i16);
        if range.address.slot != Slot::LAST_UPDATED {
            let (text, outermost) = if descending { (DOWN, Key::MAX) } else { (UP, Key::MIN) };
            let values = [
                of_type,
                Value::Int4(range.address.lane()),
                Value::Bytes(&range.from),
                Value::Bytes(&range.to),
                Value::Int8(first_key.unwrap_or(outermost)),
            ];
            return self.read("ordered_pkey", text, Access::InOrder, &values, on_row);
        }
        let text = match descending {
            true => from!(
                head,
                "type::integer = $1 AND last_updated BETWEEN $2 AND $3 ORDER BY last_updated DESC"
            ),
            false => {
                from!(head, "type::integer = $1 AND last_updated BETWEEN $2 AND $3 ORDER BY last_updated")
            }
        };
        // Clamped to the years that PostgreSQL can print, in case the statement is explained or logged.
        let instant =
            |point: &[u8]| Value::Instant((date::from_point(point) / 1000).clamp(-1 << 57, 1 << 58) as i64);
        self.read(
            "head_updated",
            text,
            Access::InOrder,
            &[of_type, instant(&range.from), instant(&range.to)],
            on_row,
        )
    }

    pub(super) fn look_up_past(&self, code: TypeCode, lookup: &Lookup, on_row: OnRow) -> Result<()> {
        let of_type = Value::Int2(code.0 as i16);
        match lookup {
            Lookup::Keys(keys) => {
                let text = from!(history, "type = $1 AND key = ANY ($2)");
                self.read("history_pkey", text, Access::Indexed, &[of_type, Value::Int8s(keys)], on_row)
            }
            Lookup::Terms { any, .. } => {
                let text = from!(history, "fhir_internal.terms(packed) && $1");
                self.read("history_terms", text, Access::Bitmap, &[Value::Int8s(any)], on_row)
            }
            _ => self.read("history_pkey", from!(history, "type = $1"), Access::Bitmap, &[of_type], on_row),
        }
    }

    /// The versions that these transactions replaced.
    pub(super) fn look_up_replaced(&self, code: TypeCode, transactions: &[i64], on_row: OnRow) -> Result<()> {
        let text = "
            SELECT h.* FROM unnest($2) later (tx), LATERAL (
                SELECT packed, version_id, tx, replaced_by FROM @history@
                WHERE operation <> 3 AND replaced_by = later.tx AND type::integer = $1 OFFSET 0) h";
        self.read(
            "history_replaced_by",
            text,
            Access::Indexed,
            &[Value::Int2(code.0 as i16), Value::Int8s(transactions)],
            on_row,
        )
    }

    /// The keys of the current resources that meet a `tsquery`, by the optional text index.
    pub(super) fn look_up_words(&self, code: TypeCode, query: &str, on_row: OnRow) -> Result<()> {
        let text = "
            SELECT key FROM @resource@
            WHERE array_to_tsvector(fhir_internal.words(resource)) @@ $2::tsquery AND resource_type || '' = $1";
        self.read(
            "resource_words",
            text,
            Access::Bitmap,
            &[Value::Text(self.store.type_name(code)), Value::Text(query)],
            on_row,
        )
    }
}
