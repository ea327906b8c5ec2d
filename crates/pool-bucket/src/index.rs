//! Which object holds each byte, and which objects hold none any more.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use bytes::Bytes;
use rangemap::RangeMap;

use crate::head::Discard;
use crate::name::{CELL, Name};

/// Where an object's bytes can be had.
#[derive(Debug, Clone)]
pub enum Content {
    Uploading(Bytes),
    Stored { etag: Box<str> },
}

struct Object {
    content: Content,
    live_bytes: u64,
}

/// Objects and discards are added in the order of their serials.
#[derive(Default)]
pub struct Index {
    places: RangeMap<u64, Name>,
    /// All that may be in the bucket and count, the dead included.
    objects: BTreeMap<Name, Object>,
    live_objects: u64,
    /// Each with the serial that must be committed before it is deleted, in that order.
    dead: VecDeque<(u64, Name)>,
    discards: Vec<Discard>,
}

impl Index {
    /// Takes note of an object that no flush has covered or will.
    pub fn add_void(&mut self, name: Name) {
        self.dead.push_front((0, name));
    }

    pub fn add(&mut self, name: Name, content: Content) {
        self.hide(name.range(), name.serial);
        self.places.insert(name.range(), name);
        self.objects.insert(
            name,
            Object {
                content,
                live_bytes: name.len,
            },
        );
        self.live_objects += 1;
    }

    pub fn discard(&mut self, discard: Discard) {
        self.hide(discard.range.clone(), discard.serial);
        self.places.remove(discard.range.clone());
        if is_needed(&discard, &self.objects) {
            self.discards.push(discard);
        }
    }

    fn hide(&mut self, range: Range<u64>, serial: u64) {
        for (place, name) in self.places.overlapping(&range) {
            let object = self.objects.get_mut(name).expect("a live object");
            object.live_bytes -= place.end.min(range.end) - place.start.max(range.start);
            if object.live_bytes == 0 {
                self.live_objects -= 1;
                self.dead.push_back((serial, *name));
            }
        }
    }

    /// The parts of `range` that objects hold, in order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, Name, &Content)> {
        let (start, end) = (range.start, range.end);
        let places = self.places.overlapping(range).filter(move |_| start < end);
        places.map(move |(place, name)| {
            let part = place.start.max(start)..place.end.min(end);
            (part, *name, &self.objects[name].content)
        })
    }

    pub fn mark_stored(&mut self, name: Name, etag: &str) {
        if let Some(object) = self.objects.get_mut(&name) {
            object.content = Content::Stored { etag: etag.into() };
        }
    }

    pub fn live_objects(&self) -> u64 {
        self.live_objects
    }

    /// The discards that a head must have if it commits `serial`.
    pub fn discards_until(&self, serial: u64) -> Vec<Discard> {
        self.discards
            .iter()
            .filter(|it| it.serial <= serial)
            .cloned()
            .collect()
    }

    /// The serial that has last made an object dead, or 0.
    pub fn last_death(&self) -> u64 {
        self.dead.back().map_or(0, |&(serial, _)| serial)
    }

    /// Up to `most` objects that a head which has committed `serial` has no use for.
    pub fn dead_at(&self, serial: u64, most: usize) -> Vec<Name> {
        let dead = self.dead.iter().take_while(|(died, _)| *died <= serial);
        dead.take(most).map(|&(_, name)| name).collect()
    }

    /// The first `count` of the dead have been deleted.
    pub fn forget_dead(&mut self, count: usize) {
        for (_, name) in self.dead.drain(..count) {
            self.objects.remove(&name);
        }
        self.discards.retain(|it| is_needed(it, &self.objects));
    }
}

fn is_needed(discard: &Discard, objects: &BTreeMap<Name, Object>) -> bool {
    let at = |start| Name {
        start,
        ..Name::default()
    };
    let Range { start, end } = discard.range;
    let mut near = objects.range(at(start.saturating_sub(CELL))..at(end));
    near.any(|(name, _)| name.serial < discard.serial && name.range().end > start)
}
