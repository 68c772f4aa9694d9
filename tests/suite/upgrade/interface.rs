//! Holds the product to `tests/interface.txt`: what users have built on may grow, and may not change.

use std::collections::BTreeSet;
use std::{env, fs};

use fhir_tests::{Cluster, Database, Shim, project_root, run};

/// One part of the interface as a line. The older forms are the lines that it still satisfies.
struct Part {
    line: String,
    older_forms: Vec<String>,
}

impl From<String> for Part {
    fn from(line: String) -> Self {
        Self { line, older_forms: Vec::new() }
    }
}

/// A function may gain arguments that have defaults, and columns, both at the end. The internal ones here
/// are those that the dump of a store names.
fn functions(db: &Database) -> Vec<Part> {
    const SELECT: &str = "
        SELECT CASE prokind WHEN 'p' THEN 'procedure ' ELSE 'function ' END || split_part(p.oid::regprocedure::text, '(', 1),
            (pronargs - pronargdefaults)::int, coalesce(inputs, '{}'),
            CASE WHEN proretset THEN 'rows of ' ELSE '' END, coalesce(outputs, ARRAY[prorettype::regtype::text])
        FROM pg_proc p, LATERAL (
            SELECT array_agg(concat(name, ' ', type::regtype, ' = ' || pg_get_function_arg_default(p.oid, n::int)) ORDER BY n)
                    FILTER (WHERE coalesce(mode, 'i') = 'i') AS inputs,
                array_agg(concat(name, ' ', type::regtype) ORDER BY n) FILTER (WHERE mode IN ('o', 't')) AS outputs
            FROM unnest(coalesce(proallargtypes, proargtypes::oid[]), proargnames, proargmodes)
                WITH ORDINALITY argument (type, name, mode, n)) arguments
        WHERE proname ^@ 'fhir_' OR pronamespace = 'fhir_internal'::regnamespace AND p.oid IN (
            SELECT refobjid FROM pg_depend WHERE classid IN ('pg_class'::regclass, 'pg_trigger'::regclass))";
    let part = |row: &postgres::Row| {
        let (name, required, rows): (&str, i32, &str) = (row.get(0), row.get(1), row.get(3));
        let (inputs, outputs): (Vec<&str>, Vec<&str>) = (row.get(2), row.get(4));
        let form = |taken: usize, given: usize| {
            format!("{name}({}) → {rows}{}", inputs[..taken].join(", "), outputs[..given].join(", "))
        };
        let older = (required as usize..=inputs.len())
            .flat_map(|taken| (1..=outputs.len()).map(move |given| (taken, given)));
        Part {
            line: form(inputs.len(), outputs.len()),
            older_forms: older.map(|(taken, given)| form(taken, given)).collect(),
        }
    };
    db.query(SELECT, &[]).iter().map(part).collect()
}

fn settings_and_columns(db: &Database) -> Vec<Part> {
    const SELECT: &str = "
        SELECT format('setting %s %s = %L', name, concat_ws(' in ', vartype, unit), boot_val)
        FROM pg_settings WHERE name ^@ 'fhir.'
        UNION ALL SELECT format('setting %s takes %s', name, unnest(enumvals)) FROM pg_settings WHERE name ^@ 'fhir.'
        UNION ALL SELECT format('column resource.%s %s', attname, atttypid::regtype)
        FROM pg_attribute WHERE attrelid = 'fhir.resource'::regclass AND attnum > 0 AND attname <> 'key'";
    db.column::<String>(SELECT).into_iter().map(Part::from).collect()
}

/// Each spelling of each flag, with `VALUE` if it takes one.
fn flags(db: &Database) -> Vec<Part> {
    let overview = run(db.cli().arg("-h"));
    let listed =
        overview.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let mut lines = Vec::new();
    for command in listed.filter_map(|line| line.split_whitespace().next()).filter(|name| *name != "help") {
        lines.push(format!("command {command}"));
        let help = run(db.cli().args([command, "-h"]));
        let options = help.lines().take_while(|line| *line != "Examples:");
        for line in options.filter(|line| line.starts_with("  -") || line.starts_with("      --")) {
            let usage = line.trim_start().split("  ").next().unwrap_or_default();
            let value = if usage.contains('<') { " VALUE" } else { "" };
            let names = usage.split([' ', ',']).filter(|word| word.starts_with('-'));
            lines.extend(names.map(|name| format!("command {command} {name}{value}")));
        }
    }
    lines.into_iter().map(Part::from).collect()
}

/// No program lists the routes, so the pinned ones are sent in their order, with the body after the path.
fn routes(db: &Database, pinned: &[&str]) -> Vec<Part> {
    let shim = Shim::start(db, &[]);
    let send = |request: &str| {
        let mut words = request.splitn(3, ' ');
        let (method, path) = (words.next().unwrap(), words.next().unwrap());
        let body = words.next().unwrap_or_default();
        let media_type = match body.chars().next() {
            None | Some('{') => "application/fhir+json",
            Some('[') => "application/json-patch+json",
            Some(_) => "application/x-www-form-urlencoded",
        };
        let status = shim.send(method, &path[1..], &[("content-type", media_type)], body).status;
        Part::from(format!("route {request} → {status}"))
    };
    pinned.iter().filter_map(|line| line.strip_prefix("route ")?.split(" → ").next()).map(send).collect()
}

fn broken<'a>(pinned: &[&'a str], parts: &[Part]) -> Vec<&'a str> {
    let kept: BTreeSet<&str> = parts
        .iter()
        .flat_map(|part| part.older_forms.iter().chain([&part.line]))
        .map(String::as_str)
        .collect();
    pinned.iter().copied().filter(|line| !kept.contains(line)).collect()
}

#[test]
fn nothing_that_is_pinned_has_changed() {
    let path = project_root().join("tests/interface.txt");
    let file = fs::read_to_string(&path).unwrap();
    let (comments, pinned): (Vec<_>, Vec<_>) = file.lines().partition(|line| line.starts_with('#'));
    // Some settings exist only in a preloaded library.
    let db = Cluster::start(&[("shared_preload_libraries", "fhir_ext"), ("fsync", "off")]).database();
    db.execute("SELECT fhir_set_index('contains'), fhir_set_index('text')");
    let mut parts =
        Vec::from_iter([functions(&db), settings_and_columns(&db), flags(&db)].into_iter().flatten());
    parts.sort_by(|a, b| a.line.cmp(&b.line));
    // Without workers, a job waits to be steered.
    parts.extend(routes(&Database::new(), &pinned));
    let broken = broken(&pinned, &parts);
    assert!(broken.is_empty(), "these no longer hold:\n{}", broken.join("\n"));
    if env::var_os("PIN_INTERFACE").is_some() {
        let lines = comments.into_iter().chain(parts.iter().map(|part| part.line.as_str()));
        return fs::write(path, String::from_iter(lines.flat_map(|line| [line, "\n"]))).unwrap();
    }
    for kind in ["function ", "column ", "setting ", "command ", "route "] {
        assert!(pinned.iter().any(|line| line.starts_with(kind)), "no {kind}is pinned");
    }
}

#[test]
fn a_function_may_grow_and_may_not_change() {
    let db = Database::new();
    let pinned = ["function fhir_probe(a text, b integer = 1) → rows of x text, y bigint"];
    for (signature, is_kept) in [
        ("(a text, b int = 1) RETURNS TABLE (x text, y bigint)", true),
        ("(a text, b int = 1, c text = '') RETURNS TABLE (x text, y bigint, z date)", true),
        ("(a text, b int) RETURNS TABLE (x text, y bigint)", false),
        ("(a text, b int = 2) RETURNS TABLE (x text, y bigint)", false),
        ("(name text, b int = 1) RETURNS TABLE (x text, y bigint)", false),
        ("(a text, c text, b int = 1) RETURNS TABLE (x text, y bigint)", false),
        ("(a text, b int = 1) RETURNS TABLE (x text, y int)", false),
        ("(a text, b int = 1) RETURNS TABLE (y bigint, x text)", false),
        ("(a text, b int = 1, OUT x text, OUT y bigint)", false),
    ] {
        db.execute(&format!("BEGIN; CREATE FUNCTION fhir_probe{signature} LANGUAGE plpgsql AS 'BEGIN END'"));
        assert_eq!(broken(&pinned, &functions(&db)).is_empty(), is_kept, "{signature}");
        db.execute("ROLLBACK");
    }
}
