//! Examples that show their results, in the manual and in tests.
//!
//! In SQL, a statement ends with its line's semicolon. Each `-->` after it shows one row, with ` | ` between
//! columns, or `(no rows)`, or `ERROR 22023: message HINT: hint`. A statement that shows nothing must
//! succeed. In a result, `…` stands for any text.
//!
//! In a table of searches, each line is `query → a, b, +c`: the ids found, `+` marking an included one. Their
//! order counts only with `_sort`. The other results are `nothing` and `ERROR` as above.

use std::fs;

use postgres::SimpleQueryMessage;

use crate::database::Database;
use crate::error::server_error;
use crate::paths::project_root;

struct Example {
    input: String,
    shown: Option<String>,
    is_search: bool,
}

impl Database {
    /// Runs a Markdown page's `sql` and `search` blocks in order. A block marked `sql no-run` is left out.
    #[track_caller]
    pub fn check_page(&self, path_in_project: &str) {
        let page = fs::read_to_string(project_root().join(path_in_project)).expect(path_in_project);
        let blocks = page.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n'));
        let examples = blocks.flat_map(|(language, body)| match language {
            "sql" => statements(body),
            "search" => searches(body),
            _ => Vec::new(),
        });
        self.check(&examples.collect::<Vec<_>>());
    }

    #[track_caller]
    pub fn check_sql(&self, script: &str) {
        self.check(&statements(script));
    }

    #[track_caller]
    pub fn check_searches(&self, table: &str) {
        self.check(&searches(table));
    }

    /// Stores each line that is not blank with `fhir_put`.
    #[track_caller]
    pub fn put_lines(&self, resources: &str) {
        resources.lines().filter(|line| !line.trim().is_empty()).for_each(|line| _ = self.put(line));
    }

    #[track_caller]
    fn check(&self, examples: &[Example]) {
        assert!(!examples.is_empty(), "there is no example to run");
        let mut faults = String::new();
        for Example { input, shown, is_search } in examples {
            let outcome = if *is_search { self.found_by(input) } else { self.printed_by(input) };
            let (has_failed, actual) = (outcome.is_err(), outcome.unwrap_or_else(|error| printed(&error)));
            let is_right = shown.as_ref().map_or(!has_failed, |shown| {
                shown.starts_with("ERROR") == has_failed && fits(shown, &actual)
            });
            if !is_right {
                let [input, actual] = [input, &actual].map(|text| &text[..text.floor_char_boundary(2000)]);
                let shown = shown.as_deref().unwrap_or("no error");
                faults += &format!("\n{input}\n  expected: {shown}\n  actual:   {actual}\n");
            }
        }
        assert!(faults.is_empty(), "{faults}");
    }

    fn printed_by(&self, sql: &str) -> Result<String, postgres::Error> {
        let mut rows = Vec::new();
        for message in self.with_session(|client| client.simple_query(sql))? {
            if let SimpleQueryMessage::Row(row) = message {
                rows.push(Vec::from_iter((0..row.len()).map(|at| row.get(at).unwrap_or("NULL"))).join(" | "));
            }
        }
        Ok(if rows.is_empty() { "(no rows)".into() } else { trimmed(&rows.join("\n")) })
    }

    fn found_by(&self, query: &str) -> Result<String, postgres::Error> {
        let sql = "SELECT mode = 'include', id FROM fhir_search($1)";
        let rows = self.with_session(|client| client.query(sql, &[&query]))?;
        let mut found: Vec<(bool, String)> = rows.iter().map(|row| (row.get(0), row.get(1))).collect();
        let in_order = found.iter().take_while(|(is_included, _)| !is_included && query.contains("_sort="));
        let in_order = in_order.count();
        found[in_order..].sort();
        let ids =
            found.iter().map(|(is_included, id)| format!("{}{id}", if *is_included { "+" } else { "" }));
        Ok(if found.is_empty() { "nothing".into() } else { ids.collect::<Vec<_>>().join(", ") })
    }
}

fn printed(error: &postgres::Error) -> String {
    let (state, message, hint) = server_error(error);
    format!("ERROR {state}: {message}{}{hint}", if hint.is_empty() { "" } else { " HINT: " })
}

fn trimmed(text: &str) -> String {
    text.trim().lines().map(str::trim).collect::<Vec<_>>().join("\n")
}

/// An error may be shown by its start alone.
fn fits(shown: &str, actual: &str) -> bool {
    let pattern = if shown.starts_with("ERROR") { format!("{shown}…") } else { shown.to_owned() };
    let Some((first, others)) = pattern.split_once('…') else { return shown == actual };
    let (middle, last) = others.rsplit_once('…').unwrap_or(("", others));
    let inner = actual.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    inner
        .and_then(|inner| middle.split('…').try_fold(inner, |rest, part| Some(rest.split_once(part)?.1)))
        .is_some()
}

fn statements(script: &str) -> Vec<Example> {
    let mut examples: Vec<Example> = Vec::new();
    let mut open = String::new();
    for line in script.lines() {
        let (sql, row) = line.split_once("-->").map_or((line, None), |(sql, row)| (sql, Some(row.trim())));
        let sql = sql
            .split_once("; ")
            .filter(|(_, rest)| rest.trim().starts_with("--"))
            .map_or(sql, |(code, _)| &sql[..=code.len()]);
        if !sql.trim().is_empty() && !sql.trim().starts_with("--") {
            open += sql;
            open.push('\n');
        }
        if open.trim_end().ends_with(';') && open.matches("$$").count().is_multiple_of(2) {
            examples.push(Example {
                input: std::mem::take(&mut open).trim().into(),
                shown: None,
                is_search: false,
            });
        }
        if let Some(row) = row {
            let last = examples.last_mut().filter(|_| open.is_empty());
            let shown = &mut last.unwrap_or_else(|| panic!("no statement ends before: {line}")).shown;
            *shown = Some(shown.take().map_or_else(|| row.to_owned(), |above| format!("{above}\n{row}")));
        }
    }
    assert!(open.is_empty(), "no semicolon ends: {open}");
    examples
}

fn searches(table: &str) -> Vec<Example> {
    let example = |line: &str| {
        let (query, shown) = line.split_once(" → ").unwrap_or_else(|| panic!("no result in: {line}"));
        Example { input: query.trim().into(), shown: Some(shown.trim().into()), is_search: true }
    };
    table.lines().filter(|line| !line.trim().is_empty()).map(example).collect()
}
