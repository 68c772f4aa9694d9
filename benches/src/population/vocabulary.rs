//! The names and codes that records are made of, common ones first. The values are plausible, no more.

use super::elements::Term;

#[rustfmt::skip]
pub const FAMILY_NAMES: &[&str] = &[
    "Smith", "Müller", "García", "Nguyễn", "Muñoz", "Chen", "Patel", "Okafor", "Murphy", "Kowalski",
    "Schmidt", "O'Brien", "Haddad", "Sørensen", "Tanaka", "Rossi", "Dvořák", "van der Berg", "Иванов", "Öztürk",
];
pub const FEMALE_NAMES: &[&str] = &["Maria", "Anna", "Mei", "Fatima", "Zoë", "Priya", "Amara", "Inés"];
pub const MALE_NAMES: &[&str] = &["John", "José", "Wei", "Omar", "Lukas", "Arjun", "Kofi", "François"];
pub const CITIES: &[&str] = &["Sampleton", "Testville", "Mockford", "Demo Falls", "Placeholder Bay"];

pub struct Measure {
    pub term: Term,
    pub unit: &'static str,
    pub mean: f64,
    pub deviation: f64,
    pub decimals: usize,
}

const fn measure(term: Term, unit: &'static str, mean: f64, deviation: f64, decimals: usize) -> Measure {
    Measure { term, unit, mean, deviation, decimals }
}

pub const BLOOD_PRESSURE: [Measure; 2] = [
    measure(("8480-6", "Systolic blood pressure"), "mm[Hg]", 126.0, 17.0, 0),
    measure(("8462-4", "Diastolic blood pressure"), "mm[Hg]", 79.0, 10.0, 0),
];

/// Measures that are taken together.
pub struct Panel {
    pub category: &'static str,
    pub share_of_visits: f64,
    pub measures: &'static [Measure],
}

const fn vitals(share_of_visits: f64, measures: &'static [Measure]) -> Panel {
    Panel { category: "vital-signs", share_of_visits, measures }
}

const fn laboratory(share_of_visits: f64, measures: &'static [Measure]) -> Panel {
    Panel { category: "laboratory", share_of_visits, measures }
}

#[rustfmt::skip]
pub const PANELS: &[Panel] = &[
    vitals(0.8, &[
        measure(("29463-7", "Body weight"), "kg", 82.0, 14.0, 1),
        measure(("8867-4", "Heart rate"), "/min", 74.0, 11.0, 0),
    ]),
    vitals(0.4, &[measure(("8302-2", "Body height"), "cm", 170.0, 8.0, 1)]),
    vitals(0.2, &[
        measure(("8310-5", "Body temperature"), "Cel", 36.9, 0.5, 1),
        measure(("9279-1", "Respiratory rate"), "/min", 15.0, 2.0, 0),
    ]),
    laboratory(0.25, &[
        measure(("2345-7", "Glucose"), "mg/dL", 102.0, 18.0, 0),
        measure(("2160-0", "Creatinine"), "mg/dL", 1.0, 0.2, 2),
        measure(("2951-2", "Sodium"), "mmol/L", 140.0, 2.5, 0),
        measure(("2823-3", "Potassium"), "mmol/L", 4.3, 0.4, 1),
        measure(("17861-6", "Calcium"), "mg/dL", 9.4, 0.4, 1),
    ]),
    laboratory(0.15, &[
        measure(("718-7", "Hemoglobin"), "g/dL", 14.0, 1.4, 1),
        measure(("6690-2", "Leukocytes"), "10*3/uL", 7.2, 1.7, 1),
        measure(("777-3", "Platelets"), "10*3/uL", 260.0, 55.0, 0),
    ]),
    laboratory(0.12, &[
        measure(("2093-3", "Total cholesterol"), "mg/dL", 192.0, 34.0, 0),
        measure(("2085-9", "HDL cholesterol"), "mg/dL", 54.0, 11.0, 0),
        measure(("2571-8", "Triglycerides"), "mg/dL", 140.0, 35.0, 0),
    ]),
    laboratory(0.1, &[measure(("4548-4", "Hemoglobin A1c"), "%", 5.9, 0.7, 1)]),
    laboratory(0.03, &[measure(("3016-3", "Thyrotropin"), "m[IU]/L", 2.2, 0.6, 2)]),
    laboratory(0.01, &[measure(("2276-4", "Ferritin"), "ng/mL", 130.0, 35.0, 0)]),
    laboratory(0.002, &[measure(("10839-9", "Troponin I"), "ng/mL", 0.03, 0.008, 3)]),
];

pub const SMOKING_ANSWERS: &[Term] =
    &[("266919005", "Never smoked tobacco"), ("8517006", "Ex-smoker"), ("449868002", "Smokes tobacco daily")];

pub struct Disease {
    pub term: Term,
    pub is_chronic: bool,
    pub drug: Option<Term>,
}

const fn acute(term: Term, drug: Option<Term>) -> Disease {
    Disease { term, is_chronic: false, drug }
}

const fn chronic(term: Term, drug: Option<Term>) -> Disease {
    Disease { term, is_chronic: true, drug }
}

pub const DISEASES: &[Disease] = &[
    acute(("444814009", "Viral sinusitis"), None),
    chronic(("59621000", "Essential hypertension"), Some(("314076", "Lisinopril 10 mg tablet"))),
    chronic(("162864005", "Body mass index 30+ - obesity"), None),
    acute(("10509002", "Acute bronchitis"), Some(("313782", "Acetaminophen 325 mg tablet"))),
    chronic(("44054006", "Type 2 diabetes mellitus"), Some(("860975", "Metformin 500 mg 24-hour tablet"))),
    chronic(("15777000", "Prediabetes"), None),
    chronic(("55822004", "Hyperlipidemia"), Some(("312961", "Simvastatin 20 mg tablet"))),
    acute(("44465007", "Sprain of ankle"), Some(("310965", "Ibuprofen 200 mg tablet"))),
    acute(("43878008", "Streptococcal sore throat"), Some(("834102", "Penicillin V 500 mg tablet"))),
    chronic(("195967001", "Asthma"), None),
    chronic(("49436004", "Atrial fibrillation"), Some(("855332", "Warfarin 5 mg tablet"))),
    acute(("74400008", "Appendicitis"), None),
];

pub const VACCINES: &[Term] = &[
    ("140", "Influenza, seasonal, injectable, preservative free"),
    ("113", "Td (adult), preservative free"),
    ("133", "Pneumococcal conjugate PCV 13"),
    ("43", "Hep B, adult"),
];
