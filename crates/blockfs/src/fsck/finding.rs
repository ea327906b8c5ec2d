//! The faults that a check can find. Each is one line that ends with what a repair does about it.

use crate::Ino;

/// A fault in a file system.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "each message says what it is, and shows its fields"
)]
pub enum Finding {
    #[error("the superblock is damaged (repair: restore it from the spare)")]
    Superblock,

    #[error("the spare superblock is damaged (repair: write it again)")]
    SpareSuperblock,

    #[error("an earlier repair was interrupted (repair: finish it)")]
    InterruptedRepair,

    #[error("the journal is damaged, so recent changes may be lost (repair: keep what is intact)")]
    Journal,

    #[error("tree block {block} is damaged (repair: rebuild the tree from the intact leaves)")]
    Node { block: u64 },

    #[error("inode {ino} is damaged, but its content is there (repair: make a new inode for it)")]
    Inode { ino: Ino },

    #[error("inode {ino} has items that make no sense (repair: drop them)")]
    Stray { ino: Ino },

    #[error("inode {ino} claims blocks that are in other use (repair: leave a hole in the file)")]
    SharedBlocks { ino: Ino },

    #[error(
        "inode {ino} should have {expected} blocks but has {actual}; lost ones read as zeros \
         (repair: correct the count)"
    )]
    BlockCount {
        ino: Ino,
        expected: u64,
        actual: u64,
    },

    #[error("inode {ino} has content past its end (repair: lengthen it)")]
    Size { ino: Ino },

    #[error("inode {ino} has damaged extended attributes (repair: keep the intact ones)")]
    Xattrs { ino: Ino },

    #[error("symbolic link {ino} has lost its target (repair: remove it)")]
    Symlink { ino: Ino },

    #[error("the note of what inode {ino} has yet to free is wrong (repair: correct it)")]
    Unfinished { ino: Ino },

    #[error(
        "\"{}\" in directory {directory} leads to inode {ino}, which is lost (repair: remove it)",
        name.escape_ascii()
    )]
    Dangling {
        directory: Ino,
        name: Vec<u8>,
        ino: Ino,
    },

    #[error(
        "\"{}\" in directory {directory} is misplaced or repeated (repair: remove it)",
        name.escape_ascii()
    )]
    Misplaced { directory: Ino, name: Vec<u8> },

    #[error(
        "\"{}\" in directory {directory} is listed as the wrong kind (repair: correct it)",
        name.escape_ascii()
    )]
    WrongKind { directory: Ino, name: Vec<u8> },

    #[error("inode {ino} has the wrong count of links or the wrong parent (repair: correct it)")]
    Links { ino: Ino },

    #[error("inode {ino} cannot be reached from the root (repair: name it in lost+found)")]
    Unreachable { ino: Ino },

    #[error("block {block} of the map of free space is wrong (repair: write it again)")]
    SpaceMap { block: u64 },

    #[error("the totals of free blocks or inodes are wrong (repair: correct them)")]
    Totals,
}
