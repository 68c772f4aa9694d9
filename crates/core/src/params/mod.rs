//! The search types. Each file holds one type's extraction, its query values and their matching.

pub mod boundary;
pub mod composite;
pub mod date;
pub mod decimal;
pub mod fold;
pub mod narrative;
pub mod number;
mod portable;
pub mod position;
pub mod quantity;
pub mod reference;
pub mod string;
pub mod syntax;
pub mod token;
pub mod uri;

use std::any::Any;

use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use crate::definitions::{Definitions, SearchType};
use crate::index::Value;
use crate::index::entries::Cover;
use crate::index::hash::{Place, Term};
use crate::{Error, Result};

/// A condition on one packed value.
pub trait Test: portable::Portable + Any + Send + Sync {
    fn accepts(&self, value: Value) -> bool;

    /// Adds index lookups that find every resource with an accepted value in this place.
    fn cover(&self, place: Place, cover: &mut Cover);

    /// Terms of which a resource has one if, and only if, it has an accepted value in this place.
    fn exact_terms(&self, _place: Place) -> Option<Vec<Term>> {
        None
    }

    /// More terms than its cover has, which also find every such resource, and may find far fewer others.
    fn finer_terms(&self, _place: Place) -> Option<Vec<Term>> {
        None
    }

    /// Codes in compact form, of which every accepted value has one.
    fn listed_codes(&self) -> Option<Vec<&[u8]>> {
        None
    }

    /// The limits, as sortable numbers, within which an accepted quantity is written if it is a point.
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
pub fn plain_test(search_type: SearchType, values: &[&str], context: Context) -> Result<Box<dyn Test>> {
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

pub fn any_of<T: Test + 'static>(
    values: &[&str],
    parse: impl Fn(&str) -> Result<T>,
) -> Result<Box<dyn Test>> {
    let boxed = |value: &&str| Ok(Box::new(parse(value)?) as Box<dyn Test>);
    Ok(Box::new(values.iter().map(boxed).collect::<Result<Vec<_>>>()?))
}

impl Test for Vec<Box<dyn Test>> {
    fn accepts(&self, value: Value) -> bool {
        self.iter().any(|test| test.accepts(value))
    }

    fn cover(&self, place: Place, cover: &mut Cover) {
        self.iter().for_each(|test| test.cover(place, cover));
    }

    fn finer_terms(&self, place: Place) -> Option<Vec<Term>> {
        self.iter()
            .map(|test| test.finer_terms(place))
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

impl Test for Present {
    fn accepts(&self, _: Value) -> bool {
        true
    }

    fn cover(&self, place: Place, cover: &mut Cover) {
        use SearchType::{Composite, Reference, Token, Uri};
        cover.present(place);
        if !matches!(self.0, Token | Reference | Uri | Composite) {
            cover.lane(place);
        }
    }

    fn exact_terms(&self, place: Place) -> Option<Vec<Term>> {
        let mut cover = Cover::default();
        self.cover(place, &mut cover);
        cover.is_only_terms().then_some(cover.terms)
    }

    fn accepts_everything(&self) -> bool {
        true
    }
}

/// Accepts the values of one tag that a test turns down: `ne` in a `_filter`.
#[derive(Serialize, Deserialize)]
pub struct Unequal {
    pub search_type: SearchType,
    pub tag: crate::index::Tag,
    pub equal: Box<dyn Test>,
}

impl Test for Unequal {
    fn accepts(&self, value: Value) -> bool {
        // The identifier beside a reference is packed as a value of its own, and is no other target.
        let names_no_target = reference::Reference::of(value)
            .is_some_and(|r| matches!(r.form, reference::Form::Identifier(_) | reference::Form::Other));
        value.tag == self.tag && !names_no_target && !self.equal.accepts(value)
    }

    fn cover(&self, place: Place, cover: &mut Cover) {
        Present(self.search_type).cover(place, cover);
    }
}
