//! The general FHIRPath evaluator.

mod limits;

use fhir_core::definitions::Definitions;
use fhir_core::jsonb::Jsonb;
use fhir_core::{Result, SqlState, path};

const PATIENT: &str = r##"{"resourceType":"Patient","id":"p","active":true,"gender":"male","birthDate":"1974-12-25",
    "_birthDate":{"extension":[{"url":"time","valueDateTime":"1974-12-25T14:35:45.12345Z"}]},
    "_deceasedBoolean":{"extension":[{"url":"absent","valueCode":"unknown"}]},"multipleBirthInteger":2,
    "name":[{"use":"official","family":"Chalmers","given":["Peter","James"]},
        {"use":"usual","given":["Jim",null],"_given":[{"id":"g"},{"extension":[{"url":"u","valueTime":"10:30:00"}]}]}],
    "contained":[{"resourceType":"Organization","id":"o","name":"Acme"}],"managingOrganization":{"reference":"#o"},
    "generalPractitioner":[{"reference":"Practitioner/1"},{"reference":"Organization/2"}]}"##;

const OBSERVATION: &str = r#"{"resourceType":"Observation","note":[{"text":"a  b"}],"referenceRange":[{"text":"r"}],
    "valueQuantity":{"value":1.50,"unit":"pounds","code":"[lb_av]","comparator":"<"},
    "extension":[{"url":"a","valueAge":{"value":6,"code":"mo"}},{"url":"d","valueDecimal":0.10},
        {"url":"big","valueDecimal":123456789012345678901234567890123456789.0}]}"#;

fn evaluate(document: &str, expression: &str) -> Result<String> {
    let document = Jsonb::parse(document.as_bytes()).unwrap();
    let values = path::evaluate(Definitions::r4(), document.root(), expression)?;
    Ok(values.iter().map(Jsonb::to_string).collect::<Vec<_>>().join(" "))
}

/// Each line is an expression, `=>`, and its values.
#[track_caller]
fn check(document: &str, cases: &str) {
    let mut wrong = Vec::new();
    for line in cases.trim().lines() {
        let (expression, expected) = line.split_once("=>").unwrap();
        let actual = evaluate(document, expression);
        if actual.as_deref() != Ok(expected.trim()) {
            wrong.push(format!("{}, but gave {actual:?}", line.trim()));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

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
        name.given.count() + multipleBirth => 5
        name.where(use = 'official').select(given.first() & ' ' & family) => "Peter Chalmers"
        name.given.join(', ').upper() => "PETER, JAMES, JIM"
        name.given.join() => "PeterJamesJim"
        name.given.where($index > 0 and $this.startsWith('Ja')) => "James"
        name.given.select($this.substring($index, 1)) => "P" "a" "m"
        name.given.sort() => "James" "Jim" "Peter"
        name.given.sort(-$this) => "Peter" "Jim" "James"
        name.given.combine(name.family).last() => "Chalmers"
        name.given.aggregate($total + $this.length(), 0) => 13
        name.given.exclude('Jim' | 'Peter') => "James"
        name.given.intersect('Jim' | 'x') => "Jim"
        name.given | 'Jim' | name.given => "Peter" "James" "Jim"
        name.given.subsetOf('Jim' | 'Peter' | 'James') => true
        gender in ('male' | 'other') => true
        name.given contains 'Jim' => true
        name.all(given.exists()) and active => true
        name.defineVariable('n', given.count()).select(%n) => 3 3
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
        deceased.exists() => false
        deceased.extension('absent').value => "unknown"
        name.given.extension.value => "10:30:00"
        name.given.id => "g""#,
    );
}

#[test]
fn quantities_convert_exactly() {
    check(
        OBSERVATION,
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
        "value = 5 'g' => false \n value ~ 5 'g' => false \n value is Quantity => true",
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
        "79228162514264337593543950335.0 * 10.0",
    ] {
        assert_eq!(state_of(expression), SqlState::INVALID_VALUE, "{expression}");
    }
    for expression in ["gender.memberOf('x')", "conformsTo('x')", "%factory.Coding('a', 'b')"] {
        assert_eq!(state_of(expression), SqlState::UNSUPPORTED, "{expression}");
    }
    assert_eq!(evaluate(PATIENT, "name.cuont()").unwrap_err().hint.unwrap(), "Did you mean \"count\"?");
}

#[test]
fn a_random_plan_agrees_with_the_evaluator() {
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
    let (defs, document) = (Definitions::r4(), Jsonb::parse(PATIENT.as_bytes()).unwrap());
    let mut random = fastrand::Rng::with_seed(3);
    let mut with_values = 0;
    for _ in 0..4000 {
        let (mut expression, mut plan) = ("Patient".to_owned(), Vec::new());
        for _ in 0..random.usize(5..25) {
            let [left, right] = [(); 2].map(|()| random.choice(criteria).unwrap());
            let connected = format!("({left}) {} ({right}).not()", random.choice(["and", "or"]).unwrap());
            let step =
                random.choice(&steps).unwrap().replace('#', random.choice([left, &connected]).unwrap());
            if let Ok(branches) =
                path::compile(defs, defs.resource_type("Patient").unwrap(), &(expression.clone() + &step))
            {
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
