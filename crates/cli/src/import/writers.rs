//! Spreads resources over connections. An id always takes the same one, so that connections never wait
//! for each other and repeats keep their order.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;

use fhir_core::Result;
use fhir_core::import::Batch;
use fhir_core::resource::Resource;

use super::session::Session;
use super::status::Status;
use crate::stop::{Stop, stopped};

pub struct Writers {
    lanes: Vec<(Batch, SyncSender<Vec<Resource>>)>,
}

impl Writers {
    /// Returns when all that `feed` wrote is committed, even if it then failed, unless there is a stop.
    pub fn run(
        sessions: &mut [Session],
        status: &Status,
        stop: &Stop,
        feed: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let outcome = thread::scope(|scope| {
            let mut writers = Self { lanes: Vec::new() };
            for session in sessions {
                let (sender, batches) = mpsc::sync_channel(1);
                writers.lanes.push((Batch::default(), sender));
                scope.spawn(move || work(session, batches, status, stop));
            }
            let outcome = feed(&mut writers);
            for (mut batch, sender) in writers.lanes {
                // A lane closes only after a stop, which is checked below.
                let _ = batch.take().map(|rest| sender.send(rest));
            }
            outcome
        });
        outcome.and(stop.check())
    }

    pub fn write(&mut self, resource: Resource) -> Result<()> {
        let lane = identity_hash(&resource) % self.lanes.len();
        let (batch, sender) = &mut self.lanes[lane];
        batch.add(resource).map_or(Ok(()), |full| sender.send(full).map_err(|_| stopped()))
    }
}

fn work(session: &mut Session, batches: Receiver<Vec<Resource>>, status: &Status, stop: &Stop) {
    for batch in batches.iter().take_while(|_| stop.cause().is_none()) {
        match session.commit(&batch) {
            Ok(report) => status.committed(report),
            Err(error) => return stop.fail(error),
        }
    }
}

pub fn identity_hash(resource: &Resource) -> usize {
    let mut hasher = DefaultHasher::new();
    (resource.type_code, &resource.id).hash(&mut hasher);
    hasher.finish() as usize
}
