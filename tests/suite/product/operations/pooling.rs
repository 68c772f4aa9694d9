//! PgBouncer in transaction mode.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use postgres::{Client, NoTls, SimpleQueryMessage};

use super::*;

/// It listens on a socket in the database's scratch folder, and hands out its connections in turn.
struct Pooler {
    process: Child,
    dsn: String,
}

impl Pooler {
    fn start(db: &Database, size: usize) -> Self {
        let (folder, server, name) = (db.scratch(), db.cluster(), db.name());
        let configuration = format!(
            "[databases]\n{name} = host={} port={} user=postgres\n\
             [pgbouncer]\nunix_socket_dir = {}\nlisten_port = 6432\nauth_type = any\n\
             pool_mode = transaction\ndefault_pool_size = {size}\nserver_round_robin = 1\n",
            server.socket_folder().display(),
            server.port(),
            folder.display()
        );
        // It refuses to run as root, as the server does. Debian keeps it where only root's PATH leads.
        let process = Command::new("pgbouncer")
            .env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap()))
            .arg(db.scratch_file("pgbouncer.ini", configuration))
            .uid(folder.metadata().unwrap().uid())
            .stderr(Stdio::null())
            .spawn()
            .expect("pgbouncer is installed, as `make test` sees to");
        let pooler =
            Self { process, dsn: format!("host={} port=6432 user=postgres dbname={name}", folder.display()) };
        eventually("PgBouncer answers", || Client::connect(&pooler.dsn, NoTls).is_ok());
        pooler
    }

    fn connect(&self) -> Client {
        Client::connect(&self.dsn, NoTls).checked("connecting to PgBouncer")
    }
}

impl Drop for Pooler {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

/// Runs the statements as one transaction, and returns the last row.
#[track_caller]
fn last_row(client: &mut Client, sql: &str) -> Vec<String> {
    let rows = client.simple_query(sql).checked(sql).into_iter().filter_map(|message| match message {
        SimpleQueryMessage::Row(row) => {
            Some(Vec::from_iter((0..row.len()).map(|at| row.get(at).unwrap_or("").to_owned())))
        }
        _ => None,
    });
    rows.last().unwrap()
}

#[test]
fn clients_that_share_connections_keep_their_own_stores_rows_and_pages() {
    let db = Database::new();
    add_people(&db);
    let app = db.role("app");
    db.execute(&format!(
        "SELECT fhir_create_store('second'), fhir_grant('{app}', 'write');
         SET fhir.store = second; SELECT fhir_grant('{app}', 'write');
         ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
         CREATE POLICY own ON fhir.resource USING (id ^@ current_setting('app.tenant'))"
    ));
    let pooler = Pooler::start(&db, 2);
    let mut clients = [("fhir", "a"), ("fhir", "b"), ("second", "c")].map(|(store, tenant)| {
        let settings =
            format!("SET LOCAL ROLE {app}; SET LOCAL fhir.store = {store}; SET LOCAL app.tenant = {tenant};");
        (pooler.connect(), settings, tenant, "Patient?_count=2&_sort=_id".to_owned())
    });
    // Two open transactions make the pool grow to its size.
    clients[..2].iter_mut().for_each(|(client, ..)| client.batch_execute("BEGIN").unwrap());
    clients[..2].iter_mut().for_each(|(client, ..)| client.batch_execute("COMMIT").unwrap());
    for (client, settings, tenant, _) in &mut clients {
        last_row(
            client,
            &format!(
                "{settings} SELECT fhir_put(person('{tenant}' || n, 'First')) FROM generate_series(1, 6) n"
            ),
        );
    }
    let mut servers = std::collections::BTreeSet::new();
    for page in 0..3 {
        for (client, settings, tenant, link) in &mut clients {
            let read = format!(
                "{settings} SELECT jsonb_path_query_array(page::jsonb, '$.entry[*].resource ? (@.meta.versionId == \"1\").id'),
                     page #>> '{{link,1,url}}', fhir_count('Patient'), pg_backend_pid() FROM fhir_search_bundle('{link}') page"
            );
            let [ids, next, count, server] = last_row(client, &read).try_into().unwrap();
            assert_eq!(
                (ids, &*count),
                (format!(r#"["{tenant}{}", "{tenant}{}"]"#, 2 * page + 1, 2 * page + 2), "6")
            );
            *link = next;
            servers.insert((*tenant, server));
        }
        for (client, settings, tenant, _) in &mut clients[..2] {
            last_row(client, &format!("{settings} SELECT fhir_put(person('{tenant}6', 'Round{page}'))"));
        }
    }
    assert!(servers.len() > clients.len(), "no client changed its connection: {servers:?}");
}

#[test]
fn the_command_line_works_through_it() {
    let db = Database::new();
    db.execute("SELECT fhir_create_store('second'); SET fhir.store = second");
    let pooler = Pooler::start(&db, 2);
    let cli = |command: &str| {
        let mut cli = db.cli();
        cli.args([command, "--dsn", &pooler.dsn, "--store", "second"]);
        cli
    };
    run(cli("import").arg(fhir_tests::project_root().join("sample")));
    db.execute(&put(&nickname()));
    let folder = db.scratch().join("export");
    run(cli("export").arg(&folder));
    assert_eq!(fs::read_to_string(folder.join("Patient.ndjson")).unwrap().lines().count(), 25);
    run(cli("reindex").arg("--run"));
    db.check_sql(
        "SELECT fhir_count('Patient?nick:missing=true'), (SELECT count(*) FROM fhir.resource); --> 25 | 0",
    );
    let mut client = pooler.connect();
    for _ in 0..4 {
        assert_eq!(
            last_row(&mut client, "SELECT fhir_count('Patient')"),
            ["0"],
            "a setting has outlived its command"
        );
    }
}
