//! Every function: its name, its arguments, what it yields, what it reads, and its body.

use super::Argument::{self, OnEach, OnInput, Plain, Recursive, SortKey, TypeName};
use super::Body::{self, Items, Node, Summary, Test, Text, Texts, Value};
use super::Yields::{
    self, AnArgument, Computed, InputAndArgument, Many, One, OneOfInput, Projection, Subset, Unknown,
};
use super::{
    Function, Reads, collections, conversions, dates, encodings, factory, fhir, math, narrative, strings,
};
use crate::fhirpath::types::Type;

const BOOLEAN: Yields = One(Type::BOOLEAN);
const INTEGER: Yields = One(Type::INTEGER);
const DECIMAL: Yields = One(Type::DECIMAL);
const STRING: Yields = One(Type::STRING);

const fn new(name: &'static str, arguments: &'static [Argument], yields: Yields, body: Body) -> Function {
    let (required, reads) = (arguments.len(), Reads::Document);
    Function {
        name,
        arguments,
        required,
        is_variadic: false,
        maps: false,
        yields,
        reads,
        needs_order: false,
        body,
    }
}

/// `toString()` and its kin, which convert to the type that they yield.
const fn conversion(name: &'static str, to: Type) -> Function {
    new(name, &[], One(to), Body::Item(conversions::convert)).mapping()
}

/// `convertsToString()` and its kin, which try the conversion of the same name.
const fn conversion_test(name: &'static str) -> Function {
    new(name, &[], BOOLEAN, Body::Item(conversions::converts)).mapping()
}

/// A function of `%factory`, which makes an element of the type that it is named for.
const fn maker(name: &'static str, argument_count: usize) -> Function {
    new(name, [Plain; 7].split_at(argument_count).0, Unknown, Items(factory::make)).requiring(1)
}

impl Function {
    const fn requiring(self, required: usize) -> Self {
        Self { required, ..self }
    }

    const fn variadic(self) -> Self {
        Self { is_variadic: true, ..self }
    }

    const fn mapping(self) -> Self {
        Self { maps: true, ..self }
    }

    const fn reading(self, reads: Reads) -> Self {
        Self { reads, ..self }
    }

    const fn ordered(self) -> Self {
        Self { needs_order: true, ..self }
    }
}

/// `input[argument]`.
pub(in crate::fhirpath) static INDEXER: Function =
    new("[]", &[Plain], OneOfInput, Items(collections::nth)).ordered();

pub(super) static FUNCTIONS: &[Function] = &[
    // Existence
    new("empty", &[], BOOLEAN, Test(collections::empty)),
    new("exists", &[OnEach], BOOLEAN, Test(collections::exists)).requiring(0),
    new("all", &[OnEach], BOOLEAN, Test(collections::all)),
    new("allTrue", &[], BOOLEAN, Test(|call| Ok(Some(!collections::has_truth(call, false)?)))),
    new("allFalse", &[], BOOLEAN, Test(|call| Ok(Some(!collections::has_truth(call, true)?)))),
    new("anyTrue", &[], BOOLEAN, Test(|call| collections::has_truth(call, true).map(Some))),
    new("anyFalse", &[], BOOLEAN, Test(|call| collections::has_truth(call, false).map(Some))),
    new("subsetOf", &[Plain], BOOLEAN, Test(collections::subset_of)),
    new("supersetOf", &[Plain], BOOLEAN, Test(collections::superset_of)),
    new("count", &[], INTEGER, Summary(|call| Ok(Some(collections::count(call)?.into())))),
    new("distinct", &[], Subset, Items(collections::distinct)),
    new("isDistinct", &[], BOOLEAN, Test(collections::is_distinct)),
    new("not", &[], BOOLEAN, Test(|call| Ok(call.scope.truth(call.input)?.map(|truth| !truth)))),
    // Filtering and projection
    new("where", &[OnEach], Subset, Items(collections::filter)),
    new("select", &[OnEach], Projection, Items(collections::select)),
    new("repeat", &[Recursive], Projection, Items(|call, sink| collections::repeat(call, false, sink))),
    new("repeatAll", &[Recursive], Projection, Items(|call, sink| collections::repeat(call, true, sink))),
    new("sort", &[SortKey], Subset, Items(collections::sort)).requiring(0).variadic(),
    new("children", &[], Unknown, Items(collections::children)),
    new("descendants", &[], Unknown, Items(collections::descendants)),
    // Subsetting and combining
    new("single", &[], OneOfInput, Items(collections::single)),
    new("first", &[], OneOfInput, Items(|call, sink| collections::slice(call, 0..1, sink))).ordered(),
    new("last", &[], OneOfInput, Items(collections::last)).ordered(),
    new("tail", &[], Subset, Items(|call, sink| collections::slice(call, 1..i64::MAX, sink))).ordered(),
    new("skip", &[Plain], Subset, Items(collections::skip)).ordered(),
    new("take", &[Plain], Subset, Items(collections::take)).ordered(),
    new("intersect", &[Plain], Subset, Items(collections::intersect)),
    new("exclude", &[Plain], Subset, Items(collections::exclude)),
    new("union", &[Plain], InputAndArgument, Items(collections::union)),
    new("combine", &[Plain], InputAndArgument, Items(collections::combine)),
    // Control
    new("iif", &[OnInput; 3], AnArgument(1), Items(collections::iif)).requiring(2),
    new("coalesce", &[Plain], AnArgument(0), Items(collections::coalesce)).variadic(),
    new("aggregate", &[OnEach, Plain], Unknown, Items(collections::aggregate)).requiring(1),
    new("defineVariable", &[Plain, OnInput], Subset, Node).requiring(1),
    // A log would show patient data to whoever reads it, so nothing is traced.
    new("trace", &[Plain, OnEach], Subset, Items(|call, sink| call.each_input(sink))).requiring(1),
    // Types
    new("is", &[Argument::Type], BOOLEAN, Node),
    new("as", &[Argument::Type], OneOfInput, Items(collections::single)),
    new("ofType", &[Argument::Type], Subset, Node),
    new("type", &[], Unknown, Items(fhir::type_of)),
    // Conversion
    conversion("toBoolean", Type::BOOLEAN),
    conversion("toInteger", Type::INTEGER),
    conversion("toLong", Type::LONG),
    conversion("toDecimal", Type::DECIMAL),
    conversion("toString", Type::STRING),
    conversion("toDate", Type::DATE),
    conversion("toDateTime", Type::DATE_TIME),
    conversion("toTime", Type::TIME),
    new("toQuantity", &[Plain], One(Type::QUANTITY), Body::Item(conversions::convert)).mapping().requiring(0),
    conversion_test("convertsToBoolean"),
    conversion_test("convertsToInteger"),
    conversion_test("convertsToLong"),
    conversion_test("convertsToDecimal"),
    conversion_test("convertsToString"),
    conversion_test("convertsToDate"),
    conversion_test("convertsToDateTime"),
    conversion_test("convertsToTime"),
    new("convertsToQuantity", &[Plain], BOOLEAN, Body::Item(conversions::converts)).mapping().requiring(0),
    // Strings
    new(
        "indexOf",
        &[Plain],
        INTEGER,
        Text(|call, text| strings::position(call, text, |text, part| text.find(part))),
    )
    .mapping(),
    new(
        "lastIndexOf",
        &[Plain],
        INTEGER,
        Text(|call, text| strings::position(call, text, |text, part| text.rfind(part))),
    )
    .mapping(),
    new("substring", &[Plain; 2], STRING, Text(strings::substring)).mapping().requiring(1),
    new(
        "startsWith",
        &[Plain],
        BOOLEAN,
        Text(|call, text| strings::test(call, text, |text, part| text.starts_with(part))),
    )
    .mapping(),
    new(
        "endsWith",
        &[Plain],
        BOOLEAN,
        Text(|call, text| strings::test(call, text, |text, part| text.ends_with(part))),
    )
    .mapping(),
    new(
        "contains",
        &[Plain],
        BOOLEAN,
        Text(|call, text| strings::test(call, text, |text, part| text.contains(part))),
    )
    .mapping(),
    new("upper", &[], STRING, Text(|call, text| strings::map_pieces(call, text, str::to_uppercase))),
    new("lower", &[], STRING, Text(|call, text| strings::map_pieces(call, text, str::to_lowercase)))
        .mapping(),
    new("replace", &[Plain; 2], STRING, Text(strings::replace)).mapping(),
    new("matches", &[Plain; 2], BOOLEAN, Text(|call, text| strings::matches(call, text, false))).requiring(1),
    new("matchesFull", &[Plain; 2], BOOLEAN, Text(|call, text| strings::matches(call, text, true)))
        .requiring(1),
    new("replaceMatches", &[Plain; 3], STRING, Text(strings::replace_matches)).requiring(2),
    new("length", &[], INTEGER, Text(|_, text| Ok(Some(text.chars().count().into())))).mapping(),
    new("trim", &[], STRING, Text(|_, text| Ok(Some(text.trim().to_owned().into())))),
    new("toChars", &[], Many(Type::STRING), Texts(strings::to_chars)),
    new("split", &[Plain], Many(Type::STRING), Texts(strings::split)),
    new("join", &[Plain], STRING, Summary(strings::join)).requiring(0),
    new("encode", &[Plain], STRING, Text(encodings::encode)),
    new("decode", &[Plain], STRING, Text(encodings::decode)),
    new("escape", &[Plain], STRING, Text(encodings::escape)),
    new("unescape", &[Plain], STRING, Text(encodings::unescape)),
    // Mathematics
    new("abs", &[], Computed, Value(math::abs)),
    new("ceiling", &[], Computed, Value(math::ceiling)),
    new("floor", &[], Computed, Value(math::floor)),
    new("truncate", &[], Computed, Value(math::truncate)),
    new("round", &[Plain], Computed, Value(math::round)).requiring(0),
    new("exp", &[], DECIMAL, Value(math::exp)),
    new("ln", &[], DECIMAL, Value(math::ln)),
    new("log", &[Plain], DECIMAL, Value(math::log)),
    new("power", &[Plain], Computed, Value(math::power)),
    new("sqrt", &[], DECIMAL, Value(math::sqrt)),
    new("sum", &[], Computed, Summary(math::sum)),
    new("avg", &[], Computed, Summary(math::average)),
    new("min", &[], OneOfInput, Items(|call, sink| math::extreme(call, std::cmp::Ordering::Less, sink))),
    new("max", &[], OneOfInput, Items(|call, sink| math::extreme(call, std::cmp::Ordering::Greater, sink))),
    new("lowBoundary", &[Plain], Computed, Value(|call, value| math::boundary(call, value, false)))
        .requiring(0),
    new("highBoundary", &[Plain], Computed, Value(|call, value| math::boundary(call, value, true)))
        .requiring(0),
    new("precision", &[], INTEGER, Value(math::precision)),
    new("comparable", &[Plain], BOOLEAN, Value(math::comparable)).mapping(),
    // Dates and times
    new("now", &[], One(Type::DATE_TIME), Summary(|call| dates::clock(call, Some))).reading(Reads::Clock),
    new("today", &[], One(Type::DATE), Summary(|call| dates::clock(call, |now| now.date())))
        .reading(Reads::Clock),
    new("timeOfDay", &[], One(Type::TIME), Summary(|call| dates::clock(call, |now| now.time())))
        .reading(Reads::Clock),
    new("yearOf", &[], INTEGER, Value(dates::field)),
    new("monthOf", &[], INTEGER, Value(dates::field)),
    new("dayOf", &[], INTEGER, Value(dates::field)),
    new("hourOf", &[], INTEGER, Value(dates::field)),
    new("minuteOf", &[], INTEGER, Value(dates::field)),
    new("secondOf", &[], INTEGER, Value(dates::field)),
    new("millisecondOf", &[], INTEGER, Value(dates::field)),
    new("millisecond", &[], INTEGER, Value(dates::field)),
    new("timezoneOffsetOf", &[], DECIMAL, Value(dates::offset)),
    new(
        "dateOf",
        &[],
        One(Type::DATE),
        Value(|call, value| dates::part(call, value, |moment| moment.date())),
    ),
    new(
        "timeOf",
        &[],
        One(Type::TIME),
        Value(|call, value| dates::part(call, value, |moment| moment.time())),
    ),
    new("duration", &[Plain; 2], Unknown, Summary(dates::duration)).requiring(0),
    new("difference", &[Plain; 2], INTEGER, Summary(dates::difference)).requiring(1),
    // FHIR's additions. The checker gives extension() the extensions as its input.
    new("extension", &[Plain], Subset, Items(fhir::extension)),
    new("hasValue", &[], BOOLEAN, Test(fhir::has_value)),
    new("getValue", &[], Unknown, Items(fhir::get_value)),
    new("checkModifiers", &[Plain], Subset, Items(fhir::check_modifiers)).requiring(0).variadic(),
    new("htmlChecks", &[], BOOLEAN, Test(narrative::html_checks)),
    new("resolve", &[], Many(Type::RESOURCE), Items(fhir::resolve)).reading(Reads::References),
    new("memberOf", &[Plain], BOOLEAN, Test(fhir::member_of)).reading(Reads::Store),
    new("conformsTo", &[Plain], BOOLEAN, Test(fhir::conforms_to)).reading(Reads::Store),
    new("subsumes", &[Plain], BOOLEAN, Test(|call| fhir::subsumes(call, false))).reading(Reads::Store),
    new("subsumedBy", &[Plain], BOOLEAN, Test(|call| fhir::subsumes(call, true))).reading(Reads::Store),
    // %factory
    new("create", &[TypeName], Unknown, Items(factory::create)),
    new("withExtension", &[Plain; 3], Unknown, Items(factory::with_extension)),
    new("withProperty", &[Plain; 3], Unknown, Items(factory::with_property)),
    maker("Address", 7),
    maker("CodeableConcept", 2),
    maker("Coding", 4),
    maker("ContactPoint", 3),
    maker("Extension", 2),
    maker("HumanName", 6),
    maker("Identifier", 4),
    maker("Quantity", 4),
    maker("base64Binary", 2),
    maker("boolean", 2),
    maker("canonical", 2),
    maker("code", 2),
    maker("date", 2),
    maker("dateTime", 2),
    maker("decimal", 2),
    maker("id", 2),
    maker("instant", 2),
    maker("integer", 2),
    maker("markdown", 2),
    maker("oid", 2),
    maker("positiveInt", 2),
    maker("string", 2),
    maker("time", 2),
    maker("unsignedInt", 2),
    maker("uri", 2),
    maker("url", 2),
    maker("uuid", 2),
];
