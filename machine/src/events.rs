//! Things that devices have asked to happen later.

use std::collections::BTreeMap;

use crate::{Cycles, DeviceId};

/// An event is plain data, not a closure, so that the queue can be stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Event {
    pub device: DeviceId,
    pub token: u32,
}

/// Orders events by time, and those of one time by when they were scheduled.
type Turn = (Cycles, u64);

/// Holds each event at most once, so a guest that keeps moving a timer cannot grow it.
#[derive(Debug, Default)]
pub(crate) struct EventQueue {
    by_turn: BTreeMap<Turn, Event>,
    turns: BTreeMap<Event, Turn>,
    scheduled: u64,
}

impl EventQueue {
    /// Moves `event` to `at`; [`Cycles::NEVER`] cancels it.
    pub fn schedule(&mut self, event: Event, at: Cycles) {
        if let Some(turn) = self.turns.remove(&event) {
            self.by_turn.remove(&turn);
        }
        if at < Cycles::NEVER {
            self.scheduled += 1;
            self.by_turn.insert((at, self.scheduled), event);
            self.turns.insert(event, (at, self.scheduled));
        }
    }

    pub fn next_time(&self) -> Cycles {
        self.by_turn.first_key_value().map_or(Cycles::NEVER, |(&(at, _), _)| at)
    }

    /// The events in the order in which they will happen.
    pub fn iter(&self) -> impl Iterator<Item = (Cycles, Event)> {
        self.by_turn.iter().map(|(&(at, _), &event)| (at, event))
    }

    pub fn pop(&mut self) -> Option<(Cycles, Event)> {
        let ((at, _), event) = self.by_turn.pop_first()?;
        self.turns.remove(&event);
        Some((at, event))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_come_in_time_order_then_in_the_order_last_scheduled() {
        let mut queue = EventQueue::default();
        for (token, at) in [(0, 9), (1, 5), (2, 5), (3, 1), (1, 5), (3, Cycles::NEVER.0)] {
            queue.schedule(Event { device: DeviceId(0), token }, Cycles(at));
        }
        let order: Vec<_> =
            std::iter::from_fn(|| queue.pop()).map(|(at, event)| (event.token, at.0)).collect();
        assert_eq!(order, [(2, 5), (1, 5), (0, 9)]);
    }
}
