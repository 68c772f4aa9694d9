//! Tests as they travel to a shard. A new test does not compile until it is listed here.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{
    Present, Test, Unequal, boundary, composite, date, narrative, number, position, quantity, reference,
    string, token, uri,
};
use crate::search::expansion::{Expansion, Recipe};

pub trait Portable {
    fn outgoing(&self) -> Outgoing<'_>;
}

macro_rules! portable {
    ($($name:ident($test:ty),)*) => {
        #[derive(Serialize)]
        pub enum Outgoing<'a> {
            Any(Vec<Outgoing<'a>>),
            $($name(&'a $test),)*
        }

        #[derive(Deserialize)]
        enum Incoming {
            Any(Vec<Box<dyn Test>>),
            $($name(Box<$test>),)*
        }

        $(impl Portable for $test {
            fn outgoing(&self) -> Outgoing<'_> {
                Outgoing::$name(self)
            }
        })*

        impl<'a> Deserialize<'a> for Box<dyn Test> {
            fn deserialize<D: Deserializer<'a>>(input: D) -> Result<Self, D::Error> {
                Ok(match Incoming::deserialize(input)? {
                    Incoming::Any(tests) => Box::new(tests),
                    $(Incoming::$name(test) => test,)*
                })
            }
        }
    };
}

portable! {
    Present(Present),
    Unequal(Unequal),
    Point(boundary::Point),
    Tuple(composite::Tuple),
    Date(date::Comparison),
    Phrases(narrative::Phrases),
    Number(number::Comparison),
    Circle(position::Circle),
    Quantity(quantity::Comparison),
    Targets(reference::Targets),
    Identified(reference::Identified),
    Reached(reference::Reached),
    Strings(string::Strings),
    Codes(token::Codes),
    Texts(token::Texts),
    CodeTexts(token::CodeTexts),
    TypedIdentifier(token::TypedIdentifier),
    MimeBelow(token::MimeBelow),
    Uris(uri::Uris),
    Fragments(uri::Fragments),
    Recipe(Recipe),
}

impl Portable for Expansion {
    fn outgoing(&self) -> Outgoing<'_> {
        self.codes.outgoing()
    }
}

impl Portable for Vec<Box<dyn Test>> {
    fn outgoing(&self) -> Outgoing<'_> {
        Outgoing::Any(self.iter().map(|test| test.outgoing()).collect())
    }
}

impl Serialize for dyn Test {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        self.outgoing().serialize(out)
    }
}
