//! One patient's record: visits, and what was measured, found and given at each.

use jiff::ToSpan;
use jiff::civil::{Date, DateTime, date};
use serde_json::{Value, json};

use super::chance::Chance;
use super::elements::{LOINC, SNOMED, concept, hl7_concept, hl7_system, quantity, reference};
use super::people::{self, Clinic};
use super::vocabulary::{self, DISEASES, Disease, Measure, PANELS, SMOKING_ANSWERS, VACCINES};

/// Fixed, so that the data does not depend on the day that it is made.
const LAST_DAY: Date = date(2025, 12, 31);
const DAYS_OF_RECORDS: i64 = 20 * 365;
const DAYS_OF_ADULTHOOD: i64 = 18 * 365;

struct Record<'a> {
    chance: &'a mut Chance,
    resources: Vec<Value>,
    patient: Value,
    /// In deviations from the mean. It moves all of a patient's values the same way.
    constitution: f64,
    chronic: Vec<&'static Disease>,
}

struct Visit {
    encounter: Value,
    practitioner: Value,
    time: String,
}

pub fn generate(chance: &mut Chance, number: usize, clinics: &[Clinic], mean_visits: f64) -> Vec<Value> {
    let home = chance.pick(clinics);
    let age_in_days = chance.between(DAYS_OF_ADULTHOOD + 365, 90 * 365);
    let patient = people::patient(chance, number, LAST_DAY - age_in_days.days(), home);

    let days_of_records = DAYS_OF_RECORDS.min(age_in_days - DAYS_OF_ADULTHOOD);
    let mut starts: Vec<DateTime> = (0..=chance.long_tailed(mean_visits) as usize)
        .map(|_| {
            let day = LAST_DAY - chance.between(0, days_of_records).days();
            day.at(8, 0, 0, 0) + chance.between(0, 600).minutes()
        })
        .collect();
    starts.sort();

    let mut record = Record {
        patient: reference(&patient),
        resources: vec![patient],
        constitution: chance.around(0.0, 0.9),
        chronic: Vec::new(),
        chance,
    };
    for start in starts {
        let clinic = if record.chance.happens(0.85) { home } else { record.chance.pick(clinics) };
        let visit = record.encounter(start, clinic);
        record.observe(&visit);
        record.diagnose_and_treat(&visit);
        if record.chance.happens(0.4) {
            record.immunize(&visit);
        }
    }
    record.resources
}

fn instant(time: DateTime) -> String {
    format!("{time}-05:00")
}

impl Record<'_> {
    /// Returns a reference to the new resource.
    fn add(&mut self, resource_type: &str, mut resource: Value) -> Value {
        resource["resourceType"] = resource_type.into();
        resource["id"] = self.chance.id().into();
        let added = reference(&resource);
        self.resources.push(resource);
        added
    }

    fn encounter(&mut self, start: DateTime, clinic: &Clinic) -> Visit {
        let (class, kind, longest_minutes) = match self.chance.between(1, 100) {
            1..=2 => ("IMP", ("32485007", "Hospital admission"), 10_000),
            3..=8 => ("EMER", ("50849002", "Emergency room admission"), 400),
            9..=40 => ("AMB", ("185345009", "Encounter for symptom"), 45),
            _ => ("AMB", ("185349003", "Encounter for check up"), 45),
        };
        let end = start + self.chance.between(10, longest_minutes).minutes();
        let practitioner = self.chance.pick(&clinic.practitioners).clone();
        let encounter = json!({
            "status": "finished",
            "class": {"system": hl7_system("v3-ActCode"), "code": class},
            "type": [concept(SNOMED, kind)],
            "subject": self.patient,
            "participant": [{"individual": practitioner}],
            "period": {"start": instant(start), "end": instant(end)},
            "serviceProvider": clinic.organization,
        });
        Visit { encounter: self.add("Encounter", encounter), practitioner, time: instant(start) }
    }

    fn observe(&mut self, visit: &Visit) {
        if self.chance.happens(0.8) {
            let components = vocabulary::BLOOD_PRESSURE
                .each_ref()
                .map(|part| json!({"code": concept(LOINC, part.term), "valueQuantity": self.measure(part)}));
            let code = concept(LOINC, ("85354-9", "Blood pressure panel with all children optional"));
            self.observation(visit, "vital-signs", json!({"code": code, "component": components}));
        }
        for panel in PANELS {
            if self.chance.happens(panel.share_of_visits) {
                for measure in panel.measures {
                    let value = self.measure(measure);
                    let finding = json!({"code": concept(LOINC, measure.term), "valueQuantity": value});
                    self.observation(visit, panel.category, finding);
                }
            }
        }
        if self.chance.happens(0.3) {
            let code = concept(LOINC, ("72166-2", "Tobacco smoking status"));
            let answer = concept(SNOMED, *self.chance.pick(SMOKING_ANSWERS));
            self.observation(visit, "social-history", json!({"code": code, "valueCodeableConcept": answer}));
        }
    }

    fn measure(&mut self, measure: &Measure) -> Value {
        let deviations = self.chance.around(self.constitution, 0.4);
        let value = (measure.mean + deviations * measure.deviation).max(0.0);
        quantity(value, measure.decimals, measure.unit)
    }

    fn observation(&mut self, visit: &Visit, category: &str, mut finding: Value) {
        finding["status"] = if self.chance.happens(0.99) { "final" } else { "preliminary" }.into();
        finding["category"] = json!([hl7_concept("observation-category", category)]);
        finding["subject"] = self.patient.clone();
        finding["encounter"] = visit.encounter.clone();
        finding["effectiveDateTime"] = visit.time.clone().into();
        finding["issued"] = visit.time.clone().into();
        self.add("Observation", finding);
    }

    fn diagnose_and_treat(&mut self, visit: &Visit) {
        for disease in self.chronic.clone() {
            if self.chance.happens(0.2) {
                self.prescribe(visit, disease);
            }
        }
        let disease = self.chance.pick(DISEASES);
        if self.chance.happens(0.5) || self.chronic.iter().any(|known| known.term == disease.term) {
            return;
        }
        let status = if disease.is_chronic { "active" } else { "resolved" };
        let condition = json!({
            "clinicalStatus": hl7_concept("condition-clinical", status),
            "verificationStatus": hl7_concept("condition-ver-status", "confirmed"),
            "code": concept(SNOMED, disease.term),
            "subject": self.patient,
            "encounter": visit.encounter,
            "onsetDateTime": visit.time,
            "recordedDate": visit.time,
        });
        self.add("Condition", condition);
        self.prescribe(visit, disease);
        if disease.is_chronic {
            self.chronic.push(disease);
        }
    }

    fn prescribe(&mut self, visit: &Visit, disease: &Disease) {
        let Some(drug) = disease.drug else { return };
        let request = json!({
            "status": if disease.is_chronic { "active" } else { "completed" },
            "intent": "order",
            "medicationCodeableConcept": concept("http://www.nlm.nih.gov/research/umls/rxnorm", drug),
            "subject": self.patient,
            "encounter": visit.encounter,
            "authoredOn": visit.time,
            "requester": visit.practitioner,
            "reasonCode": [concept(SNOMED, disease.term)],
        });
        self.add("MedicationRequest", request);
    }

    fn immunize(&mut self, visit: &Visit) {
        let immunization = json!({
            "status": "completed",
            "vaccineCode": concept("http://hl7.org/fhir/sid/cvx", *self.chance.pick(VACCINES)),
            "patient": self.patient,
            "encounter": visit.encounter,
            "occurrenceDateTime": visit.time,
            "primarySource": true,
        });
        self.add("Immunization", immunization);
    }
}
