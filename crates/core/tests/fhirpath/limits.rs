//! No expression can crash the process.

use std::cell::Cell;

use fhir_core::SqlState;
use fhir_core::fhirpath::function_signatures;
use fhir_core::jsonb::Jsonb;

use super::{PATIENT, branches, evaluate};

struct Cancelled;

thread_local!(static CHECKS_LEFT: Cell<u64> = const { Cell::new(u64::MAX) });

/// Cancels the evaluation after so many checks for an interrupt. Otherwise it gives the answer, and their count.
fn with_checks(allowed: u64, document: &str, expression: &str) -> Option<(String, u64)> {
    fhir_core::interrupt::set_hook(|| {
        if CHECKS_LEFT.replace(CHECKS_LEFT.get().wrapping_sub(1)) == 0 {
            std::panic::resume_unwind(Box::new(Cancelled));
        }
    });
    CHECKS_LEFT.set(allowed);
    match std::panic::catch_unwind(|| evaluate(document, expression).expect(expression)) {
        Ok(answer) => Some((answer, allowed - CHECKS_LEFT.replace(u64::MAX))),
        Err(panic) if panic.is::<Cancelled>() => None,
        Err(panic) => std::panic::resume_unwind(panic),
    }
}

#[test]
fn an_expression_cannot_exhaust_memory() {
    let long = format!("'{}'", "a".repeat(10_000));
    for expression in [
        format!("id{}", ".select($this & $this)".repeat(40)),
        format!("id{}", ".select($this.combine($this))".repeat(40)),
        format!("id{}", ".select(%resource.descendants())".repeat(10)),
        format!("{long}.toChars().select({long}.toChars())"),
        format!("{long}.toChars().aggregate($total + $total, 'a')"),
        format!("{long}.replace('a', {long}).replace('a', {long})"),
        format!("{long}.replaceMatches('a', {long}).replaceMatches('a', {long})"),
        format!("{long}.replace('a', 'aaaaaaaaaa').toChars().join({long})"),
        format!("id{}", ".encode('hex')".repeat(40)),
        format!("{long}.replace('a', '{}').toChars().select(%resource)", "a".repeat(40)),
        "1.repeatAll($this)".to_owned(),
        format!("id.matches('{}', 'i')", r"[\\s\\S]".repeat(17)),
        format!("1.5{}", ".select($this * $this * 10)".repeat(20)),
        format!("{long}.replace('a', 'aaaaaaaaaa').replaceMatches('(a{{1,999}})*', '$1')"),
        "id.matches('(\\\\w{999}){999}')".to_owned(),
    ] {
        assert_eq!(
            evaluate(PATIENT, &expression).expect_err(&expression).state,
            SqlState::LIMIT,
            "{expression:.60}"
        );
    }
}

#[test]
fn the_deepest_expressions_fit_a_small_stack() {
    let nested = |open: &str, core: &str, close: &str, depth| {
        format!("{}{core}{}", open.repeat(depth), close.repeat(depth))
    };
    let expressions = [
        nested("(", "active", ")", 32),
        nested("where(", "active", ")", 32),
        nested("exists(", &nested("", "active", ".not()", 50), ")", 31),
        nested("where(active and ", "active", ")", 32),
        nested("-", "multipleBirth", "", 200),
        nested("", "extension", ".extension", 200),
        nested("", "name", "[0]", 200),
        nested("", "active", " and active", 200),
        nested("", "active", " implies active", 200),
        nested("", "1", " + 1", 200),
        nested("", "name", " | name", 200),
        nested("", "active", " as boolean", 200),
        format!("1 '{}' ~ 1 'g'", nested("(", "g", ")", 127)),
        nested("", "extension", &format!(".select($this{})", ".where(true)".repeat(20)), 40),
        nested("", "id", " & id", 200),
        format!("1 '{}g' = 1 'g'", "(".repeat(20_000)),
        "descendants()".to_owned(),
        "(extension | descendants()).distinct() ~ extension.union(descendants())".to_owned(),
    ];
    let extensions = nested(r#""extension":[{"#, r#""url":"u""#, "}]", 59);
    let document = format!(r#"{{"resourceType":"Patient","active":true,"name":[{{}}],{extensions}}}"#);
    let run = move || {
        let parsed = Jsonb::parse(document.as_bytes()).unwrap();
        for expression in expressions {
            evaluate(&document, &expression).expect(&expression);
            for branch in branches("Patient", &expression).ok().flatten().unwrap_or_default() {
                branch.walk(parsed.root(), parsed.root(), &mut |_| Ok(())).expect(&expression);
            }
        }
    };
    std::thread::Builder::new().stack_size(1 << 20).spawn(run).unwrap().join().unwrap();
}

#[test]
fn an_interrupt_passes_through() {
    let long = format!(r#"{{"text":"{}"}}"#, "ab".repeat(10_000));
    for (document, expression) in [
        (PATIENT, "descendants().select(%resource.descendants())"),
        (&long, "text.matches('(a|b)*c')"),
        (&long, "text ~ text"),
        (&long, "text.replace('a', '')"),
    ] {
        assert_eq!(with_checks(1000, document, expression), None, "{expression}");
        assert!(with_checks(u64::MAX, document, expression).is_some());
    }
}

/// Every comparison of two items checks for an interrupt, so the checks measure the work.
#[test]
fn sets_and_equivalence_are_not_quadratic() {
    const COUNT: u64 = 3000;
    let component = |n| {
        format!(
            r#"{{"code":{{"coding":[{{"code":"c{n}"}}]}},"valueQuantity":{{"value":{n}.5,"code":"kg"}}}}"#
        )
    };
    let components = (0..COUNT).map(component).collect::<Vec<_>>().join(",");
    let document = format!(r#"{{"resourceType":"Observation","component":[{components}]}}"#);
    for path in [
        "component",
        "component.value",
        "component.value.value",
        "component.code",
        "component.code.coding.code",
    ] {
        for test in [
            "(# | #).count() = 3000",
            "#.combine(#).distinct().count() = 3000",
            "#.isDistinct()",
            "#.intersect(#).count() = 3000",
            "#.exclude(#).empty()",
            "#.subsetOf(#)",
            "# ~ #.sort(-$index)",
            "# !~ #.tail().combine(#.last())",
        ] {
            let answer = with_checks(COUNT * 200, &document, &test.replace('#', path));
            assert_eq!(answer.map(|(answer, _)| answer).as_deref(), Some("true"), "{test} on {path}");
        }
    }
    let rough = "component.value ~ component.value.select($this.toQuantity('g') + 1 'g').sort(-$index)";
    assert_eq!(with_checks(COUNT * 200, &document, rough).unwrap().0, "true");
}

#[test]
fn extreme_operands_give_an_answer_or_an_error() {
    let operands = "{}; 0; -1; 2147483647; 9223372036854775807; -9223372036854775807 - 1; \
        0.0000000000000000000000000001; 79228162514264337593543950335.0; ''; 'é😀'; '1e999'; true; \
        @9999-12-31; @0001-01-01T00:00:00Z; @T23:59; 9223372036854775807 years; 0 'g'; 1 'Ym9999'; name";
    let signs = "+ - * / div mod & = ~ < in | xor".split(' ');
    let mut forms: Vec<_> = signs.map(|sign| format!("(#1) {sign} (#2)")).collect();
    forms.extend(["-(#1)", "(#1)[#2]"].map(String::from));
    for (name, arity) in function_signatures() {
        let counts = *arity.start()..=(*arity.end()).min(2);
        // That one only ends at the limit on memory, which another test reaches.
        forms.extend(
            counts
                .filter(|_| name != "repeatAll")
                .map(|count| format!("(#1).{name}({})", vec!["#2"; count].join(", "))),
        );
    }
    let pairs = operands.split("; ").flat_map(|a| operands.split("; ").map(move |b| (a, b)));
    let expressions: std::collections::BTreeSet<_> = pairs
        .flat_map(|(a, b)| forms.iter().map(move |form| form.replace("#1", a).replace("#2", b)))
        .collect();
    let mut answers = 0;
    for expression in &expressions {
        match evaluate(PATIENT, expression) {
            Ok(_) => answers += 1,
            Err(error) => assert!(["22", "54", "0A"].contains(&&error.state.0[..2]), "{expression}"),
        }
    }
    assert!(answers > 5000, "{answers}");
}

#[test]
fn random_text_gives_an_answer_or_an_error() {
    let pieces: Vec<_> =
        r"name|given|not|.|.|(|)|[|]|{|}|'|`|\|é|1|-|&|,| | is |where(|//|/*|*/|$|%|this|@2020|T|=|\u00"
            .split('|')
            .collect();
    let mut random = fastrand::Rng::with_seed(4);
    for _ in 0..30_000 {
        let expression: String = (0..random.usize(1..9)).map(|_| *random.choice(&pieces).unwrap()).collect();
        let compiled = branches("Patient", &expression);
        for error in [compiled.err(), evaluate(PATIENT, &expression).err()].into_iter().flatten() {
            assert!(["22", "54", "0A"].contains(&&error.state.0[..2]), "{expression}");
        }
    }
}
