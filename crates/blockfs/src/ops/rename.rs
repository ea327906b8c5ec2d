//! Renaming, in one step that never cuts a directory off from the root.

use super::directory::check_name;
use crate::engine::{Need, Step, Txn};
use crate::layout::item::{Entry, Named};
use crate::{Error, FileSystem, Ino, Kind, Part, Rename, Result};

impl FileSystem {
    /// Moves `name` in `directory` to `new_name` in `new_directory`, and gives the inode that lost
    /// a name by it, if one did. If both names lead to one inode, nothing happens.
    pub async fn rename(
        &self,
        directory: Ino,
        name: &[u8],
        new_directory: Ino,
        new_name: &[u8],
        how: Rename,
    ) -> Result<Option<Ino>> {
        check_name(name)?;
        check_name(new_name)?;
        self.engine.keep_up_with_deletions().await?;
        let rename = |txn: &mut Txn| {
            txn.directory(directory)?;
            txn.directory(new_directory)?;
            let from = txn.find_name::<Entry>(directory, name)?;
            let to = txn.find_name::<Entry>(new_directory, new_name)?;
            let moved = from.value.ok_or(Error::NotFound)?;
            match (how, to.value) {
                (Rename::NoReplace, Some(_)) => return Err(Error::Exists.into()),
                (Rename::Exchange, None) => return Err(Error::NotFound.into()),
                (_, Some(other)) if other.ino == moved.ino => return Ok(None),
                _ => {}
            }
            txn.reparent(moved, new_directory)?;
            let (swapped, replaced) = match how {
                Rename::Exchange => (to.value, None),
                Rename::Replace | Rename::NoReplace => (None, to.value),
            };
            if let Some(replaced) = replaced {
                txn.drop_link(replaced, moved.kind == Kind::Directory)?;
            }
            match swapped {
                Some(swapped) => {
                    txn.reparent(swapped, directory)?;
                    txn.put(from.key()?, &swapped.encode(name))?;
                }
                None => txn.remove(from.key()?)?,
            }
            txn.put(to.key()?, &moved.encode(new_name))?;
            let leaving = subdirectories(Some(moved));
            txn.touch_directory(directory, subdirectories(swapped) - leaving)?;
            txn.touch_directory(new_directory, leaving - subdirectories(to.value))?;
            Ok(replaced.map(|entry| entry.ino))
        };
        self.engine.change(Need::Finish, rename).await
    }
}

fn subdirectories(entry: Option<Entry>) -> i32 {
    entry.is_some_and(|e| e.kind == Kind::Directory).into()
}

impl Txn<'_> {
    /// Notes in an entry's inode that the entry moves to `directory`.
    fn reparent(&mut self, entry: Entry, directory: Ino) -> Step<()> {
        let mut inode = self.target(entry)?;
        if inode.is_directory() && inode.parent != directory {
            self.refuse_inside(directory, entry.ino)?;
            inode.parent = directory;
        }
        inode.mark_changed();
        self.store(&inode)
    }

    /// Fails if `directory` is `moved` or lies under it.
    fn refuse_inside(&mut self, mut directory: Ino, moved: Ino) -> Step<()> {
        // Brent's method: damaged parents that form a ring come back to a landmark.
        let (mut landmark, mut steps) = (directory, 0u64);
        while directory != Ino::ROOT {
            if directory == moved {
                return Err(Error::Invalid("a directory cannot be moved into itself").into());
            }
            directory = self.directory(directory)?.parent;
            if directory == landmark {
                return Err(Part::Inode(directory).into());
            }
            steps += 1;
            if steps.is_power_of_two() {
                landmark = directory;
            }
        }
        Ok(())
    }
}
