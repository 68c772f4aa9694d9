use std::collections::BTreeMap;

use fhir_core::Result;
use fhir_core::definitions::Definitions;
use fhir_core::import::{Answer, Backlog, DeferredReference, Destination, Report};
use fhir_core::resource::Resource;
use serde_json::{Value, json};

use crate::read;

/// A store whose only search is `Type?member=text`, on a top-level string or reference.
#[derive(Clone, Default)]
struct Model(BTreeMap<String, Value>);

impl Destination for Model {
    fn resolve(&mut self, links: &[String]) -> Result<Vec<Answer>> {
        let matches = |link: DeferredReference, document: &Value| match link {
            DeferredReference::Id(id) => document["id"] == id,
            DeferredReference::Search { resource_type, parameters } => {
                let (name, text) = parameters.split_once('=').unwrap();
                document["resourceType"] == resource_type
                    && (document[name] == text || document[name]["reference"] == text)
            }
        };
        let answer = |link| {
            Answer::of(self.0.iter().filter(|entry| matches(link, entry.1)).map(|entry| entry.0.clone()))
        };
        Ok(links.iter().map(|link| answer(DeferredReference::parse(link).unwrap())).collect())
    }

    fn dry_run<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        work(&mut self.clone())
    }

    fn write_provisionally(&mut self, resources: Vec<Resource>) -> Result<()> {
        self.0.extend(resources.iter().map(document).map(|document| (name(&document), document)));
        Ok(())
    }
}

fn document(resource: &Resource) -> Value {
    resource.document.to_string().parse().unwrap()
}

fn name(document: &Value) -> String {
    format!("{}/{}", document["resourceType"].as_str().unwrap(), document["id"].as_str().unwrap())
}

fn linked(name: &str, identifier: &str, reference: &str) -> Value {
    let (resource_type, id) = name.split_once('/').unwrap();
    json!({"resourceType": resource_type, "id": id, "identifier": identifier, "subject": {"reference": reference}})
}

fn resolve(stored: &[Value], input: &[Value], memory_limit: usize) -> (Vec<Value>, Report) {
    let mut backlog =
        Backlog::with_memory_limit(Definitions::r4(), || Ok(Box::new(Vec::new())), memory_limit);
    read(json!(input).to_string()).records.into_iter().for_each(|record| backlog.add(record).unwrap());
    let mut model = Model(stored.iter().map(|document| (name(document), document.clone())).collect());
    let (mut written, mut report) = (Vec::new(), Report::default());
    let visit = |resource: Resource, _: &mut Report| {
        written.push(document(&resource));
        Ok(())
    };
    backlog.resolve(&mut model).unwrap().for_each(&mut report, visit).unwrap();
    (written, report)
}

#[test]
fn the_result_is_sorted_stably_and_resolved_under_any_memory_limit() {
    for seed in 0..40 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let names: Vec<_> =
            (0..150).map(|n| format!("{}/{n}", ["Patient", "Basic", "Task"][n % 3])).collect();
        let (mut input, mut expected) = (Vec::new(), Vec::new());
        for own in names.iter().cycle().take(400) {
            let target = rng.choice(&names).unwrap();
            let link = match target.split_once('/').unwrap() {
                (_, id) if rng.bool() => format!("urn:uuid:{id}"),
                (resource_type, _) => format!("{resource_type}?identifier={target}"),
            };
            input.push(linked(own, own, &link));
            expected.push(linked(own, own, target));
        }
        expected.sort_by_key(name);
        let (written, report) = resolve(&[], &input, 1 << rng.u32(6..20));
        assert!(written == expected && report.unresolved == 0, "seed {seed}");
    }
}

#[test]
fn a_search_may_depend_on_another_link() {
    let input = [
        linked("Basic/b", "", "Encounter?subject=Patient/p"),
        linked("Encounter/e", "", "Patient?identifier=1"),
        linked("Patient/p", "1", ""),
    ];
    assert_eq!(resolve(&[], &input, 1 << 20).0[0], linked("Basic/b", "", "Encounter/e"));
}

#[test]
fn matches_are_counted_in_the_store_as_it_will_be() {
    let stored =
        [linked("Patient/moved", "1", ""), linked("Patient/x", "2", ""), linked("Device/same", "", "")];
    let input = [
        linked("Basic/1", "", "Patient?identifier=1"),
        linked("Basic/2", "", "Patient?identifier=2"),
        linked("Basic/3", "", "Patient?identifier=2"),
        linked("Basic/4", "", "urn:uuid:same"),
        linked("Basic/5", "", "urn:uuid:moved"),
        linked("Patient/moved", "9", ""),
        linked("Patient/same", "2", ""),
    ];
    let (written, report) = resolve(&stored, &input, 1 << 20);
    assert_eq!(written[..4], input[..4]);
    assert_eq!(written[4], linked("Basic/5", "", "Patient/moved"));
    let listed: Vec<_> =
        report.unresolved_references.iter().map(|entry| (entry.reason.as_str(), entry.count)).collect();
    assert_eq!(
        (report.unresolved, listed),
        (4, vec![("no match", 1), ("several matches", 2), ("several matches", 1)])
    );
}

#[test]
fn a_search_that_could_match_a_stranger_is_flawed() {
    for link in ["Patient?", "Patient?&", "Patient?identifier=", "Patient?name", "Patient?name=a&%5Fcount=1"]
    {
        assert!(DeferredReference::parse(link).unwrap().flaw().is_some(), "{link}");
    }
    assert_eq!(DeferredReference::parse("Patient?identifier=s|1&_id=2").unwrap().flaw(), None);
}
