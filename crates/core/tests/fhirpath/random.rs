//! Seeded expressions that are well typed, evaluated here and by octofhir-fhirpath.
//!
//! They keep to what that crate gets right. Its `all()` and its kin give nothing on an empty input, its
//! operators take the first of several items, and it rounds halves to even.

use fastrand::Rng;
use fhir_core::definitions::Definitions;
use fhir_core::fhirpath::Dialect;
use fhir_core::jsonb::Jsonb;
use serde_json::Value;

use super::oracle::Oracle;

const PATIENT: &str = r#"{"resourceType":"Patient","id":"p1","active":true,"gender":"female","birthDate":"1984-02-29",
    "multipleBirthInteger":3,"name":[{"use":"official","family":"Okafor","given":["Ada","Ngozi"]},
        {"use":"old","family":"Eze","given":["Ada"]},{"use":"usual","family":"Okafor","given":["Addy","Ada","N"]}],
    "telecom":[{"system":"phone","value":"555 01","rank":2},{"system":"email","value":"a@example.org","rank":1}]}"#;

/// The forms of each kind of expression, separated by semicolons. A capital after `#` stands for one of that
/// kind. The first list ends the recursion.
const GRAMMAR: [(char, &str, &str); 7] = [
    (
        'I',
        "0;1;2;7;name.count();telecom.rank.first()",
        "(#I + #I);(#I - #I);(#I * #I);(#I div 3);(#I mod 4);(-#I);(#I).abs();(#S).length();(#L).count();\
         (#N).count();(#S).indexOf(#S);iif(#B, #I, #I);(#D).floor();(#D).ceiling();(#D).truncate();\
         (#L).combine('z').aggregate($total + $this.length(), 0)",
    ),
    ('D', "0.5;2.25;10.0", "(#D + #I);(#D - #D);(#D * #D);(#I / 4);(#D).abs();(#I).toDecimal()"),
    (
        'S',
        "'a';'Ada';'k';'Zo e';name.family.first();name[2].given.last()",
        "(#S + #S);(#S & #S);(#S).upper();(#S).lower();(#S).trim();(#S).replace('a', #S);(#I).toString();\
         ('xy' + #S).substring(1, 3);(#L).combine('z').join('-');(#S).replaceMatches('[a-k]+', '_');\
         (#S).encode('base64');iif(#B, #S, #S);(#T).toString()",
    ),
    ('T', "@2020-01-31;@1999-12-31;birthDate", "(#T + 3 days);(#T - 2 weeks);(#T + 1 month);(#T - 4 years)"),
    (
        'B',
        "true;false;active",
        "(#B and #B);(#B or #B);(#B xor #B);(#B implies #B);(#B).not();(#I < #I);(#D >= #I);(#I = #I);(#D != #D);\
         (#S = #S);(#S ~ #S);(#S > #S);(#T <= #T);(#T = #T);(#S in #L);(#L contains #S);(#L).exists();(#N).empty();\
         (#S).startsWith(#S);(#S).contains(#S);(#S).matches('^[A-O].*a$');(#L).combine('Ada').isDistinct();\
         (#N).exists(family = 'Eze');(#L).combine('Ada').all($this.length() > 2);(#L).combine('N').subsetOf(name.given)",
    ),
    (
        'N',
        "name",
        "(#N).where(use != 'old');(#N).where(given contains 'N' or family.length() < 4);(#N).first();(#N).last();\
         (#N).tail();(#N).skip(1);(#N).take(2);(#N)[1];(#N).combine(%resource.name[0])",
    ),
    (
        'L',
        "name.given;name.family;telecom.value",
        "(#N).given;(#N).family;(#N).select(given.first() & family);(#L | #L);(#L).distinct();(#L).tail();\
         (#L).where($this.length() > 2);(#L).select(upper());(#L).exclude('Ada' | 'Eze');(#L).intersect('N' | 'Ada');\
         (#L).sort();(#S).toChars();(#S).split('a');(#L).select($index.toString() + $this)",
    ),
];

fn expression(random: &mut Rng, kind: char, depth: usize) -> String {
    let (_, leaves, others) = GRAMMAR.iter().find(|(known, ..)| *known == kind).unwrap();
    let forms: Vec<_> = if depth == 0 || random.u8(..5) == 0 { leaves } else { others }.split(';').collect();
    let mut parts = random.choice(forms).unwrap().split('#');
    let start = parts.next().unwrap().to_owned();
    parts.fold(start, |text, part| {
        text + &expression(random, part.chars().next().unwrap(), depth - 1) + &part[1..]
    })
}

#[test]
fn random_expressions_agree_with_octofhir_fhirpath() {
    let (oracle, document) = (Oracle::new(Definitions::r4()), Jsonb::parse(PATIENT.as_bytes()).unwrap());
    let context = oracle.context(serde_json::from_str(PATIENT).unwrap());
    // The oracle gives its decimals as floats.
    let comparable = |value: Value| {
        value.as_f64().map_or_else(|| value.to_string(), |number| format!("{:.9e}", number + 0.0))
    };
    let (mut random, mut wrong, mut with_values) = (Rng::with_seed(17), Vec::new(), 0);
    for round in 0..8000 {
        let text = expression(&mut random, GRAMMAR[round % GRAMMAR.len()].0, 3);
        let ours = super::values(Dialect::Strict, document.root(), &text).expect(&text);
        let ours: Vec<_> = ours.iter().map(|value| comparable(value.to_string().parse().unwrap())).collect();
        let theirs: Vec<_> = oracle.evaluate(&context, &text).into_iter().map(comparable).collect();
        with_values += usize::from(!ours.is_empty());
        if ours != theirs {
            wrong.push(format!("{text}: {ours:?} against {theirs:?}"));
        }
    }
    wrong.sort_by_key(String::len);
    assert!(wrong.is_empty(), "{} differ:\n{}", wrong.len(), wrong[..wrong.len().min(20)].join("\n"));
    assert!(with_values > 7000, "{with_values}");
}
