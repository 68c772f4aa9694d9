//! The choice of the driving index on skewed data, before any ANALYZE, told by how many rows are read.

use fhir_tests::Database;

fn rows_read(db: &Database, query: &str) -> u64 {
    let plan: String = db.value_with("SELECT fhir_explain($1, true)", &[&query]);
    assert!(!plan.contains("Seq Scan"), "{plan}");
    let tops = plan.split("\nStep ").skip(1).map(|step| step.split("actual rows=").nth(1).expect(&plan));
    tops.map(|rest| rest.split([' ', '.']).next().unwrap().parse::<u64>().unwrap()).sum()
}

#[test]
fn a_search_reads_about_as_many_rows_as_it_must() {
    let db = Database::new();
    db.execute(
        "INSERT INTO fhir.resource (resource)
         SELECT jsonb_build_object('resourceType', 'Patient', 'id', 'p' || n, 'gender', 'female', 'name', jsonb_build_array(jsonb_build_object('family', 'F' || n || 'x')))
         FROM generate_series(0, 999) n;
         INSERT INTO fhir.resource (resource)
         SELECT jsonb_build_object('resourceType', 'Observation', 'id', 'o' || n, 'status', 'final',
             'code', jsonb_build_object('coding', jsonb_build_array(jsonb_build_object('code', CASE WHEN n % 500 = 0 THEN 'rare' ELSE 'common' END))),
             'subject', jsonb_build_object('reference', 'Patient/p' || CASE WHEN n % 2 = 0 THEN 0 ELSE n % 1000 END),
             'effectiveDateTime', (date '2000-01-01' + n)::text || 'T10:00:00Z')
         FROM generate_series(1, 10000) n;
         SELECT fhir_put('{\"resourceType\":\"Observation\",\"id\":\"long\",\"effectivePeriod\":{\"start\":\"1990\",\"end\":\"2040\"}}')",
    );
    for (query, most) in [
        ("patient=p7&code=common&status=final", 20),
        ("code=rare&date=gt2001", 30),
        ("status=final&date=ge2010-01-01&date=lt2010-01-10", 60),
        ("code=common&_count=20", 40),
        ("code:not=rare&_count=20", 40),
        ("code=common&_sort=-date&_count=20", 40),
        ("code=rare&_sort=-date&_count=5", 30),
        ("patient=p0&_sort=-date&_count=20", 60),
        ("patient=p7&_sort=-date&_count=5", 20),
        ("date=lt2020&_sort=-date&_count=20", 80),
        ("_sort=-_id&_count=20", 30),
        ("_sort=-_lastUpdated&_count=20", 30),
        ("patient.family=f7x", 20),
        ("_id=o7&patient.gender=female", 5),
    ] {
        let read = rows_read(&db, &format!("Observation?{query}"));
        assert!((1..=most).contains(&read), "{query} read {read} rows");
    }
    assert!(rows_read(&db, "Patient/p7/Observation") <= 20);
    assert!(rows_read(&db, "Patient?_id=p7&_has:Observation:patient:code=common") <= 20);
    db.check_searches(
        "Observation?date=lt2020&_sort=-date&_count=2 → long, o7304
         Observation?date=ge2020&_sort=date&_count=2 → long, o7305
         Observation?_sort=_id&_count=3 → long, o1, o10",
    );
}

#[test]
fn the_values_of_one_code_are_read_in_order_even_where_they_tie() {
    let db = Database::new();
    db.execute(
        "INSERT INTO fhir.resource (resource)
         SELECT jsonb_build_object('resourceType', 'Observation', 'id', 'o' || n, 'status', 'final',
             'code', jsonb_build_object('coding', jsonb_build_array(jsonb_build_object('code', 'c' || n % 3))),
             'valueQuantity', jsonb_build_object('value', (ARRAY[n / 1000, 100 + n / 100.0, 1e6 + n])[n % 3 + 1]))
         FROM generate_series(0, 5999) n",
    );
    let far_page = |query: &str| -> String {
        db.value_with(
            "SELECT replace(fhir_search_bundle($1 || '&_count=200') #>> '{link,1,url}', '=200', '=20')",
            &[&query],
        )
    };
    for query in [
        "Observation?code=c1&_sort=-value-quantity",
        "Observation?code=c1&status=final&_sort=value-quantity",
        "Observation?code=c0&_sort=-value-quantity",
        "Observation?code=c0,c2&_sort=value-quantity",
        "Observation?_sort=value-quantity",
    ] {
        for page in [format!("{query}&_count=20"), far_page(query)] {
            let read = rows_read(&db, &page);
            assert!((20..=30).contains(&read), "{page} read {read} rows");
        }
    }
    assert!(rows_read(&db, "Observation?code-value-quantity=c1$lt101") < 400);
    db.check_searches(
        "Observation?code=c1&_sort=-value-quantity&_count=2 → o5998, o5995
         Observation?code=c2,c1&_sort=value-quantity&_count=2 → o1, o4
         Observation?code-value-quantity=c1$lt100.05&_sort=_id → o1, o4",
    );
}

#[test]
fn plans_made_for_a_tiny_store_suit_a_large_one() {
    let db = Database::new();
    let load = |rows: &str| {
        db.execute(&format!(
            "SELECT fhir_put(jsonb_build_object('resourceType', 'Basic', 'id', 'b' || n % 300, 'language', n::text))
             FROM generate_series({rows}) n"
        ))
    };
    load("0, 0");
    db.execute("VACUUM ANALYZE");
    db.execute("BEGIN");
    load("1, 600");
    assert_eq!(db.search("Basic?_id=b7"), ["Basic/b7"]);
    let read = "SELECT sum(pg_stat_get_xact_tuples_returned(oid))::bigint FROM pg_class WHERE relnamespace = 'fhir'::regnamespace";
    let read: i64 = db.value(read);
    assert!((600..10_000).contains(&read), "600 writes read {read} rows and index entries");
}

#[test]
fn a_period_that_the_sample_lacks_is_found_beside_instants() {
    // The sample is of the least keys.
    Database::new().check_sql(
        r#"INSERT INTO fhir.resource (resource)
         SELECT jsonb_build_object('resourceType', 'Observation', 'id', 'o' || n, 'effectiveDateTime', date '2020-01-01' + n / 10)
         FROM generate_series(0, 2999) n;
         SELECT fhir_put(jsonb_build_object('resourceType', 'Observation', 'id', 'long' || n,
             'effectivePeriod', '{"start":"2020-05-25","end":"2020-06-14"}'::jsonb))
         FROM (SELECT n FROM generate_series(1, 100) n ORDER BY fhir_key('long' || n) DESC LIMIT 1) greatest;
         SELECT left(id, 4) FROM fhir_search('Observation?date=lt2020-06-01&_sort=-date&_count=1'); --> long
         SELECT left(id, 4) FROM fhir_search('Observation?date=gt2020-06-10&_sort=date&_count=1'); --> long
         SELECT fhir_count('Observation?date=ge2020-06-04&date=le2020-06-05'); --> 21"#,
    );
}

#[test]
fn a_page_of_matches_that_the_sample_lacks_does_not_cost_the_whole_type() {
    let db = Database::new();
    db.execute(
        "INSERT INTO fhir.resource (resource)
         SELECT jsonb_build_object('resourceType', 'Patient', 'id', 'p' || n, 'gender', 'female')
         FROM generate_series(1, 20000) n",
    );
    let [early, _, late] = [(500, "male"), (600, "male"), (19000, "other")].map(|(rank, gender)| {
        db.value::<String>(&format!(
            "UPDATE fhir.resource SET resource = resource || '{{\"gender\":\"{gender}\"}}'
             WHERE id = (SELECT id FROM fhir.resource ORDER BY key OFFSET {rank} LIMIT 1) RETURNING id"
        ))
    });
    let (soon, far) = ("Patient?gender:not=female&_count=1", "Patient?gender:not=female,male&_count=1");
    assert!(rows_read(&db, soon) <= 601);
    assert!((20_001..25_000).contains(&rows_read(&db, far)));
    db.check_searches(&format!("{soon} → {early}\n{far} → {late}"));
}
