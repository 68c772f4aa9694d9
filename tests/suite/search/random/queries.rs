//! Random queries over the random population.

use super::population::{Dice, OBSERVATIONS, ORGANIZATIONS, PATIENTS, UCUM};

const PREFIXES: [&str; 10] = ["", "eq", "ne", "gt", "lt", "ge", "le", "sa", "eb", "ap"];

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Text,
    Code,
    Among(&'static [&'static str]),
    Date,
    Number,
    Quantity,
    Uri,
    Composite,
    Near,
    Words,
    Id,
    /// A reference, with its target and how many of those there are.
    To(&'static str, usize),
    /// `_has`, from this type.
    From(&'static str),
}

fn parameters(type_name: &str) -> &'static [(&'static str, Kind)] {
    use Kind::*;
    match type_name {
        "Patient" => &[
            ("family", Text),
            ("name", Text),
            ("birthdate", Date),
            ("gender", Among(&["female", "male", "other"])),
            ("active", Among(&["true", "false"])),
            ("identifier", Code),
            ("_id", Id),
            ("_text", Words),
            ("_content", Words),
            ("organization", To("Organization", ORGANIZATIONS)),
            ("_has:Observation:patient", From("Observation")),
            ("_has:RiskAssessment:subject", From("RiskAssessment")),
            ("_list", Among(&["r0", "r1", "r9"])),
        ],
        "Observation" => &[
            ("code", Code),
            ("combo-code", Code),
            ("date", Date),
            ("date", Date),
            ("status", Among(&["final", "amended"])),
            ("value-quantity", Quantity),
            ("combo-value-quantity", Quantity),
            ("_profile", Uri),
            ("_source", Uri),
            ("combo-code-value-quantity", Composite),
            ("_id", Id),
            ("subject", To("Patient", PATIENTS)),
            ("patient", To("Patient", PATIENTS)),
            ("has-member", To("Observation", OBSERVATIONS)),
            ("_lastUpdated", Date),
        ],
        "Organization" => &[
            ("name", Text),
            ("partof", To("Organization", ORGANIZATIONS)),
            ("_has:Patient:organization", From("Patient")),
        ],
        "RiskAssessment" => {
            &[("probability", Number), ("probability", Number), ("subject", To("Patient", PATIENTS))]
        }
        "Questionnaire" => &[
            ("url", Uri),
            ("title", Text),
            ("_has:QuestionnaireResponse:questionnaire", From("QuestionnaireResponse")),
        ],
        "QuestionnaireResponse" => &[("authored", Date), ("questionnaire", To("Questionnaire", 20))],
        _ => &[("near", Near), ("_id", Id)],
    }
}

impl Dice {
    fn parameter(&mut self, type_name: &str) -> (&'static str, Kind) {
        let choices = parameters(type_name);
        choices[self.0.usize(..choices.len())]
    }

    /// A name with its links, and the kind of its last parameter.
    fn path(&mut self, type_name: &str, links: u8) -> (String, Kind) {
        let (code, kind) = self.parameter(type_name);
        let (start, next) = match kind {
            Kind::From(_) if links == 0 => return self.path(type_name, 0),
            Kind::From(source) => (format!("{code}:"), source),
            Kind::To(target, _) if links > 0 && self.0.bool() => {
                (if self.0.bool() { format!("{code}.") } else { format!("{code}:{target}.") }, target)
            }
            _ => return (code.to_owned(), kind),
        };
        match self.path(next, links - 1) {
            // Text cannot be searched inside a contained resource.
            (_, Kind::Words) => self.path(type_name, links),
            (rest, kind) => (start + &rest, kind),
        }
    }

    fn value(&mut self, kind: Kind) -> String {
        match kind {
            Kind::Text => {
                self.word().chars().skip(usize::from(self.one_in(5))).take(self.0.usize(2..60)).collect()
            }
            Kind::Code => match self.0.u8(..8) {
                0 => format!("{}|", self.system()),
                1 => format!("|{}", self.code()),
                2..5 => format!("{}|{}", self.system(), self.code()),
                _ => self.code(),
            },
            Kind::Among(values) => self.pick(values).to_owned(),
            Kind::Date => self.date(),
            Kind::Number => self.number(),
            Kind::Quantity => match self.0.u8(..4) {
                0 => self.number(),
                1 => format!("{}||{}", self.number(), self.unit()),
                _ => format!("{}|{UCUM}|{}", self.number(), self.unit()),
            },
            Kind::Uri | Kind::To("Questionnaire", _) => self.canonical(),
            Kind::Composite => format!("{}${}", self.value(Kind::Code), self.prefixed(Kind::Quantity)),
            Kind::Near => {
                format!("{}|{}|{}", self.0.i8(-90..=90), self.0.i16(-180..=180), self.0.u16(..4000))
            }
            Kind::Words => format!("{}{}{}", self.word(), self.pick(&[" ", " OR ", " NOT "]), self.word()),
            Kind::To(target, population) if self.0.bool() => self.literal(target, population),
            Kind::Id | Kind::To(..) | Kind::From(_) => format!("r{}", self.skewed(ORGANIZATIONS)),
        }
    }

    fn prefixed(&mut self, kind: Kind) -> String {
        let has_order = matches!(kind, Kind::Date | Kind::Number | Kind::Quantity);
        // The margin of `ap` on a date moves with the clock, but never near a value of this population.
        format!("{}{}", if has_order { self.pick(&PREFIXES) } else { "" }, self.value(kind))
    }

    fn clause(&mut self, type_name: &str) -> String {
        let (name, kind) = self.path(type_name, 3);
        let values = Vec::from_iter((0..1 + self.skewed(4)).map(|_| self.prefixed(kind))).join(",");
        let modifier = match kind {
            _ if name.ends_with("_list") => "",
            Kind::Composite | Kind::Words => "",
            _ if self.one_in(12) => return format!("{name}:missing={}", self.0.bool()),
            Kind::Date | Kind::Number | Kind::Quantity if self.one_in(3) && !name.contains(['.', ':']) => {
                let [lower, upper] =
                    [["gt", "ge", "sa"], ["lt", "le", "eb"]].map(|prefixes| self.pick(&prefixes));
                let from = self.value(kind);
                let to = if self.0.bool() { self.value(kind) } else { from.clone() };
                return format!("{name}={lower}{from}&{name}={upper}{to}");
            }
            Kind::Code if self.one_in(3) => {
                let text = format!("text={}", self.value(Kind::Text));
                let typed = format!("of-type=urn:kinds|MR|{}", self.code());
                let others = [
                    "in=ValueSet/few",
                    "in=ValueSet/most",
                    "not-in=ValueSet/most",
                    "below=c3",
                    "above=urn:one|c20",
                ];
                let special = if name.ends_with("identifier") { &typed } else { &text };
                return format!("{name}:{}", if self.one_in(3) { special } else { self.pick(&others) });
            }
            Kind::To("Patient", _) if self.one_in(8) => {
                return format!("{name}:identifier={}", self.value(Kind::Code));
            }
            Kind::To("Organization", _) if self.0.bool() => {
                return format!("{name}:{}={}", self.pick(&["below", "above"]), self.value(Kind::Id));
            }
            Kind::Text => self.pick(&["", ":exact", ":contains"]),
            Kind::Code | Kind::Among(_) | Kind::Id => self.pick(&["", "", "", ":not"]),
            Kind::Uri => self.pick(&["", ":below", ":above"]),
            Kind::To("Questionnaire", _) => self.pick(&["", ":below"]),
            _ => "",
        };
        format!("{name}{modifier}={values}")
    }

    fn filter(&mut self, type_name: &str, depth: u8) -> String {
        if depth > 0 && !self.one_in(3) {
            let [left, right] = [(); 2].map(|()| self.filter(type_name, depth - 1));
            return format!("{}({left} {} {right})", self.pick(&["", "", "not "]), self.pick(&["and", "or"]));
        }
        let (name, kind) = self.path(type_name, 1);
        let operators: &[&str] = match kind {
            _ if name.ends_with("_list") => &["eq"],
            Kind::Text => &["eq", "ne", "co", "sw", "ew", "gt", "le"],
            Kind::Date => &["eq", "ne", "gt", "le", "sa", "eb", "po", "co"],
            Kind::Number | Kind::Quantity => &PREFIXES[1..],
            Kind::Near | Kind::Words => &["eq"],
            _ => &["eq", "eq", "ne"],
        };
        format!("{name} {} \"{}\"", self.pick(operators), self.value(kind))
    }

    /// The type that it searches, a query, and a sort for it.
    pub fn query(&mut self) -> (&'static str, String, String) {
        let common = ["Observation", "Observation", "Patient"];
        let others = [
            "RiskAssessment",
            "RiskAssessment",
            "Organization",
            "Questionnaire",
            "QuestionnaireResponse",
            "Location",
        ];
        let type_name = if self.one_in(3) { self.pick(&others) } else { self.pick(&common) };
        let mut clauses = Vec::from_iter((0..1 + self.skewed(3)).map(|_| self.clause(type_name)));
        if self.one_in(6) {
            clauses[0] = format!("_filter={}", self.filter(type_name, 2));
        }
        let is_in_compartment = type_name == "Observation" && self.one_in(8);
        let compartment =
            if is_in_compartment { format!("Patient/r{}/", self.skewed(9)) } else { String::new() };
        // A walk in the order of a parameter starts at that parameter's own bounds.
        let bounded = clauses[0].split('=').next().filter(|name| {
            matches!(*name, "date" | "birthdate" | "probability" | "value-quantity" | "_lastUpdated")
                && self.0.bool()
        });
        let leading = bounded.map(|name| format!("{}{name}", self.pick(&["", "-"])));
        let keys = (0..self.0.u8(..4)).filter_map(|_| {
            let (name, kind) = self.path(type_name, 1);
            let has_order =
                !matches!(kind, Kind::Composite | Kind::Near | Kind::Words) && !name.contains("_list");
            (has_order && !name.contains("_has")).then(|| format!("{}{name}", self.pick(&["", "-"])))
        });
        (
            type_name,
            format!("{compartment}{type_name}?{}", clauses.join("&")),
            Vec::from_iter(leading.into_iter().chain(keys)).join(","),
        )
    }
}
