//! What differs in an index of version 1, whose slots all had one size. It is only ever read.

use bytes::Buf;

use super::layout::{
    BUCKET_LEN, FILE_ROW_LEN, Frame, LONGEST_SLOT, Layout, MOST_ROWS, PAGE, RANK_LEN, Row, SUM_LEN,
    Slot,
};
use super::records::{FileRow, SlotRow, Span, verified};

/// The checksums of a slot's pages follow this much of its row.
const HEAD_LEN: usize = 32;

#[derive(Clone, Copy)]
pub struct Version1 {
    slots: u32,
    pages_in_slot: u64,
}

impl Version1 {
    /// `None` unless such an index has `len` bytes.
    pub fn new(slots: u32, slot_size: u64, len: u64) -> Option<Self> {
        let pages_in_slot = slot_size / PAGE;
        let this = Self {
            slots,
            pages_in_slot,
        };
        let names_len = u64::from(this.buckets()) * BUCKET_LEN as u64;
        let is_sound = (1..=MOST_ROWS).contains(&slots)
            && (1..=LONGEST_SLOT.into()).contains(&pages_in_slot)
            && (this.names_at() + names_len).next_multiple_of(PAGE) == len;
        is_sound.then_some(this)
    }

    pub fn layout(self) -> Layout {
        Layout {
            size: 0,
            pages: u64::from(self.slots) * self.pages_in_slot,
            rows: self.slots,
            buckets: self.buckets(),
        }
    }

    fn buckets(self) -> u32 {
        (self.slots / 4).max(32)
    }

    pub fn sums_len(self) -> u64 {
        self.pages_in_slot * SUM_LEN as u64
    }

    fn slot_row_at(self, slot: u64) -> u64 {
        let files_len = u64::from(self.slots) * FILE_ROW_LEN as u64;
        PAGE + files_len + slot * (HEAD_LEN as u64 + self.sums_len())
    }

    pub fn sum_at(self, Frame(frame): Frame) -> u64 {
        let within = frame % self.pages_in_slot * SUM_LEN as u64;
        self.slot_row_at(frame / self.pages_in_slot) + HEAD_LEN as u64 + within
    }

    pub fn names_at(self) -> u64 {
        self.slot_row_at(self.slots.into()) + u64::from(self.slots) * RANK_LEN as u64
    }

    /// The slot ends with its file. Its checksums were made with the serial, so that is its stamp.
    pub fn decode_slot(
        self,
        slot: Slot,
        head: &[u8; HEAD_LEN],
        files: &[Option<FileRow>],
    ) -> Option<SlotRow> {
        let mut body = verified(head)?;
        let (serial, extent, sequence) = (body.get_u64_le(), body.get_u64_le(), body.get_u64_le());
        let file = Row(body.get_u32_le());
        let size = files.get(file.0 as usize)?.as_ref()?.label.size;
        let first = extent.checked_mul(self.pages_in_slot)?;
        let span = Span {
            first,
            len: size
                .div_ceil(PAGE)
                .checked_sub(first)?
                .min(self.pages_in_slot) as u32,
            at: Frame(u64::from(slot.0) * self.pages_in_slot),
            stamp: serial,
        };
        Some(SlotRow {
            file,
            serial,
            sequence,
            span,
        })
    }
}
