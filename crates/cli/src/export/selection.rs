//! Which resources an export holds, and the statements that read them.

use anyhow::{Context, Result, ensure};
use fhir_core::query::text::QueryText;
use fhir_core::resource::instant_text;
use tokio_postgres::types::{ToSql, Type};

use super::Options;
use crate::connection::Client;

/// Takes a type, an id and the resource. The resource is `None` for a deletion.
type OnResource<'a> = &'a mut dyn FnMut(&str, &str, Option<&str>) -> Result<()>;

pub struct Selection<'a> {
    options: &'a Options,
    /// The extension's schema and the store's schema, both quoted.
    schemas: [String; 2],
    pub t: i64,
    /// When `t` was committed.
    pub instant: String,
    /// Only changes after this `t` count.
    after: Option<i64>,
    totals: Vec<Total>,
}

struct Total {
    resource_type: String,
    resources: i64,
    /// The table `resource` shows this type as it was at `t`: nothing of the type was committed later, and the
    /// store is not on Citus, whose shards share no snapshot.
    can_read_table: bool,
}

impl<'a> Selection<'a> {
    /// `client` must be in a repeatable-read transaction, which lasts until the rows have been read.
    pub fn new(
        client: &mut Client,
        schema: String,
        store: Option<&str>,
        options: &'a Options,
    ) -> Result<Self> {
        options.queries.iter().try_for_each(|query| check_is_whole(query))?;
        // Lenient handling would drop an unknown parameter, and so export too much. Warnings must reach this
        // client, since a partial result is reported only by one.
        const SETTINGS: &str = "
            SELECT pg_catalog.set_config('fhir.handling', 'strict', true),
                pg_catalog.set_config('client_min_messages', 'warning', true),
                CASE WHEN $1 IS NOT NULL THEN pg_catalog.set_config('fhir.store', $1, true) END";
        const BOUNDS: &str = "
            SELECT @.fhir_t(), CASE WHEN $1 IS NOT NULL THEN @.fhir_t($1::timestamptz) END,
                pg_catalog.quote_ident(pg_catalog.current_setting('fhir.store'))";
        // The manifest gives the commit time of `t`, and not the present time. Otherwise the next export with
        // `--since` would skip whatever was committed between the two.
        const INSTANT: &str =
            "SELECT coalesce(extract(epoch FROM @.fhir_committed_at($1)) * 1000000, 0)::bigint";
        const TOTALS: &str = "
            SELECT resource_type, past.resources, past.changes IS NOT DISTINCT FROM present.changes AND NOT EXISTS (
                SELECT FROM pg_catalog.pg_tables
                WHERE schemaname = pg_catalog.current_setting('fhir.store') AND tablename = 'shard_anchor')
            FROM @.fhir_totals($1) past LEFT JOIN @.fhir_totals() present USING (resource_type) ORDER BY 1";
        let sql = |template: &str| template.replace('@', &schema);
        client.query(SETTINGS, &[(&store, Type::TEXT)])?;
        let bounds = client.query_one(&sql(BOUNDS), &[(&options.since, Type::TEXT)])?;
        let (t, after) = (options.as_of.unwrap_or(bounds.get(0)), options.after.or(bounds.get(1)));
        ensure!(
            options.after.is_none_or(|after| after <= t),
            "--after is later than t {t}, which is exported"
        );
        for name in &options.types {
            ensure!(
                name.chars().all(|c| c.is_ascii_alphanumeric()) && !name.is_empty(),
                "\"{name}\" is no type"
            );
            let check = format!("{name}?_id=none");
            client.query(&sql("SELECT @.fhir_count($1)"), &[(&check, Type::TEXT)])?;
        }
        let totals = client.query(&sql(TOTALS), &[(&t, Type::INT8)])?;
        let totals = totals
            .iter()
            .map(|row| Total { resource_type: row.get(0), resources: row.get(1), can_read_table: row.get(2) })
            .filter(|total| options.types.is_empty() || options.types.contains(&total.resource_type))
            .collect();
        let instant = client.query_one(&sql(INSTANT), &[(&t, Type::INT8)])?.get(0);
        Ok(Self {
            options,
            schemas: [schema, bounds.get(2)],
            t,
            instant: instant_text(instant),
            after,
            totals,
        })
    }

    /// How many resources there will be, where that is known beforehand.
    pub fn count(&self) -> Option<u64> {
        let is_whole = self.after.is_none() && self.options.queries.is_empty();
        is_whole.then(|| self.totals.iter().map(|total| total.resources as u64).sum())
    }

    pub fn for_each(&self, client: &mut Client, visit: OnResource) -> Result<()> {
        let [extension, store] = &self.schemas;
        let mut read = |rows: &str, types: &[&str]| -> Result<()> {
            let sql = format!(
                "SELECT resource_type, id, resource::text FROM ({rows}) found WHERE resource_type = ANY ($1)"
            );
            let values: [(&(dyn ToSql + Sync), _); 4] = [
                (&types, Type::TEXT_ARRAY),
                (&self.t, Type::INT8),
                (&self.after, Type::INT8),
                (&self.options.queries, Type::TEXT_ARRAY),
            ];
            client.for_each_row(&sql, &values, |row| {
                visit(row.try_get(0)?, row.try_get(1)?, row.try_get(2).context("a resource is not text")?)
            })
        };
        let changed = format!(
            "SELECT DISTINCT ON (resource_type, id) resource_type, id, resource
             FROM {extension}.fhir_changes($3, {}) WHERE t <= $2 ORDER BY resource_type, id, version_id DESC",
            i32::MAX
        );
        // An include may be of an old version, even of a resource that has been deleted since.
        let matched = format!(
            "SELECT * FROM (
                SELECT resource_type, id, CASE mode WHEN 'match' THEN resource
                    ELSE {extension}.fhir_read(resource_type || '/' || id, $2) END AS resource
                FROM (SELECT DISTINCT ON (resource_type, id) resource_type, id, mode, resource
                      FROM pg_catalog.unnest($4) query, {extension}.fhir_search(query, $2)
                      ORDER BY resource_type, id, mode <> 'match') once
                OFFSET 0) newest
             WHERE resource IS NOT NULL"
        );
        let types = Vec::from_iter(self.totals.iter().map(|total| total.resource_type.as_str()));
        match (self.after, self.options.queries.is_empty()) {
            (Some(_), true) => read(&changed, &types),
            (None, false) => read(&matched, &types),
            (Some(_), false) => {
                let both = format!(
                    "SELECT * FROM ({matched}) m WHERE (resource_type, id) IN (SELECT resource_type, id FROM ({changed}) c)"
                );
                read(&both, &types)
            }
            // A table's rows stream, whereas the server gathers all of a function's rows before it sends one.
            (None, true) => self.totals.iter().try_for_each(|total| {
                let rows = match total.can_read_table {
                    true => format!("SELECT * FROM {store}.resource"),
                    false => format!("SELECT * FROM {extension}.fhir_search($1[1], $2)"),
                };
                read(&rows, &[&total.resource_type])
            }),
        }
    }
}

/// Refuses partial resources, which an import would store as if they were whole, and paging, which would
/// silently leave matches out.
fn check_is_whole(query: &str) -> Result<()> {
    for (name, _) in QueryText::parse(query, "")?.parameters {
        ensure!(
            !["_elements", "_summary", "_count", "_page"].contains(&name.as_str()),
            "--query cannot have {name}: an export holds every match, and whole resources"
        );
    }
    Ok(())
}
