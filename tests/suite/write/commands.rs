use super::*;

fn call(db: &Database, function: &str, resource: &Value, rest: &str) -> Value {
    db.value(&format!("SELECT {function}({}{rest})", literal(resource)))
}

#[test]
fn a_conditional_create_returns_the_one_match() {
    let db = Database::new();
    let first = call(&db, "fhir_create", &with(patient("1"), "id", "not an id"), ", 'identifier=urn:s|1'");
    assert_eq!(first["id"].as_str().unwrap().len(), 36);
    for condition in ["identifier=1", "?identifier=urn%3As%7C1", "Patient?identifier=1&_format=json"] {
        assert_eq!(call(&db, "fhir_create", &patient("2"), &format!(", '{condition}'")), first);
    }
    call(&db, "fhir_create", &patient("1"), "");
    let create = |condition| format!("SELECT fhir_create({}, '{condition}')", literal(&patient("1")));
    assert_error(
        &db,
        &create("identifier=1"),
        "23000",
        "more than one resource matches \"Patient?identifier=1\"",
    );
    db.execute("SET fhir.handling = lenient");
    for unsound in
        ["", "?", "identifier", "identifier=", "nmae=x", "Device?identifier=1", "identifier=1&_count=1"]
    {
        assert_error(&db, &create(unsound), "22023", "");
    }
    assert_eq!(count(&db, "Patient"), 2);
}

#[test]
fn a_put_checks_its_preconditions() {
    let db = Database::new();
    let sql =
        |value, guard| format!("SELECT fhir_put({}, {guard})", literal(&with(patient(value), "id", "a")));
    let version = |value, guard| db.value::<Value>(&sql(value, guard))["meta"]["versionId"].clone();
    assert_error(&db, &sql("1", "'1'"), "23000", "Patient/a does not exist");
    assert_error(&db, &sql("1", "'*'"), "23000", "Patient/a does not exist");
    assert_eq!(version("1", "if_none_match => '*'"), "1");
    assert_error(&db, &sql("2", "if_none_match => '*'"), "23000", "Patient/a is at version 1");
    assert_error(&db, &sql("2", "if_none_match => '1'"), "23000", "is at version 1");
    assert_eq!(version("2", "'W/\"1\"'"), "2");
    assert_eq!(version("2", "'2'"), "2");
    assert_error(&db, &sql("2", "'1'"), "23000", "is at version 2");
    assert_error(&db, &sql("3", "'W/'"), "22023", "if_match");
    assert_eq!(version("3", "if_none_match => '1'"), "3");

    assert_error(&db, "SELECT fhir_delete('Patient/a', '2')", "23000", "is at version 3");
    assert_eq!(db.value::<i64>("SELECT fhir_delete('Patient/a', '3')"), 1);
    assert_eq!(db.value::<i64>("SELECT fhir_delete('Patient/a')"), 0);
    assert_error(&db, "SELECT fhir_delete('Patient/a', '4')", "23000", "does not exist");
    assert_eq!(version("3", "if_none_match => '1'"), "5");
}

#[test]
fn a_conditional_update_follows_the_matches_and_the_id() {
    let db = Database::new();
    let sql = |resource: &Value, rest| format!("SELECT fhir_put_where({}, {rest})", literal(resource));
    assert_error(&db, &sql(&patient("1"), "'identifier=1', '1'"), "23000", "does not exist");
    let created: Value = db.value(&sql(&patient("1"), "'identifier=1'"));
    let updated: Value = db.value(&sql(&with(patient("1"), "active", true), "'identifier=1', '1'"));
    assert_eq!((&updated["id"], &updated["meta"]["versionId"]), (&created["id"], &json!("2")));
    assert_error(&db, &sql(&patient("1"), "'identifier=1', '1'"), "23000", "is at version 2");
    assert_error(
        &db,
        &sql(&with(patient("1"), "id", "b"), "'identifier=1'"),
        "22023",
        "id: the resource has \"b\"",
    );

    assert_eq!(db.value::<Value>(&sql(&with(patient("2"), "id", "b"), "'identifier=2'"))["id"], "b");
    let stranger = sql(&with(patient("3"), "id", "b"), "'identifier=3'");
    assert_error(&db, &stranger, "23505", "Patient/b exists, and does not match");
    assert_error(&db, &sql(&patient("1"), "'identifier=1,2'"), "23000", "more than one");
}

#[test]
fn a_conditional_delete_takes_many_only_when_allowed() {
    let db = Database::new();
    let mut entries = vec![put("Patient/a", patient("1")), put("Patient/b", patient("2"))];
    entries.extend((0..2500).map(|_| post(observation("Patient/a"))));
    entries.push(put("Observation/kept", observation("Patient/b")));
    send(&db, "transaction", &entries);
    assert_error(&db, "SELECT fhir_delete_where('Observation?status=final')", "23000", "more than one");
    for unsound in
        ["Observation", "?_type=Observation", "Observation?status=", "Observation?status=final&_count=1"]
    {
        assert_error(&db, &format!("SELECT fhir_delete_where('{unsound}', true)"), "22023", "");
    }
    assert_eq!(db.value::<i64>("SELECT fhir_delete_where('Patient?identifier=3')"), 0);
    assert_eq!(db.value::<i64>("SELECT fhir_delete_where('Patient/a/*', true)"), 2501);
    assert_eq!(db.search("?_type=Patient,Observation"), ["Observation/kept", "Patient/b"]);
    assert_eq!(db.value::<i64>("SELECT fhir_delete_where('Observation?subject:Patient.identifier=2')"), 1);
}

#[test]
fn each_call_in_one_statement_sees_the_calls_before_it() {
    let db = Database::new();
    let sql = format!(
        "SELECT count(DISTINCT fhir_create({}, 'identifier=1')->>'id') FROM generate_series(1, 5)",
        literal(&patient("1"))
    );
    assert_eq!(db.value::<i64>(&sql), 1);
}

#[test]
fn rights_and_policies_decide() {
    let db = Database::new();
    let (reader, writer) = (db.role("reader"), db.role("writer"));
    send(&db, "transaction", &[put("Patient/seen", patient("1")), put("Patient/hidden", patient("2"))]);
    db.execute(&format!(
        "SELECT fhir_grant('{reader}', 'read'), fhir_grant('{writer}', 'write'); SET ROLE {reader}"
    ));
    assert_eq!(statuses(&send(&db, "transaction", &[ask("GET", "Patient/seen")])), [200]);
    let guarded = with(post(patient("3")), "request.ifNoneExist", "identifier=3");
    let mixed = [ask("GET", "Patient/seen"), post(patient("3")), guarded, ask("DELETE", "Patient/seen")];
    assert_eq!(statuses(&send(&db, "batch", &mixed)), [200, 403, 403, 403]);
    assert_error(&db, &bundle_sql("transaction", &mixed[..2]), "42501", "permission denied");
    assert_error(&db, "SELECT fhir_delete_where('Patient?identifier=1')", "42501", "permission denied");

    db.execute(&format!(
        "RESET ROLE; ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
         CREATE POLICY some_rows ON fhir.resource USING (id <> 'hidden') WITH CHECK (true); SET ROLE {writer}"
    ));
    assert_eq!(db.value::<i64>("SELECT fhir_delete_where('Patient?identifier=2')"), 0);
    let entries = [
        ask("GET", "Patient/hidden"),
        put("Patient/hidden", patient("4")),
        put("Patient/seen", patient("5")),
    ];
    assert_eq!(statuses(&send(&db, "batch", &entries)), [404, 403, 200]);
    db.execute("RESET ROLE");
    assert_eq!(db.search("Patient?identifier=2"), ["Patient/hidden"]);
}

#[test]
fn a_condition_never_trusts_a_partial_index() {
    let db = Database::new();
    db.execute("SET fhir.auto_reindex = off");
    let married = with(patient("1"), "maritalStatus", json!({"coding": [{"code": "M"}]}));
    send(&db, "transaction", &[put("Patient/a", married.clone())]);
    let parameter = json!({
        "resourceType": "SearchParameter", "url": "http://x/marital", "name": "marital", "status": "active",
        "description": "Marital status", "code": "marital", "base": ["Patient"], "type": "token",
        "expression": "Patient.maritalStatus",
    });
    db.execute("SET fhir.partial_index = evaluate");
    let entries = send(&db, "transaction", &[ask("GET", "Patient?marital=M"), post(parameter)]);
    assert_eq!(entries[0]["resource"]["total"], 1);
    let create = format!("SELECT fhir_create({}, 'marital=M')->>'id'", literal(&married));
    assert_eq!(db.value::<String>(&create), "a");
    for setting in ["refuse", "allow"] {
        db.execute(&format!("SET fhir.partial_index = {setting}"));
        assert_error(&db, &create, "55000", "marital");
    }
}
