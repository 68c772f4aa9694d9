//! Under a policy, a store answers as its twin does, which holds only the visible resources.

use fhir_tests::server_error;
use postgres::types::Type;
use serde_json::{Value, json};

use super::*;
use crate::search::random::population::{Dice, TERMINOLOGY};

const EACH_TYPE: usize = 90;

/// `plain` takes out what differs between any two stores: instants, new ids and page tokens.
const FUNCTIONS: &str = r#"
    CREATE FUNCTION plain(text) RETURNS text RETURN regexp_replace($1,
        '\d{4}-\d\d-\d\dT[\d:]{8}\.\d{4,6}(Z|\+00:00)|("lastUpdated|"last_updated|"committed_at|"lastModified|"timestamp)\\?": ?\\?"[^"]*"'
        '|\w{3}, \d\d \w{3} \d{4} [\d:]+ GMT|[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}|_page=[\w-]+', '', 'g');
    CREATE FUNCTION pages(url text) RETURNS SETOF text LANGUAGE plpgsql AS $$ DECLARE reply record; BEGIN
      FOR page IN 1..3 LOOP
        reply := fhir_request('GET', replace(url, '+', '%2B'));
        RETURN NEXT reply.status || reply.body;
        url := jsonb_path_query_first(reply.body::jsonb, '$.link[*] ? (@.relation == "next").url') #>> '{}';
        EXIT WHEN url IS NULL;
      END LOOP; END $$"#;

struct Twins {
    db: Database,
    role: String,
    dice: Dice,
}

/// A third of the ids are hidden, other ones in each type.
fn is_hidden(resource: &Value) -> bool {
    (number(resource) + resource["resourceType"].as_str().unwrap().len()).is_multiple_of(3)
}

fn number(resource: &Value) -> usize {
    resource["id"].as_str().unwrap()[1..].parse().unwrap()
}

impl Twins {
    /// At `t` 1 there are subscriptions, at 2 resources, at 3 new versions, and at 4 some are deleted.
    fn new(seed: u64) -> Self {
        let db = Database::new();
        let role = role_with(&db, "write");
        db.execute(&format!(
            "{FUNCTIONS}; SELECT fhir_create_store('twin'); SET fhir.store = twin; SELECT fhir_grant('{role}', 'write');
             ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY,
                 ADD label text GENERATED ALWAYS AS (resource #>> '{{meta,security,0,code}}') STORED;
             CREATE POLICY open ON fhir.resource USING (label IS NULL);
             SET fhir.base_url = 'http://own.example'"
        ));
        let subscription = json!({"resourceType": "Subscription", "id": "s", "status": "active", "criteria": "Patient?active=true",
            "channel": {"type": "pg-notify", "endpoint": "pg-notify:s", "payload": "application/fhir+json"}});
        for store in ["fhir", "twin"] {
            db.execute(&format!("SET fhir.store = {store}; BEGIN; SET LOCAL ROLE {role}"));
            db.put_lines(&format!("{TERMINOLOGY}\n{subscription}"));
            db.execute("COMMIT");
        }
        let mut twins = Self { db, role, dice: Dice(fastrand::Rng::with_seed(seed)) };
        twins.write(1);
        twins.write(4);
        for store in ["fhir", "twin"] {
            twins.db.execute(&format!(
                "SET fhir.store = {store}; DELETE FROM {store}.resource WHERE id ~ '^r\\d*7$'"
            ));
            twins.db.execute("CALL fhir_run_jobs()");
        }
        twins
    }

    fn write(&mut self, every: usize) {
        let mut resources = self.dice.population(every);
        resources.retain(|resource| number(resource) < EACH_TYPE);
        for resource in resources.iter_mut().filter(|resource| is_hidden(resource)) {
            resource["meta"]["security"] = json!([{"code": "R"}]);
        }
        for store in ["fhir", "twin"] {
            let sql = format!(
                "INSERT INTO {store}.resource (resource) SELECT jsonb_strip_nulls(unnest($1::jsonb[]))
                 ON CONFLICT (resource_type, id) DO UPDATE SET resource = excluded.resource"
            );
            self.db.query(&sql, &[&resources]);
            resources.retain(|resource| !is_hidden(resource));
        }
    }

    /// The rows or the error, as text. Nothing lasts.
    fn answer(&self, role: &str, store: &str, sql: &str, text: &str) -> String {
        self.db.execute(&format!("BEGIN; SET LOCAL ROLE {role}; SET LOCAL fhir.store = {store}"));
        let sql = format!("SELECT plain(coalesce(json_agg(r)::text, '')) FROM ({sql}) r");
        let row = self.db.with_session(|client| client.query_typed_one(&sql, &[(&text, Type::TEXT)]));
        self.db.execute("ROLLBACK");
        row.map_or_else(|error| format!("{:?}", server_error(&error)), |row| row.get(0))
    }

    /// Returns whether the hidden resources would have changed the answer.
    #[track_caller]
    fn compare(&self, sql: &str, text: &str) -> bool {
        let [policed, twin] = ["fhir", "twin"].map(|store| self.answer(&self.role, store, sql, text));
        if policed != twin {
            let same =
                policed.bytes().zip(twin.bytes()).take_while(|(a, b)| a == b).count().saturating_sub(200);
            let [policed, twin] =
                [policed, twin].map(|text| String::from_iter(text.chars().skip(same).take(500)));
            panic!("{sql} with {text}\npoliced: {policed}\ntwin:    {twin}");
        }
        self.answer("postgres", "fhir", sql, text) != twin
    }

    /// Each statement must have a text for which the hidden resources matter.
    #[track_caller]
    fn compare_all(&self, statements: &[&str], texts: &[String]) {
        let is_idle = |sql: &&&str| texts.iter().filter(|text| self.compare(sql, text)).count() == 0;
        let idle = statements
            .iter()
            .filter(is_idle)
            .map(|sql| (sql, self.answer("postgres", "fhir", sql, &texts[0])));
        assert_eq!(Vec::from_iter(idle), [], "nothing hidden bears on these");
    }
}

fn texts(lines: &str) -> Vec<String> {
    lines.split_whitespace().map(str::to_owned).collect()
}

#[test]
fn random_searches() {
    const WAYS: [&str; 6] = [
        "SELECT resource_type, id, version_id, mode FROM fhir_search($1 || '&_include=*')",
        "SELECT count(*), fhir_count($1, 2) FROM fhir_search($1)",
        "SELECT resource FROM fhir_search($1) LIMIT 3",
        "SELECT id, version_id, mode FROM fhir_search($1 || '&_count=4&_revinclude=Observation:*', 2)",
        "SELECT pages($1 || '&_count=3&_total=accurate&_elements=id')",
        "SELECT id, mode FROM fhir_search($1, 3) WITH ORDINALITY",
    ];
    let mut twins = Twins::new(1);
    let mut telling = [0; WAYS.len()];
    for round in 0..240 {
        if round == 120 {
            for store in ["fhir", "twin"] {
                twins.db.execute(&format!(
                    "SET fhir.store = {store}; SELECT fhir_set_index('contains'), fhir_set_index('text')"
                ));
            }
        }
        let (_, query, sort) = twins.dice.query();
        let way = round % WAYS.len();
        telling[way] += usize::from(twins.compare(WAYS[way], &format!("{query}&_sort={sort}")));
    }
    assert!(telling.iter().all(|count| *count >= 5), "the hidden resources mattered too seldom: {telling:?}");
}

#[test]
fn reads_history_events_and_writes() {
    let twins = Twins::new(2);
    let patients = texts("r0 r1 r2 r7 r8 r17");
    twins.compare_all(
        &[
            "SELECT fhir_read('Patient/' || $1), fhir_read('Patient/' || $1, 2) AS past, fhir_read('Patient/' || $1 || '/_history/1') AS first",
            "SELECT * FROM fhir_everything($1)",
            "SELECT * FROM fhir_history('Patient/' || $1)",
            "SELECT * FROM fhir_request('GET', 'Patient/' || $1)",
            "SELECT * FROM fhir_request('GET', 'Patient/' || $1 || '/_history/2')",
            "SELECT pages('Patient/' || $1 || '/_history?_count=1')",
            "SELECT pages('Patient/' || $1 || '/$everything?_count=5')",
            "SELECT fhir_matches(jsonb_build_object('resourceType', 'Flag', 'subject', jsonb_build_object('reference', 'Patient/' || $1)),
                'Flag?patient._id:missing=false')",
            "SELECT fhir_create('{\"resourceType\":\"Patient\"}', '_id=' || $1)",
            "SELECT fhir_put_where('{\"resourceType\":\"Patient\"}', '_id=' || $1)",
            "SELECT fhir_delete('Patient/' || $1)",
            "SELECT fhir_delete('Patient/' || $1, '1')",
            "SELECT fhir_delete_where('Observation?patient._id=' || $1, true)",
            "SELECT * FROM fhir_request('PATCH', 'Patient/' || $1, '[]')",
            "SELECT fhir_transaction(format('{\"resourceType\":\"Bundle\",\"type\":\"transaction\",\"entry\":[{\"request\":{\"method\":\"POST\",
                \"url\":\"Flag\"},\"resource\":{\"resourceType\":\"Flag\",\"subject\":{\"reference\":\"Patient?_id=%s\"}}}]}', $1)::jsonb)",
            "SELECT fhir_import(format('{\"resourceType\":\"Flag\",\"id\":\"f\",\"subject\":{\"reference\":\"Patient?_id=%s\"}}', $1)::bytea)",
        ],
        &patients,
    );
    twins.compare_all(
        &[
            "SELECT * FROM fhir_totals(nullif($1, '4')::bigint)",
            "SELECT t, resource_type, id, version_id FROM fhir_changes($1::bigint - 1, 1) ORDER BY 2, 3",
            "SELECT (SELECT count(*) FROM fhir_changes($1::bigint, size)) FROM generate_series(100, 200, 10) size",
            "SELECT fhir_history_bundle('Patient/_history?_count=0', $1::bigint)",
            "SELECT id, version_id, operation, t, resource FROM fhir_events('s', NULL, $1::int * 10)",
        ],
        &texts("2 3 4"),
    );
    twins.compare_all(&["SELECT fhir_last_change($1 || n) FROM generate_series(0, 89) n"], &texts("r"));
    twins.compare_all(&["SELECT * FROM fhir_history($1) ORDER BY t, id"], &texts("Organization"));
    twins.compare_all(
        &["SELECT pages($1)"],
        &texts(
            "?_count=7 ?_summary=count _history?_count=0 Patient?_list=r0,r1,r2 Organization?partof:below=r0",
        ),
    );
    twins.compare(
        "SELECT name, value FROM fhir_stats() WHERE name ~ 'registry_entries|open_jobs|^subscriptions'",
        "",
    );
}
