//! Describes objects ahead of a program that looks up each name of a listing in turn.
//!
//! A listing has no modes or times, so `ls -l` would otherwise wait a round trip for every name.
//! An answer is used once, and only within the time to live.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use jbod_s3::path_of;
use jbod_s3::stored::Stored;
use object_store::path::Path;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::Bucket;

const MOST_REMEMBERED: usize = 4096;
/// How many names after the one looked up are asked about.
const AHEAD: usize = 16;

type Answer = AbortOnDropHandle<Option<Stored>>;

/// The files that listings showed last, in their order.
#[derive(Default)]
pub(super) struct StatAhead {
    listed: VecDeque<Arc<str>>,
    /// Each key's position, counted from the first ever listed.
    positions: HashMap<Arc<str>, usize>,
    dropped: usize,
    /// The position of the last look-up.
    last: Option<usize>,
    asked: VecDeque<(usize, Instant, Answer)>,
}

impl StatAhead {
    pub fn listed(&mut self, key: Arc<str>) {
        if self.listed.len() == MOST_REMEMBERED
            && let Some(oldest) = self.listed.pop_front()
        {
            if self.positions.get(&oldest) == Some(&self.dropped) {
                self.positions.remove(&oldest);
            }
            self.dropped += 1;
        }
        let position = self.dropped + self.listed.len();
        self.positions.insert(key.clone(), position);
        self.listed.push_back(key);
    }

    /// Call this once we have stored or removed a key: earlier answers may be out of date.
    pub fn discard(&mut self, key: &str) {
        self.positions.remove(key);
    }

    /// Takes note of a look-up, and returns its answer if that was asked for within `ttl`.
    fn advance(
        &mut self,
        key: &str,
        ttl: Duration,
        ask: impl Fn(&str) -> Answer,
    ) -> Option<Answer> {
        let position = self.positions.remove(key)?;
        let in_turn = self.last.replace(position) == position.checked_sub(1);
        let ahead = position..=position + AHEAD;
        self.asked
            .retain(|(at, when, _)| ahead.contains(at) && when.elapsed() < ttl);
        let answer = self.asked.pop_front_if(|(at, ..)| *at == position);
        if in_turn && position > 0 {
            let next = self.asked.back().map_or(position, |(at, ..)| *at) + 1;
            for at in next..=*ahead.end() {
                let key = self.listed.get(at - self.dropped);
                self.asked
                    .extend(key.map(|key| (at, Instant::now(), ask(key))));
            }
        }
        answer.map(|(.., answer)| answer)
    }
}

impl Bucket {
    /// The object at `path`, if a listing has just shown it as a file and it was asked about.
    pub(super) async fn described_ahead(&self, path: &Path) -> Option<Stored> {
        let ttl = Some(self.behaviour.attribute_ttl).filter(|ttl| !ttl.is_zero())?;
        let ask = |key: &str| {
            let (store, path) = (self.store.clone(), path_of(key));
            // The look-up that needs this will meet any error itself.
            let head = async move { store.head(&path.ok()?).await.ok()? };
            AbortOnDropHandle::new(self.runtime.spawn(head))
        };
        let answer = self.stat_ahead.lock().advance(path.as_ref(), ttl, ask)?;
        answer.await.ok()?
    }
}
