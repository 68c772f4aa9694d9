//! What no R4 store shows: how many criteria a change is tried on, and R4B's form of a notification.

use std::cell::Cell;
use std::rc::Rc;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::index::Packed;
use fhir_core::index::extract::extract;
use fhir_core::jsonb::{Json, Jsonb};
use fhir_core::query::{Clause, Environment, Handling};
use fhir_core::registry::Registry;
use fhir_core::subscriptions::criteria::{Evidence, Interaction, Side};
use fhir_core::subscriptions::filters::Filters;
use fhir_core::subscriptions::matcher::{Matcher, Verdict};
use fhir_core::subscriptions::notification::{Event, Mention, Notification, Purpose};
use fhir_core::subscriptions::subscription::{Content, Status};
use fhir_core::subscriptions::topic::Topic;

struct Created {
    document: Jsonb,
    packed: Vec<u8>,
    looks: Cell<usize>,
}

impl Evidence for Created {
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

    fn resolve(&self, _: Side, _: &[Clause]) -> Result<bool> {
        unreachable!("every criterion here is local")
    }
}

#[test]
fn a_change_is_tried_on_few_of_many_subscriptions() {
    let registry = Registry::new("R4", "UTC").unwrap();
    let environment =
        Environment { registry: &registry, base_url: "", handling: Handling::Strict, now: 0, lookups: None };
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
    let document = Jsonb::parse(
        br#"{"resourceType":"Observation","id":"a","status":"final","code":{"coding":[{"code":"c3"}]},
             "subject":{"reference":"Patient/p77"}}"#,
    )
    .unwrap();
    let code = registry.definitions.resource_type("Observation").unwrap();
    let change =
        Created { packed: extract(&registry, code, document.root()).unwrap(), document, looks: Cell::new(0) };
    let verdicts = matcher.judge(&change).unwrap();
    assert!(
        matches!(&verdicts[..], [Verdict::Event { topic: 3, subscriptions }] if *subscriptions == [3077])
    );
    assert!(change.looks.get() <= 5, "{} criteria were tried", change.looks.get());
    matcher.remove(3, 3077);
    assert!(matcher.judge(&change).unwrap().is_empty());
}

#[test]
fn in_r4b_a_subscription_status_leads_the_bundle() {
    let focus = Mention { reference: "Encounter/e".into(), version: 2, document: None };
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
