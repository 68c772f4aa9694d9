//! No role's code runs with another's rights.

use fhir_tests::eventually;

use super::*;
use crate::parameters::{assert_sound, nickname, put, with};
use crate::subscriptions::{preloaded, subscription};

/// Operators and functions in the schema `shadow` that fail in the place of the built-in ones.
const SHADOWS: &str = "
    CREATE SCHEMA shadow;
    GRANT USAGE ON SCHEMA shadow TO PUBLIC;
    DO $$ DECLARE name text; sign text; body text := 'BEGIN RAISE ''shadowed as %'', current_user; END'; BEGIN
      FOREACH name IN ARRAY '{text,int2,int4,int8,bytea,oid,name,timestamptz,jsonb,bool}'::text[] LOOP
        EXECUTE format('CREATE FUNCTION shadow.never(%1$s, %1$s) RETURNS boolean LANGUAGE plpgsql AS %2$L', name, body);
        EXECUTE format('CREATE FUNCTION shadow.unnest(%1$s[]) RETURNS SETOF %1$s LANGUAGE plpgsql AS %2$L', name, body);
        FOREACH sign IN ARRAY '{=,<>,<,>,<=,>=}'::text[] LOOP
          EXECUTE format('CREATE OPERATOR shadow.%2$s (FUNCTION = shadow.never, LEFTARG = %1$s, RIGHTARG = %1$s)', name, sign);
        END LOOP;
      END LOOP; END $$";

#[test]
fn neither_a_callers_path_nor_its_temporary_objects_are_used() {
    let (db, _) = owned(Database::empty());
    let admin = role_with(&db, "admin");
    db.execute(SHADOWS);
    db.execute(&format!(
        "ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
         CREATE POLICY open ON fhir.resource USING (id IS DISTINCT FROM 'secret');
         SET ROLE {admin}"
    ));
    for table in
        "store resource head history log job queue pg_policy pg_class pg_attribute pg_depend".split(' ')
    {
        db.execute(&format!("CREATE TEMPORARY TABLE {table} ()"));
    }
    for name in ["oid", "tid", "regclass", "tsquery", "text", "jsonb"] {
        db.execute(&format!("CREATE DOMAIN pg_temp.{name} AS pg_catalog.text CHECK (false)"));
    }
    db.check_sql(&format!(
        "SET search_path = pg_temp, shadow, pg_catalog, public;
         SELECT 1 = 1; --> ERROR P0001: shadowed
         SET fhir.check_references = on;
         SELECT fhir_subscribe('Patient', 'c');
         SELECT fhir_put(person('a', 'Old')), fhir_put(person('a', 'Ames'), '1'), fhir_create(person(NULL, 'Berg'), 'family=berg');
         {}
         CALL fhir_run_jobs();
         SELECT count(*) FROM fhir_subscriptions() s, fhir_events(s.id); --> 3
         SELECT fhir_count('Patient?nick:missing=true&_sort=family'), fhir_count('Patient', 2); --> 2 | 2
         SELECT fhir_history_bundle(), fhir_totals(), fhir_last_change('a'), fhir_metrics(), fhir_migrate_subscriptions();
         SELECT count(*) FROM fhir_reindex_resource('Patient/a'), fhir_changes(0);
         SELECT status FROM fhir_request('DELETE', 'Patient?family=berg'); --> 204
         SELECT fhir_erase('Patient/a'); --> 2
         RESET search_path;
         RESET ROLE;",
        put(&nickname())
    ));
    assert_sound(&db);
}

#[test]
fn the_trigger_functions_serve_no_other_table() {
    let (db, _) = owned(Database::empty());
    let writer = role_with(&db, "write");
    db.check_sql(&format!(
        "GRANT CREATE ON SCHEMA fhir TO {writer};
         SET ROLE {writer};
         CREATE TEMPORARY TABLE resource (LIKE fhir.resource);
         CREATE TABLE fhir.beside (LIKE fhir.resource);"
    ));
    for table in ["pg_temp.resource", "fhir.beside"] {
        db.check_sql(&format!(
            "CREATE TRIGGER fhir_inserted AFTER INSERT ON {table} REFERENCING NEW TABLE AS new_rows EXECUTE FUNCTION fhir_internal.record();
             INSERT INTO {table} VALUES ('Patient', 'a', 1, now(), person('a', 'Ames'), 1); --> ERROR 39P01
             CREATE TRIGGER zz_fhir_stamp BEFORE INSERT ON {table} FOR EACH ROW EXECUTE FUNCTION fhir_internal.stamp();
             INSERT INTO {table} (resource) VALUES (person('a', 'Ames')); --> ERROR 39P01"
        ));
    }
}

#[test]
fn no_other_role_may_own_a_part_of_a_store() {
    let (db, owner) = owned(Database::empty());
    let (heir, name) = (db.role("heir"), db.name());
    db.check_sql(&format!(
        "CREATE SCHEMA theirs AUTHORIZATION {owner};
         SELECT fhir_create_store('theirs'); --> ERROR 42501: the schema … belongs to …{owner}
         ALTER DATABASE {name} OWNER TO {heir};
         SELECT fhir_create_store('public'); --> ERROR 42501: the schema … belongs to …{heir}
         ALTER DATABASE {name} OWNER TO postgres;
         SET ROLE {owner};
         SELECT fhir_create_store('theirs'), fhir_create_store('public'), fhir_put(person('a', 'Ames'));
         RESET ROLE;
         ALTER SCHEMA fhir OWNER TO {heir};
         SELECT fhir_count('Patient'); --> ERROR 55000: the schema and the tables …different owners
         ALTER SCHEMA fhir OWNER TO {owner};
         SELECT fhir_count('Patient'); --> 1
         ALTER TABLE fhir.log OWNER TO {heir};
         SELECT fhir_count('Patient'); --> ERROR 55000: …different owners
         ALTER TABLE fhir.log OWNER TO {owner};
         ALTER TABLE fhir.resource OWNER TO {heir};
         SELECT fhir_count('Patient'); --> ERROR 55000: …different owners
         REASSIGN OWNED BY {owner} TO {heir};
         SET ROLE {heir};
         SELECT fhir_put(person('a', 'Later')) #>> '{{meta,versionId}}'; --> 2
         SET ROLE {owner};
         SELECT fhir_count('Patient'); --> ERROR 42501"
    ));
}

/// `watch()` notes who runs it, what its last run has left, and which of some statements the server lets it run.
const WATCH: &str = "
    CREATE TABLE public.seen (role text, path text, mark text, allowed text[]);
    CREATE FUNCTION public.watch() RETURNS trigger LANGUAGE plpgsql AS $$
    DECLARE statement text; allowed text[] := '{}'; BEGIN
      FOREACH statement IN ARRAY ARRAY['RESET ROLE', 'SET ROLE postgres', 'RESET SESSION AUTHORIZATION',
          'CREATE TEMPORARY TABLE t ()', 'SELECT FROM pg_authid'] LOOP
        BEGIN
          EXECUTE statement;
          allowed := allowed || statement;
        EXCEPTION WHEN insufficient_privilege THEN END;
      END LOOP;
      INSERT INTO public.seen VALUES (current_user, current_setting('search_path'), nullif(current_setting('test.mark', true), ''), allowed);
      PERFORM set_config('search_path', 'pg_catalog, public', false), set_config('test.mark', 'left', false);
      RETURN NULL;
    END $$";

#[test]
fn an_owners_trigger_leaves_nothing_in_a_superusers_session() {
    let (db, owner) = owned(Database::empty());
    db.execute(&format!("SET ROLE {owner}; {WATCH}"));
    db.check_sql(&format!(
        "CREATE TRIGGER watch AFTER INSERT ON fhir.log EXECUTE FUNCTION watch();
         RESET ROLE;
         SELECT fhir_put(person('a', 'Ames'));
         SELECT * FROM public.seen; --> {owner} | pg_catalog, pg_temp | NULL | {{}}
         SELECT current_setting('search_path'), current_setting('test.mark') = ''; --> \"$user\", public | t"
    ));
}

#[test]
fn a_worker_fires_triggers_as_the_owner_and_no_deferred_one() {
    let cluster = preloaded(&[("fhir.worker_idle_time", "1h")]);
    let (db, owner) = owned(cluster.empty_database());
    db.execute(&format!(
        "ALTER DATABASE {0} SET search_path = shadow, pg_catalog, public; SET ROLE {owner}; {SHADOWS}; {WATCH};
         CREATE TRIGGER watch AFTER UPDATE ON fhir.resource FOR EACH ROW EXECUTE FUNCTION watch()",
        db.name()
    ));
    let requested = with(subscription("s", "Patient", &[]), "status", "requested".into());
    let subscribe = || db.value_with::<String>("SELECT fhir_create($1) ->> 'id'", &[&requested]);
    let await_active = |id: String| {
        let status = format!("SELECT fhir_read('Subscription/{id}') ->> 'status'");
        eventually("its status is stored", || db.value::<String>(&status) == "active");
    };
    await_active(subscribe());
    await_active(subscribe());
    db.check_sql(&format!("SELECT DISTINCT * FROM seen; --> {owner} | pg_catalog, pg_temp | NULL | {{}}"));

    let deferred =
        "CREATE CONSTRAINT TRIGGER late AFTER UPDATE ON fhir.resource INITIALLY DEFERRED FOR EACH ROW";
    db.execute(&format!("{deferred} EXECUTE FUNCTION watch()"));
    subscribe();
    eventually("it is refused", || cluster.log().contains("cannot fire deferred trigger"));
    db.execute(&format!(
        "DROP TRIGGER late ON fhir.resource; {deferred} WHEN (new.resource_type <> 'Subscription') EXECUTE FUNCTION watch()"
    ));
    await_active(subscribe());
    db.check_sql(&format!("SELECT DISTINCT role, allowed FROM seen; --> {owner} | {{}}"));
    assert!(!cluster.log().contains("shadowed"), "{}", cluster.log());
}
