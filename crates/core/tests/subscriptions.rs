//! What no R4 store shows: how many criteria a change is tried on, and R4B's form of a notification.

use std::cell::Cell;
use std::collections::HashSet;
use std::rc::Rc;
use std::sync::LazyLock;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::index::extract::extract;
use fhir_core::jsonb::{Json, Jsonb};
use fhir_core::packed::Packed;
use fhir_core::params::full_text::TextQuery;
use fhir_core::predicate::{Predicate, Resources, Row, Visitor};
use fhir_core::query::{Clause, Environment, Handling};
use fhir_core::registry::Registry;
use fhir_core::resource::type_of;
use fhir_core::search::resolve::{Resolver, Scope};
use fhir_core::search::{Estimate, StoreReader};
use fhir_core::subscriptions::StoreState;
use fhir_core::subscriptions::criteria::{ChangeData, Interaction, Side};
use fhir_core::subscriptions::filters::Filters;
use fhir_core::subscriptions::matcher::{MatchOutcome, Matcher};
use fhir_core::subscriptions::notification::{Event, EventResource, Notification, Purpose};
use fhir_core::subscriptions::subscription::{Content, Status};
use fhir_core::subscriptions::topic::Topic;
use serde_json::json;

struct Created {
    document: Jsonb,
    packed: Vec<u8>,
    /// The store around it.
    others: Vec<Vec<u8>>,
    looks: Cell<usize>,
}

impl ChangeData for Created {
    fn resource_type(&self) -> TypeCode {
        Packed::new(&self.packed).resource_type
    }

    fn interaction(&self) -> Interaction {
        Interaction::Create
    }

    fn values(&self, _: Side) -> Result<Packed<'_>> {
        self.looks.set(self.looks.get() + 1);
        Ok(Packed::new(&self.packed))
    }

    fn document(&self, _: Side) -> Result<Json<'_>> {
        Ok(self.document.root())
    }

    fn resolve(&self, _: Side, clauses: &[Clause], base_url: &str) -> Result<bool> {
        self.looks.set(self.looks.get() + 1);
        let (values, expansions) = (Packed::new(&self.packed), Default::default());
        let resolver = Resolver::new(self, &REGISTRY, base_url, &expansions);
        Ok(resolver
            .all(values.resource_type, clauses, Scope::Given(values, self.document.root()))?
            .accepts(values))
    }

    fn read_store(&self, _: Side, look: &mut dyn FnMut(StoreState) -> Result<()>) -> Result<()> {
        look((self, &REGISTRY))
    }
}

impl Resources for Created {
    fn scan(&self, resource_type: TypeCode, predicate: &Predicate, visit: Visitor) -> Result<()> {
        let rows = self.others.iter().map(|values| Row { values, version: 1, is_past: false });
        rows.filter(|row| row.packed().resource_type == resource_type && predicate.accepts(row.packed()))
            .try_for_each(visit)
    }

    fn read(&self, _: TypeCode, _: &str) -> Result<Option<Jsonb>> {
        unreachable!("no criterion here reads a document")
    }
}

impl StoreReader for Created {
    fn estimate(&self, _: TypeCode, _: &Predicate) -> Result<Estimate> {
        Ok(Estimate { rows: 1.0, cost: 1.0 })
    }

    fn past_version(&self, _: TypeCode, _: i64, _: i32, _: Visitor) -> Result<()> {
        unreachable!("no criterion here names a version")
    }

    fn text_matches(&self, _: TypeCode, _: &TextQuery, _: &Predicate) -> Result<HashSet<i64>> {
        unreachable!("no criterion here is about text")
    }
}

static REGISTRY: LazyLock<Registry> = LazyLock::new(|| Registry::new("R4", "UTC").unwrap());

fn environment() -> Environment<'static> {
    Environment { registry: &REGISTRY, base_url: "", handling: Handling::Strict, now: 0, usage: None }
}

/// The first is the one that was created.
fn created(resources: &[&str]) -> Created {
    let mut documents = Vec::from_iter(resources.iter().map(|text| Jsonb::parse(text.as_bytes()).unwrap()));
    let pack = |document: &Jsonb| {
        extract(&REGISTRY, type_of(REGISTRY.definitions, document.root()).unwrap(), document.root()).unwrap()
    };
    let others = Vec::from_iter(documents.iter().map(pack));
    Created { packed: others[0].clone(), document: documents.remove(0), others, looks: Cell::new(0) }
}

fn topic(definition: serde_json::Value) -> Rc<Topic> {
    Rc::new(
        Topic::parse(Jsonb::parse(definition.to_string().as_bytes()).unwrap().root(), environment()).unwrap(),
    )
}

#[test]
fn ranges_strings_and_links_are_found_by_their_values() {
    let change = created(&[
        r##"{"resourceType":"Observation","id":"a","meta":{"lastUpdated":"1777-06-01T00:00:00Z"},"status":"final",
            "effectiveDateTime":"1777-06-01","valueString":"n1777 b","subject":{"reference":"Patient/p"},
            "component":[{"valueQuantity":{"value":1777,"system":"http://unitsofmeasure.org","code":"mg"}}],
            "performer":[{"reference":"#c"}],"contained":[{"resourceType":"Practitioner","id":"c","name":[{"family":"n1777"}]}]}"##,
        r#"{"resourceType":"Patient","id":"p","identifier":[{"value":"1777"}],"birthDate":"1777-01-01",
            "managingOrganization":{"reference":"Organization/o"}}"#,
        r#"{"resourceType":"Patient","id":"q","identifier":[{"value":"1778"}]}"#,
        r#"{"resourceType":"Organization","id":"o","name":"n1777"}"#,
        r#"{"resourceType":"DiagnosticReport","id":"d","identifier":[{"value":"1777"}],"result":[{"reference":"Observation/a"}]}"#,
    ]);
    for form in [
        "date=@",
        "_lastUpdated=@",
        "date=ge@-01-01&date=lt@-12-31",
        "value-string=n@",
        "status=final&value-string:exact=n@ b",
        "value-string:contains=@",
        "component-value-quantity=@|http://unitsofmeasure.org|mg",
        "patient.identifier=@",
        "status=final&patient.birthdate=@",
        "patient.organization.name=n@",
        "performer.name=n@",
        "_has:DiagnosticReport:result:identifier=@",
    ] {
        let names = form.split('&').map(|pair| pair.split('=').next().unwrap());
        let names =
            names.map(|name| if name.starts_with("_has") { name } else { name.split(':').next().unwrap() });
        let allowed = Vec::from_iter(names.map(|name| json!({"filterParameter": name})));
        let shared = topic(
            json!({"url": "urn:t", "resourceTrigger": [{"resource": "Observation"}], "canFilterBy": allowed}),
        );
        let [mut by_filter, mut by_topic] = [(); 2].map(|()| Matcher::default());
        for number in 1500..2000 {
            let criteria = form.replace('@', &number.to_string());
            let own = topic(json!({"url": "urn:t",
                "resourceTrigger": [{"resource": "Observation", "supportedInteraction": ["create"], "queryCriteria": {"current": criteria}}]}));
            by_topic.add(number, &own, number, Filters::parse(&[], &own, environment()).unwrap());
            by_filter.add(
                1777,
                &shared,
                number,
                Filters::parse(&[criteria], &shared, environment()).unwrap(),
            );
        }
        for mut matcher in [by_filter, by_topic] {
            change.looks.set(0);
            let verdicts = matcher.evaluate(&change).unwrap();
            assert!(
                matches!(&verdicts[..], [MatchOutcome::Event { subscriptions, .. }] if *subscriptions == [1777]),
                "{form}"
            );
            assert!(change.looks.get() <= 25, "{form}: {} criteria were tried", change.looks.get());
            matcher.remove(1777, 1777);
            assert!(matcher.evaluate(&change).unwrap().is_empty(), "{form}");
        }
    }
}

#[test]
fn a_change_is_tried_on_few_of_many_subscriptions() {
    let environment = environment();
    let mut matcher = Matcher::default();
    for key in 0..10 {
        let definition = format!(
            r#"{{"url":"urn:t", "resourceTrigger":[{{"resource":"Observation","queryCriteria":{{"current":"code=c{key}"}}}}],
                "canFilterBy":[{{"filterParameter":"patient"}},{{"filterParameter":"status"}}]}}"#
        );
        let topic =
            Rc::new(Topic::parse(Jsonb::parse(definition.as_bytes()).unwrap().root(), environment).unwrap());
        for patient in 0..200 {
            let filters =
                Filters::parse(&[format!("status=final&patient=p{patient}")], &topic, environment).unwrap();
            matcher.add(key, &topic, key * 1000 + patient, filters);
        }
    }
    let change = created(&[
        r#"{"resourceType":"Observation","id":"a","status":"final","code":{"coding":[{"code":"c3"}]},
        "subject":{"reference":"Patient/p77"}}"#,
    ]);
    let verdicts = matcher.evaluate(&change).unwrap();
    assert!(
        matches!(&verdicts[..], [MatchOutcome::Event { topic: 3, subscriptions }] if *subscriptions == [3077])
    );
    assert!(change.looks.get() <= 5, "{} criteria were tried", change.looks.get());
    matcher.remove(3, 3077);
    assert!(matcher.evaluate(&change).unwrap().is_empty());
}

#[test]
fn in_r4b_a_subscription_status_leads_the_bundle() {
    let focus = EventResource { reference: "Encounter/e".into(), version: 2, document: None };
    let notification = Notification {
        purpose: Purpose::Events,
        subscription: "s",
        topic: "urn:t",
        status: Status::Active,
        error: None,
        content: Content::IdOnly,
        event_count: 7,
        events: &[Event {
            number: 7,
            instant: 0,
            interaction: Interaction::Update,
            focus,
            context: Vec::new(),
        }],
        base_url: "https://example.org/fhir/",
        now: 0,
    };
    let bundle: serde_json::Value = serde_json::from_str(
        &notification.bundle(fhir_core::definitions::Definitions::get("R4B").unwrap()).unwrap().to_string(),
    )
    .unwrap();
    let status = &bundle["entry"][0]["resource"];
    let event = serde_json::json!({"eventNumber": "7", "timestamp": "1970-01-01T00:00:00.000000Z",
        "focus": {"reference": "https://example.org/fhir/Encounter/e"}});
    assert_eq!(
        *status,
        serde_json::json!({"resourceType": "SubscriptionStatus", "id": status["id"], "status": "active", "topic": "urn:t",
            "type": "event-notification", "eventsSinceSubscriptionStart": "7", "notificationEvent": [event],
            "subscription": {"reference": "https://example.org/fhir/Subscription/s"}})
    );
}
