//! Random resources whose values are few and skewed, so that random queries meet them at their edges.

use fastrand::Rng;
use serde_json::{Value, json};

pub const UCUM: &str = "http://unitsofmeasure.org";
pub const PATIENTS: usize = 500;
pub const OBSERVATIONS: usize = 2500;
pub const ORGANIZATIONS: usize = 40;

pub struct Dice(pub Rng);

impl Dice {
    pub fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.0.usize(..choices.len())]
    }

    pub fn one_in(&mut self, chances: u8) -> bool {
        self.0.u8(..chances) == 0
    }

    /// Below `end`, and mostly near zero.
    pub fn skewed(&mut self, end: usize) -> usize {
        (self.0.f64().powi(3) * end as f64) as usize
    }

    pub fn word(&mut self) -> String {
        let start = self.pick(&[
            "Ab",
            "ab",
            "Äb",
            "Mor",
            "Сок",
            "O'R",
            "a-name-that-is-longer-than-any-entry-keeps-",
        ]);
        format!(
            "{start}{}{}",
            self.pick(&["", "el", "élla", "ton", "ton ab"]),
            self.pick(&["", "", "", "s", "y"])
        )
    }

    pub fn date(&mut self) -> String {
        let (year, month, day) =
            (2024 - self.skewed(30), 1 + self.skewed(12), self.pick(&["01", "02", "28"]));
        let time = self.pick(&["00:00:00", "00:00:00.5", "12:30:00", "23:59:59", "23:59:59.999"]);
        match self.0.u8(..8) {
            0 => format!("{year}"),
            1 => format!("{year}-{month:02}"),
            2..5 => format!("{year}-{month:02}-{day}"),
            _ => format!("{year}-{month:02}-{day}T{time}{}", self.pick(&["Z", "Z", "+02:00", "-11:00"])),
        }
    }

    pub fn number(&mut self) -> String {
        let digits = self.pick(&["", "", ".0", ".5", ".49", ".50", "000", "e-9"]);
        format!("{}{}{digits}", self.pick(&["", "", "", "-"]), 1 + self.skewed(200))
    }

    pub fn unit(&mut self) -> &'static str {
        self.pick(&["mg", "mg", "g", "[lb_av]", "Cel", "[degF]", "mo", "pills"])
    }

    pub fn code(&mut self) -> String {
        format!("c{}", self.skewed(40))
    }

    pub fn system(&mut self) -> &'static str {
        self.pick(&["urn:one", "urn:one", "urn:one", "urn:two"])
    }

    pub fn url(&mut self) -> String {
        format!(
            "http://{}.example/{}",
            self.pick(&["a", "b"]),
            self.pick(&["f", "f/1", "f/1/x", "f/12", "g"])
        )
    }

    pub fn canonical(&mut self) -> String {
        self.url() + self.pick(&["", "|1", "|1.2", "|2"])
    }

    pub fn literal(&mut self, type_name: &str, population: usize) -> String {
        let base =
            if self.one_in(10) { self.pick(&["http://own.example/", "http://other.example/"]) } else { "" };
        let version = if self.one_in(10) { "/_history/1" } else { "" };
        format!("{base}{type_name}/r{}{version}", self.skewed(population + 2))
    }

    fn reference(&mut self, type_name: &str, population: usize) -> Value {
        match self.0.u8(..20) {
            0 => json!({"type": type_name, "identifier": {"system": self.system(), "value": self.code()}}),
            _ => json!({"reference": self.literal(type_name, population)}),
        }
    }

    fn some(&mut self, most: usize, make: impl Fn(&mut Self) -> Value) -> Value {
        (0..self.0.usize(1..=most)).map(|_| make(self)).collect()
    }

    fn concept(&mut self) -> Value {
        let coding = |d: &mut Self| json!({"system": (!d.one_in(8)).then(|| d.system()), "code": d.code()});
        json!({"coding": self.some(2, coding), "text": self.word()})
    }

    fn decimal(&mut self) -> Value {
        serde_json::from_str(&self.number()).unwrap()
    }

    fn quantity(&mut self) -> Value {
        let comparator = self.one_in(15).then(|| self.pick(&["<", "<=", ">", ">="]));
        json!({"value": self.decimal(), "comparator": comparator, "system": UCUM, "code": self.unit()})
    }

    fn patient(&mut self) -> Value {
        let kind = json!({"coding": [{"system": "urn:kinds", "code": self.pick(&["MR", "PN"])}]});
        json!({
            "resourceType": "Patient", "gender": self.pick(&["female", "female", "male", "other"]),
            "name": self.some(2, |d| json!({"family": d.word(), "given": [d.word()]})), "active": self.0.bool(),
            "birthDate": self.date().split('T').next(), "managingOrganization": self.reference("Organization", ORGANIZATIONS),
            "identifier": [{"system": self.system(), "value": self.code(), "type": kind}],
            "text": {"div": format!("<div>{} <b>{}</b></div>", self.word(), self.word())},
        })
    }

    fn observation(&mut self) -> Value {
        let date = self.date();
        // Amended ones are common and all recent, so a walk from the oldest runs out of its budget.
        let is_amended = date.starts_with("2024") && self.one_in(3);
        let mut observation = json!({
            "resourceType": "Observation", "status": if is_amended { "amended" } else { "final" },
            "code": self.concept(), "subject": self.reference("Patient", PATIENTS), "valueQuantity": self.quantity(),
            "component": self.some(2, |d| json!({"code": d.concept(), "valueQuantity": d.quantity()})),
            "hasMember": [self.reference("Observation", OBSERVATIONS)], "meta": {"profile": [self.canonical()], "source": self.url()},
        });
        match if is_amended { 9 } else { self.0.u8(..10) } {
            0 => observation["effectivePeriod"] = json!({"start": date, "end": self.date()}),
            1 => observation["effectivePeriod"] = json!({self.pick(&["start", "end"]): date}),
            2 => observation["effectiveTiming"] = json!({"event": [date, self.date()]}),
            _ => observation["effectiveDateTime"] = json!(date),
        }
        if self.one_in(15) {
            let mut patient = self.patient();
            patient["id"] = json!("inner");
            let member =
                json!({"resourceType": "Observation", "id": "member", "hasMember": [{"reference": "#"}]});
            observation["contained"] = json!([patient, member]);
            observation["subject"] = json!({"reference": "#inner"});
            observation["hasMember"] = json!([{"reference": "#member"}]);
        }
        observation
    }

    fn prediction(&mut self) -> Value {
        match self.0.u8(..4) {
            0 => {
                json!({"probabilityRange": {"low": {"value": self.decimal()}, "high": {"value": self.decimal()}}})
            }
            _ => json!({"probabilityDecimal": self.decimal()}),
        }
    }

    fn resource(&mut self, type_name: &str) -> Value {
        match type_name {
            "Patient" => self.patient(),
            "Observation" => self.observation(),
            "Organization" => {
                json!({"name": self.word(), "partOf": self.reference(type_name, ORGANIZATIONS)})
            }
            "RiskAssessment" => {
                json!({"subject": self.reference("Patient", PATIENTS), "prediction": self.some(2, Self::prediction)})
            }
            "Questionnaire" => {
                json!({"url": self.url(), "version": self.pick(&["1", "1.2", "2"]), "title": self.word()})
            }
            "QuestionnaireResponse" => json!({"questionnaire": self.canonical(), "authored": self.date()}),
            "Location" => {
                json!({"position": {"latitude": self.0.i8(-90..=90), "longitude": self.0.i16(-180..=180)}})
            }
            _ => json!({"entry": self.some(60, |d| json!({"item": d.reference("Patient", PATIENTS)}))}),
        }
    }

    /// One resource in `every`. Each call gives the same ids new contents.
    pub fn population(&mut self, every: usize) -> Vec<Value> {
        let sizes = [
            ("Patient", PATIENTS),
            ("Observation", OBSERVATIONS),
            ("Organization", ORGANIZATIONS),
            ("RiskAssessment", 900),
            ("Questionnaire", 20),
            ("QuestionnaireResponse", 300),
            ("Location", 600),
            ("List", 3),
        ];
        let ids = sizes.into_iter().flat_map(|(name, size)| (0..size).step_by(every).map(move |n| (name, n)));
        let resource = |(type_name, number): (&str, usize)| {
            let mut resource = self.resource(type_name);
            resource.as_object_mut().unwrap().retain(|key, _| key == "contained" || !self.one_in(12));
            resource["resourceType"] = json!(type_name);
            resource["id"] = json!(format!("r{number}"));
            resource
        };
        ids.map(resource).collect()
    }
}

pub const TERMINOLOGY: &str = r#"
{"resourceType":"CodeSystem","id":"one","url":"urn:one","concept":[{"code":"c3","concept":[{"code":"c9","concept":[{"code":"c20"}]}]}]}
{"resourceType":"ValueSet","id":"few","compose":{"include":[{"system":"urn:two","concept":[{"code":"c1"},{"code":"c30"}]}]}}
{"resourceType":"ValueSet","id":"most","compose":{"include":[{"system":"urn:one"}],"exclude":[{"system":"urn:one","concept":[{"code":"c0"}]}]}}"#;
