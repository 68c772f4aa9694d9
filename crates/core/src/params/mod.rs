//! The search types. Each file holds one type's extraction, its query values and their matching.

pub mod boundary;
pub mod coded_quantity;
pub mod composite;
pub mod date;
pub mod decimal;
pub mod expansion;
pub mod fold;
pub mod full_text;
pub mod narrative;
pub mod number;
pub mod position;
pub mod quantity;
pub mod reference;
pub mod string;
pub mod syntax;
pub mod token;
pub mod uri;
mod wire;

use std::any::Any;

use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use crate::definitions::{Definitions, SearchType};
use crate::packed::hash::{SlotAddress, Term};
use crate::packed::lookups::CandidateLookups;
use crate::packed::{Tag, Value};
use crate::{Error, Result};

/// A condition on one packed value, such as "is a date after 2020".
pub trait ValueTest: wire::ToWire + Any + Send + Sync {
    fn accepts(&self, value: Value) -> bool;

    /// Adds index lookups that find every resource that has an accepted value at this address.
    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups);

    /// Terms that decide the test alone: a resource has one of them exactly if it has an accepted value at this
    /// address. A count can then be read from the GIN index.
    fn exact_terms(&self, _address: SlotAddress) -> Option<Vec<Term>> {
        None
    }

    /// An alternative to `add_lookups` that also finds every match. It needs more terms, and may find far fewer
    /// other resources.
    fn finer_terms(&self, _address: SlotAddress) -> Option<Vec<Term>> {
        None
    }

    /// If the test accepts only certain codes, those codes in compact form.
    fn listed_codes(&self) -> Option<Vec<&[u8]>> {
        None
    }

    /// For a quantity that is compared as written: the least and greatest number that the test accepts, in sortable
    /// bytes.
    fn written_limits(&self) -> Option<[&[u8]; 2]> {
        None
    }

    fn accepts_everything(&self) -> bool {
        false
    }
}

/// What reading a query value depends on.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub definitions: &'static Definitions,
    pub time_zone: &'a TimeZone,
    pub base_url: &'a str,
    /// Unix microseconds; `ap` on a date widens by the distance from it.
    pub now: i64,
}

/// The test for a parameter without a modifier. Any one of the escaped values may match.
pub fn plain_test(search_type: SearchType, values: &[&str], context: Context) -> Result<Box<dyn ValueTest>> {
    Ok(match search_type {
        SearchType::Token => Box::new(token::Codes::parse(values)?),
        SearchType::String => Box::new(string::Strings::parse(string::Mode::Start, values)?),
        SearchType::Date => any_of(values, |value| date::Comparison::parse(value, context))?,
        SearchType::Number => any_of(values, number::Comparison::parse)?,
        SearchType::Quantity => any_of(values, quantity::Comparison::parse)?,
        SearchType::Uri => Box::new(uri::Uris::parse(uri::Mode::Equal, values)?),
        SearchType::Reference => Box::new(reference::Targets::parse(values, None, context)?),
        SearchType::Special => any_of(values, position::Circle::parse)?,
        SearchType::Narrative => Box::new(narrative::Phrases::parse(values)?),
        SearchType::Boundary => any_of(values, boundary::Point::parse)?,
        SearchType::Composite => return Err(Error::invalid("a composite cannot be part of a composite")),
    })
}

/// The two ends of a value that has ordered entries, such as the start and end of a Period. Each end is a *point*:
/// bytes that sort as the values do.
pub fn points(value: Value<'_>) -> Option<[&[u8]; 2]> {
    match value.tag {
        Tag::STRING => string::folded(value).map(|text| [text, text]),
        Tag::DATE => date::points(value),
        Tag::NUMBER => number::Span::of(value).map(number::Span::points),
        Tag::QUANTITY => quantity::points(value),
        Tag::POSITION => position::latitude_point(value).map(|point| [point, point]),
        _ => None,
    }
}

pub fn any_of<T: ValueTest + 'static>(
    values: &[&str],
    parse: impl Fn(&str) -> Result<T>,
) -> Result<Box<dyn ValueTest>> {
    let boxed = |value: &&str| Ok(Box::new(parse(value)?) as Box<dyn ValueTest>);
    Ok(Box::new(values.iter().map(boxed).collect::<Result<Vec<_>>>()?))
}

impl ValueTest for Vec<Box<dyn ValueTest>> {
    fn accepts(&self, value: Value) -> bool {
        self.iter().any(|test| test.accepts(value))
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        self.iter().for_each(|test| test.add_lookups(address, lookups));
    }

    fn finer_terms(&self, address: SlotAddress) -> Option<Vec<Term>> {
        self.iter()
            .map(|test| test.finer_terms(address))
            .collect::<Option<Vec<_>>>()
            .map(|lists| lists.concat())
    }

    fn written_limits(&self) -> Option<[&[u8]; 2]> {
        if let [only] = &self[..] { only.written_limits() } else { None }
    }
}

/// Accepts every value: the opposite of `:missing`.
#[derive(Serialize, Deserialize)]
pub struct Present(pub SearchType);

impl ValueTest for Present {
    fn accepts(&self, _: Value) -> bool {
        true
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        use SearchType::{Composite, Reference, Token, Uri};
        lookups.present(address);
        if !matches!(self.0, Token | Reference | Uri | Composite) {
            lookups.whole_lane(address);
        }
    }

    fn exact_terms(&self, address: SlotAddress) -> Option<Vec<Term>> {
        let mut lookups = CandidateLookups::default();
        self.add_lookups(address, &mut lookups);
        lookups.is_only_terms().then_some(lookups.terms)
    }

    fn accepts_everything(&self) -> bool {
        true
    }
}

/// Accepts the values of one tag that another test rejects: `ne` in a `_filter`.
#[derive(Serialize, Deserialize)]
pub struct Unequal {
    pub search_type: SearchType,
    pub tag: Tag,
    pub equal: Box<dyn ValueTest>,
}

impl ValueTest for Unequal {
    fn accepts(&self, value: Value) -> bool {
        // The identifier beside a reference is packed as a value of its own, and is no other target.
        let names_no_target = reference::Reference::of(value)
            .is_some_and(|r| matches!(r.form, reference::Form::Identifier(_) | reference::Form::Other));
        value.tag == self.tag && !names_no_target && !self.equal.accepts(value)
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        Present(self.search_type).add_lookups(address, lookups);
    }
}
