//! Knows, for each sector, which values a read may return. It knows nothing of mirrors.
//!
//! A write that has been acknowledged hides every write that ended before it began. When its writer
//! is gone, it goes on doing so only if it was flushed. And whatever a new writer first reads in a
//! sector that it has not touched is that sector's value from then on.

use std::ops::Range;

/// A moment, counted in calls to the oracle.
pub type Moment = u64;

#[derive(Debug, Clone)]
struct Write {
    value: u32,
    began: Moment,
    ended: Option<Moment>,
    /// Readers must not see anything older.
    binding: bool,
    flushed: bool,
}

pub struct Oracle {
    sectors: Vec<Vec<Write>>,
    clock: Moment,
    /// When the present writer took over. The calls of earlier ones no longer count.
    takeover: Moment,
}

impl Oracle {
    pub fn new(sectors: usize) -> Self {
        Self {
            sectors: vec![vec![durable(0, 0)]; sectors],
            clock: 1,
            takeover: 1,
        }
    }

    pub fn now(&mut self) -> Moment {
        self.clock += 1;
        self.clock
    }

    pub fn is_current(&self, began: Moment) -> bool {
        began > self.takeover
    }

    pub fn begin_write(&mut self, sectors: Range<usize>, value: u32) -> Moment {
        let began = self.now();
        for history in &mut self.sectors[sectors] {
            history.push(Write {
                value,
                began,
                ended: None,
                binding: false,
                flushed: false,
            });
        }
        began
    }

    pub fn end_write(&mut self, sectors: Range<usize>, began: Moment, acknowledged: bool) {
        let now = self.now();
        let writes = self.sectors[sectors].iter_mut().flatten();
        for write in writes.filter(|write| write.began == began && write.ended.is_none()) {
            (write.ended, write.binding) = (Some(now), acknowledged);
        }
    }

    pub fn flushed(&mut self, began: Moment) {
        if self.is_current(began) {
            for write in self.sectors.iter_mut().flatten() {
                write.flushed |= write.binding && write.ended < Some(began);
            }
        }
    }

    pub fn take_over(&mut self) {
        self.takeover = self.now();
        for write in self.sectors.iter_mut().flatten() {
            write.binding &= write.flushed;
            write.ended.get_or_insert(self.takeover);
        }
    }

    pub fn check_read(&mut self, sector: usize, began: Moment, value: u32) {
        let (now, history) = (self.now(), &mut self.sectors[sector]);
        let hiding = history
            .iter()
            .filter(|w| w.binding && w.ended < Some(began));
        let horizon = hiding.map(|write| write.began).max().unwrap();
        let is_visible = |write: &&Write| write.ended.is_none_or(|ended| ended >= horizon);
        assert!(
            history.iter().filter(is_visible).any(|w| w.value == value),
            "a read of sector {sector} from {began} to {now} gave {value}: {history:#?}"
        );
        if history.iter().all(|write| write.began <= self.takeover) {
            *history = vec![durable(value, self.takeover)];
        }
    }
}

fn durable(value: u32, at: Moment) -> Write {
    Write {
        value,
        began: at,
        ended: Some(at),
        binding: true,
        flushed: true,
    }
}
