//! Makes a new file system. It takes no longer on a larger device, and nothing that the device held
//! before is ever believed.

use jbod_device::{Address, Device};

use crate::engine::io::{self, Image};
use crate::engine::journal::Journal;
use crate::format::too_small;
use crate::layout::bitmap::{Bitmap, Summary};
use crate::layout::block::{BLOCK, BLOCK_SIZE, Run};
use crate::layout::geometry::{FRONT_BLOCKS, Geometry, JOURNAL_START, LEASE, MIN_BLOCKS};
use crate::layout::inode::Inode;
use crate::layout::item::Key;
use crate::layout::node::Node;
use crate::layout::superblock::{Condition, Identity, Superblock, Totals};
use crate::{Ino, Kind, Owner, Result};

/// Makes an empty file system on `device`, whatever it holds, with a root directory of mode 755
/// that belongs to `owner`. The device needs 256 KiB or more.
pub async fn mkfs(device: &Device, owner: Owner) -> Result<()> {
    let geometry =
        Geometry::choose(device.size() / BLOCK).ok_or_else(|| too_small(device, MIN_BLOCKS))?;
    let random_key = || -> Result<_> {
        Ok((u128::from(io::random()?) << 64 | u128::from(io::random()?)).to_le_bytes())
    };
    let root = geometry.data.start;
    let superblock = Superblock {
        identity: Identity {
            id: random_key()?,
            salt: io::random()?,
            hash_key: random_key()?,
            geometry,
        },
        condition: Condition::Formatting,
        epoch: io::random()?,
        log: 0,
        sequence: 1,
        totals: Totals {
            root,
            free: geometry.data.len - 1,
            inodes: 1,
            next_inode: Ino::ROOT.0 + 1,
            summaries: 1,
            cursor: root + 1,
            node_goal: root + 1,
        },
        has_acls: false,
    };
    device
        .write(LEASE.address(), vec![0; BLOCK_SIZE].into())
        .await?;
    // From here on the device is neither blank nor what it was, so it must first say why.
    device.write(Address(0), superblock.encode()).await?;
    device.flush().await?;

    // Without block 0, earlier file systems are known by what they have here.
    let mut front = FRONT_BLOCKS.min(geometry.blocks) - JOURNAL_START.0;
    if device.is_copy_on_write() {
        // Nothing else would ever give their room back.
        front = geometry.blocks - JOURNAL_START.0;
    }
    device
        .discard(Run::new(JOURNAL_START, front).extent())
        .await?;

    let (mut summary, mut bitmap) = (Summary::default(), Bitmap::default());
    summary.set_used(0, 1);
    bitmap.set(true, 0, 1);
    let directory = Inode::new(Ino::ROOT, Kind::Directory, 0o755, owner, Ino::ROOT).encode();
    let leaf = Node::build(0, [(Key::inode(Ino::ROOT), &directory[..])]);
    let images = [
        Image::new(geometry.summaries.start, 0, summary.0),
        Image::new(geometry.bitmaps.start, 0, bitmap.0),
        Image::new(root, 0, leaf.0),
    ];
    io::write_home(device, superblock.identity.salt, &images).await?;
    let spare = geometry.spare().address();
    device.write(spare, superblock.encode()).await?;
    device.flush().await?;
    let mut journal = Journal::new(device, device, superblock);
    Ok(journal.checkpoint(Condition::Clean).await?)
}
