//! Paths, types and references.

use fhir_core::SqlState;
use fhir_core::fhirpath::Dialect;
use fhir_core::jsonb::Jsonb;

use super::{PATIENT, branches, check, check_in, evaluate, evaluate_in};

const OBSERVATION: &str = r#"{"resourceType":"Observation","note":[{"text":"a  b"}],"referenceRange":[{"text":"r"}],
    "valueQuantity":{"value":1.50,"unit":"pounds","code":"[lb_av]","comparator":"<"},
    "extension":[{"url":"a","valueAge":{"value":6,"code":"mo"}},{"url":"d","valueDecimal":0.10},
        {"url":"big","valueDecimal":123456789012345678901234567890123456789.0}]}"#;

fn state_of(expression: &str) -> SqlState {
    evaluate(PATIENT, expression).expect_err(expression).state
}

#[test]
fn paths_and_functions() {
    check(
        PATIENT,
        r#"
        Patient.name.given => "Peter" "James" "Jim"
        Resource.id => "p"
        Observation.id =>
        name.nothing =>
        name.given.count() + multipleBirth => 6
        name.where(use = 'official').select(given.first() & ' ' & family) => "Peter Chalmers"
        name.given.join(', ').upper() => "PETER, JAMES, JIM"
        name.given.join() => "PeterJamesJim"
        name.given.where($index > 0 and $this.startsWith('Ja')) => "James"
        name.given.select($this.substring($index, 1)) => "P" "a" "m"
        name.given.sort() => "James" "Jim" "Peter"
        name.given.sort(-$this) => "Peter" "Jim" "James"
        name.given.combine(name.family).last() => "Chalmers"
        name.given.where(hasValue()).aggregate($total + $this.length(), 0) => 13
        name.given.exclude('Jim' | 'Peter') => "James"
        name.given.intersect('Jim' | 'x') => "Jim"
        name.given | 'Jim' | name.given => "Peter" "James" "Jim"
        name[0].given.subsetOf('Jim' | 'Peter' | 'James') => true
        gender in ('male' | 'other') => true
        name.given contains 'Jim' => true
        name.all(given.exists()) and active => true
        name.defineVariable('n', given.count()).select(%n) => 4 4
        iif(active, 'yes', 'no') => "yes"
        name.repeat(given) => "Peter" "James" "Jim"
        name[0].children().count() => 4
        descendants().ofType(Extension).url.sort() => "absent" "time" "u"
        descendants().where($this is Reference).count() => 3
        name.family.matches('^C.*s$') => true
        name.family.replaceMatches('[aeiou]', '_') => "Ch_lm_rs"
        name.trace('names', given).count() => 2
        %resource.id & %rootResource.id & %context.id => "ppp"
        %ucum | %loinc | %`vs-x` => "http://unitsofmeasure.org" "http://loinc.org" "http://hl7.org/fhir/ValueSet/x"
        {}.exists() => false
        {}.hasValue() | birthDate.hasValue() => false true"#,
    );
    check(
        OBSERVATION,
        r#"
        note.text = 'a  b' => true
        reference =>"#,
    );
    check(r#"{"a":[{"b":1.0},{"b":"x","_c":2}]}"#, r#"a.b | a._c => 1.0 "x" 2"#);
    check("[1,[2.50]]", "sum() => 3.50");
}

#[test]
fn types() {
    check(
        PATIENT,
        r#"
        gender is code and gender is string and (gender is id).not() => true
        gender.as(string) | gender.ofType(string) =>
        multipleBirth.as(string) | multipleBirth.as(boolean) =>
        multipleBirth as FHIR.integer => 2
        active is Boolean => false
        1 is Integer and 'a' is System.String and 1 'g' is Quantity => true
        active.type().name => "boolean"
        contained.ofType(Organization).name => "Acme"
        contained is DomainResource => true"#,
    );
    check(
        OBSERVATION,
        r#"
        extension.value.ofType(Quantity).code => "mo"
        valueQuantity is Quantity => true"#,
    );
}

#[test]
fn values_come_back_as_written() {
    check(
        OBSERVATION,
        r#"
        value => {"code":"[lb_av]","unit":"pounds","value":1.50,"comparator":"<"}
        value.value | value.unit | value.code | value.comparator => 1.50 "pounds" "[lb_av]" "<"
        value.value.toString() => "1.50"
        -value.value => -1.50
        value.value = 1.5 and value.value > 1 and value.value < 1.500000000000000001 and value.value != 150 => true
        value.value * 2 => 3.00
        extension('d').value + 0.20 => 0.30
        extension('big').value => 123456789012345678901234567890123456789.0
        1.50 => 1.50"#,
    );
    check(
        PATIENT,
        r#"
        birthDate.extension('time').value => "1974-12-25T14:35:45.12345Z"
        birthDate.extension('time').value.toString() => "1974-12-25T14:35:45.12345Z"
        birthDate.extension('time').value > @1974-12-25T15:00:00+01:00 => true
        birthDate + 1 year => "1975-12-25"
        birthDate < today() => true
        @T10:30:00 | @2020-01-01T10:00:00 => "10:30:00" "2020-01-01T10:00:00""#,
    );
}

#[test]
fn a_primitive_can_have_extensions_without_a_value() {
    check(
        PATIENT,
        r#"
        deceased.exists() | deceased.hasValue() => true false
        deceased | (deceased = true) | deceased.not() | name[1].given.last().upper() =>
        name.given.count() | children().ofType(boolean).count() => 4 2
        name.given.last().extension.url => "u"
        deceased.extension('absent').value => "unknown"
        name.given.extension.value => "10:30:00"
        name.given.id => "g""#,
    );
}

#[test]
fn quantities_convert_exactly() {
    check(
        &OBSERVATION.replace(r#","comparator":"<""#, ""),
        r#"
        value = 680.388555 'g' => true
        value > 680.388554 'g' and value < 1 'kg' => true
        value.toQuantity('g').value => 680.388555
        value > 1 'm' =>
        extension('a').value = 0.5 'a' => true
        98.6 '[degF]' = 37 'Cel' => true
        1 'L' = 1000 'cm3' => true
        1 'pg' = 2 'pg' or 0.000000000001 'g' = 0 'g' => false
        (1 'g' + 500 'mg').value => 1.5
        7 days = 1 week => true"#,
    );
}

#[test]
fn any_text_can_be_a_unit() {
    let with_unit = |unit: &str| {
        format!(r#"{{"resourceType":"Observation","valueQuantity":{{"value":5,"unit":"{unit}"}}}}"#)
    };
    check(
        &with_unit("µg/m²"),
        "value.value => 5 \n value > 4 'µg/m²' => true \n (value | 5 'g').count() => 2",
    );
    check(
        &with_unit(&"(".repeat(1_000_000)),
        "value = 5 'g' => \n value ~ 5 'g' => false \n value is Quantity => true",
    );
}

#[test]
fn references_resolve_inside_the_document() {
    check(
        PATIENT,
        r#"
        managingOrganization.resolve().name => "Acme"
        generalPractitioner.resolve() =>
        generalPractitioner.where(resolve() is Organization).reference => "Organization/2""#,
    );
    let bundle = r#"{"resourceType":"Bundle","entry":[
        {"fullUrl":"urn:uuid:1","resource":{"resourceType":"Patient","id":"p","gender":"other"}},
        {"resource":{"resourceType":"Observation","focus":[{"reference":"urn:uuid:1"},{"reference":"Patient/p"}]}}]}"#;
    check(bundle, r#"entry.resource.focus.resolve().gender => "other" "other""#);
    let entry = |name: &str| {
        format!(
            r##"{{"resource":{{"resourceType":"Patient","id":"{name}","managingOrganization":{{"reference":"#o"}},"contained":[
            {{"resourceType":"Organization","id":"o","partOf":{{"reference":"#top"}}}},
            {{"resourceType":"Organization","id":"top","name":"{name}","endpoint":[{{"reference":"#"}}]}}]}}}}"##
        )
    };
    check(
        &format!(r#"{{"resourceType":"Bundle","entry":[{},{}]}}"#, entry("A"), entry("B")),
        r#"entry.resource.managingOrganization.resolve().partOf.resolve().select(name & endpoint.resolve().id) => "AA" "BB""#,
    );
}

#[test]
fn a_part_of_a_resource_has_its_choice_elements() {
    check(
        r#"{"valueQuantity":{"value":120},"referenceRange":[{"text":"r"}],"_onsetDateTime":{"id":"i"},"start":"2020-05"}"#,
        r#"
        value.ofType(Quantity).value | valueQuantity.value => 120
        reference =>
        onset.id => "i"
        start > @2020-04-30 => true"#,
    );
}

#[test]
fn dialects_differ_in_what_they_forgive() {
    for (expression, standard, search) in [
        ("name.famly", Some(""), ""),
        ("Observation.status", Some(""), ""),
        ("multipleBirthInteger", Some("2"), "2"),
        ("children().first().exists()", Some("true"), "true"),
        ("iif(gender, 1, 2)", Some("1"), "1"),
        ("name[0] > 1 or (birthDate * 2).exists()", Some(""), ""),
        ("name[0].given.lower()", Some(r#""peter" "james""#), r#""peter" "james""#),
        ("(multipleBirth | birthDate.extension.value) as integer", Some("2"), "2"),
        ("name.as(HumanName).family", None, r#""Chalmers""#),
        ("name.given + '!'", None, r#""Peter!""#),
        ("name.where(given.startsWith('J')).use", None, r#""usual""#),
    ] {
        let answer = |dialect| evaluate_in(dialect, PATIENT, expression).map_err(|error| error.state);
        assert_eq!(answer(Dialect::Strict), Err(SqlState::INVALID_VALUE), "{expression}");
        assert_eq!(answer(Dialect::Standard).ok().as_deref(), standard, "{expression}");
        assert_eq!(answer(Dialect::Search).as_deref(), Ok(search), "{expression}");
    }
    check_in(
        Dialect::Strict,
        PATIENT,
        "children().ofType(id).sort().first() | name.given[0] => \"p\" \"Peter\"",
    );
}

#[test]
fn errors_have_their_class() {
    for expression in [
        "name.",
        "name.cuont()",
        "name.count(1)",
        "name is HumanName",
        "active is Nothing",
        "active is 1",
        "name.given.single()",
        "%unknown",
        "gender.matches('(')",
        "name.as(HumanName)",
        "name.given + 'x'",
        "defineVariable('a').defineVariable('a')",
    ] {
        assert_eq!(state_of(expression), SqlState::INVALID_VALUE, "{expression}");
    }
    for expression in
        ["gender.memberOf('x')", "conformsTo('x')", "%server.read('Patient', 'a')", "slice('a', 'b')"]
    {
        assert_eq!(state_of(expression), SqlState::UNSUPPORTED, "{expression}");
    }
    assert_eq!(evaluate(PATIENT, "name.cuont()").unwrap_err().hint.unwrap(), "Did you mean \"count\"?");
}

#[test]
fn a_random_branch_selects_what_the_whole_expression_does() {
    let steps: Vec<_> = ".name .given .family .use .contained .id .multipleBirth .active .birthDate .extension .value \
        .url .generalPractitioner .extension('time') .ofType(string) .ofType(code) .ofType(Organization) .first() [1] \
        .exists() .empty() .not() .where(#) .exists(#) .where(#) .is(string) .resolve().is(Organization)"
        .split(' ')
        .collect();
    let criteria = [
        "use = 'usual'",
        "given != 'Jim'",
        "family.exists()",
        "$this = 'Jim'",
        "$this = 2",
        "%resource.active",
        "family = 'x'",
    ];
    let document = Jsonb::parse(PATIENT.as_bytes()).unwrap();
    let mut random = fastrand::Rng::with_seed(3);
    let mut with_values = 0;
    for _ in 0..4000 {
        let (mut expression, mut plan) = ("Patient".to_owned(), Vec::new());
        for _ in 0..random.usize(5..25) {
            let [left, right] = [(); 2].map(|()| random.choice(criteria).unwrap());
            let connected = format!("({left}) {} ({right}).not()", random.choice(["and", "or"]).unwrap());
            let step =
                random.choice(&steps).unwrap().replace('#', random.choice([left, &connected]).unwrap());
            if let Ok(Some(branches)) = branches("Patient", &(expression.clone() + &step)) {
                (expression, plan) = (expression + &step, branches);
            }
        }
        let Some(branch) = plan.first() else { continue };
        let mut values = Vec::new();
        let walked = branch.walk(document.root(), document.root(), &mut |found| {
            values.push(found.value.to_string());
            Ok(())
        });
        with_values += usize::from(!values.is_empty());
        assert_eq!(
            walked.map(|()| values.join(" ")).ok(),
            evaluate(PATIENT, &expression).ok(),
            "{expression}"
        );
    }
    assert!(with_values > 1000, "{with_values}");
}
