//! What is known of nodes only for as long as the process lives.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use jbod_source::FileId;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::records::{Id, Name};

/// How a file is open.
#[derive(Debug, Clone, Copy, Default)]
pub struct Usage {
    pub handles: u32,
    pub writers: u32,
    /// Nothing was written since an `fsync`.
    pub is_synced: bool,
    /// Someone else changed it while it was open, so the kernel may not know its size.
    pub is_outdated: bool,
    /// The file at the source that is open for it.
    pub base: Option<FileId>,
}

#[derive(Default)]
pub struct Live {
    /// The kernel's, and one for each open file. There may be millions, so they are kept apart.
    references: Mutex<FxHashMap<Id, u64>>,
    usage: Mutex<FxHashMap<Id, Usage>>,
    questions: Mutex<Questions>,
    hasher: RandomState,
    /// Directories that the source no longer has, and that are still being forgotten.
    pub vanished: Mutex<FxHashMap<Id, Name>>,
}

#[derive(Default)]
struct Questions {
    clock: u64,
    open: BTreeSet<u64>,
    /// When each name last changed at the source, of those that did while a question was open.
    touched: FxHashMap<u64, u64>,
    prune_at: usize,
    /// The names that a call is changing at the source.
    changing: Vec<u64>,
}

/// A question to the source. An answer about a name that has changed since is out of date.
pub struct Question(Arc<Live>, u64);

/// Until it is dropped, no answer about a name is taken in.
pub struct NameGuard<'a>(&'a Live, Name);

impl Drop for NameGuard<'_> {
    fn drop(&mut self) {
        self.0.touch(&self.1);
        let (hash, changing) = (
            self.0.hasher.hash_one(&self.1),
            &mut self.0.questions.lock().changing,
        );
        changing
            .iter()
            .position(|it| *it == hash)
            .map(|at| changing.swap_remove(at));
    }
}

impl Live {
    pub fn guard(&self, name: &Name) -> NameGuard<'_> {
        self.questions
            .lock()
            .changing
            .push(self.hasher.hash_one(name));
        NameGuard(self, name.clone())
    }

    pub fn refer(&self, id: Id) {
        *self.references.lock().entry(id).or_default() += 1;
    }

    pub fn forget(&self, id: Id, count: u64) {
        if let Entry::Occupied(mut references) = self.references.lock().entry(id) {
            *references.get_mut() = references.get().saturating_sub(count);
            if *references.get() == 0 {
                references.remove();
            }
        }
    }

    pub fn is_referred_to(&self, id: Id) -> bool {
        self.references.lock().contains_key(&id)
    }

    pub fn usage(&self, id: Id) -> Usage {
        self.usage.lock().get(&id).copied().unwrap_or_default()
    }

    pub fn update(&self, id: Id, change: impl FnOnce(&mut Usage)) {
        let mut all = self.usage.lock();
        let usage = all.entry(id).or_default();
        change(usage);
        if usage.handles == 0 {
            all.remove(&id);
        }
    }

    pub fn ask(self: &Arc<Self>) -> Arc<Question> {
        let questions = &mut *self.questions.lock();
        questions.clock += 1;
        questions.open.insert(questions.clock);
        Arc::new(Question(self.clone(), questions.clock))
    }

    pub fn touch(&self, name: &Name) {
        let questions = &mut *self.questions.lock();
        if !questions.open.is_empty() {
            questions
                .touched
                .insert(self.hasher.hash_one(name), questions.clock);
        }
    }
}

impl Question {
    pub fn is_overtaken(&self, name: &Name) -> bool {
        let hash = self.0.hasher.hash_one(name);
        let questions = self.0.questions.lock();
        questions.changing.contains(&hash)
            || questions.touched.get(&hash).is_some_and(|&at| at >= self.1)
    }
}

impl Drop for Question {
    fn drop(&mut self) {
        let questions = &mut *self.0.questions.lock();
        questions.open.remove(&self.1);
        if questions.touched.len() > questions.prune_at {
            let oldest = questions.open.first().copied().unwrap_or(u64::MAX);
            questions.touched.retain(|_, at| *at >= oldest);
            questions.prune_at = 1024 + 2 * questions.touched.len();
            questions.touched.shrink_to(questions.prune_at);
        }
    }
}
