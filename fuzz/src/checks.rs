//! What must hold for any input, with one function for each target.
//!
//! `crates/core/tests/fuzz.rs` runs the same functions over the seeds and the finds.

use std::io::{self, Read, Write};
use std::sync::{Arc, LazyLock};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use fhir_core::definitions::Definitions;
use fhir_core::fhirpath::selection::Selection;
use fhir_core::fhirpath::{AnyResource, Context, Dialect, Purpose};
use fhir_core::import::{Record, Sink, Source, wire};
use fhir_core::index::entries;
use fhir_core::index::extract::extract;
use fhir_core::jsonb::Jsonb;
use fhir_core::packed::{Packed, hash};
use fhir_core::params::date::Interval;
use fhir_core::query::page::Page;
use fhir_core::query::text::QueryText;
use fhir_core::query::{Environment, Handling, Search};
use fhir_core::registry::Registry;
use fhir_core::resource::{Resource, with_meta};
use fhir_core::values::{self, Column};
use fhir_core::{Error, Result};
use flate2::Compression;
use flate2::write::GzEncoder;

/// This zone has skipped a whole day.
static REGISTRY: LazyLock<Registry> =
    LazyLock::new(|| Registry::new("R4", "Pacific/Apia").expect("a known zone"));

/// The packed values that every parsed test is run on.
static OBSERVATION: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let text = br#"{"resourceType":"Observation","id":"o","status":"final",
        "meta":{"profile":["http://example.org/a/b|1.2"],"tag":[{"system":"s","code":"c","display":"Tag"}]},
        "identifier":[{"type":{"coding":[{"system":"s","code":"MR"}]},"system":"s","value":"1"}],
        "code":{"coding":[{"system":"http://loinc.org","code":"8867-4"}],"text":"Heart rate"},
        "subject":{"reference":"Patient/p"},"effectivePeriod":{"start":"2020-02-29"},
        "valueQuantity":{"value":5.40,"system":"http://unitsofmeasure.org","code":"mg/dL"},
        "component":[{"code":{"coding":[{"code":"a"}]},"valueString":"text"}]}"#;
    let resource =
        Resource::new(REGISTRY.definitions, Jsonb::parse(text).expect("JSON")).expect("a resource");
    extract(&REGISTRY, resource.type_code, resource.document.root()).expect("sound values")
});

/// A refusal blames the input, in words that the server can send.
fn check_refusal(error: &Error) {
    let is_blamed = ["22", "0A", "54", "55"].iter().any(|class| error.state.0.starts_with(class));
    assert!(is_blamed && !error.message.is_empty(), "{error:?}");
    assert!(!error.message.contains('\0') && !error.hint.iter().any(|hint| hint.contains('\0')), "{error:?}");
}

/// SQL's text is UTF-8 without a zero.
fn as_text(data: &[u8]) -> Option<&str> {
    str::from_utf8(data).ok().filter(|text| !text.contains('\0'))
}

fn parse(query: &str, handling: Handling) -> Result<Arc<Search>> {
    let now = 1_735_689_600_000_000;
    Search::parse(query, Environment { registry: &REGISTRY, base_url: "", handling, now, usage: None })
}

/// Whether each clause that needs no store accepts the Observation.
fn verdicts(search: &Search) -> Vec<Option<bool>> {
    let clauses = search.selections.iter().flat_map(|selection| &selection.clauses);
    clauses.map(|clause| Some(clause.as_local()?.accepts(Packed::new(&OBSERVATION)))).collect()
}

/// A search's own link is a valid query that means the same.
fn check_search(query: &str, handling: Handling) {
    let Ok(search) = parse(query, handling).inspect_err(check_refusal) else { return };
    let link = search.link("", search.count, None);
    let again = parse(&link, Handling::Strict).unwrap_or_else(|error| panic!("{link}: {error}"));
    assert_eq!(verdicts(&search), verdicts(&again), "{link}");
}

fn check_parameter(path: &str, name: &str, value: &str) {
    let query = QueryText { path: path.into(), parameters: vec![(name.into(), value.into())] };
    check_search(&query.to_url(""), Handling::Strict);
}

pub fn query(data: &[u8]) {
    let Some(text) = as_text(data) else { return };
    check_search(text, Handling::Strict);
    check_search(text, Handling::Lenient);
}

pub fn filter(data: &[u8]) {
    let Some(text) = as_text(data) else { return };
    check_parameter("Observation", "_filter", text);
}

pub fn date(data: &[u8]) {
    let Some(text) = as_text(data) else { return };
    if let Ok(interval) = Interval::parse(text, &REGISTRY.time_zone).inspect_err(check_refusal) {
        assert!(interval.first <= interval.last, "{interval:?}");
    }
    check_parameter("Observation", "date", text);
}

/// Anyone can compute a token's checksum, so the data is also tried with a right one.
pub fn page(data: &[u8]) {
    let summed = URL_SAFE_NO_PAD.encode([data, &(hash::of(data) as u32).to_le_bytes()].concat());
    for token in as_text(data).into_iter().chain([summed.as_str()]) {
        if let Ok(page) = Page::decode(token).inspect_err(check_refusal) {
            assert_eq!(Page::decode(&page.encode()), Ok(page));
        }
        check_parameter("Observation", "_page", token);
    }
}

#[derive(Default)]
struct Imported {
    resources: Vec<Resource>,
    errors: Vec<Error>,
}

impl Sink for Imported {
    fn resource(&mut self, record: Record) -> Result<()> {
        self.resources.push(record.resource);
        Ok(())
    }

    fn invalid(&mut self, error: Error) -> Result<()> {
        check_refusal(&error);
        self.errors.push(error);
        Ok(())
    }

    fn note(&mut self, note: String) {
        assert!(!note.contains('\0'), "{note:?}");
    }
}

impl Imported {
    fn of(input: impl Read) -> Self {
        let mut imported = Self::default();
        if let Err(error) = Source::stream(None).read(REGISTRY.definitions, input, &mut imported) {
            check_refusal(&error);
            imported.errors.push(error);
        }
        imported
    }

    /// The resources with their origins, and whether anything was refused.
    fn outcome(&self) -> (Vec<u8>, bool) {
        (wire::encode(&self.resources), self.errors.is_empty())
    }
}

/// Hands out three bytes at a time.
struct Trickle<'a>(&'a [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let most = out.len().min(3);
        self.0.read(&mut out[..most])
    }
}

/// The result depends neither on how the bytes arrive nor on gzip, and the server takes all that was read.
pub fn import(data: &[u8]) {
    let whole = Imported::of(data);
    let sent = wire::decode(REGISTRY.definitions, &wire::encode(&whole.resources)).expect("a sound batch");
    sent.iter().for_each(check_storing);
    // How much of damaged gzip comes out before the error does depend on the pieces.
    if data.starts_with(b"\x1f\x8b") {
        return;
    }
    assert_eq!(Imported::of(Trickle(data)).outcome(), whole.outcome());
    if data.len().is_multiple_of(16) {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::none());
        let gzipped = encoder.write_all(data).and_then(|()| encoder.finish()).expect("memory");
        assert_eq!(Imported::of(&gzipped[..]).outcome(), whole.outcome());
    }
}

/// What a write does with a resource, up to the tables. Its history must give it back.
fn check_storing(resource: &Resource) {
    let printed = resource.document.root().to_text_bytes();
    assert_eq!(Jsonb::parse(&printed).as_ref(), Ok(&resource.document));
    let packed = with_meta(resource.document.root(), &resource.id, 1, 0)
        .and_then(|stamped| extract(&REGISTRY, resource.type_code, stamped.root()));
    if let Ok(packed) = packed.inspect_err(check_refusal) {
        entries::terms(Packed::new(&packed));
        REGISTRY.ordered_entries(Packed::new(&packed)).expect("the type has been packed");
    }
}

/// The data is tried as a batch. So is the batch of the JSON before its first zero, changed by the bytes
/// after that: two for a position, and one for what to put there.
pub fn batch(data: &[u8]) {
    let (text, changes) = data.split_at(data.iter().position(|byte| *byte == 0).unwrap_or(data.len()));
    let mut changed = wire::encode(&Imported::of(text).resources);
    for [high, low, byte] in changes.get(1..).unwrap_or_default().as_chunks().0 {
        if let Some(at) = usize::from(u16::from_be_bytes([*high, *low])).checked_rem(changed.len()) {
            changed[at] = *byte;
        }
    }
    for batch in [data, &changed] {
        if let Ok(resources) = wire::decode(REGISTRY.definitions, batch).inspect_err(check_refusal) {
            assert_eq!(wire::encode(&resources), batch);
            resources.iter().for_each(check_storing);
        }
    }
}

/// What every FHIRPath expression is evaluated on.
static DOCUMENT: LazyLock<Jsonb> = LazyLock::new(|| {
    let text = r##"{"resourceType":"Observation","id":"o","status":"final","issued":"2020-02-29T23:59:59.9995+14:00",
        "_status":{"extension":[{"url":"u","valueDate":"2020-02"}]},"_language":{"id":"é😀"},
        "contained":[{"resourceType":"Patient","id":"p","active":true,"name":[{"given":["a",null],"_given":[null,{"id":"g"}]}]}],
        "subject":{"reference":"#p"},"performer":[{"reference":"Practitioner/1"}],"effectivePeriod":{"start":"2020"},
        "code":{"coding":[{"system":"s","code":"a"},{"code":"b"}]},"valueQuantity":{"value":5.40,"code":"mg/dL"},
        "component":[{"valueTime":"10:30:00"},{"valueInteger":-3},{"valueQuantity":{"value":37,"comparator":"<","code":"Cel"}}]}"##;
    Jsonb::parse(text.as_bytes()).expect("JSON")
});

/// What the checker promises of the values holds, and strict mode only ever refuses.
pub fn fhirpath(data: &[u8]) {
    let Some(text) = as_text(data) else { return };
    let (definitions, document) = (Definitions::r4(), DOCUMENT.root());
    let evaluate = |dialect| {
        AnyResource::parse(definitions, text, Purpose::Json(dialect))?.with(document, |expression, items| {
            let (context, types, mut count) =
                (Context { now: Some(0), ..Context::new(items) }, expression.types(), 0);
            expression.evaluate(&context, &mut |item| {
                let own = item.type_of().name;
                let mut promised = types.names().into_iter();
                assert!(
                    types.known().is_none() || promised.any(|name| definitions.is_a(own, name)),
                    "{own} in {types:?}"
                );
                count += 1;
                Ok(())
            })?;
            assert!(count <= 1 || !expression.is_single());
            expression.evaluate_to_json(&context)
        })
    };
    let values = evaluate(Dialect::Standard).inspect_err(check_refusal);
    if values.is_err() && Column::new(definitions, text, values::TEXT).is_err() {
        return;
    }
    if let Ok(strict) = evaluate(Dialect::Strict).inspect_err(check_refusal) {
        assert_eq!(Ok(strict), values);
    }
    let number = Column::new(definitions, text, values::NUMBER)
        .and_then(|mut column| column.single(document, |item| values::number(item, Some("g/L"))));
    number.err().iter().filter(|error| error.state.0 != "21000").for_each(check_refusal);

    let observation = definitions.resource_type("Observation").expect("a type");
    let Ok(selection) = Selection::compile(definitions, observation, text).inspect_err(check_refusal) else {
        return;
    };
    selection.evaluate(document, &[]).err().iter().for_each(check_refusal);
    for branch in selection.branches().unwrap_or_default() {
        let has_key =
            branch.root_keys().is_none_or(|keys| keys.iter().any(|key| document.get(key).is_some()));
        let walked = branch.walk(document, document, &mut |_| {
            assert!(has_key, "{} yields without a root key", branch.text);
            Ok(())
        });
        walked.err().iter().for_each(check_refusal);
    }
}
