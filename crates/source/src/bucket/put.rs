//! Stores a file that is whole somewhere else, with no staging copy and no second name.

use std::io;
use std::ops::Range;

use jbod_s3::ObjectError;
use jbod_s3::payload::{Content, Replacing, buffer};
use object_store::path::Path;

use super::file::lasting_version;
use super::posix::Posix;
use super::{Bucket, errno};
use crate::{Attributes, Caller, Errno, Result, WholeFile};

/// The most that is asked of the content at once.
const PIECE: usize = 1 << 20;

impl Bucket {
    /// An object that is replaced hands down its type, its encryption, its ACL and its tags.
    pub(super) async fn put_file(&self, path: &Path, file: WholeFile) -> Result<Attributes> {
        let mut old = None;
        if let Some(version) = file.replaces {
            let found = self.s3.describe(path).await.map_err(errno)?;
            let found = found.filter(|it| lasting_version(it) == version);
            old = Some(found.ok_or(Errno::EXIST)?);
        }
        let (uid, gid, pid) = (file.uid, file.gid, 0);
        let mut posix = Posix::new(
            Caller {
                uid,
                gid,
                pid,
                umasked: 0,
            },
            file.permissions,
        );
        posix.modified = file.modified;
        let inherited = old.as_ref().map(|old| {
            match posix.is_more_private_than(Posix::of(old, self.mounted)) {
                true => old.properties.clone().without_acl(),
                false => old.properties.clone(),
            }
        });
        let properties = inherited.unwrap_or_default().for_new_content();
        let mut properties = properties.typed_as(path.as_ref());
        posix.record_in(&mut properties);

        let (content, replacing) = (&mut Reader(&file, path), Replacing::Only(old.as_ref()));
        let upload = self.store.upload(path, content, properties, replacing);
        let stored = upload.await.map_err(|error| match error {
            ObjectError::Replaced { .. } => Errno::EXIST,
            ObjectError::Content { cause, .. } => Errno::from_io_error(&cause).unwrap_or(Errno::IO),
            error => errno(error),
        })?;
        self.stat_ahead.lock().discard(path.as_ref());
        let replaced = self.nodes.lock().file_at(path.as_ref());
        replaced.inspect(|node| self.disown(node));
        Ok(self.refer_to_file(path, stored).attributes())
    }
}

struct Reader<'a>(&'a WholeFile, &'a Path);

impl Content for Reader<'_> {
    fn size(&self) -> u64 {
        self.0.size
    }

    async fn read(&mut self, range: Range<u64>) -> jbod_s3::Result<Vec<u8>> {
        let failed = |cause| ObjectError::Content {
            name: self.1.to_string(),
            cause,
        };
        let mut bytes = buffer((range.end - range.start) as usize);
        for (piece, at) in bytes.chunks_mut(PIECE).zip(range.step_by(PIECE)) {
            let read = self.0.content.read(at, piece.len()).await;
            let read = read.map_err(|errno| failed(errno.into()))?.bytes;
            if read.len() != piece.len() {
                return Err(failed(io::ErrorKind::UnexpectedEof.into()));
            }
            piece.copy_from_slice(&read);
        }
        Ok(bytes)
    }
}
