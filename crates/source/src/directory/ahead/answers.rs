//! What is known of one directory ahead of a scan. An answer is used once, and only while it is young.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::mem::replace;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::directory::entries::RawEntry;
use crate::directory::status::Status;
use crate::{FileId, Kind};

/// What the source said, and of which directory.
pub struct Answer<T> {
    pub asked: Instant,
    pub directory: Examined,
    pub value: T,
}

/// A file's status, and its identity if it has a number.
pub type Examined = (Status, Option<FileId>);

/// The state of one question.
#[derive(Default)]
pub enum Question<T> {
    #[default]
    Open,
    Running,
    Answered(Box<Answer<T>>),
    /// The scan has been here, or has to ask for itself.
    Closed,
}

impl<T> Question<T> {
    /// Whether it would have to be asked now, for the scan to find an answer.
    pub fn is_due(&self, lifetime: Duration) -> bool {
        match self {
            Self::Open => true,
            Self::Answered(answer) => answer.asked.elapsed() >= lifetime,
            Self::Running | Self::Closed => false,
        }
    }

    pub fn is_closed(&self) -> bool {
        matches!(self, Self::Closed)
    }

    pub fn is_running(&self) -> bool {
        matches!(self, Self::Running)
    }

    /// Marks it as running, if it is due.
    pub fn begin(&mut self, lifetime: Duration) -> bool {
        self.is_due(lifetime)
            .then(|| *self = Self::Running)
            .is_some()
    }

    /// An answer that the scan has overtaken is dropped.
    pub fn finish(&mut self, answer: Option<Answer<T>>) {
        if self.is_running() {
            *self = answer.map_or(Self::Closed, |it| Self::Answered(Box::new(it)));
        }
    }

    pub fn take(&mut self, lifetime: Duration) -> Option<Answer<T>> {
        let is_young = matches!(self, Self::Answered(_)) && !self.is_due(lifetime);
        match is_young.then(|| replace(self, Self::Open))? {
            Self::Answered(answer) => Some(*answer),
            _ => None,
        }
    }
}

/// All the entries of a directory.
pub struct Names {
    pub entries: Vec<RawEntry>,
    /// Places in `entries`, by name.
    sorted: Vec<usize>,
}

/// The two orders in which programs go through a directory.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Order {
    #[default]
    Sorted,
    Listed,
}

impl Names {
    pub fn new(entries: Vec<RawEntry>) -> Self {
        let mut sorted = Vec::from_iter(0..entries.len());
        sorted.sort_unstable_by_key(|&place| &entries[place].name);
        Self { entries, sorted }
    }

    /// Where `name` is in an order, or in the sorted one where it would be.
    pub fn position(&self, name: &OsStr, order: Order) -> usize {
        let found = self
            .sorted
            .binary_search_by_key(&name, |&it| &self.entries[it].name);
        match (found, order) {
            (Ok(rank) | Err(rank), Order::Sorted) => rank,
            (found, Order::Listed) => found.map_or(0, |rank| self.sorted[rank]),
        }
    }

    /// The entries from a position on.
    pub fn from(&self, start: usize, order: Order) -> impl Iterator<Item = &RawEntry> {
        (start..self.entries.len()).map(move |position| match order {
            Order::Sorted => &self.entries[self.sorted[position]],
            Order::Listed => &self.entries[position],
        })
    }
}

#[derive(Default)]
pub struct Directory {
    /// The scan is in it, or has left it behind.
    pub is_entered: bool,
    pub listing: Question<Arc<Names>>,
    /// The last listing. However old, it tells what to ask about.
    pub names: Option<Arc<Names>>,
    /// An answer of `None` says that there is no such name.
    pub lookups: HashMap<OsString, Question<Option<Examined>>>,
    /// What names were last found to be. No directory here is a mount point.
    pub kinds: HashMap<OsString, Kind>,
}

impl Directory {
    pub fn lookup(&self, name: &OsStr) -> &Question<Option<Examined>> {
        self.lookups.get(name).unwrap_or(&Question::Open)
    }

    pub fn listed(&mut self, answer: Option<Answer<Arc<Names>>>) {
        self.names = answer.as_ref().map(|it| it.value.clone());
        self.listing.finish(answer);
        // sshfs tells kinds only when a listing comes from its server.
        for entry in self.names.iter().flat_map(|it| &it.entries) {
            let kind = entry.kind.filter(|&it| it != Kind::Directory);
            self.kinds
                .extend(kind.map(|kind| (entry.name.clone(), kind)));
        }
    }

    /// The order in which the scan came to `name`, if only one has it just after a name passed.
    pub fn order_at(&self, name: &OsStr) -> Option<Order> {
        let names = self.names.as_ref()?;
        let follows = |order| {
            let before = names.position(name, order).checked_sub(1);
            let before = before.and_then(|position| names.from(position, order).next());
            before.is_some_and(|entry| self.lookup(&entry.name).is_closed())
        };
        match (follows(Order::Sorted), follows(Order::Listed)) {
            (true, false) => Some(Order::Sorted),
            (false, true) => Some(Order::Listed),
            _ => None,
        }
    }

    /// Makes it ready for another pass over the tree.
    pub fn reopen(&mut self) {
        self.is_entered = false;
        self.lookups.retain(|_, question| !question.is_closed());
        if self.listing.is_closed() {
            self.listing = Question::Open;
        }
    }
}
