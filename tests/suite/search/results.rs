//! The shape of a result, searches inside other SQL, and searches that must be refused.

use std::sync::mpsc;

use fhir_tests::{Checked, Database};
use postgres::NoTls;

fn family() -> Database {
    let db = Database::new();
    db.put_lines(
        r#"{"resourceType":"Patient","id":"a","name":[{"family":"zorn"},{"family":"Ähre"}],"birthDate":"1990","active":true,"photo":[{"title":"x"}],"text":{"div":"<div/>"}}
        {"resourceType":"Patient","id":"b","name":[{"family":"Berg"}],"birthDate":"1990-06-01"}
        {"resourceType":"Patient","id":"c"}
        {"resourceType":"Observation","id":"heavy","status":"final","code":{"text":"w"},"subject":{"reference":"Patient/b"},"note":[{"text":"n"}],"valueQuantity":{"value":2,"system":"http://unitsofmeasure.org","code":"kg"}}
        {"resourceType":"Observation","id":"light","status":"final","subject":{"reference":"Patient/a"},"valueQuantity":{"value":900,"system":"http://unitsofmeasure.org","code":"g"}}"#,
    );
    db
}

#[test]
fn sorts_go_by_all_values_with_the_missing_last() {
    family().check_searches(
        "Patient?_sort=family                          → a, b, c
         Patient?_sort=-family                         → a, b, c
         Patient?_sort=-birthdate                      → a, b, c
         Patient?_sort=active,-_id                     → a, c, b
         Patient?_sort=-_lastUpdated&_count=2          → c, b
         Observation?_sort=value-quantity              → light, heavy
         Observation?_sort=status,-subject             → heavy, light
         Observation?_sort=subject:Patient.family      → light, heavy
         Observation?_sort=-value-quantity&_count=1&_include=* → heavy, +b
         Observation?_sort=code-value-quantity         → ERROR 22023",
    );
}

#[test]
fn parts_of_resources_are_tagged() {
    family().check_sql(
        "
        CREATE FUNCTION keys(query text) RETURNS SETOF text LANGUAGE sql AS $$
          SELECT concat_ws(' ', resource#>>'{meta,tag,0,code}', (SELECT string_agg(key, ' ' ORDER BY key COLLATE \"C\")
            FROM jsonb_object_keys(resource - '{id,meta,resourceType}'::text[]) key)) FROM fhir_search(query) $$;
        SELECT keys('Patient?_id=a&_summary=true'); --> SUBSETTED active birthDate name
        SELECT keys('Patient?_id=a&_summary=text'); --> SUBSETTED text
        SELECT keys('Patient?_id=a&_summary=data'); --> SUBSETTED active birthDate name photo
        SELECT keys('Patient?_id=a&_summary=false'); --> active birthDate name photo text
        SELECT keys('Observation?_id=heavy&_elements=value&_include=*');
        --> SUBSETTED code status valueQuantity
        --> birthDate name
        SELECT keys('Patient?_elements=nmae'); --> ERROR 22023: …Did you mean \"name\"?
        SELECT keys('Patient?_summary=text&_include=*'); --> ERROR 22023
        ",
    );
}

#[test]
fn a_bundle_has_links_totals_and_modes() {
    family().check_sql(
        r#"
        SET fhir.base_url = 'https://own.example/fhir';
        SET fhir.default_count = 1;
        SET fhir.max_count = 2;
        CREATE FUNCTION outline(query text) RETURNS text LANGUAGE sql AS $$
          SELECT concat_ws(' ', page->>'type', page->'total', (SELECT string_agg(link->>'relation', ' ') FROM json_array_elements(page->'link') link),
            (SELECT string_agg(concat(e#>>'{search,mode}', ':', e#>>'{resource,id}'), ' ') FROM json_array_elements(page->'entry') e))
          FROM fhir_search_bundle(query) page $$;
        SELECT outline('Patient?_sort=_id&_revinclude=*'); --> searchset self next match:a include:light
        SELECT outline('Patient?_sort=_id&_count=50&_total=estimate'); --> searchset 3 self next match:a match:b
        SELECT outline('Patient?_id=a'), outline('Patient?_id=a&_total=none'); --> searchset 1 self match:a | searchset self match:a
        SELECT outline('Patient?_summary=count'), outline('Patient?_count=0'), outline('Flag'); --> searchset 3 self | searchset 3 self | searchset 0 self
        SELECT outline('Patient/a/Organization'); --> searchset 0 self outcome:
        SELECT count(*) FROM fhir_search('Patient'); --> 3
        SELECT page#>>'{link,0,url}', page#>>'{entry,0,fullUrl}' FROM fhir_search_bundle('Patient?family=ä,a%26b c&_count=9') page;
        --> https://own.example/fhir/Patient?family=%C3%A4,a%26b%20c&_count=2 | https://own.example/fhir/Patient/a
        CREATE TABLE next AS SELECT fhir_search_bundle('Patient?_sort=family')#>>'{link,1,url}' AS url;
        SELECT fhir_put('{"resourceType":"Patient","id":"b","name":[{"family":"Aa"}]}');
        SELECT outline(url) FROM next; --> searchset self next match:b
        SELECT outline(left(url, -2)) FROM next; --> ERROR 22023: parameter "_page"
        "#,
    );
}

#[test]
fn lenient_handling_leaves_out_unknown_names_and_says_so() {
    let db = family();
    db.check_searches(
        r#"Patiant                          → ERROR 22023: …Did you mean "Patient"?
        Patient?name:exakt=x                → ERROR 22023: parameter "name:exakt"…Did you mean "exact"?
        Patient?_sort=birthday              → ERROR 22023: parameter "_sort"…Did you mean "birthdate"?
        Patient?_cuont=1                    → ERROR 22023: …Did you mean "_count"?
        Observation?patient.famly=x         → ERROR 22023: …Did you mean "family"?
        Patient?_revinclude=Flag:subjet     → ERROR 22023: …Did you mean "subject"?
        Patient?birthdate>2000              → ERROR 22023
        Patient?_count=-1                   → ERROR 22023
        Patient?_query=x                    → ERROR 0A000
        Patient?_contained=both             → ERROR 0A000"#,
    );
    db.check_sql(
        r#"
        SET fhir.handling = lenient;
        SELECT page#>>'{link,0,url}', page->'total', json_array_length(page#>'{entry,1,resource,issue}')
          FROM fhir_search_bundle('Patient?shoe=9&hat:exact=x&_sort=height,name&active=true') page; --> Patient?active=true&_sort=name | 1 | 3
        SELECT fhir_count('Patient?birthdate=soon'); --> ERROR 22023
        SELECT fhir_create('{"resourceType":"Patient"}', 'shoe=9'); --> ERROR 22023
        "#,
    );
    let (sender, warnings) = mpsc::channel();
    let mut config = db.config();
    let config = config.notice_callback(move |notice| sender.send(notice.message().to_owned()).unwrap());
    let sql = "SET fhir.handling = lenient; SELECT fhir_search('Patient?shoe=9'); SELECT fhir_count('Patient?shoe=9')";
    config.connect(NoTls).checked("connecting").batch_execute(sql).checked(sql);
    assert_eq!(
        warnings.try_iter().filter(|text| text.starts_with("parameter \"shoe\" is ignored")).count(),
        2
    );
}

#[test]
fn each_limit_is_reached_and_then_refused() {
    let db = family();
    let queries: [(usize, &dyn Fn(usize) -> String); 9] = [
        (1 << 20, &|n| format!("Patient?name={}", "a".repeat(n - 13))),
        (500, &|n| format!("Patient?{}", "name=a&".repeat(n))),
        (500, &|n| {
            format!(
                "Patient?_filter=name pr true{}",
                String::from_iter((1..n).map(|i| [" or link.name sw a", " and name pr true"][i % 2]))
            )
        }),
        (8, &|n| format!("Observation?{}_id=a", "focus.".repeat(n))),
        (8, &|n| format!("Patient?{}_id=a", "_has:Patient:link:".repeat(n))),
        (32, &|n| format!("Patient?_filter={}name pr true{}", "(".repeat(n), ")".repeat(n))),
        (2000, &|n| format!("Patient?_text={}", "a ".repeat(n))),
        (16, &|n| format!("Patient?_sort=name{}", ",name".repeat(n - 1))),
        (1000, &|n| format!("Observation?value-quantity=1e{n}")),
    ];
    for (limit, query) in queries {
        db.search(&query(limit));
        assert_eq!(db.search_error(&query(limit + 1)).0, "54000", "{:.60}", query(limit));
    }
}

#[test]
fn a_long_search_stops_on_statement_timeout() {
    // Contained resources that all refer to each other give a chain more routes than can ever be tried.
    Database::new().check_sql(
        "
        SELECT fhir_put(jsonb_build_object('resourceType', 'Observation', 'id', 'o', 'hasMember', links, 'contained',
          (SELECT jsonb_agg(jsonb_build_object('resourceType', 'Observation', 'id', 'm' || n, 'hasMember', links)) FROM generate_series(1, 50) n)))
        FROM (SELECT jsonb_agg(jsonb_build_object('reference', '#m' || n)) AS links FROM generate_series(1, 50) n) made;
        SET statement_timeout = '200ms';
        SELECT fhir_count('Observation?' || repeat('has-member.', 8) || 'status=final'); --> ERROR 57014
        RESET statement_timeout;
        SELECT fhir_count('Observation?has-member._id=m7'), current_user, current_setting('search_path'); --> 1 | postgres | \"$user\", public
        ",
    );
}

#[test]
fn a_search_is_an_ordinary_table_function() {
    let db = family();
    db.check_sql(
        r#"
        CREATE TABLE visit (patient text, query text);
        INSERT INTO visit VALUES ('a', 'Observation?patient=a'), ('c', NULL);
        SELECT id FROM fhir_search('Patient?birthdate=1990') JOIN visit ON patient = id; --> a
        SELECT patient, id FROM visit LEFT JOIN LATERAL fhir_search(query) ON true ORDER BY 1;
        --> a | light
        --> c | NULL
        CREATE VIEW born AS SELECT id FROM fhir_search('Patient?birthdate:missing=false');
        PREPARE counted (text) AS SELECT count(*) FROM fhir_search($1);
        SET plan_cache_mode = force_generic_plan;
        EXECUTE counted('Patient'); --> 3
        SELECT fhir_delete('Patient/' || id) FROM fhir_search('Patient?family=berg'); --> 1
        EXECUTE counted('Patient'); --> 2
        SELECT id FROM born; --> a
        BEGIN READ ONLY;
        DECLARE found CURSOR FOR SELECT id FROM fhir_search('Observation?_sort=_id');
        FETCH LAST FROM found; --> light
        SELECT txid_current_if_assigned(); --> NULL
        COMMIT;
        SELECT bool_or(fhir_matches(value, 'Patient')) FROM jsonb_array_elements('[1, null, [], {}, {"resourceType":"Flag"}]'); --> f
        SELECT fhir_matches('{"resourceType":"Patient","birthDate":"soon","gender":"male"}', 'Patient?gender=male'); --> t
        SELECT fhir_matches('{"resourceType":"Patient","birthDate":"soon"}', 'Patient?birthdate=2020'); --> ERROR 22023: Patient.birthDate
        SELECT fhir_matches('{"resourceType":"Patient","id":"a"}', 'Patient?_has:Observation:patient:status=final'); --> t
        SELECT fhir_explain('Observation?patient.family=zorn&_include=*', true);
        --> …patient.family = "zorn" (chain)…Step 2: driving index …SQL: …actual…Result: 1 matches, 1 included
        SELECT fhir_explain('Patient?family=zorn') ~ 'actual|Seq Scan on resource'; --> f
        SELECT fhir_path('{"resourceType":"Observation","valueQuantity":{"value":1.50}}', 'value.value | (value.value * 2 = 3)');
        --> 1.50
        --> true
        SELECT fhir_path('{}', 'name.where('); --> ERROR 22023
        SELECT fhir_path('{}', repeat('(', 99) || '1' || repeat(')', 99)); --> ERROR 54000
        "#,
    );
}
