//! Changes of a mount that is only offline: each is made at the source, and then taken in.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use jbod_source::{
    AttributeChanges, Attributes, Caller, Changed, Errno, FileId, Kind, NewNode, OFlags,
    RenameFlags, Result, XattrFlags,
};

use crate::remote::Folder;
use crate::shared::{Base, Shared};
use crate::tree::Tree;
use crate::tree::records::{Id, Name, Stamp, Time};

impl Tree<'_, '_> {
    /// Gives a name to a node, or to none, on both sides. Returns the one that had it.
    fn set_both(&mut self, name: &Name, id: Option<Id>) -> Result<Option<Id>> {
        let old = self.entry(name)?.remote;
        if let Some(old) = old.filter(|&old| Some(old) != id) {
            self.edit(old, |it| it.links = it.links.saturating_sub(1))?;
        }
        self.set_remote(name, id)?;
        self.set_local(name, id)?;
        self.edit(name.parent, |it| it.modified = Time::now())?;
        Ok(old)
    }

    /// Takes in a node that we have made, and gives the kernel a reference.
    fn made(
        &mut self,
        name: &Name,
        found: &Attributes,
        target: Option<&[u8]>,
    ) -> Result<Attributes> {
        self.set_both(name, None)?;
        let id = self.admit(name, found)?;
        self.edit(id, |it| {
            (it.is_listed, it.target) = (it.is_directory(), target.map(Vec::from))
        })?;
        self.refer(id)
    }

    /// Takes in a node's state after a change of ours that left its content alone.
    fn relabel(&mut self, id: Id, before: Option<&Attributes>, after: &Attributes) -> Result<()> {
        let node = self.node(id)?;
        let is_same = match before {
            Some(before) => node.stamp.matches(before) && before.content.size == after.content.size,
            None => node.stamp.resembles(after),
        };
        if is_same && !node.is_stub {
            self.edit(id, |it| {
                it.stamp = Stamp::of(after);
                (it.accessed, it.modified, it.changed) = (
                    after.accessed.into(),
                    after.modified.into(),
                    after.changed.into(),
                );
            })?;
        }
        if node.kind == after.kind {
            self.import(id, after)
        } else {
            Ok(())
        }
    }
}

impl Shared {
    async fn change_in<T, F: Future<Output = Result<T>>>(
        &self,
        caller: Caller,
        name: &Name,
        call: impl Fn(Folder) -> F,
    ) -> Result<T> {
        // What the source may have done is not known, so the next listing asks.
        self.listed_at.lock().remove(&name.parent);
        self.handles
            .lock()
            .retain(|id, it| *id != Id::ROOT && it.0 != *name);
        Ok(self.in_folder(caller, name.parent, call).await?)
    }

    pub(super) async fn create_through(
        &self,
        caller: Caller,
        name: Name,
        new: NewNode<'_>,
        permissions: u16,
    ) -> Result<Attributes> {
        let at = &name;
        let create = |folder: Folder| async move {
            self.source
                .create(caller, folder.at(at), new, permissions)
                .await
        };
        let held = self.hold(self.change_in(caller, at, create).await?);
        let target = match new {
            NewNode::Symlink(target) => Some(target.as_bytes().to_vec()),
            _ => None,
        };
        let (found, at) = (held.found, name.clone());
        let made = self
            .run(move |tree| tree.made(&at, &found, target.as_deref()))
            .await?;
        self.keep_handle(made.node.into(), &name, held);
        Ok(made)
    }

    pub(super) async fn create_and_open_through(
        &self,
        caller: Caller,
        name: Name,
        permissions: u16,
        flags: OFlags,
    ) -> Result<(Attributes, Option<Base>)> {
        let at = &name;
        let create = |folder: Folder| async move {
            self.source
                .create_and_open(caller, folder.at(at), permissions, flags)
                .await
        };
        let opened = self.change_in(caller, at, create).await?;
        let found = opened.attributes;
        let base = Base {
            file: opened.file,
            found,
            held: self.hold(found),
        };
        Ok((
            self.run(move |tree| tree.made(&name, &found, None)).await?,
            Some(base),
        ))
    }

    pub(super) async fn open_through(&self, caller: Caller, id: Id, flags: OFlags) -> Result<Base> {
        let base = match self.node(id).await?.remote.first() {
            Some(name) => {
                self.open_at(caller, name, flags, self.handle(id, name))
                    .await?
            }
            None => {
                let held = self.counterpart(caller, id).await?;
                let opened = self.source.open(caller, held.found.node, flags).await?;
                Base {
                    file: opened.file,
                    found: opened.attributes,
                    held,
                }
            }
        };
        let found = base.found;
        self.run(move |tree| tree.import(id, &found)).await?;
        Ok(base)
    }

    /// Takes in a change of content, and tells it in our versions.
    pub(super) async fn changed_through(
        &self,
        id: Id,
        base: &Base,
        is_readable: bool,
        changed: Changed,
    ) -> Result<Changed> {
        let Changed { before, after } = changed;
        let learn = self.run(move |tree| {
            let mut old = tree.node(id)?;
            if before
                .is_some_and(|it| (it.version.0, it.size) != (old.stamp.version, old.stamp.size))
            {
                old.renew_version();
            }
            tree.drop_extents(id, |_, _| true)?;
            tree.edit(id, |it| {
                (it.stamp.version, it.stamp.size, it.size) =
                    (after.version.0, after.size, after.size);
                (it.modified, it.changed) = (Time::now(), Time::now());
                it.renew_version();
            })?;
            let (before, after) = (tree.setting.content(id, &old), tree.attributes(id)?.content);
            Ok(Changed {
                before: Some(before),
                after,
            })
        });
        let changed = learn.await?;
        self.handles.lock().remove(&id);
        if is_readable {
            let found = Attributes {
                content: after,
                ..base.found
            };
            self.keep_base(
                id,
                &Base {
                    found,
                    ..base.clone()
                },
            );
        }
        Ok(changed)
    }

    pub(super) async fn set_attributes_through(
        &self,
        caller: Caller,
        id: Id,
        file: Option<&Base>,
        changes: AttributeChanges,
    ) -> Result<Attributes> {
        let held = match file {
            Some(base) => base.held.clone(),
            None => self.counterpart(caller, id).await?,
        };
        let set =
            self.source
                .set_attributes(caller, held.found.node, file.map(|it| &*it.file), changes);
        let (before, after) = (held.found, set.await?);
        if let Some(base) = self
            .bases
            .lock()
            .get_mut(&id)
            .filter(|it| it.found.node == after.node)
        {
            base.found = after;
        }
        self.run(move |tree| {
            match changes.size {
                Some(_) => tree.import(id, &after)?,
                None => tree.relabel(id, Some(&before), &after)?,
            }
            if after.kind != Kind::Symlink {
                // The mode is part of an ACL, and a new owner loses capabilities.
                let has_any = tree.node(id)?.has_xattr_rows;
                has_any.then(|| tree.drop_xattrs(id, false)).transpose()?;
            }
            tree.attributes(id)
        })
        .await
    }

    pub(super) async fn change_xattr_through(
        &self,
        caller: Caller,
        id: Id,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: XattrFlags,
    ) -> Result<()> {
        let held = self.counterpart(caller, id).await?;
        let before = held.found;
        match value {
            Some(value) => {
                self.source
                    .set_xattr(caller, before.node, name, value, flags)
                    .await?
            }
            None => self.source.remove_xattr(caller, before.node, name).await?,
        }
        let after = self
            .source
            .attributes(caller, before.node)
            .await
            .unwrap_or(before);
        self.run(move |tree| {
            tree.relabel(id, Some(&before), &after)
                .and_then(|()| tree.drop_xattrs(id, false))
        })
        .await
    }

    pub(super) async fn link_through(
        &self,
        caller: Caller,
        id: Id,
        name: Name,
    ) -> Result<Attributes> {
        let (held, at) = (self.counterpart(caller, id).await?, &name);
        let before = held.found;
        let link = |folder: Folder| async move {
            self.source.link(caller, before.node, folder.at(at)).await
        };
        let after = self.hold(self.change_in(caller, at, link).await?).found;
        self.run(move |tree| {
            tree.set_both(&name, Some(id))?;
            tree.relabel(id, Some(&before), &after)?;
            tree.refer(id)
        })
        .await
    }

    /// The node that has a name, and the source's for it, which a change of that name needs.
    async fn prepare(
        &self,
        caller: Caller,
        name: &Name,
    ) -> Result<Option<std::sync::Arc<crate::shared::Held>>> {
        let at = name.clone();
        if let Some(id) = self.run(move |tree| tree.entry(&at)).await?.remote {
            self.keep_readable(id).await;
        }
        Ok(self.look(caller, name).await?)
    }

    pub(super) async fn remove_through(
        &self,
        caller: Caller,
        name: Name,
        is_directory: bool,
    ) -> Result<Option<FileId>> {
        let (_held, at) = (self.prepare(caller, &name).await?, &name);
        let _guard = self.live.guard(at);
        let remove = |folder: Folder| async move {
            match is_directory {
                true => self.source.remove_directory(caller, folder.at(at)).await,
                false => self.source.unlink(caller, folder.at(at)).await.map(drop),
            }
        };
        self.change_in(caller, at, remove).await?;
        let remove = self.run(move |tree| {
            let old = tree.entry(&name)?.remote;
            tree.forget(&name)?;
            old.map(|id| tree.edit(id, |it| it.links = it.links.saturating_sub(1)))
                .transpose()?;
            Ok((tree.if_gone(old)?, old))
        });
        let (gone, old) = remove.await?;
        self.relabel_by_name(old).await;
        Ok(gone)
    }

    /// A rename or the loss of a link gives a file a new version at the source.
    async fn relabel_by_name(&self, id: Option<Id>) {
        if let Some(id) = id
            && self
                .node(id)
                .await
                .is_ok_and(|it| !it.remote.is_empty() && !it.is_directory())
            && let Ok(held) = self.counterpart(self.own, id).await
        {
            let found = held.found;
            let _ = self.run(move |tree| tree.relabel(id, None, &found)).await;
        }
    }

    pub(super) async fn rename_through(
        &self,
        caller: Caller,
        from: Name,
        to: Name,
        flags: RenameFlags,
    ) -> Result<Option<FileId>> {
        let _held =
            futures_util::try_join!(self.prepare(caller, &from), self.prepare(caller, &to))?;
        let (old, new) = (&from, &to);
        let _guards = [old, new].map(|name| self.live.guard(name));
        self.listed_at.lock().remove(&to.parent);
        let rename = |folder: Folder| async move {
            let into = self
                .folder(caller, new.parent, false)
                .await
                .map_err(Errno::from)?;
            self.source
                .rename(caller, folder.at(old), into.at(new), flags)
                .await
        };
        self.change_in(caller, old, rename).await?;
        let rename = self.run(move |tree| {
            let (id, other) = (tree.entry(&from)?.remote, tree.entry(&to)?.remote);
            let back = other.filter(|_| flags.contains(RenameFlags::EXCHANGE));
            if id != other {
                id.map(|id| tree.carry_pins(&from, &to, id, back))
                    .transpose()?;
                if back.is_none() {
                    tree.forget(&to)?;
                }
                tree.set_both(&to, id)?;
                tree.set_both(&from, back)?;
            }
            Ok((tree.if_gone(other)?, [id, other]))
        });
        let (gone, moved) = rename.await?;
        for id in moved {
            self.relabel_by_name(id).await;
        }
        Ok(gone)
    }
}
