//! The wire format of value tests, which are sent to shards. A new test does not compile until it is listed here.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::expansion::{Expansion, ExpansionRef};
use super::{
    Present, Unequal, ValueTest, boundary, composite, date, narrative, number, position, quantity, reference,
    string, token, uri,
};

pub trait ToWire {
    fn outgoing(&self) -> Outgoing<'_>;
}

macro_rules! wire {
    ($($name:ident($test:ty),)*) => {
        #[derive(Serialize)]
        pub enum Outgoing<'a> {
            Any(Vec<Outgoing<'a>>),
            $($name(&'a $test),)*
        }

        #[derive(Deserialize)]
        enum Incoming {
            Any(Vec<Box<dyn ValueTest>>),
            $($name(Box<$test>),)*
        }

        $(impl ToWire for $test {
            fn outgoing(&self) -> Outgoing<'_> {
                Outgoing::$name(self)
            }
        })*

        impl<'a> Deserialize<'a> for Box<dyn ValueTest> {
            fn deserialize<D: Deserializer<'a>>(input: D) -> Result<Self, D::Error> {
                Ok(match Incoming::deserialize(input)? {
                    Incoming::Any(tests) => Box::new(tests),
                    $(Incoming::$name(test) => test,)*
                })
            }
        }
    };
}

wire! {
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
    FoundResources(reference::FoundResources),
    Strings(string::Strings),
    Codes(token::Codes),
    Texts(token::Texts),
    CodeTexts(token::CodeTexts),
    TypedIdentifier(token::TypedIdentifier),
    MimeBelow(token::MimeBelow),
    Uris(uri::Uris),
    Fragments(uri::Fragments),
    ExpansionRef(ExpansionRef),
}

impl ToWire for Expansion {
    fn outgoing(&self) -> Outgoing<'_> {
        self.codes.outgoing()
    }
}

impl ToWire for Vec<Box<dyn ValueTest>> {
    fn outgoing(&self) -> Outgoing<'_> {
        Outgoing::Any(self.iter().map(|test| test.outgoing()).collect())
    }
}

impl Serialize for dyn ValueTest {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        self.outgoing().serialize(out)
    }
}
