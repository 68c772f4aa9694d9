//! Backup, replicas, failures and pooling. `docs/operations.md` states what is tested here.

mod backup;
mod failures;
mod logical;
mod pooling;
mod standby;

use std::fs;

use fhir_tests::{Checked, Cluster, Database, eventually, run};

use crate::parameters::{assert_sound, nickname, parameter, patient, put};
use crate::subscriptions::preloaded;
use crate::write::triggers::add_people;

/// A call of each function that only reads, less what differs from one call to the next.
const READS: &str = "
    fhir_committed_at(1) c, fhir_t() a, fhir_t('infinity') b, fhir_registry_generation()
    fhir_search('Patient?family=name1&_revinclude=*&_sort=-family')
    fhir_search('Patient?nick=peg')
    fhir_search('Patient?family:contains=ame2&_content=patient')
    fhir_search('Patient?_sort=family', 3)
    json_each_text(fhir_search_bundle('Patient?_count=5')) WHERE key IN ('link', 'entry')
    fhir_count('Patient?gender=other') a, fhir_count('Flag?patient.family=name1') b
    fhir_everything('p1')
    split_part(fhir_explain('Patient?_id=p1', true), 'Result:', 2)
    fhir_matches(person('x', 'Y'), 'Patient?family=y') m, fhir_path(person('x', 'Y'), 'name')
    fhir_read('Patient/p1/_history/1')
    fhir_history()
    json_each_text(fhir_history_bundle('_history?_count=3')) WHERE key IN ('link', 'entry')
    fhir_changes(0)
    fhir_totals()
    fhir_last_change('p1')
    fhir_erasures()
    (SELECT code, status FROM fhir_parameters('Patient')) p
    fhir_reindex_jobs()
    fhir_reindex_audit()
    fhir_check()
    (SELECT name FROM fhir_stats()) s, starts_with(fhir_metrics(), '#')
    fhir_subscriptions()
    fhir_topics()
    fhir_hooks()
    fhir_events(subscription())
    jsonb_path_query(fhir_notification(subscription(), 'query-event'), '$.entry[1 to last]')
    fhir_request('GET', 'Patient/p1')";

/// What makes a store that has something of everything, on a server without workers.
struct Clinic {
    owner: String,
    reader: String,
}

impl Clinic {
    /// Job 2 is queued for the parameter `last`. The subscription has acknowledged 2 of 4 events, and a fifth is due.
    fn fill(db: &Database) -> Self {
        let (owner, reader, name) = (db.role("owner"), db.role("reader"), db.name());
        add_people(db);
        let last = parameter("last", "Patient", "string", "Patient.name.first().family");
        let [nick, last, peg] = [nickname(), last, patient("peg", "peg")].map(|resource| put(&resource));
        db.check_sql(&format!(
            r#"CREATE EXTENSION fhir_ext;
            GRANT CREATE ON DATABASE {name} TO {owner};
            CREATE FUNCTION subscription() RETURNS text RETURN (SELECT min(id) FROM fhir_subscriptions());
            SET ROLE {owner};
            SELECT fhir_create_store(time_zone => 'Asia/Tokyo');
            SELECT fhir_set_index('contains'), fhir_set_index('text'), fhir_grant('{reader}', 'read');
            ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
            CREATE POLICY few ON fhir.resource USING (fhir_matches(resource, 'Patient?family=name1,renamed'));
            INSERT INTO fhir.resource (resource) SELECT person('p' || n, 'Name' || n) FROM generate_series(1, 30) n;
            {peg}
            SELECT fhir_put(person('p1', 'Renamed')), fhir_delete('Patient/p10');
            SELECT fhir_erase('Patient/p3'), fhir_subscribe('Flag', 'flags');
            {nick}
            {}
            CALL fhir_run_jobs();
            SELECT fhir_ack(subscription(), 2), fhir_set_parameter('Patient', 'email', false);
            {last}
            {}
            RESET ROLE;"#,
            flags(1, 4),
            flags(5, 5)
        ));
        Self { owner, reader }
    }

    /// What the owner and a role under the policy get from each of [`READS`].
    fn answers(&self, db: &Database) -> Vec<String> {
        let mut answers = Vec::new();
        for read in READS.lines().skip(1) {
            let sql = format!("SELECT coalesce(json_agg(r)::text, '') FROM (SELECT * FROM {read}) r");
            db.execute(&format!("SET ROLE {}", self.owner));
            answers.push(db.value(&sql));
            db.execute(&format!("SET ROLE {}", self.reader));
            let row = db.with_session(|client| client.query_one(&sql, &[]));
            answers.push(row.map_or_else(|error| fhir_tests::server_error(&error).1, |row| row.get(0)));
        }
        db.execute("RESET ROLE");
        answers
    }

    #[track_caller]
    fn assert_same(&self, copy: &Database, expected: &[String]) {
        self.answers(copy).iter().zip(expected).for_each(|(actual, expected)| assert_eq!(actual, expected));
    }

    /// Writes to a copy whose server has workers, which must then finish the job and make the events.
    #[track_caller]
    fn assert_goes_on(&self, copy: &Database) {
        let t: i64 = copy.value("SELECT fhir_t()");
        copy.check_sql(&format!(
            "SET ROLE {};
             SELECT fhir_put(person(id, 'Later')) #>> '{{meta,versionId}}' FROM unnest('{{p1,p10,p3}}'::text[]) id;
             --> 3
             --> 3
             --> 1
             {}
             RESET ROLE;
             SELECT string_agg(id, ' ') FROM fhir_changes({t}) WHERE resource_type <> 'Subscription'; --> p1 p10 p3 f6
             SELECT fhir_count('Patient?family=later'), fhir_count('Patient?family=renamed', {t}); --> 3 | 1",
            self.owner,
            flags(6, 6)
        ));
        await_text(copy, "SELECT status FROM fhir_reindex_jobs() WHERE id = 2", "completed");
        await_text(copy, EVENTS, "3:f3 4:f4 5:f5 6:f6");
        copy.check_searches("Patient?last=later → p1, p10, p3");
        assert_sound(copy);
    }
}

const EVENTS: &str = "
    SELECT coalesce(string_agg(event_number || ':' || e.id, ' '), '') FROM fhir_subscriptions() s, fhir_events(s.id, acknowledged, 10000) e";

fn flags(first: usize, last: usize) -> String {
    format!(
        r#"SELECT fhir_put(format('{{"resourceType":"Flag","id":"f%s","subject":{{"reference":"Patient/p1"}}}}', n)::jsonb) FROM generate_series({first}, {last}) n;"#
    )
}

fn without_workers(settings: &[(&str, &str)]) -> Cluster {
    Cluster::start(&[&[("fsync", "off")], settings].concat())
}

#[track_caller]
fn await_text(db: &Database, sql: &str, expected: &str) {
    eventually(&format!("{sql} gives {expected}"), || db.column::<String>(sql) == [expected]);
}

#[track_caller]
fn run_script(db: &Database, script: &str) {
    run(db
        .program("psql")
        .args(["--set=ON_ERROR_STOP=1", "--file"])
        .arg(db.scratch_file("script.sql", script)));
}

/// `from` must be on a cluster of its own, or all the other tests' roles come too.
fn copy_roles(from: &Database, to: &Database) {
    run_script(to, &run(from.program("pg_dumpall").arg("--roles-only")).replace("CREATE ROLE postgres;", ""));
}

/// Returns once the workers have passed over this database's stores, for a new one has had its job and its event.
fn await_workers(db: &Database) {
    db.execute("SELECT fhir_create_store('witness'); SET fhir.store = witness");
    for script in
        ["SELECT fhir_subscribe('Flag', 'c')".into(), flags(1, 1), put(&patient("a", "b")), put(&nickname())]
    {
        db.execute(&script);
    }
    await_text(db, "SELECT status FROM fhir_reindex_jobs()", "completed");
    await_text(db, EVENTS, "1:f1");
    db.execute("RESET fhir.store");
}

#[test]
fn manual() {
    Database::new().check_page("docs/operations.md");
}
