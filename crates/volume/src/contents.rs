//! What a volume holds, as far as its first bytes tell.

use jbod_array::PAGE;
use jbod_device::{Address, Device};

/// How a cachefs file system starts. It leaves its second page free.
const FILE_SYSTEM: &[u8] = b"JBODBKFS";

/// Whether the device can be seen to hold a cachefs file system.
pub async fn holds_file_system(device: &Device) -> bool {
    let head = device.read(Address(0), FILE_SYSTEM.len()).await;
    head.is_ok_and(|head| head == FILE_SYSTEM)
}

/// Where an `nbd://` writer keeps its claim. Content with no such page is left as it is.
pub(super) fn claim_page(head: &[u8; 24]) -> Option<Address> {
    match head.starts_with(FILE_SYSTEM) {
        true => Some(Address(PAGE)),
        false => jbod_array::free_page(head),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn claims_are_where_the_formats_leave_room() {
        let page = |magic: &[u8], area: u32| {
            let head = [magic, &[0; 12], &area.to_le_bytes()].concat();
            claim_page(&head.try_into().unwrap()).map(|page| page.0)
        };
        assert_eq!(page(b"JBODBKFS", 0), Some(4096));
        assert_eq!(page(b"JBODARRY", 8 << 10), Some(4096));
        assert_eq!(page(b"JBODARRY", 512 << 10), Some(508 << 10));
        for unfit in [0, 4096, 12 << 10, 1 << 20] {
            assert_eq!(page(b"JBODARRY", unfit), None);
        }
        assert_eq!(page(b"anything", 8 << 10), None);
    }
}
