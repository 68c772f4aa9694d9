//! What an import did.

use serde::{Deserialize, Serialize};

use super::Answer;

/// The counts are complete, and each list stops at this length.
const MAX_LISTED: usize = 100;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub created: u64,
    pub updated: u64,
    pub unchanged: u64,
    /// References that stay as they were written.
    pub unresolved: u64,
    pub unresolved_references: Vec<Unresolved>,
    /// Bad resources that were left out on request.
    pub skipped: u64,
    pub errors: Vec<String>,
    /// Files and entries that are not data.
    pub noted: u64,
    pub notes: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Unresolved {
    pub reference: String,
    pub reason: String,
    pub count: u64,
    /// One of the resources that hold it.
    pub origin: String,
}

impl Report {
    pub fn stored(&self) -> u64 {
        self.created + self.updated + self.unchanged
    }

    pub fn add_error(&mut self, message: String) {
        self.skipped += 1;
        if self.errors.len() < MAX_LISTED {
            self.errors.push(message);
        }
    }

    pub fn add_note(&mut self, note: String) {
        self.noted += 1;
        if self.notes.len() < MAX_LISTED {
            self.notes.push(note);
        }
    }

    pub(super) fn add_unresolved(&mut self, reference: &str, answer: Answer, origin: &str) {
        self.unresolved += 1;
        let listed = &mut self.unresolved_references;
        if let Some(known) = listed.iter_mut().find(|known| known.reference == reference) {
            known.count += 1;
        } else if listed.len() < MAX_LISTED {
            let reason = match answer {
                Answer::Refused(reason) => reason,
                Answer::Several => "several matches".into(),
                _ => "no match".into(),
            };
            listed.push(Unresolved { reference: reference.into(), reason, count: 1, origin: origin.into() });
        }
    }
}

/// Whether a SQLSTATE blames one piece of input, rather than the machine, a right or the store.
pub fn is_skippable(state: &str) -> bool {
    ["22", "54", "0A"].iter().any(|class| state.starts_with(class))
}
