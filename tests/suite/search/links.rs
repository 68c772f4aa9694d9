//! Searches that reach other resources: references, chains, includes, scopes and terminology.

use fhir_tests::Database;

fn with(resources: &str) -> Database {
    let db = Database::new();
    db.put_lines(resources);
    db
}

#[test]
fn a_reference_is_ours_only_under_our_base_url() {
    let db = with(
        r#"{"resourceType":"Patient","id":"p","gender":"male"}
        {"resourceType":"Observation","id":"own","subject":{"reference":"https://own.example/fhir/Patient/p"}}
        {"resourceType":"Observation","id":"foreign","subject":{"reference":"https://other.example/Patient/p"}}
        {"resourceType":"Observation","id":"relative","subject":{"reference":"Patient/p"}}
        {"resourceType":"Observation","id":"group","subject":{"reference":"Group/p"}}"#,
    );
    db.check_searches("Observation?subject=p → group, relative");
    db.execute("SET fhir.base_url = 'https://own.example/fhir/'");
    db.check_searches(
        "Observation?patient=p                                      → own, relative
         Observation?subject=https://own.example/fhir/Patient/p     → own, relative
         Observation?subject=https://other.example/Patient/p        → foreign
         Observation?subject.gender=male                            → own, relative
         https://own.example/fhir/Patient/p/Observation             → own, relative
         Observation?_id=foreign,group&_include=*                   → foreign, group
         Patient?_revinclude=Observation:subject                    → p, +own, +relative
         Patient?_has:Observation:subject:_id=foreign,group         → nothing
         Observation?subject:Patient=Group/p                        → ERROR 22023
         Observation?subject:Medication=p                           → ERROR 22023",
    );
}

#[test]
fn versions_of_references_and_canonicals() {
    let db = with(
        r#"{"resourceType":"Patient","id":"p","gender":"male"}
        {"resourceType":"Patient","id":"p","gender":"other"}
        {"resourceType":"Flag","id":"old","subject":{"reference":"Patient/p/_history/1"}}
        {"resourceType":"Flag","id":"never","subject":{"reference":"Patient/p/_history/9"}}
        {"resourceType":"Questionnaire","id":"q1","url":"urn:form","version":"1.2","title":"First"}
        {"resourceType":"Questionnaire","id":"q2","url":"urn:form","version":"1.20","title":"Second"}
        {"resourceType":"QuestionnaireResponse","id":"pinned","questionnaire":"urn:form|1.2"}
        {"resourceType":"QuestionnaireResponse","id":"later","questionnaire":"urn:form|1.20"}
        {"resourceType":"QuestionnaireResponse","id":"any","questionnaire":"urn:form"}"#,
    );
    db.check_searches(
        "Flag?subject=Patient/p/_history/1                               → old
         Flag?subject.gender=other                                       → never, old
         Patient?_has:Flag:subject:_id=old&_revinclude=Flag:subject      → p, +never, +old
         QuestionnaireResponse?questionnaire:below=urn:form|1.2          → pinned
         QuestionnaireResponse?questionnaire.title=second                → any, later
         QuestionnaireResponse?_id=pinned&_include=*                     → pinned, +q1
         QuestionnaireResponse?_id=any&_include=*                        → any, +q1, +q2
         QuestionnaireResponse?_id=pinned,later&_sort=-questionnaire.title → later, pinned
         Questionnaire?_has:QuestionnaireResponse:questionnaire:_id=pinned → q1
         Questionnaire?url=urn:form|1.20&_revinclude=*                   → q2, +any, +later",
    );
    db.check_sql(
        "SELECT version_id, resource->>'gender' FROM fhir_search('Flag?_id=old&_include=*') WHERE mode = 'include'; --> 1 | male
         SELECT version_id FROM fhir_search('Flag?_id=never&_include=*') WHERE mode = 'include'; --> 2",
    );
}

#[test]
fn no_later_version_is_included_in_the_place_of_one_that_is_gone() {
    let db = with(
        r#"{"resourceType":"Organization","id":"o","name":"one"}
        {"resourceType":"Organization","id":"o","name":"two"}
        {"resourceType":"Patient","id":"p","managingOrganization":{"reference":"Organization/o/_history/3"}}
        {"resourceType":"Flag","id":"first","subject":{"reference":"Organization/o/_history/1"}}
        {"resourceType":"Flag","id":"second","subject":{"reference":"Organization/o/_history/2"}}
        {"resourceType":"Flag","id":"deletion","subject":{"reference":"Organization/o/_history/3"}}
        {"resourceType":"Flag","id":"current","subject":{"reference":"Organization/o/_history/4"}}
        {"resourceType":"Flag","id":"onward","subject":{"reference":"Patient/p"}}"#,
    );
    let reader = db.role("reader");
    db.check_sql(&format!(
        r#"
        CREATE FUNCTION included(flags text, t bigint DEFAULT NULL) RETURNS text LANGUAGE sql AS $$
          SELECT string_agg(id || version_id, ' ' ORDER BY id, version_id)
          FROM fhir_search('Flag?_include:iterate=*&_id=' || flags, t) WHERE mode = 'include' $$;
        SELECT fhir_delete('Organization/o');
        SELECT fhir_put('{{"resourceType":"Organization","id":"o","name":"four"}}');
        SELECT included('first,second'), included('deletion'), included('current'); --> o1 o2 | NULL | o4
        SELECT included('deletion,current'), included('onward'); --> o4 | p1
        SELECT id FROM fhir_everything('p') WHERE mode = 'include'; --> (no rows)

        -- A reference to any version is still a reference to the resource.
        SELECT fhir_count('Flag?subject:Organization.name=four'); --> 4
        SELECT count(*) FROM fhir_search('Organization?_revinclude=Flag:subject') WHERE mode = 'include'; --> 4

        CREATE TABLE earlier AS SELECT max(t) AS t FROM fhir_history();
        SELECT fhir_put('{{"resourceType":"Organization","id":"o","name":"five"}}');
        SELECT included('deletion', t), included('current', t) FROM earlier; --> NULL | o4

        SELECT fhir_grant('{reader}', 'read');
        ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
        CREATE POLICY shown ON fhir.resource USING (resource->>'name' IS DISTINCT FROM 'two');
        SET ROLE {reader};
        SELECT included('first,second'); --> o1
        RESET ROLE;

        SELECT status FROM fhir_request('DELETE', 'Organization/o/_history/1'); --> 204
        SELECT included('first'), included('second'); --> NULL | o2
        "#
    ));
}

#[test]
fn chains_reach_inside_a_resource() {
    let db = with(
        r##"{"resourceType":"Organization","id":"org","name":"Stored"}
        {"resourceType":"Observation","id":"o","status":"final","subject":{"reference":"#p"},"hasMember":[{"reference":"#m"}],"contained":[{"resourceType":"Patient","id":"p","managingOrganization":{"reference":"Organization/org"}},{"resourceType":"Observation","id":"m","derivedFrom":[{"reference":"#"}]}]}
        {"resourceType":"Bundle","id":"doc","type":"document","entry":[{"resource":{"resourceType":"Composition","id":"c","subject":{"reference":"urn:uuid:1"}}},{"fullUrl":"urn:uuid:1","resource":{"resourceType":"Patient","gender":"other"}}]}"##,
    );
    db.check_searches(
        "Observation?patient.organization.name=stored      → o
         Observation?has-member.derived-from.status=final  → o
         Bundle?composition.patient.gender=other           → doc
         Bundle?composition=Composition/c                  → doc
         Patient                                           → nothing
         Observation?patient._content=org                  → ERROR 0A000",
    );
    db.check_sql("SELECT fhir_matches(fhir_read('Observation/o'), 'Observation?has-member.derived-from.status=final'); --> t");
}

#[test]
fn iterating_ends_on_a_cycle_and_warns_at_its_limit() {
    Database::new().check_sql(
        "
        INSERT INTO fhir.resource (resource) SELECT jsonb_build_object('resourceType', 'Location', 'id', 'l' || n,
          'partOf', jsonb_build_object('reference', 'Location/l' || CASE n WHEN 0 THEN 2 ELSE n - 1 END)) FROM generate_series(0, 150) n;
        SELECT count(*) FROM fhir_search('Location?_id=l9&_include=Location:partof'); --> 2
        SELECT count(*) FROM fhir_search('Location?_id=l9&_include:iterate=Location:partof'); --> 10
        SELECT fhir_search_bundle('Location?_id=l150&_include:iterate=Location:partof')::jsonb#>>'{entry,-1,resource,issue,0,diagnostics}';
        --> :iterate stopped after 100 rounds…
        SELECT fhir_count('Location?partof:below=l140'), fhir_count('Location?partof:above=l5'); --> 10 | 7
        SELECT id FROM fhir_search('Location?' || repeat('partof.', 8) || '_id=l20'); --> l28
        ",
    );
}

#[test]
fn compartments_types_and_lists() {
    with(
        r#"{"resourceType":"Observation","id":"o","subject":{"reference":"Patient/x"},"encounter":{"reference":"Encounter/x"},"device":{"reference":"Device/x"},"performer":[{"reference":"Practitioner/x"},{"reference":"RelatedPerson/x"}]}
        {"resourceType":"Observation","id":"focus","focus":[{"reference":"Patient/x"}]}
        {"resourceType":"Encounter","id":"x","subject":{"reference":"Patient/y"}}
        {"resourceType":"List","id":"l","entry":[{"item":{"reference":"Observation/o"},"deleted":true},{"item":{"reference":"Observation/focus"}}]}
        {"resourceType":"MedicationRequest","id":"taking","status":"active"}
        {"resourceType":"MedicationRequest","id":"stopped","status":"stopped"}
        {"resourceType":"AllergyIntolerance","id":"drug","category":["medication"],"clinicalStatus":{"coding":[{"code":"active"}]}}
        {"resourceType":"AllergyIntolerance","id":"nuts","category":["food"],"clinicalStatus":{"coding":[{"code":"active"}]}}
        {"resourceType":"AllergyIntolerance","id":"refuted","clinicalStatus":{"coding":[{"code":"active"}]},"verificationStatus":{"coding":[{"code":"refuted"}]}}"#,
    )
    .check_searches(
        "Patient/x/*                                        → o
         Encounter/x/*                                      → o, x
         Device/x/Observation                               → o
         Practitioner/x/*?_type=Observation,Encounter       → o
         RelatedPerson/x/Observation                        → o
         Observation/o/*                                    → ERROR 22023
         ?_type=Observation,Encounter&patient=x,y&_sort=-_id → x, o
         ?_type=Observation,Encounter&code=1                → ERROR 22023
         ?_type=Patient,Slot&name=x                         → ERROR 22023
         ?status=active                                     → ERROR 22023
         ?_list=l,unknown                                   → focus
         ?_list=$current-medications                        → taking
         AllergyIntolerance?_list=$current-allergies        → drug, nuts
         AllergyIntolerance?_list=$current-drug-allergies   → drug
         Condition?_list=$current-problem                   → ERROR 22023: …$current-problems",
    );
}

#[test]
fn everything_is_the_compartment_and_all_that_it_refers_to() {
    with(
        r#"{"resourceType":"Patient","id":"p"}
        {"resourceType":"Condition","id":"c","subject":{"reference":"Patient/p"},"recorder":{"reference":"Practitioner/recorder"}}
        {"resourceType":"Observation","id":"old","subject":{"reference":"Patient/p"},"effectiveDateTime":"2010"}
        {"resourceType":"Observation","id":"new","subject":{"reference":"Patient/p"},"effectiveDateTime":"2020"}
        {"resourceType":"Observation","id":"others","subject":{"reference":"Patient/q"}}
        {"resourceType":"Practitioner","id":"recorder"}"#,
    )
    .check_sql(
        "
        CREATE FUNCTION listed(options text) RETURNS text LANGUAGE sql
          RETURN (SELECT string_agg(id, ' ' ORDER BY id) FROM fhir_everything('Patient/p', options));
        SELECT listed(''); --> c new old p recorder
        SELECT listed('start=2010-12-31&end=2019'); --> c old p recorder
        SELECT listed('start=2011&_type=Observation,Practitioner'); --> new recorder
        SELECT listed('_since=' || (fhir_read('Practitioner/recorder')#>>'{meta,lastUpdated}')); --> recorder
        SELECT listed('_since=2999'); --> NULL
        SELECT listed('strat=2020'); --> ERROR 22023: …Did you mean \"start\"?
        SELECT listed('end=soon'); --> ERROR 22023
        SELECT fhir_everything('Group/p'); --> ERROR 22023
        ",
    );
}

#[test]
fn value_sets_and_hierarchies() {
    with(
        r#"{"resourceType":"CodeSystem","id":"s","url":"urn:s","concept":[{"code":"top","concept":[{"code":"mid"}]},{"code":"leaf","property":[{"code":"parent","valueCode":"mid"}]},{"code":"lone"}]}
        {"resourceType":"ValueSet","id":"v9","url":"urn:v","version":"1.9","compose":{"include":[{"system":"urn:s","filter":[{"property":"concept","op":"descendent-of","value":"top"}]}]}}
        {"resourceType":"ValueSet","id":"v10","url":"urn:v","version":"1.10","compose":{"include":[{"system":"urn:s"}],"exclude":[{"valueSet":["urn:v|1.9"]}]}}
        {"resourceType":"ValueSet","id":"both","compose":{"include":[{"system":"urn:s","concept":[{"code":"top"},{"code":"mid"}],"valueSet":["urn:v"]},{"system":"urn:t"}]}}
        {"resourceType":"ValueSet","id":"expanded","expansion":{"contains":[{"contains":[{"system":"urn:s","code":"leaf"}]}]}}
        {"resourceType":"ValueSet","id":"paged","expansion":{"total":2,"contains":[{"system":"urn:s","code":"leaf"}]}}
        {"resourceType":"ValueSet","id":"regex","compose":{"include":[{"system":"urn:s","filter":[{"property":"concept","op":"regex","value":"."}]}]}}
        {"resourceType":"ValueSet","id":"loop","url":"urn:loop","compose":{"include":[{"valueSet":["urn:loop"]}]}}
        {"resourceType":"ValueSet","id":"states","compose":{"include":[{"system":"http://hl7.org/fhir/observation-status"}]}}
        {"resourceType":"Observation","id":"top","status":"final","code":{"coding":[{"system":"urn:s","code":"top"}]}}
        {"resourceType":"Observation","id":"mid","code":{"coding":[{"system":"urn:s","code":"mid"}]}}
        {"resourceType":"Observation","id":"leaf","code":{"coding":[{"system":"urn:s","code":"leaf"}]}}
        {"resourceType":"Observation","id":"alien","code":{"coding":[{"system":"urn:t","code":"mid"}]}}"#,
    )
    .check_searches(
        "Observation?code:in=urn:v|1.9            → leaf, mid
         Observation?code:in=urn:v                → top
         Observation?code:in=ValueSet/both        → alien, top
         Observation?code:not-in=urn:v,ValueSet/expanded → alien, mid
         Observation?status:in=ValueSet/states    → top
         Observation?code:above=urn:s|mid         → mid, top
         Observation?code:below=mid               → leaf, mid
         Observation?code:below=lone              → nothing
         Observation?_filter=code ss urn:s|mid    → leaf, mid
         Observation?code:below=stray             → ERROR 22023: no stored CodeSystem
         Observation?code:below=urn:t|mid         → ERROR 22023: unknown CodeSystem
         Observation?code:in=ValueSet/paged       → ERROR 22023
         Observation?code:in=ValueSet/regex       → ERROR 0A000
         Observation?code:in=urn:loop             → ERROR 54000",
    );
}

#[test]
fn large_sets_are_one_lookup() {
    Database::new().check_sql(
        "
        INSERT INTO fhir.resource (resource) SELECT jsonb_build_object('resourceType', 'Condition', 'id', 'c' || n,
          'code', format('{\"coding\":[{\"system\":\"urn:s\",\"code\":\"%s\"}]}', n * 51)::jsonb) FROM generate_series(1, 2000) n;
        INSERT INTO fhir.resource (resource) SELECT jsonb_build_object('resourceType', 'ValueSet', 'id', 'listed', 'compose', jsonb_build_object('include',
          jsonb_build_array(jsonb_build_object('system', 'urn:s', 'concept', jsonb_agg(jsonb_build_object('code', (n * 2)::text)))))) FROM generate_series(1, 50000) n;
        INSERT INTO fhir.resource (resource) SELECT jsonb_build_object('resourceType', 'ValueSet', 'id', 'rules', 'compose', jsonb_build_object('include',
          jsonb_agg(format('{\"system\":\"urn:s\",\"concept\":[{\"code\":\"%s\"}]}', n * 2)::jsonb))) FROM generate_series(1, 50000) n;
        SELECT fhir_count('Condition?code:in=ValueSet/listed'), fhir_count('Condition?code:not-in=ValueSet/rules'); --> 980 | 1020
        SELECT count(*) FROM fhir.resource WHERE fhir_matches(resource, 'Condition?code:in=ValueSet/listed'); --> 980
        SELECT fhir_explain('Condition?code:in=ValueSet/listed') ~ 'Step 9| OR '; --> f
        SELECT fhir_count('Condition?code=' || string_agg('urn:s|' || n * 17, ',')), fhir_count('Condition?_id=' || string_agg('c' || n * 3, ','))
          FROM generate_series(1, 1000) n; --> 333 | 666
        ",
    );
}
