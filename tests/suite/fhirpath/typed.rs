//! The typed functions.

use fhir_tests::Database;

use super::without_store;

#[test]
fn no_value_is_null_and_a_mistake_is_an_error_on_every_type() {
    without_store().check_sql(
        r#"
        SELECT fhir_text(NULL, 'id'), fhir_numeric(NULL, 'id'), fhir_reference_id('{}', NULL), fhir_texts(patient('"a":1'), 'name.given');
        --> NULL | NULL | NULL | NULL
        SELECT fhir_numeric(r, 'Patient.name.count()'), fhir_text(r, 'birthDate'), fhir_text(r, 'Patient.id | Observation.status')
        FROM unnest(ARRAY[observation('"status":"final"'), patient('"birthDate":"2020"'), '{}', '7', 'null']) r;
        --> NULL | NULL | final
        --> 0 | 2020 | p
        --> NULL | NULL | NULL
        --> NULL | NULL | NULL
        --> NULL | NULL | NULL
        SELECT fhir_text(observation('"a":1'), 'Patient.birthDat'); --> ERROR 22023: Observation/o: "Patient.birthDat": … HINT: Did you mean "birthDate"?
        SELECT fhir_text(observation('"a":1'), 'Patient.name.where(usee = ''a'').text'); --> ERROR 22023: …HINT: Did you mean "use"?
        SELECT fhir_text(observation('"a":1'), 'statsu'); --> ERROR 22023: …HINT: Did you mean "status"?
        SELECT fhir_text('{"a":1}', 'nonsense'); --> ERROR 22023
        SELECT fhir_numeric(patient('"a":1'), 'Patient.gender'); --> ERROR 22023: …it gives code, and never a number
        SELECT fhir_text(patient('"a":1'), 'name.'); --> ERROR 22023
        SELECT fhir_text(patient('"_gender":{"id":"g"}'), 'gender'), fhir_boolean(patient('"deceasedDateTime":"2020"'), 'deceased'); --> NULL | NULL
        SELECT fhir_texts(patient('"name":[{"given":["a",null,"é"]}],"active":true'), 'name | name.given | active | 1.50');
        --> {"{\"given\":[\"a\",null,\"é\"]}",a,é,true,1.50}
        SELECT fhir_texts('[{"resourceType":"Patient","id":"a"},{"id":"b"}]', 'Patient.id'); --> {a}
        SELECT fhir_numeric(observation('"component":[{"valueString":"x"},{"valueInteger":1}]'), 'component.value'); --> ERROR 21000
        "#,
    );
}

#[test]
fn the_value_follows_from_the_arguments_alone() {
    without_store().check_sql(
        r##"
        SELECT fhir_boolean(patient('"a":1'), 'birthDate < today()'); --> ERROR 0A000: …today() reads the clock
        SELECT fhir_boolean(observation('"a":1'), 'Patient.where(birthDate < now()).exists()'); --> ERROR 0A000
        SELECT fhir_boolean(patient('"a":1'), 'gender.memberOf(''x'')'); --> ERROR 0A000: …memberOf() reads the store
        SELECT fhir_text(observation('"subject":{"reference":"Patient/1"}'), 'subject.resolve().id'); --> ERROR 0A000
        SELECT fhir_text(observation('"subject":{"reference":"Patient/1"}'), 'subject.where(resolve() is Patient).reference'); --> Patient/1
        SELECT fhir_text(observation('"subject":{"reference":"#c"},"contained":[{"resourceType":"Device","id":"c"}]'), 'subject.resolve().id'); --> c
        SELECT fhir_create_store(fhir_version => 'R5');
        CREATE TABLE request AS SELECT '{"resourceType":"MedicationRequest","medication":{"reference":{"reference":"Medication/m"}}}'::jsonb AS r;
        SELECT fhir_reference_id(r, 'medication', fhir_version => v) FROM request, unnest('{R5,R4,R5}'::text[]) v;
        --> m
        --> NULL
        --> m
        SELECT fhir_text(r, 'id', 'R7') FROM request; --> ERROR 22023
        SELECT fhir_text(patient('"gender":"male"'), e) FROM unnest('{id,gender,id}'::text[]) e;
        --> p
        --> male
        --> p
        "##,
    );
}

#[test]
fn a_number_is_exact_or_null() {
    without_store().check_sql(
        r#"
        CREATE FUNCTION amount(members text, unit text, path text DEFAULT 'value') RETURNS numeric
            RETURN fhir_numeric(observation('"valueQuantity":{' || members || '}'), path, unit);
        CREATE FUNCTION ucum(value text, code text) RETURNS text
            RETURN format('"value":%s,"system":"http://unitsofmeasure.org","code":"%s"', value, code);
        SELECT amount('"value":1.50', NULL), amount('"value":-0.000001', NULL), length(amount('"value":1e900', NULL)::text); --> 1.50 | -0.000001 | 901
        SELECT amount(ucum('98.6', '[degF]'), 'Cel'), amount(ucum('1.50', 'g'), 'g'), amount(ucum('1', 'min'), 'h');
        --> 37 | 1.50 | 0.01666666666666666666666666667
        SELECT amount(ucum('5', 'mmol/L'), 'mg/dL'), amount(ucum('5', 'g'), 'no unit'), amount('"value":5', 'g'), amount('"code":"g"', 'g');
        --> NULL | NULL | NULL | NULL
        SELECT amount('"value":5,"unit":"g"', 'kg'), amount('"value":5,"system":"other","code":"g"', 'kg'), amount(ucum('7.4', '[pH]'), '[pH]');
        --> NULL | NULL | 7.4
        SELECT amount(ucum('5', 'g') || ',"comparator":"<"', unit, path) FROM (VALUES
            (NULL, 'value'), ('g', 'value'), ('kg', 'value'), (NULL, 'value * 2'), (NULL, 'value.toQuantity(''kg'')')) AS asked (unit, path)
        GROUP BY 1; --> NULL
        SELECT amount(ucum('5', 'g'), 'mg', 'value * 2'), amount(ucum('5', '%'), '%', 'value.value'); --> 10000 | NULL
        SELECT fhir_numeric(observation('"valueString":"5"'), 'value'), fhir_numeric(observation('"valueRange":{"low":{"value":1}}'), 'value');
        --> NULL | NULL
        SELECT fhir_numeric('{"resourceType":"Claim","total":{"value":9.90,"currency":"EUR"}}', 'total', unit) FROM unnest('{NULL,EUR,USD}'::text[]) unit;
        --> 9.90
        --> 9.90
        --> NULL
        SELECT fhir_numeric('{"resourceType":"Patient","photo":[{"size":"9007199254740993"}]}', 'photo.size', NULL, 'R5'); --> 9007199254740993
        SELECT fhir_numeric(part, '$this', 'kg') FROM fhir_path(observation('"valueQuantity":{' || ucum('5', 'g') || '}'), 'value') part; --> 0.005
        "#,
    );
}

#[test]
fn any_date_is_an_interval() {
    without_store().check_sql(
        r#"
        CREATE FUNCTION times(members text, zone text DEFAULT 'UTC', OUT tstzrange, OUT timestamptz, OUT date) LANGUAGE sql AS $$
            SELECT fhir_period(o, 'effective', zone), fhir_timestamp(o, 'effective', zone), fhir_date(o, 'effective') FROM observation(members) o $$;
        SELECT * FROM times('"effectiveDateTime":"2020"', 'Asia/Tokyo');
        --> ["2019-12-31 15:00:00+00","2020-12-31 15:00:00+00") | 2019-12-31 15:00:00+00 | 2020-01-01
        SELECT * FROM times('"effectiveInstant":"1969-12-31T23:59:59.9999999+01:00"', 'Asia/Tokyo');
        --> ["1969-12-31 22:59:59.999999+00","1969-12-31 23:00:00+00") | 1969-12-31 22:59:59.999999+00 | 1969-12-31
        SELECT * FROM times('"effectivePeriod":{"end":"9999"}'); --> (,"10000-01-01 00:00:00+00") | NULL | NULL
        SELECT * FROM times('"effectivePeriod":{"start":"0001-01-01"}'); --> ["0001-01-01 00:00:00+00",) | 0001-01-01 00:00:00+00 | 0001-01-01
        SELECT * FROM times('"effectivePeriod":{"start":"2020-03","end":"2020-01"}'); --> ["2020-01-01 00:00:00+00","2020-04-01 00:00:00+00") | …
        SELECT * FROM times('"effectiveTiming":{"event":["2020-05-02","2020-02-03"],"repeat":{"boundsPeriod":{"start":"2020-03","end":"2020-06"}}}');
        --> ["2020-02-03 00:00:00+00","2020-07-01 00:00:00+00") | 2020-02-03 00:00:00+00 | 2020-02-03
        SELECT * FROM times('"effectiveTiming":{"code":{"text":"daily"}}'); --> NULL | NULL | NULL
        SELECT * FROM times('"effectivePeriod":{"_start":{"id":"unknown"}}'); --> NULL | NULL | NULL
        SELECT * FROM times('"effectiveDateTime":"soon"'); --> ERROR 22023: Observation/o: "effective": "soon" is not a date
        SELECT * FROM times('"effectiveDateTime":"2020"', 'Mars/Olympus'); --> ERROR 22023: unknown time zone
        SELECT fhir_date(observation('"valueString":"2020"'), 'value'), fhir_date(patient('"birthDate":"2000-02-29"'), 'birthDate + 18 years');
        --> NULL | 2018-02-28
        SELECT fhir_date('{"period":{"start":"2020-05"}}', 'period'), fhir_date('"2021"', '$this'); --> 2020-05-01 | 2021-01-01
        "#,
    );
}

#[test]
fn only_a_reference_to_this_server_has_an_id() {
    without_store().check_sql(
        r#"
        SELECT reference, fhir_reference_id(o, 'subject'), fhir_reference_id(o, 'subject', 'Patient', 'http://here/fhir/')
        FROM unnest('{Patient/1/_history/2,Group/2,http://here/fhir/Patient/3,http://here/fhir/other/Patient/4,#5,urn:uuid:6,Patient?name=a/7}'::text[]) reference,
            observation(format('"subject":{"reference":"%s"}', reference)) o;
        --> Patient/1/_history/2 | 1 | 1
        --> Group/2 | 2 | NULL
        --> http://here/fhir/Patient/3 | NULL | 3
        --> http://here/fhir/other/Patient/4 | NULL | NULL
        --> #5 | NULL | NULL
        --> urn:uuid:6 | NULL | NULL
        --> Patient?name=a/7 | NULL | NULL
        SELECT fhir_reference_id(observation('"focus":[{"reference":"Patient/1"},{"reference":"http://x/Patient/2"}]'), 'focus', 'Patient'); --> ERROR 21000
        SELECT fhir_reference_id(observation('"a":1'), 'subject', 'Patinet'); --> ERROR 22023: …HINT: Did you mean "Patient"?
        "#,
    );
}

#[test]
fn a_period_is_the_interval_that_search_uses() {
    let db = Database::empty();
    db.execute("CREATE EXTENSION fhir_ext; SELECT fhir_create_store(time_zone => 'America/New_York')");
    db.check_sql(
        r#"
        SELECT setseed(0.17);
        CREATE FUNCTION moment() RETURNS text VOLATILE RETURN left(
            to_char(timestamp '2020-01-01' + random() * interval '400 days', 'YYYY-MM-DD"T"HH24:MI:SS"+09:00"'),
            (ARRAY[4, 7, 10, 25])[1 + floor(random() * 4)]);
        INSERT INTO fhir.resource (resource) SELECT jsonb_strip_nulls(jsonb_build_object('resourceType', 'Encounter', 'id', n::text,
            'period', jsonb_build_object('start', CASE WHEN n % 5 > 0 THEN moment() END, 'end', CASE WHEN n % 7 > 0 THEN moment() END)))
        FROM generate_series(1, 300) n;
        SELECT bool_and(fhir_count('Encounter?date=sa' || day) = later), count(DISTINCT later) > 10 FROM (
            SELECT day, (SELECT count(*) FROM fhir.resource WHERE fhir_period(resource, 'period', 'America/New_York')
                >> fhir_period(to_jsonb(day), '$this', 'America/New_York')) AS later
            FROM (SELECT (date '2020-01-01' + n * 13)::text AS day FROM generate_series(0, 30) n) AS days) AS counted; --> t | t
        "#,
    );
}

#[test]
fn a_bound_or_a_unit_for_people_gives_no_plain_answer() {
    without_store().check_sql(
        r#"
        SELECT fhir_boolean(o, 'value = 5 ''mg'''), fhir_boolean(o, 'value < 5 ''mg'''), fhir_boolean(o, 'value > 4 ''mg'''),
            fhir_boolean(o, 'value ~ 5 ''mg'''), fhir_boolean(o, '6 ''mg'' > value'), fhir_numeric(o, '(value | value).count()')
        FROM observation('"valueQuantity":{"comparator":"<","value":5,"code":"mg"}') o;
        --> f | t | NULL | f | t | 1
        SELECT fhir_numeric(observation('"valueQuantity":{"value":6,"unit":"ft"}'), 'value.abs()', 'kg'); --> NULL
        SELECT fhir_numeric(observation('"valueQuantity":{"value":70,"unit":"kg","system":"http://x","code":"1"}'), 'value', 'kg'); --> 70
        SELECT fhir_boolean(observation('"valueQuantity":{"code":"mg"}'), 'value != 5 ''mg'''); --> NULL
        SELECT fhir_boolean(observation('"valueString":"high"'), 'value > 5'); --> NULL
        SELECT fhir_numeric(observation('"component":[{"valueQuantity":{"value":5,"system":"http://x","code":"U"}},
            {"valueQuantity":{"value":5,"system":"http://y","code":"U"}}]'), 'component.value.distinct().count()'); --> 2
        SELECT fhir_timestamp(observation('"effectivePeriod":{"start":"2024-03-01T23:30:00-05:00","end":"2024-03-01"}'), 'effective')
            = '2024-03-02 04:30Z'; --> t
        "#,
    );
}

#[test]
fn a_reference_in_a_bundle_is_relative_to_its_entry() {
    without_store().check_sql(
        r#"
        SELECT fhir_text(b, 'entry.resource.ofType(Observation).subject.resolve().gender'),
            fhir_reference_id(b, 'entry.resource.ofType(Observation).subject', 'Patient', 'https://a.org'),
            fhir_reference_id(b, 'entry.resource.ofType(Observation).subject', 'Patient', 'https://b.org')
        FROM CAST('{"resourceType":"Bundle","entry":[
            {"fullUrl":"https://a.org/Patient/7","resource":{"resourceType":"Patient","id":"7","gender":"male"}},
            {"fullUrl":"https://b.org/Patient/7","resource":{"resourceType":"Patient","id":"7","gender":"female"}},
            {"fullUrl":"https://b.org/Observation/o","resource":{"resourceType":"Observation","subject":{"reference":"Patient/7"}}}]}' AS jsonb) b;
        --> female | NULL | 7
        SELECT fhir_reference_id(observation('"performer":[{"type":"Organization"},{"reference":"Device?identifier=x"},
            {"reference":"Practitioner/1"}]'), 'performer', 'Practitioner'); --> 1
        "#,
    );
}
