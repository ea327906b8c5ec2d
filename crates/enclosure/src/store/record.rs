//! Small records that end in the CRC32C of all that precedes it.

use crc_fast::crc32_iscsi;

/// Appends the checksum.
pub(super) fn seal(mut record: Vec<u8>) -> Vec<u8> {
    record.extend(crc32_iscsi(&record).to_le_bytes());
    record
}

/// The first `len` bytes, if their checksum follows them.
pub(super) fn unseal(bytes: &[u8], len: usize) -> Option<&[u8]> {
    let (record, rest) = bytes.split_at_checked(len)?;
    rest.starts_with(&crc32_iscsi(record).to_le_bytes())
        .then_some(record)
}
