//! What the kernel and the mount agree on, and so which calls the kernel answers by itself.

use fuser::{InitFlags, KernelConfig};
use jbod_source::Source;

use super::writeback::WAITS_FOR_PAGES;

const LARGEST_WRITE: u32 = 1 << 20;
/// With the size of a request, this bounds the memory of the kernel's read-ahead and write-back.
const BACKGROUND_REQUESTS: u16 = 32;

#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Terms {
    /// Files are opened past the page cache.
    pub direct: bool,
    /// The kernel opens directories without a word to us, and keeps their listings. It gets the
    /// attributes with the names.
    pub keeps_listings: bool,
    /// The kernel opens and closes files without a word to us, and leaves set-id bits to us.
    pub skips_opens: bool,
}

pub(super) fn agree(
    source: &dyn Source,
    uses_page_cache: bool,
    config: &mut KernelConfig,
) -> Terms {
    let (behaviour, offered) = (source.behaviour(), config.capabilities());
    // Before Linux 6.6, a file that skips the page cache cannot be mapped shared.
    let mappable = InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
    let direct = source.bypasses_page_cache() && !uses_page_cache && offered.contains(mappable);
    let listings = InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_NO_OPENDIR_SUPPORT;
    let opens = InitFlags::FUSE_NO_OPEN_SUPPORT | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
    // That is Linux 5.11, which also knows to pass over an entry that has no attributes.
    let keeps_listings = behaviour.exclusive && offered.contains(listings | opens);
    // Any file may then be mapped. Were its pages out of our reach, none could show its holes.
    let skips_opens = keeps_listings && *WAITS_FOR_PAGES;

    let mut wanted = InitFlags::FUSE_PARALLEL_DIROPS;
    wanted.set(InitFlags::FUSE_CACHE_SYMLINKS, behaviour.exclusive);
    wanted.set(InitFlags::FUSE_HAS_IOCTL_DIR, behaviour.literal);
    wanted.set(
        InitFlags::FUSE_AUTO_INVAL_DATA,
        !behaviour.exclusive && !behaviour.literal,
    );
    wanted.set(InitFlags::FUSE_POSIX_ACL, source.has_acls());
    wanted.set(mappable, direct);
    wanted.set(listings, keeps_listings);
    wanted.set(opens, skips_opens);
    // The mount works without any of these.
    let _ = config.add_capabilities(wanted & offered);
    let _ = config.set_max_write(LARGEST_WRITE);
    let _ = config.set_max_background(BACKGROUND_REQUESTS);
    Terms {
        direct: direct || behaviour.literal,
        keeps_listings,
        skips_opens,
    }
}
