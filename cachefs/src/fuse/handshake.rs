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
    /// A file that is opened so can still be mapped.
    pub maps_direct: bool,
    /// The kernel opens directories without a word to us, and keeps their listings. It gets the
    /// attributes with the names.
    pub keeps_listings: bool,
    /// The kernel opens and closes files without a word to us.
    pub skips_opens: bool,
    /// The kernel leaves set-id bits to us.
    pub leaves_set_id: bool,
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
    let sharing = source.sharing();
    let shares_on_5_11 = sharing.filter(|_| offered.contains(InitFlags::FUSE_HANDLE_KILLPRIV_V2));

    let mut wanted = InitFlags::FUSE_PARALLEL_DIROPS;
    wanted.set(InitFlags::FUSE_CACHE_SYMLINKS, behaviour.exclusive);
    wanted.set(InitFlags::FUSE_HAS_IOCTL_DIR, behaviour.literal);
    wanted.set(
        InitFlags::FUSE_AUTO_INVAL_DATA,
        !behaviour.exclusive && !behaviour.literal,
    );
    let acls = InitFlags::FUSE_POSIX_ACL | InitFlags::FUSE_DONT_MASK;
    wanted.set(acls, source.has_acls());
    wanted.set(mappable, direct || sharing.is_some());
    wanted.set(listings, keeps_listings);
    wanted.set(opens, skips_opens);
    if sharing.is_some() {
        wanted |= InitFlags::FUSE_POSIX_LOCKS | InitFlags::FUSE_FLOCK_LOCKS;
    }
    if let Some(sharing) = shares_on_5_11 {
        wanted |= InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        wanted.set(InitFlags::FUSE_DO_READDIRPLUS, sharing.lists_attributes());
    }
    // The mount works without any of these.
    let _ = config.add_capabilities(wanted & offered);
    let _ = config.set_max_write(LARGEST_WRITE);
    let _ = config.set_max_background(BACKGROUND_REQUESTS);
    Terms {
        direct: direct || behaviour.literal,
        maps_direct: offered.contains(mappable),
        keeps_listings,
        skips_opens,
        leaves_set_id: skips_opens || shares_on_5_11.is_some(),
    }
}
