//! Values from the loaded data, and the filters that several shapes share.

use std::collections::HashSet;

use fastrand::Rng;
use jiff::ToSpan;
use jiff::civil::Date;

use super::BIG_PATIENT;
use super::case::Search;
use super::facts::{Fact, Facts, Span, Word};

const COMMON_CODES: usize = 8;
pub const OBSERVATION: &str = "Observation";

pub struct Draw<'a> {
    /// Where values come from. Every size draws from the smallest, and so gets the same queries.
    pub pool: &'a Facts,
    /// What is searched.
    pub all: &'a Facts,
    pub rng: Rng,
}

impl Draw<'_> {
    /// Never the big patient's, which have shapes of their own.
    pub fn any_with(&mut self, resource_type: &str, test: impl Fn(&Fact) -> bool) -> Option<Fact> {
        let (facts, big) = (self.pool.of(resource_type), Word::new(BIG_PATIENT));
        let (before, after) = facts.split_at(self.rng.usize(..=facts.len()));
        after.iter().chain(before).find(|fact| fact.key != big && fact.patient != big && test(fact)).copied()
    }

    pub fn any(&mut self, resource_type: &str) -> Option<Fact> {
        self.any_with(resource_type, |_| true)
    }

    /// One with a patient, a code, a category and a date.
    pub fn observation(&mut self) -> Option<Fact> {
        self.any_with(OBSERVATION, |fact| {
            let has_codes = !fact.codes.is_empty() && !fact.kinds.is_empty();
            has_codes && fact.date.is_some() && fact.patient.resource_type() == "Patient"
        })
    }

    pub fn day(&mut self) -> Option<Date> {
        Some(self.observation()?.date?.first_day())
    }

    pub fn common_code(&mut self) -> Option<Word> {
        self.rng.choice(self.pool.codes.iter().take(COMMON_CODES)).copied()
    }

    /// Of the rarest third.
    pub fn rare_code(&mut self) -> Option<Word> {
        self.rng.choice(&self.pool.codes[self.pool.codes.len() * 2 / 3..]).copied()
    }

    pub fn big_patient(&self) -> Option<Search> {
        self.all.get(Word::new(BIG_PATIENT)).map(|patient| of_patient(OBSERVATION, patient.key))
    }

    /// Some letters of a family name.
    pub fn letters(&mut self, from: usize, count: usize) -> Option<&'static str> {
        let letters = |fact: &Fact| {
            let part = fact.families.first()?.text().get(from..from + count)?;
            part.bytes().all(|byte| byte.is_ascii_lowercase()).then_some(part)
        };
        letters(&self.any_with("Patient", |fact| letters(fact).is_some())?)
    }

    /// A code that has one unit throughout, that unit as a query writes it, and a value near a real one.
    pub fn measurement(&mut self) -> Option<(Word, String, f64)> {
        let one = self.any_with(OBSERVATION, |fact| {
            fact.value.is_some() && !fact.codes.is_empty() && !fact.unit.text().is_empty()
        })?;
        let code = one.codes[0];
        let mut measured = self.pool.of(OBSERVATION).iter().filter(|fact| fact.codes.contains(&code));
        let unit = format!("http://unitsofmeasure.org|{}", escaped(one.unit.text()));
        let limit = (one.value? * 97.0).floor() / 100.0;
        measured.all(|fact| fact.unit == one.unit).then_some((code, unit, limit))
    }

    /// A systolic pressure in about the top tenth.
    pub fn high_pressure(&mut self) -> Option<f64> {
        let pressures =
            (0..10).filter_map(|_| self.any_with(OBSERVATION, |fact| fact.systolic.is_some())?.systolic);
        Some(pressures.reduce(f64::max)?.floor() - 1.0)
    }

    /// A thousand different keys, or all that there are.
    pub fn thousand(&mut self, resource_type: &str) -> Option<Vec<Word>> {
        let facts = self.pool.of(resource_type);
        let mut seen = HashSet::new();
        let keys = (0..20_000).map_while(|_| self.rng.choice(facts)).map(|fact| fact.key);
        Some(Vec::from_iter(keys.filter(|key| seen.insert(*key)).take(1000))).filter(|keys| !keys.is_empty())
    }

    /// What `pick` finds among all resources of a type.
    pub fn set(&self, resource_type: &str, pick: impl Fn(&Fact) -> Option<Word>) -> HashSet<Word> {
        self.all.of(resource_type).iter().filter_map(pick).collect()
    }

    /// A day of birth, and the patients who have it.
    pub fn born_together(&mut self, patient: Word) -> Option<(Date, HashSet<Word>)> {
        let day = self.pool.get(patient)?.date?.first_day();
        let is_born = during(&day.to_string());
        Some((day, self.set("Patient", |fact| is_born(fact).then_some(fact.key))))
    }

    /// A Condition's code, and the patients who have it.
    pub fn diagnosed(&mut self) -> Option<(Word, HashSet<Word>)> {
        let code = *self.any("Condition")?.codes.first()?;
        Some((code, self.set("Condition", |fact| fact.codes.contains(&code).then_some(fact.patient))))
    }
}

pub fn escaped(value: &str) -> String {
    let character = |character: char| match character {
        '\\' | ',' | '|' | '$' => format!("\\{character}"),
        '%' | '&' | '+' => format!("%{:02X}", character as u8),
        _ => character.into(),
    };
    value.chars().map(character).collect()
}

pub fn of_patient(resource_type: &'static str, patient: Word) -> Search {
    Search::new(resource_type, format!("patient={patient}"), move |fact| fact.patient == patient)
}

pub fn of_code(code: Word) -> Search {
    Search::new(OBSERVATION, format!("code={code}"), move |fact| fact.codes.contains(&code))
}

pub fn of_category(kind: Word) -> Search {
    Search::new(OBSERVATION, format!("category={kind}"), move |fact| fact.kinds.contains(&kind))
}

/// The prefix `eq`.
pub fn during(date: &str) -> impl Fn(&Fact) -> bool + use<> {
    let span = Span::parse(date).expect("a date");
    move |fact| fact.date.is_some_and(|date| date.is_within(span))
}

/// The prefix `ge`.
pub fn since(day: Date) -> impl Fn(&Fact) -> bool {
    let span = Span::parse(&day.to_string()).expect("a date");
    move |fact| fact.date.is_some_and(|date| date.end > span.end || date.is_within(span))
}

/// The prefix `lt`.
pub fn before(day: Date) -> impl Fn(&Fact) -> bool {
    let span = Span::parse(&day.to_string()).expect("a date");
    move |fact| fact.date.is_some_and(|date| date.start < span.start)
}

impl Search {
    pub fn with_code(self, code: Word) -> Search {
        self.and(&format!("code={code}"), move |fact| fact.codes.contains(&code))
    }

    pub fn since(self, day: Date) -> Search {
        self.and(&format!("date=ge{day}"), since(day))
    }

    pub fn before(self, day: Date) -> Search {
        self.and(&format!("date=lt{day}"), before(day))
    }

    pub fn around(self, day: Date, days: i32) -> Search {
        self.since(day - days.days()).before(day + days.days())
    }
}

pub fn around(resource_type: &'static str, day: Date, days: i32) -> Search {
    let first = day - days.days();
    Search::new(resource_type, format!("date=ge{first}"), since(first)).before(day + days.days())
}
