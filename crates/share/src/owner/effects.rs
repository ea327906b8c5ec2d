//! What each change does to the source, the first time and after a restart.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use jbod_source::{
    AttributeChanges, Attributes, Caller, Errno, FallocateFlags, File, OFlags, RenameFlags, Result,
    XattrFlags,
};

use super::files::Access;
use super::server::{OURSELVES, Server};
use super::session::Session;
use crate::wire::{Change, Name, New, Node, SourceKind};

/// What a change that succeeded has left for its reply.
#[derive(Default)]
pub struct Made {
    pub created: Option<Attributes>,
    pub file: Option<Arc<dyn File>>,
    pub took_last_name: bool,
}

impl Server {
    /// Makes a change unless the source shows it. The client had seen the opposite under its lease,
    /// and no later change to these names has been made.
    pub async fn repeat(
        &self,
        session: &Session,
        change: &Change<Node>,
        data: Bytes,
    ) -> Result<Made> {
        let is_made = match change {
            Change::Create { at, .. } => match self.source.lookup(OURSELVES, at.place()).await {
                Err(Errno::NOENT) => false,
                found => {
                    let created = Some(found?);
                    return Ok(Made {
                        created,
                        ..Made::default()
                    });
                }
            },
            Change::Link { node, at } => self.occupant(at).await? == Some(*node),
            Change::Remove { at, victim, .. } => {
                victim.is_none() || self.occupant(at).await? != victim.map(|it| it.node)
            }
            Change::Rename { node, from, .. } => self.occupant(from).await? != Some(*node),
            Change::SetXattr { node, name, .. } => {
                let value = self
                    .source
                    .xattr(OURSELVES, node.id(), OsStr::from_bytes(name));
                value.await.is_ok_and(|value| value == data)
            }
            Change::RemoveXattr { node, name } => {
                let value = self
                    .source
                    .xattr(OURSELVES, node.id(), OsStr::from_bytes(name));
                value.await == Err(Errno::NODATA)
            }
            _ => false,
        };
        match is_made {
            true => Ok(Made::default()),
            false => self.apply(session, change, data).await,
        }
    }

    async fn occupant(&self, at: &Name<Node>) -> Result<Option<Node>> {
        match self.source.lookup(OURSELVES, at.place()).await {
            Ok(found) => {
                self.source.forget(found.node, 1);
                Ok(Some(Node(found.node.0)))
            }
            Err(Errno::NOENT) => Ok(None),
            Err(errno) => Err(errno),
        }
    }

    pub async fn apply(
        &self,
        session: &Session,
        change: &Change<Node>,
        data: Bytes,
    ) -> Result<Made> {
        let source = &self.source;
        let mut made = Made::default();
        self.keep_open(session, change).await;
        match *change {
            Change::Write { node, offset } => self.write(node, offset, data).await?,
            Change::SetAttributes {
                node,
                settings,
                is_open,
            } => {
                let file = match is_open {
                    true => Some(self.file(node, Access::Write).await?),
                    false => None,
                };
                let changes = settings.into();
                (source.set_attributes(OURSELVES, node.id(), file.as_deref(), changes)).await?;
            }
            Change::Allocate {
                node,
                start,
                end,
                mode,
            } => {
                let mode = FallocateFlags::from_bits(mode).ok_or(Errno::OPNOTSUPP)?;
                let file = self.file(node, Access::Write).await?;
                file.allocate(start..end, mode).await?;
            }
            Change::SetXattr {
                node,
                ref name,
                flags,
            } => {
                let flags = XattrFlags::from_bits(flags).ok_or(Errno::INVAL)?;
                let name = OsStr::from_bytes(name);
                (source.set_xattr(OURSELVES, node.id(), name, &data, flags)).await?;
            }
            Change::RemoveXattr { node, ref name } => {
                (source.remove_xattr(OURSELVES, node.id(), OsStr::from_bytes(name))).await?;
            }
            Change::Close(node) => self.close_file(session, node).await?,
            Change::Create {
                ref at,
                ref new,
                permissions,
                umasked,
                uid,
                gid,
            } => {
                let caller = Caller {
                    uid,
                    gid,
                    umasked: umasked & 0o777,
                    ..OURSELVES
                };
                made = self.create(caller, at, new, permissions & 0o7777).await?;
            }
            Change::Link { node, ref at } => {
                let linked = source.link(OURSELVES, node.id(), at.place()).await?;
                source.forget(linked.node, 1);
            }
            Change::Remove {
                ref at,
                is_directory: true,
                ..
            } => {
                source.remove_directory(OURSELVES, at.place()).await?;
                made.took_last_name = true;
            }
            Change::Remove { ref at, .. } => {
                made.took_last_name = source.unlink(OURSELVES, at.place()).await?.is_some();
            }
            Change::Rename {
                ref from,
                ref to,
                flags,
                ..
            } => {
                let flags = RenameFlags::from_bits_truncate(flags);
                let replaced = source.rename(OURSELVES, from.place(), to.place(), flags);
                made.took_last_name = replaced.await?.is_some();
            }
        }
        Ok(made)
    }

    /// In a directory or a bucket, a file outlives its last name only through a descriptor.
    async fn keep_open(&self, session: &Session, change: &Change<Node>) {
        if self.terms.kind == SourceKind::Volume {
            return;
        }
        if let Some(node) = change.opened() {
            self.state.lock().table.set_open(session, node, true);
        }
        let Some(victim) = change.victim().filter(|_| !change.is_exchange()) else {
            return;
        };
        let is_needed = {
            let table = &mut self.state.lock().table;
            table.is_open(victim.node)
                || (self.terms.kind == SourceKind::Directory
                    && table.has_others(session, victim.node))
        };
        if !is_needed {
            self.state.lock().files.close(victim.node);
        } else if self.file(victim.node, Access::Write).await.is_err() {
            _ = self.file(victim.node, Access::Read).await;
        }
    }

    async fn write(&self, node: Node, mut offset: u64, mut data: Bytes) -> Result<()> {
        let file = self.file(node, Access::Write).await?;
        // The second try tells why the first fell short.
        while !data.is_empty() {
            let len = file.write(offset, data.clone()).await?.len;
            if !(1..=data.len()).contains(&len) {
                return Err(Errno::IO);
            }
            data.advance(len);
            offset += len as u64;
        }
        Ok(())
    }

    async fn close_file(&self, session: &Session, node: Node) -> Result<()> {
        let writer = {
            let mut state = self.state.lock();
            let writer = state.files.get(node, Access::Write);
            if !state.table.set_open(session, node, false) {
                state.files.close(node);
            }
            writer
        };
        // A bucket's clients, and the owner's own mount, have waited for a flush of their own.
        match writer.filter(|_| self.terms.kind == SourceKind::Directory && !session.is_local) {
            Some(file) => file.flush().await,
            None => Ok(()),
        }
    }

    async fn create(&self, caller: Caller, at: &Name<Node>, new: &New, mode: u16) -> Result<Made> {
        let source = &self.source;
        let create_as = async |caller| {
            let (created, file) = match new {
                New::File { opens: true } => {
                    let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL;
                    let opened = source
                        .create_and_open(caller, at.place(), mode, flags)
                        .await?;
                    (opened.attributes, Some(opened.file))
                }
                _ => (
                    source.create(caller, at.place(), new.node(), mode).await?,
                    None,
                ),
            };
            Ok(Made {
                created: Some(created),
                file,
                took_last_name: false,
            })
        };
        match create_as(caller).await {
            Err(Errno::ACCESS) if self.terms.kind == SourceKind::Directory && caller.uid != 0 => {}
            made => return made,
        }
        // The client's kernel let the caller in, through a group that we do not know of.
        let parent = source.attributes(OURSELVES, at.parent.id()).await?;
        let umasked = caller.umasked;
        let mut made = create_as(Caller {
            umasked,
            ..OURSELVES
        })
        .await?;
        if let Some(created) = &mut made.created {
            let changes = AttributeChanges {
                uid: Some(caller.uid),
                gid: (parent.permissions & 0o2000 == 0).then_some(caller.gid),
                ..AttributeChanges::default()
            };
            let given = source.set_attributes(OURSELVES, created.node, None, changes);
            *created = given.await.unwrap_or(*created);
        }
        Ok(made)
    }
}
