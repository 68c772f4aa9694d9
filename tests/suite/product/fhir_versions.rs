//! Stores of R4B and R5, alone and beside one of R4.

use fhir_tests::Database;
use serde_json::json;

fn store_of(version: &str) -> Database {
    let db = Database::empty();
    db.execute(&format!("CREATE EXTENSION fhir_ext; SELECT fhir_create_store('fhir', '{version}')"));
    db
}

#[test]
fn manual() {
    Database::new().check_page("docs/versions.md");
}

/// The same texts mean other types, slots and elements in each store, and the second round meets every cache.
#[test]
fn one_session_uses_three_versions_in_turn() {
    let db = Database::new();
    db.execute("SELECT fhir_create_store('b', 'R4B'), fhir_create_store('five', 'R5')");
    let encounter = json!({"resourceType": "Encounter", "id": "e", "subject": {"reference": "Patient/p"},
        "period": {"start": "2020-02", "end": "2020-03"}, "actualPeriod": {"start": "2023-02", "end": "2023-03"}});
    let request = json!({"resourceType": "MedicationRequest", "id": "m", "subject": {"reference": "Patient/p"},
        "medicationCodeableConcept": {"coding": [{"code": "old"}]}, "medication": {"concept": {"coding": [{"code": "new"}]}}});
    let stores = [
        ("fhir", "2020", "old", "MedicinalProduct", "Citation"),
        ("b", "2020", "old", "Citation", "Transport"),
        ("five", "2023", "new", "Transport", "Media"),
    ];
    for round in 0..2 {
        for (store, year, code, own, foreign) in stores {
            let found = |wanted: &str, id| if [year, code].contains(&wanted) { id } else { "nothing" };
            db.execute(&format!("SET fhir.store = '{store}'"));
            let patient = json!({"resourceType": "Patient", "id": "p", "name": [{"family": format!("{store}{round}")}]});
            let lines =
                format!("{patient}\n{encounter}\n{request}\n{}", json!({"resourceType": own, "id": "x"}));
            db.query("SELECT fhir_import($1)", &[&lines.as_bytes()]);
            db.put(
                &json!({"resourceType": "SearchParameter", "id": "own", "url": "urn:own", "status": "active",
                    "code": "own", "base": ["Patient"], "type": "token", "expression": "Patient.name.family"})
                .to_string(),
            );
            db.execute("CALL fhir_run_jobs()");
            db.check_searches(&format!(
                "Encounter?date=2020 → {}\nEncounter?date=2023 → {}
                 MedicationRequest?code=old → {}\nMedicationRequest?code=new → {}
                 Encounter?patient.own={store}{round}&_include=Encounter:patient → e, +p
                 Patient/p/*?_type=Encounter,MedicationRequest → e, m
                 {own} → x\n{foreign} → ERROR 22",
                found("2020", "e"),
                found("2023", "e"),
                found("old", "m"),
                found("new", "m"),
            ));
            db.check_sql(&format!(
                "SELECT fhir_matches('{encounter}', 'Encounter?date=2023'); --> {}
                 SELECT fhir_path('{request}', 'medication.descendants().ofType(Coding).code'); --> \"{code}\"
                 SELECT string_agg(id, ' ' ORDER BY id) FROM fhir_everything('p'); --> e m p
                 SELECT count(*) FROM fhir_history('Patient/p'); --> {}
                 SELECT * FROM fhir_check(); --> (no rows)",
                if year == "2023" { "t" } else { "f" },
                round + 1
            ));
        }
    }
    db.check_sql("SELECT fhir_drop_store('five'), fhir_create_store('five', 'R4');");
    db.check_searches("Transport → ERROR 22\nMedia → nothing");
}

#[test]
fn what_r5_adds_to_search_is_unknown_before_it() {
    store_of("R4B").check_searches(
        "Patient?_in=Group/g → ERROR 22
         Patient?_language=de → ERROR 22
         Patient?gender:code-text=f → ERROR 22
         ValueSet?url:contains=x → ERROR 22",
    );
}

#[test]
fn rest_speaks_the_version_of_the_store() {
    for (version, number, has_in) in [("R4B", "4.3", false), ("R5", "5.0", true)] {
        let db = store_of(version);
        let statement: serde_json::Value =
            db.value("SELECT body::jsonb FROM fhir_request('GET', 'metadata')");
        let rest = &statement["rest"][0];
        assert_eq!(statement["fhirVersion"], format!("{number}.0"));
        assert_eq!(
            rest["searchParam"].as_array().unwrap().iter().any(|known| known["name"] == "_in"),
            has_in
        );
        assert_eq!(rest["resource"][0]["conditionalPatch"] == true, has_in);
        let status = |wanted: &str| -> i32 {
            let headers = json!({"Accept": format!("application/fhir+json; fhirVersion={wanted}")});
            db.value_with("SELECT status FROM fhir_request('GET', 'Citation', headers => $1)", &[&headers])
        };
        assert_eq!([status(number), status("4.0")], [200, 406]);
    }
}

#[test]
fn storing_a_parameter_as_published_keeps_its_correction_and_an_edited_one_counts() {
    let db = store_of("R5");
    let file = fhir_tests::hl7_package("r5.core").join("SearchParameter-Observation-value-markdown.json");
    let published = std::fs::read_to_string(file).unwrap();
    db.put(r#"{"resourceType":"Observation","id":"o","valueString":"pale","note":[{"text":"rosy"}]}"#);
    db.put(&published);
    db.check_searches("Observation?value-markdown=pale → o");
    let mut edited: serde_json::Value = serde_json::from_str(&published).unwrap();
    edited["expression"] = "Observation.note.text".into();
    db.put(&edited.to_string());
    db.execute("CALL fhir_run_jobs()");
    db.check_searches("Observation?value-markdown=pale → nothing\nObservation?value-markdown=rosy → o");
}

#[test]
fn r4b_searches_both_halves_of_a_codeable_reference() {
    let db = store_of("R4B");
    db.put_lines(
        r#"{"resourceType":"ClinicalUseDefinition","id":"c","indication":{"diseaseSymptomProcedure":{"concept":{"coding":[{"system":"urn:s","code":"x"}],"text":"Gout"}}}}
           {"resourceType":"ClinicalUseDefinition","id":"r","indication":{"diseaseSymptomProcedure":{"reference":{"reference":"ObservationDefinition/o"}}}}
           {"resourceType":"ObservationDefinition","id":"o"}"#,
    );
    db.check_searches(
        "ClinicalUseDefinition?indication=urn:s|x → c
         ClinicalUseDefinition?indication:text=gou → c
         ClinicalUseDefinition?indication:missing=true → r
         ClinicalUseDefinition?indication-reference:missing=true → c
         ClinicalUseDefinition?indication-reference=o&_include=* → r, +o",
    );
}

#[test]
fn r5_finds_present_members() {
    let db = store_of("R5");
    for id in ["a", "b", "c", "d", "e"] {
        db.put(&json!({"resourceType": "Patient", "id": id}).to_string());
        let subject = json!({"reference": format!("Patient/{id}")});
        db.put(
            &json!({"resourceType": "Observation", "id": format!("o{id}"), "subject": subject}).to_string(),
        );
    }
    let to = |id: &str| json!({"reference": format!("Patient/{id}")});
    for roster in [
        json!({"resourceType": "Group", "id": "g", "member": [{"entity": to("a")}, {"entity": to("b"), "inactive": true},
            {"entity": to("c"), "period": {"end": "2001"}}, {"entity": to("d"), "period": {"start": "2999"}},
            {"entity": to("e"), "period": {"start": "2001", "end": "2999"}}]}),
        json!({"resourceType": "List", "id": "g", "entry": [{"item": to("b")}, {"item": to("c"), "deleted": true}]}),
        json!({"resourceType": "CareTeam", "id": "t", "participant": [{"member": to("d")},
            {"member": to("a"), "coveragePeriod": {"start": "2000", "end": "2001"}}]}),
    ] {
        db.put(&roster.to_string());
    }
    db.check_searches(
        "Patient?_in=Group/g → a, e
         Patient?_in=List/g,CareTeam/t → b, d
         Patient?_in=g → a, b, e
         Patient?_in:not=Group/g → b, c, d
         Patient?_in=Group/none → nothing
         Patient?_list=g → b
         Observation?patient._in=Group/g → oa, oe
         Observation?subject:in=Group/g → oa, oe
         Observation?subject:not-in=Group/g → ob, oc, od
         CareTeam?date=lt2005 → t
         Patient?_in=Patient/a → ERROR 22
         Patient?_in:below=Group/g → ERROR 22",
    );
}

#[test]
fn r5_modifiers_and_special_parameters() {
    let db = store_of("R5");
    let area = json!({"type": "Feature", "geometry": {"type": "MultiPolygon", "coordinates": [
        [[[10, 40], [20, 40], [20, 50], [10, 50], [10, 40]], [[14, 44], [16, 44], [16, 46], [14, 46], [14, 44]]],
        [[[-2, -2], [-1, -2], [-2, -1], [-2, -2]]]]}});
    let location = |id: &str, text: &str| {
        let data: String = db.value_with("SELECT encode($1, 'base64')", &[&text.as_bytes()]);
        json!({"resourceType": "Location", "id": id, "extension": [{"valueAttachment": {"data": data},
            "url": "http://hl7.org/fhir/StructureDefinition/location-boundary-geojson"}]})
    };
    db.put(&location("area", &area.to_string()).to_string());
    let (state, message, _) = db.error_with("SELECT fhir_put($1)", &[&location("bad", "[]")]);
    assert!(state.starts_with("22") && message.contains("GeoJSON"), "{message}");
    db.put_lines(
        r#"{"resourceType":"Location","id":"spot","language":"en-AU","meta":{"profile":["http://x/p|1.2"],"source":"http://Feed.example/a"}}
           {"resourceType":"Composition","id":"c","text":{"div":"<div>cover</div>"},"section":[{"code":{"coding":[{"code":"plan"}]},"text":{"div":"<div>Rest at <b>home</b></div>"},"section":[{"text":{"div":"<div>inner</div>"}}]},{"code":{"coding":[{"code":"exam"}]},"text":{"div":"<div>Fever</div>"}}]}
           {"resourceType":"MedicationStatement","id":"on","status":"recorded"}
           {"resourceType":"MedicationStatement","id":"off","status":"recorded","adherence":{"code":{"coding":[{"code":"stopped"}]}}}
           {"resourceType":"Appointment","id":"ap","requestedPeriod":[{"start":"2024-03-01"}]}
           {"resourceType":"Device","id":"d","identifier":[{"type":{"coding":[{"code":"SNO"}]},"value":"s1"},{"value":"x"}]}
           {"resourceType":"CodeSystem","id":"cs","url":"urn:cs","concept":[{"code":"a","concept":[{"code":"b","concept":[{"code":"c"}]}]}]}
           {"resourceType":"ValueSet","id":"child","url":"urn:child","compose":{"include":[{"system":"urn:cs","filter":[{"property":"concept","op":"child-of","value":"a"}]}]}}
           {"resourceType":"ValueSet","id":"leaf","url":"urn:leaf","compose":{"include":[{"system":"urn:cs","filter":[{"property":"concept","op":"descendent-leaf","value":"a"}]}]}}
           {"resourceType":"Flag","id":"b","category":[{"coding":[{"system":"urn:cs","code":"b"}]}]}
           {"resourceType":"Flag","id":"c","category":[{"coding":[{"system":"urn:cs","code":"c"}]}]}"#,
    );
    db.check_searches(
        r#"Location?contains=42|12 → area
           Location?contains=12|42 → nothing
           Location?contains=45|15 → nothing
           Location?contains=-1.9|-1.9 → area
           Location?contains=-1.1|-1.1 → nothing
           Location?contains:missing=true → spot
           Location?contains=42 → ERROR 22
           Location?_sort=contains → ERROR 22
           Location?_language:code-text=EN → spot
           Location?_language:code-text=AU → nothing
           Location?_source:contains=feed.EX → spot
           Location?_source:contains=other → nothing
           Location?_profile=http://x/p → spot
           Location?_profile:below=http://x/p|1 → spot
           Location?type:text-advanced=x → ERROR 0A000
           Location?partof:text=x → ERROR 0A000
           Composition?section-text="at home" → c
           Composition?section-text=inner → c
           Composition?section-text=cover → nothing
           Composition?section-code-text=exam$fever → c
           Composition?section-code-text=plan$fever → nothing
           MedicationStatement?_list=$current-medications → on
           Appointment?date=2024-03 → ap
           Device?serial-number=s1 → d
           Device?serial-number=x → nothing
           Flag?category:in=urn:child → b
           Flag?category:in=urn:leaf → c"#,
    );
    db.check_sql("SELECT * FROM fhir_check(); --> (no rows)");
}

#[test]
fn r5_custom_parameters() {
    let db = store_of("R5");
    let parameter = |code: &str, base: &str, kind: &str, expression: &str| {
        json!({"resourceType": "SearchParameter", "id": code, "url": format!("urn:{code}"), "status": "active",
            "code": code, "base": [base], "type": kind, "expression": expression, "processingMode": "normal"})
    };
    let size = "DocumentReference.content.attachment.size";
    let mut constrained =
        parameter("living", "Patient", "string", "Patient.name.family | Patient.name.given");
    constrained["constraint"] = "Patient.deceased.exists().not()".into();
    for resource in [
        parameter("bytes", "DocumentReference", "number", size),
        parameter("large", "DocumentReference", "number", &format!("{size}.where($this > 100)")),
        parameter("why", "Procedure", "token", "Procedure.reason"),
        parameter("why-ref", "Procedure", "reference", "Procedure.reason"),
        parameter("trial", "CanonicalResource", "token", "CanonicalResource.status"),
        constrained,
    ] {
        db.put(&resource.to_string());
    }
    db.put_lines(
        r#"{"resourceType":"DocumentReference","id":"big","content":[{"attachment":{"size":"9007199254740993"}}]}
           {"resourceType":"DocumentReference","id":"small","content":[{"attachment":{"size":"99"}}]}
           {"resourceType":"Procedure","id":"p","reason":[{"concept":{"coding":[{"code":"x"}]}},{"reference":{"reference":"Condition/c"}}]}
           {"resourceType":"ValueSet","id":"v","status":"draft"}
           {"resourceType":"Patient","id":"a","name":[{"family":"Roe"}]}
           {"resourceType":"Patient","id":"b","name":[{"family":"Roe"}],"deceasedBoolean":true}"#,
    );
    db.execute("CALL fhir_run_jobs()");
    db.check_searches(
        "DocumentReference?bytes=9007199254740993 → big
         DocumentReference?bytes=9007199254740992 → nothing
         DocumentReference?bytes=lt100 → small
         DocumentReference?large=gt0 → big
         Procedure?why=x&why-ref=Condition/c → p
         ValueSet?trial=draft → v
         Patient?trial=draft → ERROR 22
         Patient?living=roe → a",
    );
    let mut other = parameter("odd", "Patient", "string", "Patient.name");
    other["processingMode"] = "other".into();
    db.check_sql(&format!(
        r#"SELECT fhir_path(fhir_read('DocumentReference/big'), '{size}'); --> "9007199254740993"
           SELECT fhir_put('{{"resourceType":"DocumentReference","id":"x","content":[{{"attachment":{{"size":"1.5"}}}}]}}');
           --> ERROR 22
           SELECT fhir_put('{other}'); --> ERROR 0A000"#
    ));
}
