//! The claim: the page of an export in which its writer names itself.
//!
//! The client keeps it. The export sees it pass, and fences by it. See docs/nbd.md for its bytes.

use bytes::{Buf, BufMut, Bytes};
use jbod_device::{Address, Extent};
use jbod_net::printable;

pub const PAGE: u64 = 4096;
/// The bytes at the start of a volume that say whether and where it is claimed.
pub const HEAD: u64 = 24;
/// Every claim lies below this.
pub const REACH: u64 = 512 << 10;
pub const VERSION: u32 = 1;
/// The message with which our export refuses a change by a writer that has been replaced.
pub const FENCED: &str = "another writer has claimed this export";

const MAGIC: &[u8] = b"JBODCLAM";

/// Given the first bytes of a volume, the page that its format leaves free for a claim, if any.
pub type Locator = fn(head: &[u8; HEAD as usize]) -> Option<Address>;

pub struct LeaseRecord {
    pub version: u32,
    pub id: [u8; 16],
    /// Grows with each rewrite.
    pub count: u64,
    pub holder: String,
}

impl LeaseRecord {
    pub fn encode(&self) -> Bytes {
        let mut page = MAGIC.to_vec();
        page.put_u32_le(self.version);
        page.put_u32_le(self.holder.len() as u32);
        page.put_slice(&self.id);
        page.put_u64_le(self.count);
        page.put_slice(self.holder.as_bytes());
        page.resize(PAGE as usize, 0);
        page.into()
    }

    pub fn decode(page: &[u8]) -> Option<Self> {
        let mut fields = page.strip_prefix(MAGIC)?;
        let (version, len) = (fields.try_get_u32_le().ok()?, fields.try_get_u32_le().ok()?);
        Some(Self {
            version,
            id: fields.try_get_u128().ok()?.to_be_bytes(),
            count: fields.try_get_u64_le().ok()?,
            holder: printable(fields.get(..len as usize).unwrap_or_default()),
        })
    }
}

/// Whether `extent` is exactly a page in which a claim can be.
pub fn is_place(Extent { start, len }: Extent) -> bool {
    len == PAGE && start.0.is_multiple_of(PAGE) && (PAGE..REACH).contains(&start.0)
}
