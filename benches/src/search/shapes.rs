//! The searches that are timed. To add one, add it to `SHAPES`.

use std::collections::HashSet;

use serde_json::Value;

use super::case::Search;
use super::draw::{Draw, OBSERVATION, around, during, escaped, of_category, of_code, of_patient};
use super::facts::{Fact, Word};

/// A family of searches that differ only in their values.
pub struct Shape {
    /// Those that start with `patient` are about one ordinary patient, and `big` about the big one.
    pub name: &'static str,
    pub title: &'static str,
    /// One search, with the test that its matches pass. Nothing, when the data has no such values.
    pub draw: fn(&mut Draw) -> Option<Search>,
}

const fn shape(name: &'static str, title: &'static str, draw: fn(&mut Draw) -> Option<Search>) -> Shape {
    Shape { name, title, draw }
}

const SYSTOLIC_ABOVE: &str = "component-code-value-quantity=http://loinc.org|8480-6$gt";

fn items<'a>(fact: &Fact, element: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    fact.document[element].as_array().into_iter().flatten()
}

fn list(keys: &[Word], text: fn(Word) -> &'static str) -> String {
    Vec::from_iter(keys.iter().copied().map(text)).join(",")
}

pub const SHAPES: &[Shape] = &[
    shape("newest-common", "Newest first, a common code", |d| Some(of_code(d.common_code()?).newest_first())),
    shape("newest-rare", "Newest first, a rare code", |d| Some(of_code(d.rare_code()?).newest_first())),
    shape("newest-before", "Newest first, a category before a day", |d| {
        Some(of_category(d.observation()?.kinds[0]).before(d.day()?).newest_first())
    }),
    shape("sort-quantity", "A code, sorted by value", |d| {
        Some(of_code(d.measurement()?.0).sorted("-value-quantity", |f| f.value.map(|value| -value)))
    }),
    shape("sort-birthdate", "Patients by name, oldest first", |d| {
        Some(by_family(d.letters(0, 1)?).sorted("birthdate", |f| f.date.map(|span| span.start as f64)))
    }),
    shape("id", "`_id`", |d| {
        let key = d.any(OBSERVATION)?.key;
        Some(Search::new(OBSERVATION, format!("_id={}", key.id()), move |f| f.key == key))
    }),
    shape("identifier", "An identifier", |d| {
        let one = items(&d.any("Patient")?, "identifier").next()?;
        let [system, value] = [escaped(one["system"].as_str()?), escaped(one["value"].as_str()?)];
        Some(Search::new("Patient", format!("identifier={system}|{value}"), move |f| {
            items(f, "identifier")
                .any(|other| other["value"] == one["value"] && other["system"] == one["system"])
        }))
    }),
    shape("token-common", "A common code", |d| Some(of_code(d.common_code()?))),
    shape("token-rare", "A rare code", |d| Some(of_code(d.rare_code()?))),
    shape("tokens", "Category, code and status", |d| {
        let Fact { kinds, codes, status, .. } = d.observation()?;
        Some(
            of_category(kinds[0])
                .with_code(codes[0])
                .and(&format!("status={status}"), move |f| f.status == status),
        )
    }),
    shape("string", "The start of a name", |d| Some(by_family(d.letters(0, 3)?))),
    shape("string-exact", "A city, `:exact`", |d| {
        let city = items(&d.any("Patient")?, "address").next()?["city"].as_str()?;
        Some(Search::new("Patient", format!("address-city:exact={}", escaped(city)), move |f| {
            items(f, "address").any(|address| address["city"] == city)
        }))
    }),
    shape("string-contains", "A name, `:contains`", |d| {
        let part = d.letters(1, 3)?;
        Some(Search::new("Patient", format!("family:contains={part}"), move |f| {
            f.families.iter().any(|family| family.text().contains(part))
        }))
    }),
    shape("date", "A range of dates", |d| Some(around(OBSERVATION, d.day()?, 15))),
    shape("date-period", "Periods in a range of dates", |d| Some(around("Encounter", d.day()?, 15))),
    shape("date-code", "A common code in a year", |d| {
        let year = d.day()?.year().to_string();
        Some(of_code(d.common_code()?).and(&format!("date={year}"), during(&year)))
    }),
    shape("quantity", "A code, and a quantity above a limit", |d| {
        let (code, unit, limit) = d.measurement()?;
        Some(of_code(code).and(&format!("value-quantity=gt{limit}|{unit}"), move |f| f.value > Some(limit)))
    }),
    shape("number", "A number above a limit", |d| {
        let limit = d.any("RiskAssessment")?.value?;
        Some(Search::new("RiskAssessment", format!("probability=gt{limit}"), move |f| f.value > Some(limit)))
    }),
    shape("uri", "A URI", |d| {
        let source = |fact: &Fact| fact.document["meta"]["source"].as_str();
        let uri = source(&d.any("RiskAssessment")?)?;
        Some(Search::new("RiskAssessment", format!("_source={}", escaped(uri)), move |f| {
            source(f) == Some(uri)
        }))
    }),
    shape("near", "`near` a position", |d| {
        let place = |fact: &Fact| {
            let position = &fact.document["position"];
            position["latitude"].as_f64().zip(position["longitude"].as_f64())
        };
        // On the added grid by the equator, no place is so close to 28 km that the Earth's shape matters.
        let (north, east) = place(&d.any_with("Location", |f| f.key.id().starts_with("grid-"))?)?;
        Some(Search::new("Location", format!("near={north}|{east}|28|km"), move |f| {
            place(f).is_some_and(|other| (other.0 - north).hypot(other.1 - east) < 0.25)
        }))
    }),
    shape("composite", "A composite of code and value", |d| {
        let (code, unit, limit) = d.measurement()?;
        Some(Search::new(OBSERVATION, format!("code-value-quantity={code}$gt{limit}|{unit}"), move |f| {
            f.codes.contains(&code) && f.value > Some(limit)
        }))
    }),
    shape("composite-component", "A composite on components", |d| {
        let limit = d.high_pressure()?;
        Some(Search::new(OBSERVATION, format!("{SYSTOLIC_ABOVE}{limit}"), move |f| f.systolic > Some(limit)))
    }),
    shape("not", "`:not` a common code", |d| {
        let code = d.common_code()?;
        Some(Search::new(OBSERVATION, format!("code:not={code}"), move |f| !f.codes.contains(&code)))
    }),
    shape("not-few", "`:not` the usual class, since a day", |d| {
        let usual = Word::new("AMB");
        Some(
            Search::new("Encounter", format!("class:not={usual}"), move |f| !f.kinds.contains(&usual))
                .since(d.day()?),
        )
    }),
    shape("missing", "`:missing` in some, since a day", |d| {
        let search = Search::new(OBSERVATION, "value-quantity:missing=true".into(), |f| f.value.is_none());
        Some(search.since(d.day()?))
    }),
    shape("missing-none", "`:missing` in none, before a day", |d| {
        let none = Word::new("");
        let search = Search::new(OBSERVATION, "encounter:missing=true".into(), move |f| f.encounter == none);
        Some(search.before(d.day()?))
    }),
    shape("many-ids", "1,000 ids", |d| {
        let keys = d.thousand(OBSERVATION)?;
        let (filter, keys) = (format!("_id={}", list(&keys, Word::id)), HashSet::<Word>::from_iter(keys));
        Some(Search::new(OBSERVATION, filter, move |f| keys.contains(&f.key)))
    }),
    shape("many-references", "1,000 references", |d| {
        let keys = d.thousand("Encounter")?;
        let (filter, keys) =
            (format!("encounter={}", list(&keys, Word::text)), HashSet::<Word>::from_iter(keys));
        Some(Search::new(OBSERVATION, filter, move |f| keys.contains(&f.encounter)))
    }),
    shape("chain-rare", "A chain to few patients", |d| {
        let one = d.observation()?;
        let (day, patients) = d.born_together(one.patient)?;
        let chain = format!("subject:Patient.birthdate={day}");
        Some(of_code(one.codes[0]).and(&chain, move |f| patients.contains(&f.patient)))
    }),
    shape("chain-common", "A chain to half the patients", |d| {
        let gender = d.any("Patient")?.document["gender"].as_str()?;
        let patients = d.set("Patient", |f| (f.document["gender"] == gender).then_some(f.key));
        let chain = format!("subject:Patient.gender={gender}");
        Some(of_code(d.common_code()?).and(&chain, move |f| patients.contains(&f.patient)))
    }),
    shape("chain-two-steps", "A chain of two steps", |d| {
        let patient = d.observation()?.patient;
        let (day, patients) = d.born_together(patient)?;
        let visits = d.set("Encounter", |f| patients.contains(&f.patient).then_some(f.key));
        let chain = format!("encounter:Encounter.subject:Patient.birthdate={day}");
        Some(Search::new(OBSERVATION, chain, move |f| visits.contains(&f.encounter)))
    }),
    shape("chain-has", "A chain that ends in `_has`", |d| {
        let (code, patients) = d.diagnosed()?;
        let chain = format!("subject:Patient._has:Condition:patient:code={code}");
        Some(of_code(d.common_code()?).and(&chain, move |f| patients.contains(&f.patient)))
    }),
    shape("has", "`_has` a Condition", |d| {
        let (code, patients) = d.diagnosed()?;
        let filter = format!("_has:Condition:patient:code={code}");
        Some(Search::new("Patient", filter, move |f| patients.contains(&f.key)))
    }),
    shape("has-composite", "`_has` with a composite", |d| {
        let limit = d.high_pressure()?;
        let patients = d.set(OBSERVATION, |f| (f.systolic > Some(limit)).then_some(f.patient));
        let filter = format!("_has:Observation:patient:{SYSTOLIC_ABOVE}{limit}");
        Some(Search::new("Patient", filter, move |f| patients.contains(&f.key)))
    }),
    shape("include", "A common code, `_include`", |d| {
        let search = of_code(d.common_code()?);
        Some(
            search.including("_include=Observation:patient", |_, page| {
                page.iter().map(|f| f.patient).collect()
            }),
        )
    }),
    shape("patient", "A patient's Observations", |d| Some(of_patient(OBSERVATION, d.observation()?.patient))),
    shape("patient-code", "A patient's, by code", |d| {
        d.observation().map(|one| of_patient(OBSERVATION, one.patient).with_code(one.codes[0]))
    }),
    shape("patient-dates", "A patient's, in a range of dates", |d| {
        let one = d.observation()?;
        Some(of_patient(OBSERVATION, one.patient).around(one.date?.first_day(), 365))
    }),
    shape("patient-newest", "A patient's, newest first", |d| {
        Some(of_patient(OBSERVATION, d.observation()?.patient).newest_first())
    }),
    shape("patient-compartment", "A patient's compartment", |d| {
        let Fact { patient, status, .. } = d.any("Encounter")?;
        let mut search = of_patient("Encounter", patient).and("", move |f| f.status == status);
        search.query = format!("{patient}/Encounter?status={status}");
        Some(search)
    }),
    shape("patient-include", "A patient's Conditions, `_include`", |d| {
        let search = of_patient("Condition", d.any("Condition")?.patient);
        Some(
            search.including("_include=Condition:encounter", |_, page| {
                page.iter().map(|f| f.encounter).collect()
            }),
        )
    }),
    shape("patient-revinclude", "A patient's Encounters, `_revinclude`", |d| {
        let search = of_patient("Encounter", d.any("Condition")?.patient);
        Some(search.including("_revinclude=Condition:encounter", |facts, page| {
            let found =
                facts.of("Condition").iter().filter(|f| page.iter().any(|visit| visit.key == f.encounter));
            found.map(|f| f.key).collect()
        }))
    }),
    shape("big-code", "The big patient, a common code", |d| {
        Some(d.big_patient()?.with_code(d.common_code()?))
    }),
    shape("big-dates", "The big patient, a range of dates", |d| Some(d.big_patient()?.around(d.day()?, 15))),
    shape("big-newest", "The big patient, newest before a day", |d| {
        Some(d.big_patient()?.before(d.day()?).newest_first())
    }),
    shape("big-newest-rare", "The big patient, newest of a rare code", |d| {
        Some(d.big_patient()?.with_code(d.rare_code()?).newest_first())
    }),
];

fn by_family(start: &'static str) -> Search {
    Search::new("Patient", format!("family={start}"), move |f| {
        f.families.iter().any(|family| family.text().starts_with(start))
    })
}
