//! Fills stores under one release, upgrades them to another, and lists whatever has changed.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::Command;

use fhir_tests::{Cluster, Database, Server, build_folder, project_root, run, server_error};

const STORES: [&str; 2] = ["fhir", "Ward 7"];

/// What shows in the catalog. Like all SQL here, it must run under the oldest release.
const SETUP: &str = r#"
    CREATE EXTENSION fhir_ext;
    SELECT fhir_create_store(), fhir_set_index('contains'), fhir_set_index('text'), fhir_grant('reader', 'read');
    ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
    CREATE POLICY no_flags ON fhir.resource USING (resource_type <> 'Flag');
    CREATE VIEW women AS SELECT id, fhir_path(resource, 'name.family') AS family FROM fhir_search('Patient?gender=female');
    CREATE VIEW changed AS SELECT id, version_id FROM fhir_history('Patient') WHERE fhir_matches(resource, 'Patient?birthdate=2001');
    CREATE VIEW problems AS SELECT * FROM fhir_check();
    CREATE FUNCTION tally(query text) RETURNS bigint BEGIN ATOMIC SELECT fhir_count(query); END;
    CREATE FUNCTION record_of(id text) RETURNS SETOF jsonb BEGIN ATOMIC
        SELECT fhir_read(resource_type || '/' || e.id) FROM fhir_everything(id) e;
    END;
    CREATE FUNCTION page(query text) RETURNS json RETURN fhir_search_bundle(query) -> 'entry';
    REVOKE EXECUTE ON FUNCTION fhir_path(jsonb, text), fhir_search(text, bigint) FROM PUBLIC;
    GRANT EXECUTE ON FUNCTION fhir_path(jsonb, text), fhir_search(text, bigint) TO reader;
    CREATE SCHEMA "Ward 7" AUTHORIZATION ward;
    SET ROLE ward;
    SELECT fhir_create_store('Ward 7', time_zone => 'Asia/Tokyo');
    RESET ROLE"#;

/// A document whose Composition refers to its own entry, by a reference that could also be to the store.
pub const LETTER: &str = r#"SELECT fhir_put('{"resourceType":"Bundle","id":"letter","type":"document","entry":[
    {"fullUrl":"http://far/Composition/c","resource":{"resourceType":"Composition","id":"c","subject":{"reference":"Patient/p1"}}},
    {"fullUrl":"http://far/Patient/p1","resource":{"resourceType":"Patient","id":"p1","name":[{"family":"Inside"}]}}]}');"#;

/// One transaction each, after the import. Release 0.1.0 compiles `name-use` and `any-name`, and leaves `initial`,
/// `mixed` and `gender` to its general evaluator.
const CHANGES: [&str; 8] = [
    LETTER,
    r#"SELECT fhir_put(jsonb_build_object('resourceType', 'SearchParameter', 'id', code, 'status', 'active', 'code', code,
            'base', '["Patient"]'::jsonb, 'type', type, 'expression', expression))
        FROM (VALUES ('any-name', 'string', 'Patient.name.family | Patient.name.first().given | Patient.address.line'),
            ('initial', 'string', 'Patient.name.given.first().substring(0, 1)'),
            ('mixed', 'string', 'Patient.name.family | Patient.name.given.last().upper() | Patient.address.city'),
            ('gender', 'token', 'iif(Patient.gender = ''female'', ''male'', ''female'')')) p (code, type, expression)"#,
    "SELECT fhir_subscribe('Patient', 'patients')",
    r#"UPDATE @store@.resource SET resource = resource || '{"birthDate":"2001-02-03"}' WHERE resource_type = 'Patient'"#,
    "DELETE FROM @store@.resource WHERE resource_type IN ('Immunization', 'Condition') AND id < '8'",
    r#"SELECT fhir_put('{"resourceType":"SearchParameter","id":"use","status":"active","code":"name-use",
        "base":["Patient"],"type":"token","expression":"Patient.name.use"}')"#,
    "SELECT fhir_put(resource) FROM fhir_history('Condition') WHERE version_id = 1 AND id < '4'",
    "CALL fhir_run_jobs()",
];

const SEARCHES: [&str; 8] = [
    "Patient?initial=a,b,c,j,m&mixed=a,c,e,m,o,s&any-name:missing=false",
    "Bundle?composition.patient.family=inside",
    "Patient?name-use=official",
    "Patient?gender=male&birthdate=lt2002",
    "Patient?address:contains=ampl&_content=example",
    "Patient?_has:Condition:patient:code:missing=false&_revinclude=Condition:patient",
    "Condition?patient.gender=female&_include=Condition:patient",
    "Immunization",
];

const STATE: [&str; 10] = [
    "SELECT * FROM women",
    "SELECT * FROM changed",
    "SELECT tally('Patient'), page('Patient?_count=2')",
    "SELECT record_of(min(id)) FROM fhir_search('Patient')",
    "SELECT resource_type, id, version_id, last_updated, resource FROM @store@.resource",
    "SELECT resource_type, resources, changes FROM fhir_totals()",
    "SELECT t, resource_type, id, version_id FROM fhir_changes(0, 10000)",
    "SELECT id, status, completed FROM fhir_reindex_jobs()",
    "SELECT event_number, e.id, e.resource FROM fhir_search('Subscription') s, fhir_events(s.id) e",
    "SELECT count(*) FROM problems",
];

/// Those of `tests/releases.txt`.
pub fn released_commits() -> Vec<String> {
    let list = std::fs::read_to_string(project_root().join("tests/releases.txt")).unwrap();
    list.lines().filter(|line| !line.is_empty() && !line.starts_with('#')).map(str::to_owned).collect()
}

pub struct Release {
    pub sources: PathBuf,
    pub build: PathBuf,
}

impl Release {
    pub fn current() -> Self {
        Self { sources: project_root().into(), build: build_folder() }
    }

    pub fn of_commit(commit: &str) -> Self {
        Self::of_commit_for(&Server::current(), commit)
    }

    pub fn of_commit_for(server: &Server, commit: &str) -> Self {
        let mut script = Command::new(project_root().join("scripts/internal/build-earlier-release"));
        let folder = PathBuf::from(run(script.arg(commit).envs(server.variables())).trim_end());
        Self { sources: folder.clone(), build: folder }
    }
}

struct Question {
    store: &'static str,
    sql: String,
    answer: String,
}

pub struct Filled {
    pub db: Database,
    questions: Vec<Question>,
}

impl Filled {
    pub fn under(release: &Release) -> Self {
        Self::on(&Server::current(), release)
    }

    pub fn on(server: &Server, release: &Release) -> Self {
        let cluster = Cluster::start_on(server, &[("fsync", "off")]);
        cluster.install(&release.sources, &release.build);
        let db = cluster.empty_database();
        db.execute("CREATE ROLE reader; CREATE ROLE ward");
        db.execute(SETUP);
        let mut questions = Vec::new();
        for store in STORES {
            fill(&db, store);
            for sql in questions_for(&db, store) {
                let answer = answer(&db, store, &sql);
                assert!(!answer.starts_with("ERROR"), "{sql}: {answer}");
                questions.push(Question { store, sql, answer });
            }
        }
        assert!(questions.iter().filter(|question| !question.answer.is_empty()).count() > 500);
        Self { db, questions }
    }

    pub fn install(&self, release: &Release) {
        self.db.cluster().install(&release.sources, &release.build);
    }

    /// Takes the dump for [`Filled::faults_after_restore`], with the triggers and indexes of its time.
    pub fn dump(&self) -> PathBuf {
        let path = self.db.scratch().join("old.dump");
        run(self.db.program("pg_dump").args(["--format=custom", "--file"]).arg(&path));
        path
    }

    pub fn faults_after_update(&self) -> Vec<String> {
        self.db.execute("ALTER EXTENSION fhir_ext UPDATE");
        self.faults_after_migration(&self.db)
    }

    pub fn faults_after_restore(&self, dump: &PathBuf) -> Vec<String> {
        let copy = self.db.cluster().empty_database();
        run(copy.program("pg_restore").args(["--exit-on-error", "--dbname", copy.name()]).arg(dump));
        self.faults_after_migration(&copy)
    }

    fn faults_after_migration(&self, db: &Database) -> Vec<String> {
        let mut migrated = db.column::<String>("SELECT store FROM fhir_upgrade()");
        migrated.reverse();
        assert_eq!(migrated, STORES);
        assert_eq!(
            db.column::<String>("SELECT store FROM fhir_upgrade() WHERE old_format <> new_format"),
            [""; 0]
        );

        let fresh = db.cluster().empty_database();
        fresh.execute(SETUP);
        let (wanted, found) = (catalog(&fresh), catalog(db));
        let mut faults =
            Vec::from_iter(wanted.difference(&found).map(|part| format!("the catalog lacks {part}")));
        faults.extend(found.difference(&wanted).map(|part| format!("the catalog also has {part}")));
        for Question { store, sql, answer: before } in &self.questions {
            let after = answer(db, store, sql);
            if after != *before {
                faults.push(format!("{store}: {sql} gave {before:.200} and now gives {after:.200}"));
            }
        }
        if faults.is_empty() {
            STORES.iter().for_each(|store| assert_takes_writes(db, store));
        }
        faults
    }
}

fn in_store(db: &Database, store: &str, template: &str) -> String {
    db.query("SELECT set_config('fhir.store', $1, false)", &[&store]);
    template.replace("@store@", &format!("\"{store}\""))
}

fn fill(db: &Database, store: &str) {
    let mut files =
        Vec::from_iter(project_root().join("sample").read_dir().unwrap().map(|file| file.unwrap().path()));
    files.sort();
    let mut data = String::new();
    for file in files {
        data.extend(std::fs::read_to_string(file).unwrap().split_inclusive('\n').take(25));
    }
    db.query(&in_store(db, store, "SELECT fhir_import($1)"), &[&data.as_bytes()]);
    CHANGES.iter().for_each(|sql| db.execute(&in_store(db, store, sql)));
}

/// Every version, a search by every parameter of every stored type, and some searches at every `t`.
fn questions_for(db: &Database, store: &str) -> Vec<String> {
    const VERSIONS: &str =
        "SELECT format('%s/%s/_history/%s', resource_type, id, version_id) FROM fhir_history()";
    const BY_PARAMETER: &str = "
        SELECT resource_type || '?' || format(criteria, code) FROM fhir_parameters() JOIN (VALUES
            ('token', '%s:missing=false'), ('reference', '%s:missing=false'), ('uri', '%s:missing=false'),
            ('date', '%1$s=gt1990&_sort=-%1$s'), ('quantity', '%1$s=gt5&_sort=%1$s'),
            ('string', '%1$s=a,c,e,m,o,s&_sort=%1$s')) shape (type, criteria) USING (type)
        WHERE resource_type IN (SELECT resource_type FROM @store@.resource) AND code !~ '^_|phonetic'";
    let search = |query: &str, t: &str| {
        format!(
            "SELECT string_agg(concat_ws(' ', mode, id, version_id), ', ') FROM fhir_search('{query}', {t})"
        )
    };
    let mut questions = Vec::from(STATE.map(str::to_owned));
    questions.extend(
        db.column::<String>(&in_store(db, store, BY_PARAMETER)).iter().map(|query| search(query, "NULL")),
    );
    questions
        .extend(db.column::<String>(VERSIONS).iter().map(|version| format!("SELECT fhir_read('{version}')")));
    questions.push("SELECT t, resource_type, id, version_id, operation, resource FROM fhir_history()".into());
    for t in db.column::<String>("SELECT DISTINCT t::text FROM fhir_history()") {
        questions.extend(SEARCHES.iter().map(|query| search(query, &t)));
    }
    questions
}

fn answer(db: &Database, store: &str, sql: &str) -> String {
    let rows = format!("SELECT string_agg(r::text, ' ' ORDER BY r::text) FROM ({sql}) r WHERE NOT r IS NULL");
    let rows = in_store(db, store, &rows);
    match db.with_session(|client| client.query_typed_one(&rows, &[])) {
        Ok(row) => row.get::<_, Option<String>>(0).unwrap_or_default(),
        Err(error) => format!("ERROR {:?}", server_error(&error)),
    }
}

fn assert_takes_writes(db: &Database, store: &str) {
    db.check_sql(&in_store(
        db,
        store,
        r#"
        UPDATE @store@.resource SET resource = resource || '{"birthDate":"2020"}' WHERE resource_type = 'Patient';
        SELECT fhir_count('Patient?birthdate=2020') = fhir_count('Patient'), max(version_id) FROM fhir_history('Patient');
        --> t | 3
        SELECT count(*) FROM fhir_check(); --> 0
        "#,
    ));
}

/// Each statement that would make the stores, and each member of the extension.
fn catalog(db: &Database) -> BTreeSet<String> {
    const MEMBERS: &str = "
        SELECT concat_ws(E'\\n', pg_describe_object(d.classid, d.objid, 0), description, pg_get_functiondef(p.oid),
            proacl, nspacl)
        FROM pg_depend d JOIN pg_extension e ON e.oid = refobjid AND extname = 'fhir_ext'
        LEFT JOIN pg_description c ON (c.classoid, c.objoid) = (d.classid, d.objid)
        LEFT JOIN pg_proc p ON (p.tableoid, p.oid) = (d.classid, d.objid)
        LEFT JOIN pg_namespace n ON (n.tableoid, n.oid) = (d.classid, d.objid)
        WHERE deptype = 'e'";
    let dump = run(db.program("pg_dump").arg("--schema-only"));
    // A dump begins and ends with a random key.
    let lines =
        Vec::from_iter(dump.lines().filter(|line| !line.starts_with("--") && !line.starts_with('\\')));
    let statements = lines.join("\n");
    statements.split(";\n").map(|part| part.trim().to_owned()).chain(db.column(MEMBERS)).collect()
}
