//! How the server answered a search.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use postgres::{Client, Transaction};

/// The indexes in a query's plan, of which there must be one.
pub fn indexes(client: &mut Client, query: &str) -> Result<BTreeSet<String>> {
    let rows = client.query("SELECT * FROM fhir_explain($1)", &[&query])?;
    let plan = rows.iter().map(|row| row.get(0)).collect::<Vec<&str>>().join("\n");
    let indexes = index_names(&plan);
    ensure!(!indexes.is_empty(), "{query} uses no index:\n{plan}");
    Ok(indexes)
}

fn index_names(plan: &str) -> BTreeSet<String> {
    ["Bitmap Index Scan on ", "Scan using ", "Scan Backward using "]
        .iter()
        .flat_map(|node| plan.split(node).skip(1))
        .filter_map(|rest| rest.split_whitespace().next().map(String::from))
        .collect()
}

/// What searches read. The server's counters see every statement that a search runs, where a plan shows
/// only one.
pub struct Reads {
    /// Sequential scans of `fhir.resource`.
    pub document_scans: i64,
    pub documents: i64,
    /// Rows of the store's other tables.
    pub other_rows: i64,
}

pub fn reads<'a>(client: &mut Client, queries: impl Iterator<Item = &'a str>) -> Result<Reads> {
    // The counters are flushed between transactions only.
    let mut transaction = client.transaction()?;
    let before = counters(&mut transaction)?;
    for query in queries {
        transaction.execute("SELECT resource FROM fhir_search($1)", &[&query])?;
    }
    let after = counters(&mut transaction)?;
    Ok(Reads {
        document_scans: after.document_scans - before.document_scans,
        documents: after.documents - before.documents,
        other_rows: after.other_rows - before.other_rows,
    })
}

fn counters(transaction: &mut Transaction) -> Result<Reads> {
    let row = transaction.query_one(
        "SELECT sum(seq_scan) FILTER (WHERE relname = 'resource')::int8,
                sum(rows_read) FILTER (WHERE relname = 'resource')::int8,
                sum(rows_read) FILTER (WHERE relname <> 'resource')::int8
         FROM pg_stat_xact_user_tables, LATERAL (SELECT seq_tup_read + coalesce(idx_tup_fetch, 0)) AS r (rows_read)
         WHERE schemaname = 'fhir'",
        &[],
    )?;
    Ok(Reads { document_scans: row.get(0), documents: row.get(1), other_rows: row.get(2) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_index_nodes_name_an_index() {
        let plan = "Bitmap Heap Scan on a\n -> Bitmap Index Scan on a_terms  (cost=1)\n\
                    Index Only Scan using b_pkey on b\nSeq Scan on c";
        assert_eq!(Vec::from_iter(index_names(plan)), ["a_terms", "b_pkey"]);
        assert!(index_names("Seq Scan on resource").is_empty());
    }
}
