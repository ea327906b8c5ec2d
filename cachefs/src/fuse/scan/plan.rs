//! What to read ahead of a scan, and how much.
//!
//! The guess is that the reader goes depth first, in the order of the listings. Where it turns up
//! elsewhere, that directory comes first. Each file that it reads earns a little more read-ahead,
//! so a wrong guess costs in proportion to what was really read.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use jbod_source::NodeId;
use rustc_hash::{FxHashMap, FxHashSet};

/// Fewer files than this are no scan.
const FEWEST_READS: u64 = 3;
/// What each file read adds to the window, up to the cache's own.
const BYTES_PER_READ: u64 = 1 << 20;
/// How many more names each file read lets us look at.
const NAMES_PER_READ: usize = 512;
/// For each file that was not foreseen, so many of the oldest guesses are given up.
const GIVEN_UP_PER_MISS: usize = 8;
/// What the smallest file counts for.
const LEAST_BYTES: u64 = 4096;
/// Bounds the steps that wait, the names in one batch, and the directories remembered.
const MOST_NAMES: usize = 8192;
const MOST_PAGES: usize = 128;
const MOST_LISTED: usize = 1024;
/// After so long a pause, the next read belongs to another scan.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Plan {
    /// In the order in which the reader is expected.
    steps: VecDeque<Step>,
    /// The directories that programs have listed, and that are not yet planned for.
    listed: VecDeque<NodeId>,
    planned: FxHashSet<NodeId>,
    /// Files that were fetched and are not yet read, each with its size.
    ahead: FxHashMap<NodeId, u64>,
    ahead_bytes: u64,
    /// The same, oldest first, among some that have been read.
    fetched: VecDeque<NodeId>,
    reads: u64,
    /// How many more names may be looked at.
    names: usize,
    /// The directory that was last moved to the front.
    first: Option<NodeId>,
    used_at: Option<Instant>,
    is_running: bool,
}

#[derive(Clone, Copy)]
struct Step {
    directory: NodeId,
    work: Work,
}

#[derive(Clone, Copy)]
enum Work {
    /// From this cookie on.
    List(u64),
    Fetch(NodeId, u64),
}

/// Some names of a directory.
#[derive(Debug, Clone, Copy)]
pub(super) struct Page {
    pub directory: NodeId,
    pub cookie: u64,
    pub limit: usize,
}

/// What a page has.
#[derive(Debug, Clone, Copy)]
pub(super) enum Found {
    Directory(NodeId),
    /// A small file, and its size.
    File(NodeId, u64),
    Other,
    /// The cookie of the next page.
    Rest(u64),
}

/// What to ask for at once.
#[derive(Default)]
pub(super) struct Batch {
    pub pages: Vec<Page>,
    pub files: Vec<NodeId>,
}

impl Plan {
    pub fn listed(&mut self, directory: NodeId) {
        self.touch();
        self.listed.truncate(MOST_LISTED - 1);
        self.listed.push_front(directory);
    }

    /// Tells whether the caller is now to fetch each [`next`](Self::next) batch.
    pub fn read(&mut self, directory: NodeId, file: NodeId, window: u64) -> bool {
        self.touch();
        self.reads += 1;
        self.names = MOST_NAMES.min(self.names + NAMES_PER_READ);
        if self.reads < FEWEST_READS || window == 0 {
            return false;
        }
        let is_due = match self.retire(file) {
            // Waiting for room keeps the batches large.
            true => self.ahead_bytes <= self.window(window) / 4 * 3,
            false => {
                self.turn_to(directory);
                true
            }
        };
        is_due && !self.steps.is_empty() && !std::mem::replace(&mut self.is_running, true)
    }

    /// `None` ends the caller's turn.
    pub fn next(&mut self, window: u64, is_wanted: impl Fn(NodeId) -> bool) -> Option<Batch> {
        let (window, mut batch) = (self.window(window), Batch::default());
        let mut steps = std::mem::take(&mut self.steps);
        let (is_long, mut is_full, mut passed_names) = (steps.len() > MOST_NAMES, false, false);
        steps.retain(|&Step { directory, work }| match work {
            Work::List(cookie) => {
                // Of a long plan, only what the reader needs next may make it longer.
                let may_list = !is_long || !(is_full || passed_names);
                if may_list && self.names > 0 && batch.pages.len() < MOST_PAGES {
                    batch.pages.push(Page {
                        directory,
                        cookie,
                        limit: 0,
                    });
                }
                passed_names = true;
                true
            }
            Work::Fetch(file, size) => {
                // Half is kept for the files that come earlier and are not yet known.
                is_full |= self.ahead_bytes >= window >> u8::from(passed_names);
                if !is_full && !self.ahead.contains_key(&file) && is_wanted(file) {
                    self.ahead.insert(file, size);
                    self.ahead_bytes += size;
                    self.fetched.push_back(file);
                    batch.files.push(file);
                }
                is_full
            }
        });
        steps.truncate(4 * MOST_NAMES);
        self.steps = steps;
        self.fetched.retain(|file| self.ahead.contains_key(file));
        let limit = (self.names / batch.pages.len().max(1)).clamp(64, 2048);
        batch.pages.iter_mut().for_each(|page| page.limit = limit);
        self.is_running = !batch.pages.is_empty() || !batch.files.is_empty();
        self.is_running.then_some(batch)
    }

    /// Puts what each page has in its place.
    pub fn found(&mut self, pages: impl Iterator<Item = (Page, Vec<Found>)>) {
        let pages = pages.map(|(page, found)| ((page.directory, page.cookie), found));
        let mut pages = FxHashMap::from_iter(pages);
        for step in std::mem::take(&mut self.steps) {
            let page = match step.work {
                Work::List(cookie) => pages.remove(&(step.directory, cookie)),
                Work::Fetch(..) => None,
            };
            let Some(page) = page else {
                self.steps.push_back(step);
                continue;
            };
            self.names = self.names.saturating_sub(page.len());
            for found in page {
                let work = match found {
                    Found::File(file, size) => Work::Fetch(file, size.max(LEAST_BYTES)),
                    Found::Rest(cookie) => Work::List(cookie),
                    Found::Directory(directory) => {
                        self.add(directory);
                        continue;
                    }
                    Found::Other => continue,
                };
                self.steps.push_back(Step { work, ..step });
            }
        }
    }

    fn window(&self, most: u64) -> u64 {
        most.min(self.reads.saturating_mul(BYTES_PER_READ))
    }

    fn touch(&mut self) {
        if self.used_at.is_some_and(|at| at.elapsed() > IDLE_TIMEOUT) {
            *self = Self {
                is_running: self.is_running,
                ..Self::default()
            };
        }
        self.used_at = Some(Instant::now());
    }

    /// Tells whether the file had been fetched ahead.
    fn retire(&mut self, file: NodeId) -> bool {
        let size = self.ahead.remove(&file);
        size.inspect(|size| self.ahead_bytes -= size).is_some()
    }

    fn add(&mut self, directory: NodeId) {
        if self.planned.len() >= MOST_NAMES {
            self.planned.clear();
        }
        if self.planned.insert(directory) {
            let work = Work::List(0);
            self.steps.push_back(Step { directory, work });
        }
    }

    /// The reader has come to a file of `directory` that was not fetched for it.
    fn turn_to(&mut self, directory: NodeId) {
        for _ in 0..GIVEN_UP_PER_MISS {
            if let Some(oldest) = self.fetched.pop_front() {
                self.retire(oldest);
            }
        }
        self.add(directory);
        // Among these are the directories above it, the nearest first.
        while let Some(listed) = self.listed.pop_front() {
            self.add(listed);
        }
        if self.first.replace(directory) != Some(directory) {
            let steps = self.steps.make_contiguous();
            steps.sort_by_key(|step| step.directory != directory);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WINDOW: u64 = 4 << 20;
    const SIZE: u64 = 10_000;
    const FILES: u64 = 20;

    /// Each directory has `FILES` files, and in the upper `DEPTH` levels four directories too.
    fn contents(directory: NodeId) -> Vec<Found> {
        const DEPTH: u32 = 4;
        let child = |index| NodeId(directory.0 * 100 + index);
        let below = if directory.0 < 100u64.pow(DEPTH) {
            4
        } else {
            0
        };
        let directories = (0..below).map(|index| Found::Directory(child(50 + index)));
        let files = (0..FILES).map(|index| Found::File(child(index), SIZE));
        directories.chain(files).collect()
    }

    #[derive(Default)]
    struct Reader {
        plan: Plan,
        read: FxHashSet<NodeId>,
        fetched: FxHashSet<NodeId>,
        misses: usize,
        batches: usize,
    }

    impl Reader {
        fn read(&mut self, directory: NodeId, file: NodeId) {
            self.read.insert(file);
            self.misses += usize::from(!self.fetched.contains(&file));
            if !self.plan.read(directory, file, WINDOW) {
                return;
            }
            while let Some(batch) = self.plan.next(WINDOW, |it| !self.read.contains(&it)) {
                self.batches += 1;
                self.fetched.extend(batch.files);
                let pages = batch.pages.into_iter();
                self.plan
                    .found(pages.map(|it| (it, contents(it.directory))));
                assert!(self.plan.ahead_bytes <= WINDOW + SIZE);
            }
        }

        fn walk(&mut self, directory: NodeId, backwards: bool) {
            self.plan.listed(directory);
            let mut contents = contents(directory);
            if backwards {
                contents.reverse();
            }
            for found in contents {
                match found {
                    Found::Directory(below) => self.walk(below, backwards),
                    Found::File(file, _) => self.read(directory, file),
                    _ => {}
                }
            }
        }
    }

    #[test]
    fn a_tree_far_larger_than_the_window_is_fetched_in_few_batches() {
        let mut reader = Reader::default();
        reader.walk(NodeId::ROOT, false);
        assert!(reader.read.len() as u64 * SIZE > 16 * WINDOW);
        assert!(reader.misses < 20, "{}", reader.misses);
        assert!(
            reader.batches < reader.read.len() / 50,
            "{}",
            reader.batches
        );
    }

    #[test]
    fn a_reader_in_another_order_still_finds_most_files_fetched() {
        let mut reader = Reader::default();
        reader.walk(NodeId::ROOT, true);
        assert!(reader.misses < reader.read.len() / 4, "{}", reader.misses);
    }

    #[test]
    fn a_reader_of_a_few_files_costs_nothing_and_one_who_stops_little() {
        let mut reader = Reader::default();
        reader.plan.listed(NodeId::ROOT);
        for file in 0..FEWEST_READS {
            assert_eq!(reader.batches, 0);
            reader.read(NodeId::ROOT, NodeId(100 + file));
        }
        let fetched = reader.fetched.len() as u64 * SIZE;
        assert!((1..=FEWEST_READS * BYTES_PER_READ + SIZE).contains(&fetched));
    }
}
