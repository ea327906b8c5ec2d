//! Which names and attributes the kernel may be trusting, and so what a recall has to take back.
//!
//! Trust runs from the start of a request, and none is given in what was recalled lately. So an
//! answer that a recall has overtaken is never kept, and what machines contend for stays out of the
//! kernel, where dropping it would wait for locks.

use std::ffi::{OsStr, OsString};
use std::time::{Duration, Instant};

use jbod_source::{NodeId, Stale};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

/// It is also how long a recall may have to wait for a name that it cannot drop.
const LONGEST_TRUST: Duration = Duration::from_millis(250);
/// How long a node counts as contended after a recall.
const CONTENDED: Duration = Duration::from_secs(10);
/// The kernel's time starts only once the caller runs again, so a record outlives its trust.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(in crate::fuse) struct Trusted(Mutex<State>);

#[derive(Default)]
struct State {
    /// Until when the attributes of each node are trusted.
    nodes: FxHashMap<NodeId, Instant>,
    names: FxHashMap<NodeId, FxHashMap<OsString, Name>>,
    recalled: FxHashMap<(NodeId, Part), Instant>,
    all_recalled: Option<Instant>,
    swept: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Part {
    Attributes,
    Content,
    Names,
}

#[derive(Clone, Copy)]
struct Name {
    given: Instant,
    until: Instant,
    is_recalled: bool,
}

/// What the kernel has to drop, each with the time at which it would do so by itself.
#[derive(Debug, Default)]
pub(super) struct Outdated {
    pub nodes: Vec<(NodeId, Instant)>,
    pub names: Vec<OutdatedName>,
}

#[derive(Debug)]
pub(super) struct OutdatedName {
    pub parent: NodeId,
    pub name: OsString,
    pub given: Instant,
    pub until: Instant,
}

impl Trusted {
    /// Takes note of an answer that is about to be given to a request that began at `since`, and
    /// tells how much of `ttl` the kernel may keep it for.
    pub fn grant<'a>(
        &self,
        since: Instant,
        ttl: Duration,
        nodes: impl Iterator<Item = NodeId> + Clone,
        names: impl Iterator<Item = (NodeId, &'a OsStr)> + Clone,
    ) -> Duration {
        let until = since + ttl.min(LONGEST_TRUST);
        let (state, now) = (&mut *self.0.lock(), Instant::now());
        state.sweep(now);
        let is_contended = |node, part| state.is_contended(node, part, now);
        let is_overtaken = |node| {
            let recalled = state.recalled.get(&(node, Part::Attributes));
            recalled.is_some_and(|&at| at >= since) || is_contended(node, Part::Content)
        };
        if until <= now
            || state.all_recalled.is_some_and(|at| at >= since)
            || nodes.clone().any(is_overtaken)
            || names.clone().any(|it| is_contended(it.0, Part::Names))
        {
            return Duration::ZERO;
        }
        for node in nodes {
            let known = state.nodes.entry(node).or_insert(until);
            *known = until.max(*known);
        }
        for (parent, name) in names {
            state.trust_name(parent, name, now, until);
        }
        until - now
    }

    /// Whether another machine has changed the file's bytes lately.
    pub fn is_contended(&self, file: NodeId) -> bool {
        let state = self.0.lock();
        state.is_contended(file, Part::Content, Instant::now())
    }

    /// Comes before a rename, in which the kernel carries its trust from one name to the other.
    pub fn carry(&self, from: (NodeId, &OsStr), to: (NodeId, &OsStr)) {
        let mut state = self.0.lock();
        if let Some(Name { given, until, .. }) = state.name(from.0, from.1) {
            state.trust_name(to.0, to.1, given, until);
        }
    }

    /// When the trust in a name ends, if it was given before a recall of that name.
    pub fn recalled_until(&self, parent: NodeId, name: &OsStr) -> Option<Instant> {
        let known = self.0.lock().name(parent, name)?;
        known.is_recalled.then_some(known.until)
    }

    /// Takes note that the kernel has dropped the attributes that it trusted `until` then.
    pub(super) fn dropped_attributes(&self, node: NodeId, until: Instant) {
        let nodes = &mut self.0.lock().nodes;
        if nodes.get(&node) == Some(&until) {
            nodes.remove(&node);
        }
    }

    /// Takes note that the kernel has dropped a name.
    pub(super) fn dropped_name(&self, dropped: &OutdatedName) {
        if let Some(names) = self.0.lock().names.get_mut(&dropped.parent)
            && names.get(&dropped.name).is_some_and(|it| it.is_recalled)
        {
            names.remove(&dropped.name);
        }
    }

    pub(super) fn recall(&self, stale: &[Stale]) -> Outdated {
        let (state, now) = (&mut *self.0.lock(), Instant::now());
        state.sweep(now);
        let mut outdated = Outdated::default();
        for stale in stale {
            let (node, part) = match *stale {
                Stale::Attributes(node) => (node, Part::Attributes),
                Stale::Content(node) => (node, Part::Content),
                Stale::Names(node) => (node, Part::Names),
                Stale::Everything => {
                    state.all_recalled = Some(now);
                    outdated.nodes.extend(state.nodes.clone());
                    for (&parent, names) in &mut state.names {
                        outdated.add_all(parent, names);
                    }
                    continue;
                }
            };
            state.recalled.insert((node, part), now);
            state.recalled.insert((node, Part::Attributes), now);
            let until = state.nodes.get(&node);
            outdated.nodes.extend(until.map(|&until| (node, until)));
            if let Some(names) = state.names.get_mut(&node).filter(|_| part == Part::Names) {
                outdated.add_all(node, names);
            }
        }
        outdated
    }
}

impl Outdated {
    fn add_all(&mut self, parent: NodeId, names: &mut FxHashMap<OsString, Name>) {
        for (name, known) in names {
            known.is_recalled = true;
            self.names.push(OutdatedName {
                parent,
                name: name.clone(),
                given: known.given,
                until: known.until,
            });
        }
    }
}

impl State {
    fn is_contended(&self, node: NodeId, part: Part, now: Instant) -> bool {
        let recalled = self.recalled.get(&(node, part));
        recalled.is_some_and(|&at| now < at + CONTENDED)
    }

    fn name(&self, parent: NodeId, name: &OsStr) -> Option<Name> {
        self.names.get(&parent)?.get(name).copied()
    }

    fn trust_name(&mut self, parent: NodeId, name: &OsStr, given: Instant, until: Instant) {
        let names = self.names.entry(parent).or_default();
        let until = names.get(name).map_or(until, |it| until.max(it.until));
        let is_recalled = false;
        names.insert(
            name.to_owned(),
            Name {
                given,
                until,
                is_recalled,
            },
        );
    }

    fn sweep(&mut self, now: Instant) {
        if self.swept.is_some_and(|at| now < at + GRACE) {
            return;
        }
        self.swept = Some(now);
        self.nodes.retain(|_, until| now < *until + GRACE);
        self.recalled.retain(|_, at| now < *at + CONTENDED);
        self.names.retain(|_, names| {
            names.retain(|_, name| now < name.until + GRACE);
            !names.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DIRECTORY: NodeId = NodeId(2);
    const FILE: NodeId = NodeId(3);

    /// A start so late that no stall of the test can outlast its trust.
    fn late() -> Instant {
        Instant::now() + Duration::from_secs(3600)
    }

    fn look_up(trusted: &Trusted, since: Instant, name: &str) -> Duration {
        let names = [(DIRECTORY, OsStr::new(name))].into_iter();
        trusted.grant(since, Duration::MAX, [FILE].into_iter(), names)
    }

    fn recall_names(trusted: &Trusted, directory: NodeId) -> Vec<OutdatedName> {
        trusted.recall(&[Stale::Names(directory)]).names
    }

    #[test]
    fn a_recall_takes_back_only_what_the_kernel_was_given() {
        let (trusted, since) = (Trusted::default(), late());
        assert!(!look_up(&trusted, since, "seen").is_zero());
        assert!(recall_names(&trusted, NodeId::ROOT).is_empty());
        let seen = recall_names(&trusted, DIRECTORY);
        assert_eq!(seen[0].until, since + LONGEST_TRUST);
        assert_eq!(
            recall_names(&trusted, DIRECTORY).len(),
            1,
            "it is still there"
        );
        trusted.dropped_name(&seen[0]);
        assert!(recall_names(&trusted, DIRECTORY).is_empty());
        let outdated = trusted.recall(&[Stale::Content(FILE), Stale::Content(NodeId(9))]);
        assert_eq!(outdated.nodes, [(FILE, since + LONGEST_TRUST)]);
        trusted.dropped_attributes(FILE, since + LONGEST_TRUST);
        assert_eq!(trusted.recall(&[Stale::Content(FILE)]).nodes, []);
    }

    #[test]
    fn an_answer_that_a_recall_has_overtaken_is_not_kept() {
        for stale in [
            Stale::Attributes(FILE),
            Stale::Content(FILE),
            Stale::Names(DIRECTORY),
            Stale::Everything,
        ] {
            let (trusted, since) = (Trusted::default(), Instant::now());
            trusted.recall(std::slice::from_ref(&stale));
            assert!(look_up(&trusted, since, "name").is_zero(), "{stale:?}");
        }
    }

    #[test]
    fn a_renamed_name_is_recalled_under_its_new_name() {
        let trusted = Trusted::default();
        look_up(&trusted, late(), "old");
        trusted.carry((DIRECTORY, "old".as_ref()), (NodeId::ROOT, "new".as_ref()));
        assert_eq!(recall_names(&trusted, NodeId::ROOT).len(), 1);
        assert!(trusted.recalled_until(DIRECTORY, "old".as_ref()).is_none());
        assert!(
            trusted
                .recalled_until(NodeId::ROOT, "new".as_ref())
                .is_some()
        );
    }
}
