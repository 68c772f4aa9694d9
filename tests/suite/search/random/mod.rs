//! For random resources and queries, the index and `fhir_matches` are each other's oracle.
//!
//! `FHIR_TEST_SEED=n` tries other populations and queries.

pub mod population;
mod queries;

use std::collections::BTreeSet;

use fhir_tests::{Database, server_error};
use population::{Dice, TERMINOLOGY};

const QUERIES: usize = 220;
/// These take routes that chance might miss.
const CHOSEN: [(&str, &str, &str); 22] = [
    ("Observation", "Observation?code=c0", "-value-quantity"),
    ("Observation", "Observation?code=urn:one|c0,c1,|c2&status=final", "value-quantity"),
    ("Observation", "Observation?code=c1&value-quantity=lt20|http://unitsofmeasure.org|g", "-value-quantity"),
    ("Observation", "Observation?code:below=c3", "value-quantity,date"),
    ("Observation", "Observation?component-code-value-quantity=c0$gt150", ""),
    ("Observation", "Observation?status=final", "subject:Patient.birthdate"),
    ("Observation", "Observation?status=amended", "-has-member.subject:Patient.family"),
    ("QuestionnaireResponse", "QuestionnaireResponse?", "-questionnaire.title"),
    ("Patient", "Patient?", "-birthdate"),
    ("Observation", "Observation?status=amended", "date"),
    ("Observation", "Observation?status=final", "-combo-value-quantity,date"),
    ("Observation", "Observation?status=final", "-_lastUpdated"),
    ("Observation", "Observation?date=ge2001-02&date=le2001-03", ""),
    ("Observation", "Observation?_id=r1,r2,r3&patient.gender=female", "patient.organization.name"),
    ("Observation", "Observation?has-member.has-member.status=amended", ""),
    ("Patient", "Patient?name:contains=tons&_text=morton", "family"),
    ("Patient", "Patient?", "-name"),
    ("Observation", "Observation?status:missing=true", "date"),
    ("Observation", "Observation?status=final", "-_id"),
    ("Observation", "Observation?date=ge2015", "date"),
    ("Observation", "Observation?date=lt2024-02", "-date"),
    ("RiskAssessment", "RiskAssessment?probability=gt2&probability=lt150", "-probability"),
];

fn populated(seed: u64, every: usize) -> (Database, Dice) {
    populate(Database::new(), seed, every)
}

pub fn populate(db: Database, seed: u64, every: usize) -> (Database, Dice) {
    const WRITE: &str = "
        INSERT INTO fhir.resource (resource) SELECT jsonb_strip_nulls(unnest($1::jsonb[]))
        ON CONFLICT (resource_type, id) DO UPDATE SET resource = excluded.resource";
    let shift = std::env::var("FHIR_TEST_SEED").map_or(0, |text| text.parse::<u64>().expect("a number") << 8);
    let mut dice = Dice(fastrand::Rng::with_seed(seed + shift));
    db.execute("SET fhir.base_url = 'http://own.example'");
    db.put_lines(TERMINOLOGY);
    db.query(WRITE, &[&dice.population(every)]);
    db.query(WRITE, &[&dice.population(every * 7)]);
    db.execute("DELETE FROM fhir.resource WHERE id LIKE 'r%13'");
    (db, dice)
}

pub fn ids(db: &Database, sql: &str, query: &str) -> Vec<String> {
    db.query(sql, &[&query]).iter().map(|row| row.get(0)).collect()
}

/// The matches on the first pages, and whether those were all.
pub fn paged(db: &Database, query: &str, size: usize, most_pages: usize) -> (Vec<String>, bool) {
    const PAGE: &str = "
        SELECT ARRAY(SELECT entry#>>'{resource,id}' FROM json_array_elements(page->'entry') entry), page#>>'{link,1,url}'
        FROM fhir_search_bundle($1) page";
    let (mut found, mut next) = (Vec::new(), Some(format!("{query}&_count={size}&_elements=id")));
    for _ in 0..most_pages {
        let Some(link) = next else { break };
        let row = db.query(PAGE, &[&link]).remove(0);
        found.extend(row.get::<_, Vec<String>>(0));
        next = row.get(1);
    }
    (found, next.is_none())
}

/// Each with its type.
pub fn sorted_queries(dice: &mut Dice) -> Vec<(&'static str, String)> {
    let chosen = CHOSEN.map(|(type_name, query, sort)| (type_name, query.to_owned(), sort.to_owned()));
    let queries = chosen.into_iter().chain((0..QUERIES).map(|_| dice.query()));
    queries.map(|(type_name, query, sort)| (type_name, format!("{query}&_sort={sort}"))).collect()
}

/// Returns the sequence of indexes that each search went through.
fn compare(db: &Database, dice: &mut Dice) -> BTreeSet<String> {
    let (mut routes, mut with_matches) = (BTreeSet::new(), 0);
    for (type_name, query) in sorted_queries(dice) {
        let found = ids(db, "SELECT id FROM fhir_search($1)", &query);
        let oracle = format!(
            "SELECT id FROM fhir.resource WHERE resource_type = '{type_name}' AND fhir_matches(resource, $1)"
        );
        let (searched, accepted) =
            (BTreeSet::from_iter(found.clone()), BTreeSet::from_iter(ids(db, &oracle, &query)));
        assert_eq!(Vec::from_iter(searched.symmetric_difference(&accepted).take(5)), [""; 0], "{query}");
        assert_eq!(found.len(), searched.len(), "repeats in {query}");
        assert_eq!(db.value_with::<i64>("SELECT fhir_count($1)", &[&query]), found.len() as i64, "{query}");
        assert!(paged(db, &query, found.len() / 3 + 1, 4) == (found.clone(), true), "the pages of {query}");
        let size = dice.0.usize(1..8);
        assert_eq!(
            paged(db, &query, size, 4).0,
            found[..found.len().min(4 * size)],
            "{size} a page of {query}"
        );
        let first = format!("SELECT resource->>'id' FROM fhir_search($1) LIMIT {size}");
        assert_eq!(ids(db, &first, &query), found[..found.len().min(size)], "{size} rows of {query}");
        with_matches += usize::from(!found.is_empty());
        for query in [format!("{query}&_count={size}"), query] {
            let text: String = db.value_with("SELECT fhir_explain($1)", &[&query]);
            let steps = text.lines().filter_map(|line| Some(line.split_once("driving index ")?.1));
            routes.insert(Vec::from_iter(steps).join(" "));
        }
    }
    assert!(with_matches > QUERIES / 2, "only {with_matches} queries had a match");
    routes
}

#[track_caller]
fn assert_taken(routes: &BTreeSet<String>, wanted: &[&str]) {
    for wanted in wanted {
        assert!(routes.iter().any(|route| route.contains(wanted)), "no search went by {wanted}");
    }
}

#[test]
fn a_search_returns_what_matches_and_its_pages_add_up() {
    let (db, mut dice) = populated(1, 1);
    db.execute("VACUUM");
    let routes = compare(&db, &mut dice);
    assert_taken(
        &routes,
        &[
            "head_pkey",
            "head_terms",
            "head_updated",
            "head_outline",
            "ordered_pkey",
            "ordered_pkey head_terms",
        ],
    );
}

#[test]
fn neither_the_optional_indexes_nor_the_slow_path_change_a_result() {
    let (db, mut dice) = populated(2, 1);
    db.execute("SET fhir.fast_path = off; SELECT fhir_set_index('contains'), fhir_set_index('text')");
    assert_taken(&compare(&db, &mut dice), &["head_trigrams", "resource_words"]);
}

#[test]
fn a_damaged_query_is_answered_or_refused_with_a_reason() {
    const PIECES: [&str; 36] = [
        "",
        "\\",
        "|",
        "$",
        ",",
        ":",
        ".",
        "&",
        "=",
        "?",
        "/",
        "%",
        "%00",
        "%ff",
        "(",
        ")",
        "[",
        "]",
        "\"",
        "'",
        " ",
        "-",
        "*",
        "é",
        "𝄞",
        "\u{301}",
        "e999",
        "99999999999999999999",
        "0000",
        "9999-12-31T23:59:60-14:00",
        "_has:",
        ":missing",
        "\\u0000",
        "&_page=AQ",
        "&_include:iterate=*",
        "&_summary=true&_revinclude=*",
    ];
    let (db, mut dice) = populated(3, 25);
    let (mut answered, mut refused) = (0, 0);
    for _ in 0..3000 {
        let (_, query, sort) = dice.query();
        let mut characters: Vec<char> = format!("{query}&_sort={sort}").chars().collect();
        for _ in 0..=dice.skewed(4) {
            let start = dice.0.usize(..=characters.len());
            let end = characters.len().min(start + dice.skewed(12));
            characters.splice(start..end, dice.pick(&PIECES).chars());
        }
        let query = String::from_iter(characters);
        let sql = dice.pick(&[
            "SELECT FROM fhir_search($1)",
            "SELECT FROM fhir_search_bundle($1)",
            "SELECT FROM fhir_explain($1)",
            "SELECT FROM fhir_everything('r0', split_part($1, '?', 2))",
            "SELECT FROM fhir.resource WHERE id = 'r0' AND fhir_matches(resource, $1)",
        ]);
        let Err(error) = db.with_session(|client| client.query(sql, &[&query])) else {
            answered += 1;
            continue;
        };
        let (state, message, _) = server_error(&error);
        assert!(["22", "0A", "54"].contains(&&state[..2]), "{query}: {state} {message}");
        refused += 1;
    }
    assert!(answered > 300 && refused > 300, "{answered} answered, {refused} refused");
}
