//! Finds the subscriptions for which a change is an event. Each topic is evaluated at most once for a change.

use std::collections::HashMap;
use std::rc::Rc;

use super::criteria::{ChangeData, Interaction};
use super::filters::Filters;
use super::reverse_index::{ResourceKeys, ReverseIndex};
use super::topic::Topic;
use crate::definitions::TypeCode;
use crate::{Error, Result, interrupt};

struct TopicEntry {
    topic: Rc<Topic>,
    members: HashMap<i64, Filters>,
    index: ReverseIndex,
}

/// The caller identifies topics and subscriptions by numbers of its own choice.
#[derive(Default)]
pub struct Matcher {
    topics: HashMap<i64, TopicEntry>,
    on_write: ReverseIndex,
    on_delete: ReverseIndex,
    /// How many triggers watch each type.
    watchers: HashMap<TypeCode, usize>,
}

pub enum MatchOutcome {
    Event { topic: i64, subscriptions: Vec<i64> },
    TopicFailed(i64, Error),
    FilterFailed(i64, Error),
}

impl Matcher {
    pub fn add(&mut self, topic_id: i64, topic: &Rc<Topic>, subscription: i64, filters: Filters) {
        let watched = self.topics.entry(topic_id).or_insert_with(|| {
            for trigger in &topic.triggers {
                *self.watchers.entry(trigger.resource_type).or_default() += 1;
                for interaction in &trigger.interactions {
                    match interaction {
                        Interaction::Delete => self.on_delete.insert(topic_id, trigger.resource_type, None),
                        _ => self.on_write.insert(topic_id, trigger.resource_type, trigger.necessary()),
                    }
                }
            }
            TopicEntry { topic: topic.clone(), members: HashMap::new(), index: ReverseIndex::default() }
        });
        filters
            .0
            .iter()
            .for_each(|(code, criteria)| watched.index.insert(subscription, *code, Some(criteria)));
        watched.members.insert(subscription, filters);
    }

    /// Removing a topic's last subscription removes the topic too.
    pub fn remove(&mut self, topic_id: i64, subscription: i64) {
        let Some(watched) = self.topics.get_mut(&topic_id) else { return };
        watched.index.remove(subscription);
        watched.members.remove(&subscription);
        if watched.members.is_empty() {
            for trigger in &watched.topic.triggers {
                self.watchers.entry(trigger.resource_type).and_modify(|count| *count -= 1);
            }
            self.on_write.remove(topic_id);
            self.on_delete.remove(topic_id);
            self.topics.remove(&topic_id);
        }
    }

    pub fn watches(&self, resource_type: TypeCode) -> bool {
        self.watchers.get(&resource_type).is_some_and(|count| *count > 0)
    }

    pub fn evaluate(&self, change: &dyn ChangeData) -> Result<Vec<MatchOutcome>> {
        let index =
            if change.interaction() == Interaction::Delete { &self.on_delete } else { &self.on_write };
        let values = change.values(change.focus())?;
        let focus = ResourceKeys::new(values, values);
        let mut outcomes = Vec::new();
        for topic in index.candidates(&focus, change) {
            interrupt::check();
            let watched = &self.topics[&topic];
            let mut subscriptions = watched.index.candidates(&focus, change);
            if subscriptions.is_empty() {
                continue;
            }
            match watched.topic.fires(change) {
                Ok(true) => subscriptions.retain(|number| {
                    watched.members[number].pass(change).unwrap_or_else(|error| {
                        outcomes.push(MatchOutcome::FilterFailed(*number, error));
                        false
                    })
                }),
                Ok(false) => continue,
                Err(error) => {
                    outcomes.push(MatchOutcome::TopicFailed(topic, error));
                    continue;
                }
            }
            if !subscriptions.is_empty() {
                outcomes.push(MatchOutcome::Event { topic, subscriptions });
            }
        }
        Ok(outcomes)
    }
}
