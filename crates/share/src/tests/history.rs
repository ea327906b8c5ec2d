//! What each machine did and saw, and the rules that must hold of it.
//!
//! A change is *doubtful* if its call failed, or if its machine was told of a loss before it next
//! synced. Such a change may be missing, until another machine has seen it. No other may.

use std::collections::{BTreeMap, BTreeSet};

use jbod_source::Errno;

/// Written once in a history. A file starts with 0.
pub type Value = u32;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Object {
    /// It is appended to.
    Log,
    /// It is overwritten.
    Register,
    /// Other files are renamed over it.
    Published,
    /// It is read and overwritten under a lock.
    Guarded,
    /// It is made with `O_EXCL`, and removed by its maker.
    Token,
    /// Two names that are exchanged.
    Pair,
    Private,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Action {
    Write(Value),
    /// Under a lock, one value was read and another written.
    Replace(Value, Value),
    Read(Vec<Value>),
    Take,
    Give,
    Change,
    Nothing,
}

#[derive(Debug, Clone)]
pub struct Event {
    pub machine: usize,
    pub object: Object,
    pub action: Action,
    pub start: u64,
    pub end: u64,
    pub failure: Option<Errno>,
    pub is_doubtful: bool,
}

impl Event {
    fn written(&self) -> Option<Value> {
        match self.action {
            Action::Write(value) | Action::Replace(_, value) => Some(value),
            _ => None,
        }
    }

    fn seen(&self) -> &[Value] {
        match &self.action {
            Action::Read(values) => values,
            Action::Replace(value, _) => std::slice::from_ref(value),
            _ => &[],
        }
    }

    /// A call that failed may take effect at any later time.
    fn precedes(&self, other: &Self) -> bool {
        self.failure.is_none() && self.end < other.start
    }
}

pub struct History<'a>(pub &'a [Event]);

type Verdict = Result<(), String>;

fn require(holds: bool, complaint: impl FnOnce() -> String) -> Verdict {
    holds.then_some(()).ok_or_else(complaint)
}

impl History<'_> {
    pub fn check(&self) -> Verdict {
        self.check_log()?;
        for object in [Object::Register, Object::Published, Object::Guarded] {
            self.check_register(object)?;
        }
        self.check_lock()?;
        self.check_token()
    }

    pub fn of(&self, object: Object) -> impl Iterator<Item = &Event> + Clone {
        self.0.iter().filter(move |it| it.object == object)
    }

    /// Whether another machine than its writer has seen a write before `time`.
    fn is_known(&self, write: &Event, time: u64) -> bool {
        let mut reads = self
            .of(write.object)
            .filter(|it| it.machine != write.machine && it.end < time);
        reads.any(|it| it.seen().contains(&write.written().unwrap()))
    }

    /// The writes that a read must show, or show to be overwritten.
    fn due(&self, read: &Event) -> Vec<&Event> {
        let writes = self.of(read.object).filter(|it| it.written().is_some());
        Vec::from_iter(
            writes.filter(|it| {
                (!it.is_doubtful && it.precedes(read)) || self.is_known(it, read.start)
            }),
        )
    }

    fn write_of(&self, read: &Event, value: Value) -> Result<&Event, String> {
        let write = self
            .of(read.object)
            .find(|it| it.written() == Some(value) && it.start < read.end);
        write.ok_or_else(|| format!("{value} was never written: {read:?}"))
    }

    fn check_log(&self) -> Verdict {
        for read in self
            .of(Object::Log)
            .filter(|it| matches!(it.action, Action::Read(_)))
        {
            let (values, mut latest_start) = (BTreeSet::from_iter(read.seen()), 0);
            require(values.len() == read.seen().len(), || {
                format!("an append was made twice: {read:?}")
            })?;
            for write in self.due(read) {
                let is_there = values.contains(&write.written().unwrap());
                require(is_there, || format!("stale read: {read:?} lacks {write:?}"))?;
            }
            for &value in read.seen() {
                let write = self.write_of(read, value)?;
                let is_in_order = write.failure.is_some() || write.end > latest_start;
                require(is_in_order, || {
                    format!("{write:?} is out of order in {read:?}")
                })?;
                latest_start = latest_start.max(write.start);
            }
        }
        Ok(())
    }

    fn check_register(&self, object: Object) -> Verdict {
        for read in self
            .of(object)
            .filter(|it| matches!(it.action, Action::Read(_) | Action::Replace(..)))
        {
            let shown = match *read.seen() {
                [0] => None,
                [value] => Some(self.write_of(read, value)?),
                _ => return Err(format!("not one value: {read:?}")),
            };
            for write in self.due(read) {
                let is_stale = shown.is_none_or(|it| it.precedes(write));
                require(!is_stale, || {
                    format!("stale read: {read:?} after {write:?}")
                })?;
            }
        }
        Ok(())
    }

    /// No value is replaced twice, as it would be by two holders of the lock.
    fn check_lock(&self) -> Verdict {
        let mut replaced = BTreeMap::new();
        for event in self.of(Object::Guarded) {
            if let Action::Replace(old, _) = event.action
                && (!event.is_doubtful || self.is_known(event, u64::MAX))
                && let Some(other) = replaced.insert(old, event)
            {
                return Err(format!("both held the lock: {event:?} and {other:?}"));
            }
        }
        Ok(())
    }

    fn check_token(&self) -> Verdict {
        let events = self
            .of(Object::Token)
            .filter(|it| it.action != Action::Nothing);
        if events.clone().any(|it| it.is_doubtful) {
            return Ok(());
        }
        let time = |it: &&Event| {
            if it.action == Action::Take {
                it.end
            } else {
                it.start
            }
        };
        let mut events = Vec::from_iter(events);
        events.sort_by_key(time);
        let alternates = events
            .windows(2)
            .all(|pair| pair[0].action != pair[1].action);
        require(alternates, || {
            format!("two made one file exclusively: {events:?}")
        })
    }
}
