//! A client's changes, in order, from when they are made until no crash of the owner can lose them.
//!
//! Numbers count from 1, and `committed <= answered <= sent <= last`.

use std::collections::VecDeque;

use bytes::Bytes;
use jbod_source::{Attributes, Changed, Errno, FileId, NodeId, Result};
use tokio::sync::oneshot;

use super::leases::{Held, Use};
use super::shared::{RETRY, Shared, State};
use crate::stream::Room;
use crate::wire::{CHANGE_WINDOW, CallId, Change, Request, SourceKind, ToOwner};

/// Beyond either, changes wait. A commit is asked for at a quarter.
const MOST_BYTES: usize = 128 << 20;
const MOST_RECORDS: usize = 1 << 15;
const MOST_IN_FLIGHT: usize = 1024;

#[derive(Default)]
pub struct Log {
    records: VecDeque<Record>,
    committed: u64,
    sent: u64,
    /// While it is being repeated, no record after this one is sent.
    pub held_back_after: Option<u64>,
    /// The call, the number and the size of each that is sent and not answered.
    in_flight: VecDeque<(CallId, u64, usize)>,
    bytes_in_flight: usize,
    bytes: usize,
    is_committing: bool,
}

pub struct Record {
    pub change: Change<NodeId>,
    data: Bytes,
    /// The nodes that it keeps in the table: those that it changes, and the one that it made.
    pub nodes: Vec<NodeId>,
    pub created: Option<NodeId>,
    /// `None` once its call has returned.
    pub waiter: Option<oneshot::Sender<Result<Done>>>,
    /// The owner has said that it was made.
    pub is_made: bool,
    /// It is not to be sent again.
    pub is_void: bool,
    is_repeat: bool,
}

/// What the caller of a change learns.
#[derive(Default)]
pub struct Done {
    /// Those of its subject, or of the node that it made.
    pub attributes: Option<Attributes>,
    pub changed: Option<Changed>,
    pub created: Option<Use>,
    /// The file whose last name it took.
    pub removed: Option<FileId>,
}

/// A change that is in the log.
pub struct Submitted(oneshot::Receiver<Result<Done>>);

impl Submitted {
    pub async fn outcome(self) -> Result<Done> {
        self.0.await.unwrap_or(Err(Errno::IO))
    }
}

impl Log {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn committed(&self) -> u64 {
        self.committed
    }

    pub fn answered(&self) -> u64 {
        self.in_flight.front().map_or(self.sent, |it| it.1 - 1)
    }

    pub fn last(&self) -> u64 {
        self.committed + self.records.len() as u64
    }

    pub fn get(&mut self, number: u64) -> Option<&mut Record> {
        let index = number.checked_sub(self.committed + 1)?;
        self.records.get_mut(index as usize)
    }

    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.records.iter()
    }

    /// What is not even sent has a lower limit, since a recall has to wait for it.
    pub fn has_room(&self) -> bool {
        self.bytes < MOST_BYTES && self.records.len() < MOST_RECORDS && self.last() - self.sent < 4
    }

    /// The number of the change that a reply answers, if it answers one.
    pub fn take_answered(&mut self, call: CallId) -> Option<u64> {
        let (_, number, size) = self.in_flight.pop_front_if(|it| it.0 == call)?;
        self.bytes_in_flight -= size;
        Some(number)
    }

    pub fn drop_data(&mut self, number: u64) {
        let data = self.get(number).map(|it| std::mem::take(&mut it.data));
        self.bytes -= data.map_or(0, |it| it.len());
    }

    /// Nothing that is not committed counts as sent any more.
    pub fn rewind(&mut self) {
        self.in_flight.clear();
        (self.sent, self.bytes_in_flight) = (self.committed, 0);
        self.held_back_after = Some(self.committed);
        self.records.iter_mut().for_each(|it| it.is_repeat = true);
    }
}

impl State {
    /// Whether a change to `nodes` can enter the log now.
    pub fn check_changeable(&mut self, held: &Held, nodes: &[NodeId]) -> Result<()> {
        self.check_era(held.era)?;
        for &id in nodes {
            let node = self.nodes.get(id)?;
            if node.is_blocked || node.attributes.is_none() {
                return Err(RETRY);
            }
        }
        self.is_usable().then_some(()).ok_or(RETRY)
    }

    /// For a change whose caller waits for the owner.
    pub fn submit(&mut self, change: Change<NodeId>, data: Bytes) -> Submitted {
        let (waiter, outcome) = oneshot::channel();
        self.counts.round_trips += 1;
        self.append(change, data, Some(waiter));
        Submitted(outcome)
    }

    /// For a change whose outcome the caller has put in the node's attributes.
    pub fn submit_behind(&mut self, change: Change<NodeId>, data: Bytes) {
        self.append(change, data, None);
    }

    fn append(
        &mut self,
        change: Change<NodeId>,
        data: Bytes,
        waiter: Option<oneshot::Sender<Result<Done>>>,
    ) {
        let (number, nodes) = (self.log.last() + 1, change.nodes());
        for &id in &nodes {
            let Ok(node) = self.nodes.get(id) else {
                continue;
            };
            node.uses += 1;
            if !matches!(change, Change::Close(_)) {
                (node.last_change, node.is_blocked) = (number, waiter.is_some());
                node.is_kept_open |= self.kind != SourceKind::Volume && change.opened() == Some(id);
            }
            let keeps_texts = matches!(change, Change::Write { .. } | Change::Close(_));
            if let Some(cache) = node
                .cache
                .as_mut()
                .filter(|_| !keeps_texts && !change.is_of_names())
            {
                cache.texts.clear();
            }
        }
        self.log.bytes += data.len();
        self.log.records.push_back(Record {
            change,
            data,
            nodes,
            created: None,
            waiter,
            is_made: false,
            is_void: false,
            is_repeat: false,
        });
    }

    /// Sends what the windows have room for, and drops what is safe.
    pub fn pump(&mut self) {
        loop {
            while self.send_next() {}
            let log = &self.log;
            if self.kind == SourceKind::Volume {
                if log.bytes >= MOST_BYTES / 4 || log.records.len() >= MOST_RECORDS / 4 {
                    self.commit_through(log.answered());
                }
                return;
            }
            if log.committed == log.answered() {
                return;
            }
            self.drop_through(log.answered());
        }
    }

    fn send_next(&mut self) -> bool {
        let log = &mut self.log;
        let number = log.sent + 1;
        let Some(record) = log.records.get((log.sent - log.committed) as usize) else {
            return false;
        };
        let size = record.data.len();
        if log.held_back_after.is_some_and(|it| number > it)
            || log.in_flight.len() >= MOST_IN_FLIGHT
            || log.bytes_in_flight + size > CHANGE_WINDOW
        {
            return false;
        }
        log.sent = number;
        if record.is_void {
            return true;
        }
        let Some(change) = record.change.map(|id| self.nodes.remote(id)) else {
            self.refuse(number, Errno::STALE);
            return true;
        };
        let (id, is_repeat) = (self.calls.next_id(), record.is_repeat);
        let request = Request::Change {
            number,
            is_repeat,
            change,
        };
        (self.stream).push_with(
            &ToOwner::Call(id, request),
            record.data.clone(),
            Room::default(),
        );
        log.in_flight.push_back((id, number, size));
        log.bytes_in_flight += size;
        true
    }

    /// Tells whether the changes up to `number` are safe or known to be lost, and works towards it.
    pub fn commit_through(&mut self, number: u64) -> bool {
        let answered = self.log.answered();
        if self.log.committed >= number {
            return true;
        }
        if answered >= number && self.kind == SourceKind::Volume && !self.log.is_committing {
            self.log.is_committing = true;
            self.send(Request::Commit, move |state, reply| {
                state.log.is_committing = false;
                match reply {
                    Err(RETRY) => return,
                    // What failed may be a change that was made while the call was on its way.
                    Err(errno) => state.doubt_through(state.log.sent, errno),
                    Ok(_) => {}
                }
                state.drop_through(answered);
            });
        }
        false
    }

    fn doubt_through(&mut self, number: u64, errno: Errno) {
        let count = number.saturating_sub(self.log.committed) as usize;
        let made = self.log.records().take(count).filter(|it| !it.is_void);
        for id in Vec::from_iter(made.flat_map(|it| it.nodes.clone())) {
            self.note_loss(id, errno);
        }
    }

    pub fn drop_through(&mut self, number: u64) {
        self.log.sent = self.log.sent.max(number);
        while self.log.committed < number
            && let Some(record) = self.log.records.pop_front()
        {
            self.log.committed += 1;
            self.log.bytes -= record.data.len();
            for id in record.nodes {
                _ = self.nodes.get(id).map(|node| node.uses -= 1);
                self.tidy(id);
            }
        }
    }
}

impl Shared {
    /// Waits until a change to `nodes` has room in the log, and need not wait for an earlier one.
    pub async fn wait_to_change(&self, nodes: &[NodeId]) -> Result<()> {
        if self.is_read_only {
            return Err(Errno::ROFS);
        }
        self.when_usable(|state| {
            let mut is_blocked = |&id: &NodeId| state.nodes.get(id).is_ok_and(|it| it.is_blocked);
            (!nodes.iter().any(&mut is_blocked) && state.log.has_room()).then_some(Ok(()))
        })
        .await
    }

    /// Waits until every change so far is safe from a crash of the owner, or known to be lost.
    pub async fn commit(&self) {
        let last = self.state.lock().log.last();
        (self.until(|state| state.commit_through(last).then_some(()))).await;
    }
}
