//! Keeps a flood out of the log.
//!
//! In each window, only a limited number of callers are named for each topic. Each is reported when
//! it first appears, and once more at the window's end with the sum of its repeats. The other
//! callers are summed into one event that names nobody.

use tower_weir_core::{Micros, SECOND};

use super::event::EventKind;
use super::incident::Incident;

const WINDOW: Micros = 10 * SECOND;

#[derive(Default)]
pub(super) struct Summary {
    topics: Vec<TopicSummary>,
    /// When the window's first incident was reported.
    opened: Option<Micros>,
}

/// Each count here is what has yet to be reported.
struct TopicSummary {
    named: Vec<Incident>,
    /// How many of the named have been reported once in this window.
    introduced: usize,
    rest: Incident,
}

impl Summary {
    pub(super) fn add(&mut self, incident: &Incident) {
        let is_its_topic = |sums: &TopicSummary| sums.rest.topic == incident.topic;
        let place = self
            .topics
            .iter()
            .position(is_its_topic)
            .unwrap_or_else(|| {
                let mut rest = incident.without_caller();
                rest.count = 0;
                self.topics.push(TopicSummary {
                    named: Vec::new(),
                    introduced: 0,
                    rest,
                });
                self.topics.len() - 1
            });
        let TopicSummary { named, rest, .. } = &mut self.topics[place];

        let is_same = |sum: &&mut Incident| sum.identity() == incident.identity();
        if let Some(sum) = named.iter_mut().find(is_same) {
            sum.absorb(incident);
        } else if named.len() < most_named(incident.topic.kind) {
            named.push(*incident);
        } else {
            rest.count += incident.count;
        }
    }

    /// Takes what should be reported now.
    pub(super) fn take_due(&mut self, now: Micros) -> Vec<Incident> {
        if self.topics.is_empty() {
            return Vec::new();
        }
        if now.abs_diff(*self.opened.get_or_insert(now)) >= WINDOW {
            return self.take_all();
        }
        let mut due = Vec::new();
        for sums in &mut self.topics {
            for new in &mut sums.named[sums.introduced..] {
                due.push(*new);
                new.count = 0;
            }
            sums.introduced = sums.named.len();
        }
        due
    }

    /// Ends the window.
    pub(super) fn take_all(&mut self) -> Vec<Incident> {
        let topics = std::mem::take(self).topics.into_iter();
        let incidents = topics.flat_map(|sums| sums.named.into_iter().chain([sums.rest]));
        incidents.filter(|incident| incident.count > 0).collect()
    }
}

/// Locks and blocks are rarer than refusals, and each matters more.
fn most_named(kind: EventKind) -> usize {
    match kind {
        EventKind::Refusal | EventKind::ShadowRefusal | EventKind::Challenge => 10,
        EventKind::LoginSuccess | EventKind::LoginFailure => 1_000,
        _ => 100,
    }
}
