//! A policy over a fixed number of keys, with no data attached.

use std::fmt;
use std::hash::Hash;
use std::num::NonZeroUsize;

use rustc_hash::FxHashMap;

use crate::list::Slot;
use crate::ranking::Ranking;
use crate::{Policy, Standing};

/// Decides which keys a cache holds, for a cache that keeps the data itself.
///
/// ```
/// use buffer_cache::{Policy, Replacement};
///
/// let mut cache = Replacement::new(Policy::Lru, 2.try_into()?);
/// cache.insert("a");
/// cache.insert("b");
/// assert!(cache.touch(&"a"));
/// assert_eq!(cache.insert("c"), Some("b"));
/// # Ok::<(), std::num::TryFromIntError>(())
/// ```
pub struct Replacement<K> {
    slots: FxHashMap<K, Slot>,
    ranking: Ranking<K>,
    capacity: NonZeroUsize,
}

impl<K: Hash + Eq + Clone> Replacement<K> {
    /// An empty cache of at most `capacity` keys.
    pub fn new(policy: Policy, capacity: NonZeroUsize) -> Self {
        let mut ranking = Ranking::new(policy);
        ranking.set_capacity(capacity.get() as u64);
        Self {
            slots: FxHashMap::default(),
            ranking,
            capacity,
        }
    }

    /// How many keys it holds.
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// Whether it holds no key.
    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    /// Whether it holds `key`. This is not a reference to it.
    pub fn contains(&self, key: &K) -> bool {
        self.slots.contains_key(key)
    }

    /// Records a reference to `key`, and tells whether that was a hit.
    pub fn touch(&mut self, key: &K) -> bool {
        let slot = self.slots.get(key);
        slot.map(|&slot| self.ranking.touch(slot, true)).is_some()
    }

    /// Adds `key`, or touches it if it is there. Returns the key that left to make room.
    pub fn insert(&mut self, key: K) -> Option<K> {
        if self.touch(&key) {
            return None;
        }
        self.add(key, None)
    }

    /// Adds `key` with the standing that [`iter`](Self::iter) gave it. Restoring all keys in that
    /// order rebuilds the cache. Returns the key that left to make room.
    pub fn restore(&mut self, key: K, standing: Standing) -> Option<K> {
        self.remove(&key);
        self.add(key, Some(standing))
    }

    /// Adds `key` as `weight` units of the capacity, with a standing if it is being restored. It
    /// makes no room: where keys differ in weight, the caller does that with [`evict`](Self::evict).
    pub fn insert_weighted(&mut self, key: K, weight: u64, standing: Option<Standing>) {
        self.remove(&key);
        let slot = self.ranking.insert(key.clone(), &key, weight, standing);
        self.slots.insert(key, slot);
    }

    /// Removes `key`, and tells whether it was there.
    pub fn remove(&mut self, key: &K) -> bool {
        let slot = self.slots.remove(key);
        slot.map(|slot| self.ranking.remove(slot)).is_some()
    }

    /// Removes and returns the policy's next victim, even if there is room.
    pub fn evict(&mut self) -> Option<K> {
        let slot = self.slots.remove(self.ranking.victim()?)?;
        Some(self.ranking.remove(slot))
    }

    /// Every key, least recent first.
    pub fn iter(&self) -> impl Iterator<Item = (&K, Standing)> {
        self.ranking.iter()
    }

    pub(crate) fn weight(&self) -> u64 {
        self.ranking.weight()
    }

    pub(crate) fn weight_of(&self, key: &K) -> u64 {
        (self.slots.get(key)).map_or(0, |&slot| self.ranking.weight_of(slot))
    }

    fn add(&mut self, key: K, saved: Option<Standing>) -> Option<K> {
        let full = self.len() >= self.capacity.get();
        let victim = if full { self.evict() } else { None };
        let slot = self.ranking.insert(key.clone(), &key, 1, saved);
        self.slots.insert(key, slot);
        victim
    }
}

impl<K> fmt::Debug for Replacement<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Replacement({} of {})", self.slots.len(), self.capacity)
    }
}
