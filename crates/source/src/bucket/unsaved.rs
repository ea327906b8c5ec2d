//! Keeps changes that the bucket did not take on the local disk, and names them at later mounts.
//!
//! `cachefs-unsaved-XXXXXX` has the file's bytes at their offsets. `cachefs-note-XXXXXX.json` says
//! whose they are, and which are missing because only the old object has them. Those are filled in
//! as soon as the bucket can be read, and only from that same version. Nothing here uploads or
//! deletes a kept file: that is for its owner to do.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use jbod_s3::properties::Properties;
use jbod_s3::store::Store;
use jbod_s3::stored::Stored;
use jbod_s3::{ObjectError, Result, path_of};
use rangemap::RangeSet;
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use super::draft::{Base, Draft, in_staging};

const FILE_PREFIX: &str = "cachefs-unsaved-";
const NOTE_PREFIX: &str = "cachefs-note-";
const NOTE_SUFFIX: &str = ".json";
const NOTE_VERSION: u32 = 1;
const LONGEST_NOTE: u64 = 8 << 20;
/// No more than this is fetched to fill one file in.
const LARGEST_FILL: u64 = 1 << 30;
const RANGES_IN_LOG: usize = 4;

#[derive(Clone, Serialize, Deserialize)]
struct Note {
    #[serde(rename = "cachefs-unsaved")]
    version: u32,
    bucket: String,
    key: String,
    size: u64,
    /// The ETag and the size of the object that was changed. A new file has none.
    base: Option<(String, u64)>,
    /// Where the kept file has holes in place of that object's bytes.
    missing: Vec<Range<u64>>,
}

/// A file that is left on the local disk.
pub(super) struct Kept {
    pub path: PathBuf,
    note: Note,
}

impl Kept {
    /// Returns once the changes would survive a power cut.
    pub async fn create(
        directory: &Arc<Path>,
        bucket: &str,
        base: &Base<'_>,
        draft: &Draft,
    ) -> Result<Self> {
        let note = Note {
            version: NOTE_VERSION,
            bucket: bucket.to_owned(),
            key: base.path.to_string(),
            size: draft.size(),
            base: base.version.as_ref().map(|it| (it.etag.clone(), it.size)),
            missing: draft.gaps(0..draft.size()).collect(),
        };
        let path = draft.copy_out(FILE_PREFIX).await?;
        let kept = Self { path, note };
        if let Err(error) = kept.write_note(directory).await {
            tracing::warn!("{:?} is left without its note: {error}", kept.path);
        }
        Ok(kept)
    }

    /// What this user's earlier mounts of `bucket` have left. Logs each.
    pub async fn find(directory: &Arc<Path>, bucket: &str) -> Vec<Self> {
        let (searched, bucket) = (directory.clone(), bucket.to_owned());
        let search = move || {
            let entries = fs::read_dir(searched)?.flatten();
            let mut found: Vec<_> = entries.filter_map(|it| Self::load(it.path())).collect();
            found.retain(|kept| kept.note.bucket == bucket);
            found.iter().for_each(Self::report);
            Ok(found)
        };
        in_staging(directory, search).await.unwrap_or_default()
    }

    /// Takes any entry of the directory. A note whose file is gone is removed.
    fn load(path: PathBuf) -> Option<Self> {
        let name = path.file_name()?.to_str()?;
        if let Some(id) = name.strip_prefix(NOTE_PREFIX) {
            let id = id.strip_suffix(NOTE_SUFFIX)?;
            let file = path.with_file_name(format!("{FILE_PREFIX}{id}"));
            if !file.try_exists().ok()? && read_note(&path).is_some() {
                let _ = fs::remove_file(&path);
            }
            return None;
        }
        let note_path = note_path(&path)?;
        open_own(&path, false).ok()?;
        let Some(note) = read_note(&note_path) else {
            tracing::warn!(
                "{path:?} was not uploaded by an earlier mount, and has no note of version \
                 {NOTE_VERSION} to say whose it is; look at it, and remove it"
            );
            return None;
        };
        Some(Self { path, note })
    }

    pub fn is_whole(&self) -> bool {
        self.note.missing.is_empty()
    }

    pub fn report(&self) {
        let (path, Note { key, size, .. }) = (&self.path, &self.note);
        if self.is_whole() {
            return tracing::error!(
                "{key:?} is not uploaded; its content is in {path:?}: copy that into the mount, \
                 and remove it"
            );
        }
        let (missing, all) = (self.missing(), 0..*size);
        let ranges = missing.gaps(&all).map(|range| format!("{range:?}"));
        let mut ranges: Vec<_> = ranges.take(RANGES_IN_LOG + 1).collect();
        if let Some(more) = ranges.get_mut(RANGES_IN_LOG) {
            *more = "and more".to_owned();
        }
        let held = match ranges.is_empty() {
            true => format!("its new size of {size} bytes"),
            false => format!("its changed bytes {}, at their offsets", ranges.join(", ")),
        };
        tracing::error!(
            "{key:?} is not uploaded; {path:?} has only {held}, and holes for the rest, which a \
             mount of the bucket fills in while the object is unchanged"
        );
    }

    fn missing(&self) -> RangeSet<u64> {
        self.note.missing.iter().cloned().collect()
    }

    /// Fetches the missing bytes, and tells whether the file is now whole. If not, logs why.
    pub async fn fill_in(&mut self, directory: &Arc<Path>, store: &Store) -> bool {
        let missing = self.missing();
        let cause = if missing.iter().map(|it| it.end - it.start).sum::<u64>() > LARGEST_FILL {
            "it lacks more than 1 GiB".to_owned()
        } else {
            match self.fetch(directory, store).await {
                Ok(()) => return true,
                Err(ObjectError::Replaced { .. }) => "its object has changed since".to_owned(),
                Err(error) => error.to_string(),
            }
        };
        let (path, note) = (&self.path, note_path(&self.path).unwrap_or_default());
        tracing::error!(
            "{path:?} cannot be filled in: {cause}; take from it the bytes that {note:?} does not \
             list as missing, and remove it"
        );
        false
    }

    async fn fetch(&mut self, directory: &Arc<Path>, store: &Store) -> Result<()> {
        let (path, size) = (self.path.clone(), self.note.size);
        let open = move || {
            let file = open_own(&path, true)?;
            match file.metadata()?.len() == size {
                true => Ok(Arc::new(file)),
                false => Err(io::Error::other("its size has been changed")),
            }
        };
        let file = in_staging(directory, open).await?;
        let base = Base {
            store,
            path: path_of(&self.note.key)?,
            version: self.note.base.clone().map(|(etag, size)| Stored {
                etag,
                size,
                modified: UNIX_EPOCH,
                properties: Properties::default(),
            }),
        };
        let mut draft = Draft::resume(directory, file.clone(), size, &self.missing());
        draft.make_whole(&base, || true).await?;
        in_staging(directory, move || file.sync_all()).await?;
        self.note.missing.clear();
        self.write_note(directory).await
    }

    async fn write_note(&self, directory: &Arc<Path>) -> Result<()> {
        let (path, note, parent) = (note_path(&self.path), self.note.clone(), directory.clone());
        let write = move || {
            let mut file = NamedTempFile::new_in(&parent)?;
            file.write_all(&serde_json::to_vec(&note)?)?;
            file.as_file().sync_all()?;
            file.persist(path.ok_or(io::ErrorKind::InvalidFilename)?)?;
            File::open(parent)?.sync_all()
        };
        in_staging(directory, write).await
    }
}

/// `None` unless `file` has the name of a kept file.
fn note_path(file: &Path) -> Option<PathBuf> {
    let id = file.file_name()?.to_str()?.strip_prefix(FILE_PREFIX)?;
    Some(file.with_file_name(format!("{NOTE_PREFIX}{id}{NOTE_SUFFIX}")))
}

fn read_note(path: &Path) -> Option<Note> {
    let text = io::read_to_string(open_own(path, false).ok()?.take(LONGEST_NOTE)).ok()?;
    let note: Note = serde_json::from_str(&text).ok()?;
    let limit = note.base.as_ref().map_or(0, |base| base.1.min(note.size));
    let fits = |range: &Range<u64>| !range.is_empty() && range.end <= limit;
    (note.version == NOTE_VERSION && note.missing.iter().all(fits)).then_some(note)
}

/// Anyone can write to /var/tmp, so only a plain file of this user's counts.
fn open_own(path: &Path, to_write: bool) -> io::Result<File> {
    let mut options = File::options();
    let options = options.read(true).write(to_write);
    let file = (options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)).open(path)?;
    let found = file.metadata()?;
    let is_own = found.is_file() && found.uid() == rustix::process::geteuid().as_raw();
    is_own
        .then_some(file)
        .ok_or(io::ErrorKind::PermissionDenied.into())
}
