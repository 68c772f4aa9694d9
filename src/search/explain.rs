//! `fhir_explain`. A later step's SQL depends on what an earlier one finds, so the search is always run.

use std::cell::RefCell;
use std::collections::HashSet;
use std::fmt::Write;

use fhir_core::Result;
use fhir_core::query::Search;

use super::lookup::Statement;
use super::output::{self, Mode, SearchRun};
use crate::pg::sql;
use crate::settings;
use crate::store::Store;

/// A long list of values or an untyped chain makes thousands of similar steps.
const MAX_SHOWN_STEPS: usize = 50;

#[derive(Default)]
pub struct Trace {
    measures: bool,
    steps: usize,
    text: String,
    /// Under row-level security, the steps shown so far. Hidden matches make a search repeat steps, so showing the
    /// repeats would reveal those matches.
    seen: HashSet<String>,
}

impl Trace {
    /// Counts a step, and returns whether it is shown.
    fn begin_step(&mut self, name: &str, has_policies: bool) -> bool {
        let is_new = !has_policies || self.seen.insert(name.to_owned());
        self.steps += usize::from(is_new);
        is_new && self.steps <= MAX_SHOWN_STEPS
    }

    /// Records a step that is not a local SQL statement, such as a call to the shards. Like row counts, its `measures`
    /// are hidden under row-level security.
    pub fn note_step(&mut self, step: &str, measures: &str, has_policies: bool) {
        if !self.begin_step(step, has_policies) {
            return;
        }
        _ = writeln!(self.text, "\nStep {}: {step}", self.steps);
        if self.measures && !has_policies {
            _ = writeln!(self.text, "    {measures}");
        }
    }

    pub(super) fn note(&mut self, store: &Store, statement: &Statement, has_policies: bool) -> Result<()> {
        if !self.begin_step(statement.text, has_policies) {
            return Ok(());
        }
        let sql = store.partition_sql(statement.text).text.split_whitespace().collect::<Vec<_>>().join(" ");
        // Row counts would reveal rows that a policy hides.
        let measures = self.measures && !has_policies;
        let plan = store.as_owner(|| sql::explain(&sql, statement.access, statement.values, measures))?;
        _ = writeln!(self.text, "\nStep {}: driving index {}\n  SQL: {sql}", self.steps, statement.index);
        // The bound values hold keys of rows that the caller may not see.
        let is_shown =
            |line: &&String| !(has_policies && (line.contains(" Cond: ") || line.contains("Filter: ")));
        plan.iter()
            .filter(is_shown)
            .for_each(|line| _ = writeln!(self.text, "    {}", &line[..line.floor_char_boundary(200)]));
        Ok(())
    }
}

pub fn explain(store: &Store, query: &str, measures: bool) -> Result<String> {
    let base_url = settings::base_url();
    let (search, mut reader) = output::open(store, query, None, &base_url, settings::handling())?;
    reader.trace = Some(RefCell::new(Trace { measures, ..Trace::default() }));
    let (mut matches, mut includes) = (0_u64, 0_u64);
    let warnings = SearchRun::new(&reader, &search, &base_url)?.rows(&mut |mode, _| {
        *(if mode == Mode::Match { &mut matches } else { &mut includes }) += 1;
        Ok(())
    })?;
    let trace = reader.trace.take().unwrap_or_default().into_inner();
    let mut text = clauses(store, &search) + &trace.text;
    if trace.steps > MAX_SHOWN_STEPS {
        _ = writeln!(text, "\n… and {} more steps", trace.steps - MAX_SHOWN_STEPS);
    }
    text.push_str(
        "\nEach candidate is tested against all clauses. Documents are then read by resource_pkey.\n",
    );
    warnings.iter().for_each(|warning| _ = writeln!(text, "Warning: {warning}"));
    if measures {
        _ = writeln!(text, "Result: {matches} matches, {includes} included");
    }
    Ok(text)
}

fn clauses(store: &Store, search: &Search) -> String {
    let types: Vec<_> =
        search.selections.iter().map(|selection| store.type_name(selection.resource_type)).collect();
    let mut text = match types.len() {
        0..=10 => format!("Search on {}\n", types.join(", ")),
        count => format!("Search on {count} types\n"),
    };
    if let Some((compartment, _)) = search.path.rsplit_once('/') {
        _ = writeln!(text, "  compartment {compartment}");
    }
    let index =
        search.selections.first().and_then(|first| store.registry.type_index(first.resource_type).ok());
    for (name, value) in &search.applied {
        let code = name.split([':', '.']).next().unwrap_or(name);
        let kind = match index.as_ref().and_then(|index| index.parameter(code)) {
            Some(_) if name.contains('.') => " (chain)".to_owned(),
            Some(parameter) => {
                format!(" ({} on {})", parameter.search_type().name(), parameter.definition.expression)
            }
            None => String::new(),
        };
        _ = writeln!(text, "  {name} = {}{kind}", fhir_core::error::quoted(value));
    }
    text
}
