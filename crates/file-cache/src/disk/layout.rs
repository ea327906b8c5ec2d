//! How a size is divided between the image and the index, and where everything lies in them.

use std::ops::Range;

/// The unit that has a checksum, and that is present or absent.
pub const PAGE: u64 = 4096;

pub const HEADER_LEN: usize = 64;
pub const FILE_ROW_LEN: usize = 64;
pub const SLOT_ROW_LEN: usize = 52;
pub const SUM_LEN: usize = 4;
/// A nonce and a tag.
pub const SEAL_LEN: usize = 12 + 16;
pub const RANK_LEN: usize = 8;
pub const NAME_LEN: usize = 36;
pub const NAMES_IN_BUCKET: usize = 8;
pub const BUCKET_LEN: usize = NAME_LEN * NAMES_IN_BUCKET;

/// Each slot has a record in memory, so a larger cache gets longer slots and no more of them.
pub const MOST_ROWS: u32 = 1 << 18;
/// No disk has more, and no sum here can overflow.
const LARGEST_SIZE: u64 = 1 << 50;
/// The pages of a slot in the largest cache.
pub const LONGEST_SLOT: u32 = (LARGEST_SIZE / MOST_ROWS as u64 / PAGE) as u32;
const FEWEST_BUCKETS: u32 = 32;
const MOST_BUCKETS: u32 = MOST_ROWS / 4;

/// The number of a slot's row in the index.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(pub u32);

/// The number of a file's row in the index.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Row(pub u32);

/// The number of a place for one page in the image.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Frame(pub u64);

impl Frame {
    pub fn offset(self) -> u64 {
        self.0 * PAGE
    }
}

/// The sizes of the image and of the index's tables.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Layout {
    /// What it was made to fit in.
    pub size: u64,
    /// The frames of the image.
    pub pages: u64,
    /// The rows for slots, and as many for files.
    pub rows: u32,
    pub buckets: u32,
}

impl Layout {
    /// The largest layout that takes no more than `size`, which is at least the least. Up to a
    /// sixteenth of it goes to keeping the `names` of a larger cache: those of the files that stay
    /// cannot be told from the rest.
    pub fn fit(size: u64, names: usize) -> Self {
        let room = size.min(LARGEST_SIZE);
        let inherited = (names as u64 / 2).min(room / 16 / BUCKET_LEN as u64);
        let inherited = inherited.clamp(FEWEST_BUCKETS.into(), MOST_BUCKETS.into()) as u32;
        let with = |pages: u64| {
            let rows = pages.min(MOST_ROWS.into()) as u32;
            let buckets = inherited.max(rows / 4);
            Self {
                size,
                pages,
                rows,
                buckets,
            }
        };
        let (mut fitting, mut too_many) = (1, room / PAGE);
        while too_many > fitting + 1 {
            match fitting.midpoint(too_many) {
                pages if with(pages).footprint() <= room => fitting = pages,
                pages => too_many = pages,
            }
        }
        with(fitting)
    }

    /// Room for about one block, and the smallest index.
    pub fn least_size(block_size: u64) -> u64 {
        block_size + block_size / 256 + 6 * PAGE
    }

    /// Whether a layout that a header gives stays within its size and our bounds on memory.
    pub fn is_sound(self) -> bool {
        (1..=LARGEST_SIZE / PAGE).contains(&self.pages)
            && (1..=MOST_ROWS).contains(&self.rows)
            && (1..=MOST_BUCKETS).contains(&self.buckets)
            && self.footprint() <= self.size
    }

    /// Includes what the file system takes for the directory and for the image's extents.
    fn footprint(self) -> u64 {
        self.image_len() + self.image_len() / 256 + self.index_len() + 2 * PAGE
    }

    /// How many pages of a large file a slot is for, so that the rows can fill the image.
    pub fn extent_pages(self, block_size: u64) -> u64 {
        let least = self.pages.div_ceil(MOST_ROWS.into());
        least.next_power_of_two().max(block_size / PAGE)
    }

    pub fn image_len(self) -> u64 {
        Frame(self.pages).offset()
    }

    pub fn index_len(self) -> u64 {
        self.seal_at(Frame(self.pages)).next_multiple_of(PAGE)
    }

    pub fn file_row_at(self, row: Row) -> u64 {
        PAGE + u64::from(row.0) * FILE_ROW_LEN as u64
    }

    pub fn slot_row_at(self, slot: Slot) -> u64 {
        self.file_row_at(Row(self.rows)) + u64::from(slot.0) * SLOT_ROW_LEN as u64
    }

    pub fn order_at(self) -> u64 {
        self.slot_row_at(Slot(self.rows))
    }

    pub fn names_at(self) -> u64 {
        self.order_at() + u64::from(self.rows) * RANK_LEN as u64
    }

    pub fn bucket_of(self, name: u128) -> u64 {
        name as u64 % u64::from(self.buckets)
    }

    pub fn bucket_at(self, name: u128) -> u64 {
        self.names_at() + self.bucket_of(name) * BUCKET_LEN as u64
    }

    pub fn sum_at(self, frame: Frame) -> u64 {
        self.names_at() + u64::from(self.buckets) * BUCKET_LEN as u64 + frame.0 * SUM_LEN as u64
    }

    pub fn seals_at(self) -> u64 {
        self.sum_at(Frame(self.pages))
    }

    pub fn seal_at(self, frame: Frame) -> u64 {
        self.seals_at() + frame.0 * SEAL_LEN as u64
    }
}

/// The pages that `bytes` touch.
pub fn pages(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / PAGE..bytes.end.div_ceil(PAGE)
}
