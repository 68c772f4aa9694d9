//! From a change to the subscriptions that it is an event of. Each topic is evaluated at most once.

use std::collections::HashMap;
use std::rc::Rc;

use super::criteria::{Evidence, Interaction};
use super::filters::Filters;
use super::finder::{Finder, Shown};
use super::topic::Topic;
use crate::definitions::TypeCode;
use crate::{Error, Result, interrupt};

struct Watched {
    topic: Rc<Topic>,
    members: HashMap<i64, Filters>,
    finder: Finder,
}

/// Topics and subscriptions are known by the caller's numbers.
#[derive(Default)]
pub struct Matcher {
    topics: HashMap<i64, Watched>,
    on_write: Finder,
    on_delete: Finder,
    /// How many triggers watch each type.
    watchers: HashMap<TypeCode, usize>,
}

pub enum Verdict {
    Event { topic: i64, subscriptions: Vec<i64> },
    TopicFailed(i64, Error),
    FilterFailed(i64, Error),
}

impl Matcher {
    pub fn add(&mut self, key: i64, topic: &Rc<Topic>, subscription: i64, filters: Filters) {
        let watched = self.topics.entry(key).or_insert_with(|| {
            for trigger in &topic.triggers {
                *self.watchers.entry(trigger.resource_type).or_default() += 1;
                for interaction in &trigger.interactions {
                    match interaction {
                        Interaction::Delete => self.on_delete.insert(key, trigger.resource_type, None),
                        _ => self.on_write.insert(key, trigger.resource_type, trigger.necessary()),
                    }
                }
            }
            Watched { topic: topic.clone(), members: HashMap::new(), finder: Finder::default() }
        });
        filters
            .0
            .iter()
            .for_each(|(code, criteria)| watched.finder.insert(subscription, *code, Some(criteria)));
        watched.members.insert(subscription, filters);
    }

    /// A topic goes with its last subscription.
    pub fn remove(&mut self, key: i64, subscription: i64) {
        let Some(watched) = self.topics.get_mut(&key) else { return };
        watched.finder.remove(subscription);
        watched.members.remove(&subscription);
        if watched.members.is_empty() {
            for trigger in &watched.topic.triggers {
                self.watchers.entry(trigger.resource_type).and_modify(|count| *count -= 1);
            }
            self.on_write.remove(key);
            self.on_delete.remove(key);
            self.topics.remove(&key);
        }
    }

    pub fn watches(&self, resource_type: TypeCode) -> bool {
        self.watchers.get(&resource_type).is_some_and(|count| *count > 0)
    }

    pub fn judge(&self, change: &dyn Evidence) -> Result<Vec<Verdict>> {
        let finder =
            if change.interaction() == Interaction::Delete { &self.on_delete } else { &self.on_write };
        let values = change.values(change.focus())?;
        let focus = Shown::new(values, values);
        let mut verdicts = Vec::new();
        for topic in finder.candidates(&focus, change) {
            interrupt::check();
            let watched = &self.topics[&topic];
            let mut subscriptions = watched.finder.candidates(&focus, change);
            if subscriptions.is_empty() {
                continue;
            }
            match watched.topic.fires(change) {
                Ok(true) => subscriptions.retain(|number| {
                    watched.members[number].pass(change).unwrap_or_else(|error| {
                        verdicts.push(Verdict::FilterFailed(*number, error));
                        false
                    })
                }),
                Ok(false) => continue,
                Err(error) => {
                    verdicts.push(Verdict::TopicFailed(topic, error));
                    continue;
                }
            }
            if !subscriptions.is_empty() {
                verdicts.push(Verdict::Event { topic, subscriptions });
            }
        }
        Ok(verdicts)
    }
}
