//! `fhir_stats` and `fhir_metrics`: the figures that each feature reports.

use std::fmt::Write;

use fhir_core::Result;

use crate::counters::figures::{Figure, Figures};
use crate::pg::call::export;
use crate::pg::datum::Value;
use crate::store::{Store, feature};

fn figures(store: &Store) -> Result<Vec<Figure>> {
    store.require_read()?;
    let mut figures = Figures::new(store.counters());
    feature::all().try_for_each(|feature| (feature.report)(store, &mut figures))?;
    Ok(figures.into_sorted())
}

fn to_prometheus(figures: &[Figure], store_name: &str) -> String {
    let escaped = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    let mut text = String::new();
    for family in figures.chunk_by(|a, b| a.name == b.name) {
        let Figure { name, help, .. } = family[0];
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        _ = writeln!(text, "# HELP fhir_{name} {help}\n# TYPE fhir_{name} {kind}");
        for Figure { label, value, .. } in family {
            let label = label.as_ref().map(|(key, label)| format!(",{key}=\"{}\"", escaped(label)));
            _ = writeln!(
                text,
                "fhir_{name}{{store=\"{}\"{}}} {value}",
                escaped(store_name),
                label.unwrap_or_default()
            );
        }
    }
    text
}

export! { fn fhir_stats(call) {
    call.returns_rows(|rows| {
        for figure in figures(&*Store::current()?)? {
            let label = figure.label.as_ref().map(|(_, label)| label.as_str());
            rows.push([Value::Text(figure.name), Value::text_or_null(label), Value::Float8(figure.value)]);
        }
        Ok(())
    })
}}

export! { fn fhir_metrics(call) {
    let store = Store::current()?;
    call.returns(Value::Text(&to_prometheus(&figures(&store)?, &store.name)))
}}
