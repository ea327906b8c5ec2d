//! Bytes on their way to the image. They can be read and invalidated like those that have arrived.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;

use super::layout::{self, PAGE};
use super::records::Label;
use super::seal::Seal;

/// Whole pages of a file, of which the file's last may be short.
#[derive(Clone)]
pub struct Fill {
    pub key: u128,
    pub label: Label,
    pub offset: u64,
    pub bytes: Bytes,
    pub seal: Option<Arc<Seal>>,
    pub _room: Arc<OwnedSemaphorePermit>,
}

/// Names a fill for as long as nothing of it is invalidated.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FillId(u64);

/// The fill that is being written stays at the front.
#[derive(Default)]
pub struct Queue {
    fills: VecDeque<(FillId, Fill)>,
    issued: u64,
}

impl Fill {
    pub fn pages(&self) -> Range<u64> {
        layout::pages(&(self.offset..self.offset + self.bytes.len() as u64))
    }

    /// As much of `pages` as it has.
    pub fn part(&self, pages: Range<u64>) -> Self {
        let within = |page: u64| {
            let offset = page.saturating_mul(PAGE).saturating_sub(self.offset);
            offset.min(self.bytes.len() as u64) as usize
        };
        Self {
            offset: self.offset + within(pages.start) as u64,
            bytes: self.bytes.slice(within(pages.start)..within(pages.end)),
            ..self.clone()
        }
    }
}

impl Queue {
    pub fn push(&mut self, fill: Fill) {
        if !fill.bytes.is_empty() {
            self.issued += 1;
            self.fills.push_back((FillId(self.issued), fill));
        }
    }

    pub fn front(&self) -> Option<(FillId, Fill)> {
        self.fills.front().cloned()
    }

    /// The label that the front fill has now, if it still is the one with `fill_id`.
    pub fn label_of(&self, fill_id: FillId) -> Option<Label> {
        let (front, fill) = self.fills.front()?;
        (*front == fill_id).then_some(fill.label)
    }

    pub fn finish(&mut self, fill_id: FillId) {
        self.fills.pop_front_if(|(front, _)| *front == fill_id);
    }

    pub fn has(&self, key: u128) -> bool {
        self.fills.iter().any(|(_, fill)| fill.key == key)
    }

    /// The keys of the fills that have `label`.
    pub fn labelled(&self, label: Label) -> impl Iterator<Item = u128> {
        let fills = self.fills.iter().filter(move |(_, it)| it.label == label);
        fills.map(|(_, fill)| fill.key)
    }

    /// The start of `wanted`, as far as one fill has it.
    pub fn find(&self, key: u128, label: Label, wanted: &Range<u64>) -> Option<Bytes> {
        self.fills.iter().find_map(|(_, fill)| {
            let end = fill.offset + fill.bytes.len() as u64;
            let found = fill.key == key && fill.label == label;
            (found && (fill.offset..end).contains(&wanted.start)).then(|| {
                let within = |offset: u64| (offset.min(end) - fill.offset) as usize;
                fill.bytes.slice(within(wanted.start)..within(wanted.end))
            })
        })
    }

    pub fn invalidate(&mut self, key: u128, pages: &Range<u64>) {
        let mut rests = Vec::new();
        self.fills.retain(|(_, fill)| {
            let held = fill.pages();
            let overlaps = fill.key == key && held.start < pages.end && pages.start < held.end;
            if overlaps {
                rests.extend([fill.part(0..pages.start), fill.part(pages.end..u64::MAX)]);
            }
            !overlaps
        });
        rests.into_iter().for_each(|rest| self.push(rest));
    }

    pub fn relabel(&mut self, key: u128, from: Label, to: Label) {
        self.fills
            .retain(|(_, fill)| fill.key != key || fill.label == from);
        for (_, fill) in self.fills.iter_mut().filter(|(_, fill)| fill.key == key) {
            fill.label = to;
        }
    }
}
