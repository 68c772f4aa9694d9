//! The functions and operators on values.

use fhir_core::Result;
use fhir_core::definitions::Definitions;
use fhir_core::fhirpath::{AnyResource, Context, Dialect, Host, Item, Purpose};
use fhir_core::jsonb::Jsonb;

use super::{PATIENT, check};

#[test]
fn decimals_are_exact() {
    check(
        "{}",
        r#"
        0.1 + 0.2 = 0.3 => true
        79228162514264337593543950335.0 * 10.0 => 792281625142643375935439503350.00
        0.00000000000000000000000000000001 * 3 => 0.00000000000000000000000000000003
        2 / 3 | 200 / 3 | 6.0 / 4 => 0.6666666666666666666666666667 66.66666666666666666666666667 1.5
        1 / 0 | 1 div 0 | 1.5 mod 0 | 9223372036854775807 + 1 =>
        -7 div 2 | -7 mod 2 | 7.5 mod 2 => -3 -1 1.5
        2.5.round() | (-2.5).round() | 1.005.round(2) => 3 -3 1.01
        (-1.5).floor() | (-1.5).ceiling() | (-1.5).abs() | 9.9.truncate() => -2 -1 1.5 9
        2.power(70) | 2.power(-2) | 4.power(0.5) => 1180591620717411303424 0.25 2
        2.sqrt() | 1000.log(10) | 1.exp().ln().round(10) => 1.414213562373095048801688724 3 1
        10.power(1000) => ERROR 54000
        (1 | 2 | 4.5).sum() | (1 | 2).avg() | (3 | 1).min() | ('a' | 'b').max() => 7.5 1.5 1 "b"
        1.581.highBoundary(2) | 1.589.lowBoundary(2) | 1.50.precision() => 1.59 1.58 2
        (5L + 1) is Long and '12'.toLong() = 12 and '1.5'.convertsToLong().not() => true
        1.5 ~ 1.54 and (1 | 1.2) ~ (1.4 | 1.2) and (1.5 | 2) !~ (1.56 | 2) => true"#,
    );
}

#[test]
fn dates_keep_their_precision_and_their_digits() {
    check(
        "{}",
        r#"
        @2024-01-01T00:00:00.000900Z > @2024-01-01T00:00:00.000100Z => true
        @2024-01-01T01:00:00+01:00 | @2024-01-01T00:00:00.0Z => "2024-01-01T01:00:00+01:00"
        @2024-01 = @2024-01-15 =>
        @2024-01 < @2024-02-15 => true
        @2024-01-02T01:00:00+10:00 > @2024-01-01 => true
        @2024-01-01T10:00:00Z < @2024-01-01T12:00:00 =>
        @2024-01-01T10:00:00Z < @2024-01-03T12:00:00 => true
        @2024-01-31 + 1 month | @2024-02-29 - 1 year | @2024 + 23 months => "2024-02-29" "2023-02-28" "2025"
        @2024-01-01 + 47 hours | @2024-01-01T00:00:00Z + 1500 'ms' => "2024-01-02" "2024-01-01T00:00:01.500Z"
        @9999-12-31 + 1 day => ERROR 22023
        @2023-02-29 => ERROR 22023
        @2024-02.highBoundary() | @2024-02T.lowBoundary() => "2024-02-29" "2024-02-01T00:00:00.000+14:00"
        now() | today() | timeOfDay() => "2024-02-29T12:00:00.123+00:00" "2024-02-29" "12:00:00.123"
        @2024-03-04T05:06:07.089-09:30.select(yearOf() | monthOf() | dayOf() | hourOf() | minuteOf() | secondOf()) => 2024 3 4 5 6 7
        @2024-03-04T05:06:07.089-09:30.select(millisecondOf() | timezoneOffsetOf() | dateOf() | timeOf()) => 89 -9.5 "2024-03-04" "05:06:07.089"
        @2024.dayOf() | @T10.yearOf() =>
        @2000-06-15.duration(@2024-06-14, 'year') | @2000-12-31.difference(@2001-01-01, 'year') => 23 1
        @2024-01-06.difference(@2024-01-07, 'week') | @T10:30.duration(@T08:00, 'hour') => 1 -2
        (@2024-01-01 | @2024-01-04).duration().value => 3
        '2024-01-02T03:04:05Z'.toDate() | '10:30'.toTime() | 'x'.toDateTime() => "2024-01-02" "10:30""#,
    );
}

#[test]
fn units_multiply_and_the_calendar_is_apart() {
    check(
        r#"{"resourceType":"Condition","onsetAge":{"value":18,"system":"http://unitsofmeasure.org","code":"a"},
            "abatementAge":{"value":20,"comparator":">","code":"a"}}"#,
        r#"
        (72 'kg' / (1.8 'm' * 1.8 'm')).round(1).toString() => "22.2 'kg/m2'"
        (1 'g/L' / 1 'mg/dL').toQuantity('1').value => 100
        1 'Cel' * 1 'm' | 1 'g' + 1 'm' =>
        1 year = 12 months and 1 year ~ 1 'a' and (1 year = 1 'a').empty() => true
        1 'g' | 1000 'mg' | 0.001 'kg' => {"code":"g","unit":"g","value":1,"system":"http://unitsofmeasure.org"}
        onset >= 18 years and @2000-01-01 + onset = @2018-01-01 => true
        abatement * 2 | abatement - onset =>
        abatement.toQuantity('mo').toString() => ">240 'mo'"
        ('b' | 'a').sort($this desc) | (2 'g' | 1 'kg' | 3 'mg').sort().value => "b" "a" 3 2 1
        (1 'g' | 1 'm').sort() => ERROR 22023"#,
    );
}

#[test]
fn strings_count_characters() {
    check(
        "{}",
        r#"
        'é😀z'.select(length() | indexOf('z') | substring(1, 1) | upper()) => 3 2 "😀" "É😀Z"
        '\uD83D\uDE00' = '😀' and 'it''s' = 'it\'s' => true
        'a.b.c'.lastIndexOf('.') | 'a.b'.split('.') => 3 "a" "b"
        'Zoë B'.matches('\\bB') and 'AB'.matches('ab', 'i') and 'ab'.matchesFull('a|ab') => true
        '2024-01-02'.replaceMatches('(?<y>\\d+)-(\\d+)-(\\d+)', '$3.$2.${y}') => "02.01.2024"
        'éaab'.replaceMatches('a*', '-') | 'aXbX'.replaceMatches('X$', '') => "-é-b-" "aXb"
        'é'.encode('hex') | 'ff'.decode('hex') | '!'.decode('base64') => "c3a9"
        '<a>&amp;'.escape('html').unescape('html') | 'a\n"'.escape('json').unescape('json') => "<a>&amp;" "a\n\""
        '00'.decode('hex') => ERROR 22023
        'a'.matches('(') => ERROR 22023
        '<div><p class="a">x &amp; y<br/></p></div>'.htmlChecks() => true
        '<p>x</b>'.htmlChecks() | '<p onclick="a">x</p>'.htmlChecks() | '<p> </p>'.htmlChecks() => false"#,
    );
}

#[test]
fn operators_bind_as_the_grammar_has_it() {
    check(
        r#"{"div":4,"note":1,"and":true,"a b":2}"#,
        r#"
        true or false xor true => false
        false implies false implies false => false
        'a' & 'b' + 'c' & {} => "abc"
        div div 2 + +note - -`a b` => 5
        and and and => true"#,
    );
}

#[test]
fn the_factory_makes_elements() {
    check(
        PATIENT,
        r#"
        %factory.Coding('s', 'c', {}, 'v') => {"code":"c","system":"s","version":"v"}
        %factory.HumanName('F', 'a' | 'b').given => "a" "b"
        %factory.CodeableConcept(%factory.Coding('s', 'c', 'one')) ~ %factory.Coding('S', 'C') => true
        %factory.withProperty(%factory.create(Patient), 'deceased', true) => {"resourceType":"Patient","deceasedBoolean":true}
        %factory.withExtension(gender, 'u', 2).select($this | extension('u').value) => "male" 2
        %factory.code('a') is code => true
        %factory.withProperty(name[0], 'famly', 'x') => ERROR 22023
        name.Coding('a', 'b') => ERROR 22023"#,
    );
}

#[test]
fn a_host_answers_what_the_document_cannot() {
    struct Directory;

    impl Host for Directory {
        fn resolve(&self, reference: &str) -> Result<Option<Jsonb>> {
            let target = br#"{"resourceType":"Practitioner","name":[{"family":"Who"}]}"#;
            (reference == "Practitioner/1").then(|| Jsonb::parse(target)).transpose()
        }

        fn member_of(&self, coded: &Item, value_set: &str) -> Result<Option<bool>> {
            Ok(Some(coded.as_str() == Some(value_set)))
        }

        fn conforms_to(&self, item: &Item, profile: &str) -> Result<Option<bool>> {
            Ok(Some(item.type_of().name == profile))
        }
    }

    let text = "generalPractitioner.resolve().name.family.combine(gender.memberOf('male')).combine(conformsTo('Group'))";
    let document = Jsonb::parse(PATIENT.as_bytes()).unwrap();
    let mut expression = AnyResource::parse(Definitions::r4(), text, Purpose::Json(Dialect::Strict)).unwrap();
    let values = expression.with(document.root(), |expression, items| {
        expression.evaluate_to_json(&Context { host: &Directory, ..Context::new(items) })
    });
    assert_eq!(format!("{:?}", values.unwrap()), r#"["Who", true, false]"#);
}
