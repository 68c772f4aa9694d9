//! The gauges and counters that modules report.

use super::{Counter, CounterValues, Counters};

pub struct Figure {
    /// Those of counters end in `_total`.
    pub name: &'static str,
    pub help: &'static str,
    /// The label's name and value, where there are several figures of one name.
    pub label: Option<(&'static str, String)>,
    pub value: f64,
}

pub struct Figures {
    counted: CounterValues,
    list: Vec<Figure>,
}

impl Figures {
    pub fn new(counters: Counters) -> Self {
        Self { counted: counters.read(), list: Vec::new() }
    }

    pub fn add(&mut self, name: &'static str, help: &'static str, value: f64) {
        self.list.push(Figure { name, help, label: None, value });
    }

    pub fn add_labelled(
        &mut self,
        name: &'static str,
        help: &'static str,
        label: (&'static str, &str),
        value: f64,
    ) {
        self.list.push(Figure { name, help, label: Some((label.0, label.1.to_owned())), value });
    }

    pub fn add_counters(&mut self, counters: &[&Counter]) {
        for counter in counters {
            let unit = if counter.name.ends_with("_seconds_total") { 1e9 } else { 1.0 };
            self.add(counter.name, counter.help, self.counted.get(counter) as f64 / unit);
        }
    }

    /// By name.
    pub fn into_sorted(mut self) -> Vec<Figure> {
        self.list.sort_by_key(|figure| figure.name);
        self.list
    }
}
