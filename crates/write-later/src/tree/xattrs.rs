//! Extended attributes: those that the source had, under those that were set or removed here.

use jbod_source::{Errno, Result, XattrFlags};
use serde::{Deserialize, Serialize};

use super::Tree;
use super::records::Id;
use jbod_write_later_store::transaction::Table;

/// The kernel's limit on a list of names.
const LONGEST_LIST: usize = 64 << 10;
pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Xattr {
    /// `None` if it was removed.
    pub value: Option<Vec<u8>>,
    pub is_unsent: bool,
}

/// Gives an access ACL the rights of a mode, as `chmod` will at the source.
fn apply_mode(acl: &mut [u8], permissions: u16) {
    const OWNER: u8 = 0x01;
    const GROUP: u8 = 0x04;
    const MASK: u8 = 0x10;
    const OTHERS: u8 = 0x20;
    let entries = acl.get_mut(4..).unwrap_or_default().as_chunks_mut::<8>().0;
    let has_mask = entries.iter().any(|it| it[0] == MASK);
    for entry in entries {
        let shift = match entry[0] {
            OWNER => 6,
            MASK => 3,
            GROUP if !has_mask => 3,
            OTHERS => 0,
            _ => continue,
        };
        entry[2] = (permissions >> shift & 7) as u8;
    }
}

impl Tree<'_, '_> {
    pub fn xattrs(&mut self, id: Id) -> Result<Vec<(Vec<u8>, Xattr)>> {
        if !self.node(id)?.has_xattr_rows {
            return Ok(vec![]);
        }
        let prefix = Table::Xattrs.key(&[id.0]);
        let rows = self.rows.rows(&prefix, usize::MAX)?.into_iter();
        Ok(rows
            .map(|(key, xattr)| (key[prefix.len()..].to_vec(), xattr))
            .collect())
    }

    /// `ENETDOWN` if only the source knows.
    pub fn xattr(&mut self, id: Id, name: &[u8]) -> Result<Vec<u8>> {
        let node = self.node(id)?;
        let key = Table::Xattrs.named(&[id.0], name);
        let row = if node.has_xattr_rows {
            self.rows.get::<Xattr>(&key)?
        } else {
            None
        };
        let mut value = match row {
            Some(row) => row.value.ok_or(Errno::NODATA)?,
            None if node.knows_xattrs => return Err(Errno::NODATA),
            None => return Err(Errno::NETDOWN),
        };
        if name == ACCESS_ACL {
            apply_mode(&mut value, node.permissions);
        }
        Ok(value)
    }

    pub fn put_xattr(&mut self, id: Id, name: &[u8], xattr: &Xattr) -> Result<()> {
        let key = Table::Xattrs.named(&[id.0], name);
        if xattr.value.is_none() && !xattr.is_unsent {
            self.rows.remove(key);
            return Ok(());
        }
        self.edit(id, |it| it.has_xattr_rows = true)?;
        self.rows.put(key, xattr)
    }

    /// An application's change. `None` removes.
    pub fn change_xattr(
        &mut self,
        id: Id,
        name: &[u8],
        value: Option<Vec<u8>>,
        flags: XattrFlags,
    ) -> Result<()> {
        let must_exist = value.is_none() || flags.contains(XattrFlags::REPLACE);
        match self.xattr(id, name) {
            Ok(_) if flags.contains(XattrFlags::CREATE) => return Err(Errno::EXIST),
            Err(Errno::NODATA) if !must_exist => {}
            Err(Errno::NETDOWN) if !must_exist && flags.is_empty() => {}
            found => drop(found?),
        }
        self.put_xattr(
            id,
            name,
            &Xattr {
                value,
                is_unsent: true,
            },
        )?;
        let present = self
            .xattrs(id)?
            .into_iter()
            .filter(|it| it.1.value.is_some());
        if present.map(|it| it.0.len() + 1).sum::<usize>() > LONGEST_LIST {
            return Err(Errno::NOSPC);
        }
        self.change(id, |it| it.unsent.xattrs = true)
    }

    pub fn drop_xattrs(&mut self, id: Id, unsent_too: bool) -> Result<()> {
        for (name, xattr) in self.xattrs(id)? {
            if unsent_too || !xattr.is_unsent {
                self.rows.remove(Table::Xattrs.named(&[id.0], &name));
            }
        }
        self.edit(id, |it| it.knows_xattrs = false)
    }

    /// Takes note of all that the source has.
    pub fn learn_xattrs(&mut self, id: Id, found: &[(Vec<u8>, Vec<u8>)]) -> Result<()> {
        self.drop_xattrs(id, false)?;
        let ours = self.xattrs(id)?;
        for (name, value) in found
            .iter()
            .filter(|it| ours.iter().all(|ours| ours.0 != it.0))
        {
            let value = Some(value.clone());
            self.put_xattr(
                id,
                name,
                &Xattr {
                    value,
                    is_unsent: false,
                },
            )?;
        }
        self.edit(id, |it| it.knows_xattrs = true)
    }

    /// Takes note that the source has these, unless they have changed again.
    pub fn mark_xattrs_sent(&mut self, id: Id, sent: &[(Vec<u8>, Xattr)]) -> Result<()> {
        let mut has_more = false;
        for row in self.xattrs(id)?.into_iter().filter(|it| it.1.is_unsent) {
            match sent.contains(&row) {
                true => self.put_xattr(
                    id,
                    &row.0,
                    &Xattr {
                        is_unsent: false,
                        ..row.1
                    },
                )?,
                false => has_more = true,
            }
        }
        self.edit(id, |it| it.unsent.xattrs = has_more)
    }
}
