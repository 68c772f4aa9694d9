//! Spreads resources over connections. The same id always goes to the same connection, so connections never wait
//! for each other's row locks, and the versions of a resource keep their order.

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
    queues: Vec<(Batch, SyncSender<Vec<Resource>>)>,
}

impl Writers {
    /// Commits everything that `produce` wrote, even if `produce` then failed. After a stop, nothing more is committed.
    pub fn run(
        sessions: &mut [Session],
        status: &Status,
        stop: &Stop,
        produce: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let outcome = thread::scope(|scope| {
            let mut writers = Self { queues: Vec::new() };
            for session in sessions {
                let (sender, batches) = mpsc::sync_channel(1);
                writers.queues.push((Batch::default(), sender));
                scope.spawn(move || commit_batches(session, batches, status, stop));
            }
            let outcome = produce(&mut writers);
            for (mut batch, sender) in writers.queues {
                // A queue closes only after a stop, which is checked below.
                let _ = batch.take().map(|rest| sender.send(rest));
            }
            outcome
        });
        outcome.and(stop.check())
    }

    pub fn write(&mut self, resource: Resource) -> Result<()> {
        let queue = identity_hash(&resource) % self.queues.len();
        let (batch, sender) = &mut self.queues[queue];
        batch.add(resource).map_or(Ok(()), |full| sender.send(full).map_err(|_| stopped()))
    }
}

fn commit_batches(session: &mut Session, batches: Receiver<Vec<Resource>>, status: &Status, stop: &Stop) {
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
