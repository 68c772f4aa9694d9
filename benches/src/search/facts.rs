//! What the shapes ask about, read from the bare table without the extension, and held in memory.

use std::collections::{BTreeMap, HashMap};
use std::hash::{Hash, Hasher};
use std::sync::{LazyLock, Mutex};
use std::{fmt, ptr};

use anyhow::Result;
use jiff::civil::Date;
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};
use postgres::Client;
use postgres::fallible_iterator::FallibleIterator;
use serde_json::Value;

/// The rows of the table `fact`.
pub const SELECT: &str = r#"
    SELECT resource_type, resource_type || '/' || id AS key,
        resource #>> '{subject,reference}' AS patient,
        resource #>> '{encounter,reference}' AS encounter,
        resource ->> 'status' AS status,
        ARRAY(SELECT concat(c ->> 'system', '|', c ->> 'code')
              FROM jsonb_path_query(resource, '$.code.coding[*]') c) AS codes,
        ARRAY(SELECT c #>> '{}' FROM jsonb_path_query(resource, CASE resource_type
              WHEN 'Encounter' THEN '$.class.code'::jsonpath ELSE '$.category[*].coding[*].code' END) c) AS kinds,
        ARRAY(SELECT lower(regexp_replace(normalize(n #>> '{}', NFD), '[\u0300-\u036f]', '', 'g'))
              FROM jsonb_path_query(resource, '$.name[*].family') n) AS families,
        coalesce(point, period ->> 'start') AS first,
        coalesce(point, period ->> 'end', '9000') AS last,
        coalesce(resource #> '{valueQuantity,value}', resource #> '{prediction,0,probabilityDecimal}')::float8 AS value,
        resource #>> '{valueQuantity,code}' AS unit,
        jsonb_path_query_first(resource,
            '$.component[*] ? (@.code.coding[*].code == "8480-6").valueQuantity.value')::float8 AS systolic,
        CASE WHEN resource_type IN ('Patient', 'Location', 'RiskAssessment')
             THEN resource - 'text' - 'extension' END AS document
    FROM bare, LATERAL (SELECT
        coalesce(resource ->> 'effectiveDateTime', resource ->> 'effectiveInstant', resource ->> 'birthDate'),
        coalesce(resource -> 'effectivePeriod', resource -> 'period')) AS dates (point, period)
    WHERE resource_type IN ('Condition', 'Encounter', 'Location', 'Observation', 'Patient', 'RiskAssessment')"#;

/// Text that is kept once and compared by address, so that a million facts are scanned in milliseconds.
#[derive(Clone, Copy, Eq)]
pub struct Word(&'static String);

impl Word {
    pub fn new(text: &str) -> Word {
        static WORDS: LazyLock<Mutex<HashMap<&str, Word>>> = LazyLock::new(Mutex::default);
        let mut words = WORDS.lock().expect("nothing panics with the lock");
        words.get(text).copied().unwrap_or_else(|| {
            let word = Word(Box::leak(Box::new(text.to_owned())));
            words.insert(word.text(), word);
            word
        })
    }

    pub fn text(self) -> &'static str {
        self.0
    }

    /// Of `Type/id`.
    pub fn id(self) -> &'static str {
        self.text().rsplit('/').next().unwrap_or_default()
    }

    pub fn resource_type(self) -> &'static str {
        self.text().split('/').next().unwrap_or_default()
    }
}

impl PartialEq for Word {
    fn eq(&self, other: &Word) -> bool {
        ptr::eq(self.0, other.0)
    }
}

impl Hash for Word {
    fn hash<H: Hasher>(&self, state: &mut H) {
        ptr::hash(self.0, state);
    }
}

impl fmt::Display for Word {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// Milliseconds since 1970, without the end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Span {
    pub start: i64,
    pub end: i64,
}

impl Span {
    /// A FHIR date of any precision, in UTC unless it has an offset.
    pub fn parse(text: &str) -> Option<Span> {
        let (rest, length) = match text.len() {
            4 => ("-01-01", 1.year()),
            7 => ("-01", 1.month()),
            10 => ("", 1.day()),
            _ => {
                let start = text.parse::<Timestamp>().ok()?.as_millisecond();
                return Some(Span { start, end: start + if text.contains('.') { 1 } else { 1000 } });
            }
        };
        let day: Date = format!("{text}{rest}").parse().ok()?;
        let midnight = |day: Date| Some(day.to_zoned(TimeZone::UTC).ok()?.timestamp().as_millisecond());
        Some(Span { start: midnight(day)?, end: midnight(day.checked_add(length).ok()?)? })
    }

    pub fn first_day(self) -> Date {
        Timestamp::from_millisecond(self.start).expect("it was parsed").to_zoned(TimeZone::UTC).date()
    }

    pub fn is_within(self, other: Span) -> bool {
        self.start >= other.start && self.end <= other.end
    }
}

/// One resource. Absent text is the empty word.
#[derive(Clone, Copy)]
pub struct Fact {
    /// `Type/id`.
    pub key: Word,
    pub patient: Word,
    pub encounter: Word,
    pub status: Word,
    /// As `system|code`.
    pub codes: &'static [Word],
    /// Its categories, or an Encounter's class.
    pub kinds: &'static [Word],
    /// In lower case and without accents.
    pub families: &'static [Word],
    pub date: Option<Span>,
    pub value: Option<f64>,
    pub unit: Word,
    pub systolic: Option<f64>,
    /// Null but for the types that have few resources.
    pub document: &'static Value,
}

pub struct Facts {
    /// Each in the order of its keys.
    by_type: BTreeMap<String, Vec<Fact>>,
    /// The codes of Observations, commonest first.
    pub codes: Vec<Word>,
}

impl Facts {
    pub fn read(client: &mut Client) -> Result<Facts> {
        let mut by_type: BTreeMap<String, Vec<Fact>> = BTreeMap::new();
        let mut lists: HashMap<Vec<String>, &'static [Word]> = HashMap::new();
        let mut rows = client.query_raw("TABLE fact", [""; 0])?;
        while let Some(row) = rows.next()? {
            let word = |name: &str| Word::new(row.get::<_, Option<&str>>(name).unwrap_or_default());
            let span = |name: &str| row.get::<_, Option<&str>>(name).and_then(Span::parse);
            let mut list = |name: &str| {
                let words = |texts: &Vec<String>| &*Vec::from_iter(texts.iter().map(|t| Word::new(t))).leak();
                *lists.entry(row.get(name)).or_insert_with_key(words)
            };
            let document: Option<Value> = row.get("document");
            by_type.entry(row.get("resource_type")).or_default().push(Fact {
                key: word("key"),
                patient: word("patient"),
                encounter: word("encounter"),
                status: word("status"),
                codes: list("codes"),
                kinds: list("kinds"),
                families: list("families"),
                date: span("first").zip(span("last")).map(|(a, b)| Span { start: a.start, end: b.end }),
                value: row.get("value"),
                unit: word("unit"),
                systolic: row.get("systolic"),
                document: document.map_or(&Value::Null, |document| Box::leak(Box::new(document))),
            });
        }
        by_type.values_mut().for_each(|facts| facts.sort_unstable_by_key(|fact| fact.key.text()));

        let mut counts: HashMap<Word, i64> = HashMap::new();
        for code in by_type.get("Observation").into_iter().flatten().flat_map(|fact| fact.codes) {
            *counts.entry(*code).or_default() += 1;
        }
        let mut codes: Vec<Word> = counts.keys().copied().collect();
        codes.sort_by_key(|code| (-counts[code], code.text()));
        Ok(Facts { by_type, codes })
    }

    pub fn of(&self, resource_type: &str) -> &[Fact] {
        self.by_type.get(resource_type).map_or(&[], Vec::as_slice)
    }

    pub fn get(&self, key: Word) -> Option<&Fact> {
        let facts = self.of(key.resource_type());
        facts.binary_search_by_key(&key.text(), |fact| fact.key.text()).ok().map(|at| &facts[at])
    }
}

#[cfg(test)]
impl Facts {
    /// Observations `0`, `1` and so on, with these values.
    pub fn with_values(values: impl Iterator<Item = f64>) -> Facts {
        let none = Word::new("");
        let fact = |(number, value)| Fact {
            key: Word::new(&format!("Observation/{number:02}")),
            patient: none,
            encounter: none,
            status: none,
            codes: &[],
            kinds: &[],
            families: &[],
            date: None,
            value: Some(value),
            unit: none,
            systolic: None,
            document: &Value::Null,
        };
        Facts {
            by_type: [("Observation".into(), values.enumerate().map(fact).collect())].into(),
            codes: vec![],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_lasts_as_long_as_its_precision() {
        const DAY: i64 = 86_400_000;
        assert_eq!(Span::parse("1970"), Some(Span { start: 0, end: 365 * DAY }));
        assert_eq!(Span::parse("1970-02"), Some(Span { start: 31 * DAY, end: 59 * DAY }));
        assert_eq!(Span::parse("1970-01-01T01:00:00+01:00"), Some(Span { start: 0, end: 1000 }));
        assert_eq!(Span::parse("soon"), None);
    }
}
