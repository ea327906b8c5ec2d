//! The five arguments of `CachingFileSystem`, checked.

use std::ffi::OsString;
use std::num::{IntErrorKind, NonZeroU64};
use std::path::PathBuf;

use buffer_cache::{Fbr, Fraction, PolicyError};

/// What to mount where, and the size and sections of the cache.
#[derive(Debug, Clone)]
pub struct Settings {
    pub(super) root: PathBuf,
    pub(super) point: PathBuf,
    pub(super) blocks: u64,
    pub(super) fbr: Fbr,
}

/// Arguments that are refused.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum UsageError {
    /// There are not five.
    #[error("there are {0} arguments; give five")]
    Count(usize),
    /// A directory does not exist.
    #[error("{0:?} is not a directory; create it, or name another")]
    Directory(PathBuf),
    /// The capacity is not a positive integer.
    #[error("numberOfBlocks is {0:?}; give a positive integer")]
    Blocks(String),
    /// A fraction is none, or the two are too large together.
    #[error(transparent)]
    Fraction(#[from] PolicyError),
    /// A section would hold no block.
    #[error("the {0} section would be empty; raise its fraction, or numberOfBlocks")]
    EmptySection(&'static str),
}

impl Settings {
    /// Takes `rootdir mountdir numberOfBlocks fOld fNew`.
    pub fn parse(arguments: &[OsString]) -> Result<Self, UsageError> {
        let [root, point, blocks, old, new] = arguments else {
            return Err(UsageError::Count(arguments.len()));
        };
        let (root, point) = (directory(root)?, directory(point)?);
        let blocks = blocks.to_string_lossy();
        let blocks = match blocks.parse::<NonZeroU64>() {
            Ok(blocks) => blocks.get(),
            Err(error) if *error.kind() == IntErrorKind::PosOverflow => u64::MAX,
            Err(_) => return Err(UsageError::Blocks(blocks.into_owned())),
        };
        let section = |name, text: &OsString| {
            let fraction: Fraction = text.to_string_lossy().parse()?;
            let has_room = fraction.of(blocks) > 0;
            has_room
                .then_some(fraction)
                .ok_or(UsageError::EmptySection(name))
        };
        Ok(Self {
            fbr: Fbr::new(section("old", old)?, section("new", new)?)?,
            root,
            point,
            blocks,
        })
    }
}

/// One that exists but cannot be examined is no mistake of usage, and fails later.
fn directory(path: &OsString) -> Result<PathBuf, UsageError> {
    use std::io::ErrorKind::{NotADirectory, NotFound};
    let path = PathBuf::from(path);
    match path.metadata() {
        Ok(found) if !found.is_dir() => Err(UsageError::Directory(path)),
        Err(cause) if matches!(cause.kind(), NotFound | NotADirectory) => {
            Err(UsageError::Directory(path))
        }
        _ => Ok(path),
    }
}
