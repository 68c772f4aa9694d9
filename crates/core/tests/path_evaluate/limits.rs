//! No expression can crash the process.

use fhir_core::definitions::Definitions;
use fhir_core::jsonb::Jsonb;
use fhir_core::{SqlState, path};

use super::{PATIENT, evaluate, state_of};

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
        format!("1 '{}g' = 1 'g'", "(".repeat(20_000)),
    ] {
        assert_eq!(state_of(&expression), SqlState::LIMIT, "{expression:.60}");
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
        "descendants()".to_owned(),
    ];
    let extensions = nested(r#""extension":[{"#, r#""url":"u""#, "}]", 59);
    let document = format!(r#"{{"resourceType":"Patient","active":true,"name":[{{}}],{extensions}}}"#);
    let run = move || {
        let (defs, parsed) = (Definitions::r4(), Jsonb::parse(document.as_bytes()).unwrap());
        for expression in expressions {
            evaluate(&document, &expression).expect(&expression);
            for branch in
                path::compile(defs, defs.resource_type("Patient").unwrap(), &expression).unwrap_or_default()
            {
                branch.walk(parsed.root(), parsed.root(), &mut |_| Ok(())).expect(&expression);
            }
        }
    };
    std::thread::Builder::new().stack_size(1 << 20).spawn(run).unwrap().join().unwrap();
}

#[test]
fn an_interrupt_passes_through() {
    struct Cancelled;
    thread_local!(static CHECKS_LEFT: std::cell::Cell<u64> = const { std::cell::Cell::new(u64::MAX) });
    fhir_core::interrupt::set_hook(|| {
        if CHECKS_LEFT.replace(CHECKS_LEFT.get().wrapping_sub(1)) == 0 {
            std::panic::resume_unwind(Box::new(Cancelled));
        }
    });
    CHECKS_LEFT.set(100);
    let outcome =
        std::panic::catch_unwind(|| evaluate(PATIENT, "descendants().select(%resource.descendants())"));
    assert!(outcome.unwrap_err().is::<Cancelled>());
    assert_eq!(evaluate(PATIENT, "id").unwrap(), r#""p""#);
}

#[test]
fn extreme_operands_give_an_answer_or_an_error() {
    let operands = "{}; 0; -1; 2147483647; 9223372036854775807; -9223372036854775807 - 1; \
        0.0000000000000000000000000001; 79228162514264337593543950335.0; ''; 'é😀'; '1e999'; true; \
        @9999-12-31; @0001-01-01T00:00:00Z; @T23:59; 9223372036854775807 years; 0 'g'; 1 'Ym9999'; name";
    let signs = "+ - * / div mod & = ~ < in | xor".split(' ');
    let mut forms: Vec<_> = signs.map(|sign| format!("(#1) {sign} (#2)")).collect();
    forms.extend(["-(#1)", "(#1)[#2]"].map(String::from));
    for (name, metadata) in octofhir_fhirpath::create_function_registry().all_metadata() {
        let counts = metadata.signature.min_params..=metadata.signature.max_params.unwrap_or(1).min(2);
        forms.extend(counts.map(|count| format!("(#1).{name}({})", vec!["#2"; count].join(", "))));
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
    let defs = Definitions::r4();
    let mut random = fastrand::Rng::with_seed(4);
    for _ in 0..30_000 {
        let expression: String = (0..random.usize(1..9)).map(|_| *random.choice(&pieces).unwrap()).collect();
        let compiled = path::compile(defs, defs.resource_type("Patient").unwrap(), &expression);
        for error in [compiled.err(), evaluate(PATIENT, &expression).err()].into_iter().flatten() {
            assert!(["22", "54", "0A"].contains(&&error.state.0[..2]), "{expression}");
        }
    }
}
