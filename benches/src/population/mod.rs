//! A seeded population of invented patients, as one NDJSON file per resource type.
//!
//! It is skewed as clinical data is: a few patients have most of the visits, a few clinics see most of
//! the patients, and a few codes make up most of the results.

mod chance;
mod elements;
mod people;
mod record;
mod vocabulary;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::Value;

use chance::Chance;

pub struct Population {
    pub seed: u64,
    pub patients: usize,
    pub mean_visits: f64,
}

impl Population {
    /// What `sample/` holds.
    pub const SAMPLE: Population = Population { seed: 1, patients: 25, mean_visits: 2.5 };

    /// About 125 resources a patient.
    pub fn new(patients: usize, seed: u64) -> Population {
        Population { seed, patients, mean_visits: 14.0 }
    }

    /// Holds one patient's record at a time, so any size fits in memory.
    fn resources(&self) -> impl Iterator<Item = Value> {
        let mut chance = Chance::new(self.seed);
        let mut directory = Vec::new();
        let clinics: Vec<_> =
            (0..2 + self.patients / 50).map(|_| people::clinic(&mut chance, &mut directory)).collect();
        let records = (0..self.patients)
            .flat_map(move |number| record::generate(&mut chance, number, &clinics, self.mean_visits));
        directory.into_iter().chain(records)
    }

    /// Returns how many resources it wrote.
    pub fn write(&self, folder: &Path) -> Result<usize> {
        fs::create_dir_all(folder).with_context(|| format!("creating {}", folder.display()))?;
        let mut files = BTreeMap::new();
        let mut count = 0;
        for resource in self.resources() {
            let resource_type = resource["resourceType"].as_str().context("a resource without a type")?;
            if !files.contains_key(resource_type) {
                let path = folder.join(format!("{resource_type}.ndjson"));
                let file = File::create(&path).with_context(|| format!("creating {}", path.display()))?;
                files.insert(resource_type.to_owned(), BufWriter::new(file));
            }
            writeln!(files.get_mut(resource_type).expect("opened above"), "{resource}")?;
            count += 1;
        }
        files.values_mut().try_for_each(Write::flush)?;
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn references<'a>(value: &'a Value, found: &mut Vec<&'a str>) {
        found.extend(value["reference"].as_str());
        match value {
            Value::Object(members) => members.values().for_each(|member| references(member, found)),
            Value::Array(elements) => elements.iter().for_each(|element| references(element, found)),
            _ => {}
        }
    }

    /// How often each value occurs among the Observations, most frequent first.
    fn frequencies(resources: &[Value], pointer: &str) -> Vec<usize> {
        let mut counts = BTreeMap::new();
        for observation in resources.iter().filter(|resource| resource["resourceType"] == "Observation") {
            *counts.entry(observation.pointer(pointer).unwrap().as_str()).or_insert(0) += 1;
        }
        let mut counts: Vec<usize> = counts.into_values().collect();
        counts.sort_by(|a, b| b.cmp(a));
        counts
    }

    #[test]
    fn the_committed_sample_is_what_the_generator_makes() {
        let folder = tempfile::tempdir().unwrap();
        Population::SAMPLE.write(folder.path()).unwrap();
        let files: Vec<_> = fs::read_dir(folder.path()).unwrap().map(Result::unwrap).collect();
        assert_eq!(files.len(), 8);
        for file in files {
            let committed = fhir_tests::project_root().join("sample").join(file.file_name());
            let same = fs::read(&committed).unwrap() == fs::read(file.path()).unwrap();
            assert!(same, "{} is out of date: run `make sample`", committed.display());
        }
    }

    #[test]
    fn seeds_give_different_populations_whose_references_resolve() {
        let mut keys = HashSet::new();
        for seed in 0..5 {
            let resources: Vec<Value> = Population::new(20, seed).resources().collect();
            let mut targets = Vec::new();
            for resource in &resources {
                let [resource_type, id] = ["resourceType", "id"].map(|key| resource[key].as_str().unwrap());
                assert!(keys.insert(format!("{resource_type}/{id}")));
                references(resource, &mut targets);
            }
            assert!(targets.len() > resources.len());
            assert!(targets.iter().all(|target| keys.contains(*target)));
        }
    }

    #[test]
    fn patients_and_codes_are_skewed() {
        let resources: Vec<Value> = Population::new(200, 7).resources().collect();
        let patients = frequencies(&resources, "/subject/reference");
        assert!(patients[0] > 8 * patients[patients.len() / 2], "{patients:?}");
        let codes = frequencies(&resources, "/code/coding/0/code");
        assert!(codes[0] > 50 * codes[codes.len() - 1], "{codes:?}");
    }
}
