//! Carries out the intents that change only names and attributes.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use jbod_source::{
    AttributeChanges, Attributes, Errno, File, Kind, NewNode, RenameFlags, Result, TimeOrNow,
    XattrFlags,
};

use super::job::Job;
use super::record::Given;
use crate::remote::{Attempt, Fault, Folder};
use crate::shared::Held;
use crate::tree::extents::Snapshot;
use crate::tree::records::{Id, Intent, Name, Node, UnsentAttributes};

const SET_IDS: u16 = 0o6000;

/// What a name is taken from.
pub struct Occupant {
    pub id: Id,
    pub _held: Arc<Held>,
}

impl Job {
    pub async fn act(&mut self, id: Id, intent: &Intent, snapshot: Arc<Snapshot>) -> Attempt<()> {
        match intent {
            Intent::MakeDirectory { to } => self.make_directory(id, &snapshot.node, to).await,
            Intent::Put { to, .. } if self.shared.setting.is_bucket => {
                self.put_object(id, snapshot, to).await
            }
            Intent::Put { to, .. } => self.put(id, snapshot, to).await,
            Intent::Patch { at, .. } => self.patch(id, snapshot, at).await,
            Intent::Move { from, to } => self.rename(id, from, to).await,
            Intent::Link { from, to } => self.link(id, from, to).await,
            Intent::Remove { at } => self.remove(id, &snapshot.node, at).await,
            Intent::SetAttributes { .. } => self.set_attributes(id, &snapshot.node).await,
        }
    }

    /// Takes an error that says that a name is taken for what it is.
    pub fn unless_taken<T>(&mut self, outcome: Attempt<T>, name: &Name) -> Attempt<T> {
        match outcome {
            Err(Fault::Failed(Errno::EXIST | Errno::NOTEMPTY | Errno::ISDIR | Errno::NOTDIR)) => {
                self.may_have_acted = false;
                Err(Fault::Diverged(name.clone()))
            }
            outcome => outcome,
        }
    }

    /// Makes a change of names as durable as the source can, before ours is dropped.
    pub async fn sync_directory(&self, id: Id) -> Attempt<()> {
        let shared = &self.shared;
        let sync = |folder: Folder| async move {
            shared
                .source
                .open_directory(shared.own, folder.node())
                .await?
                .sync()
                .await
        };
        if shared.setting.is_bucket {
            return Ok(());
        }
        match shared.in_folder(shared.own, id, sync).await {
            Err(Fault::Failed(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP | Errno::ACCESS)) => {
                Ok(())
            }
            // Someone else has moved or removed it since.
            Err(Fault::Diverged(_)) => Ok(()),
            synced => synced,
        }
    }

    /// Whether a new node must be given its owner. The source chooses one for the mount's own.
    pub fn wants_owner(&self, node: &Node) -> bool {
        let own = self.shared.own;
        node.unsent.owner || own.uid == 0 && (node.uid, node.gid) != (own.uid, own.gid)
    }

    async fn make_directory(&mut self, id: Id, node: &Node, to: &Name) -> Attempt<()> {
        let (shared, asked) = (&self.shared.clone(), tokio::time::Instant::now());
        // A bucket takes a directory over anything.
        if shared.setting.is_bucket && shared.look(shared.own, to).await?.is_some() {
            return Err(Fault::Diverged(to.clone()));
        }
        let permissions = node.permissions & 0o1777 | 0o700;
        let create = |folder: Folder| async move {
            shared
                .source
                .create(shared.own, folder.at(to), NewNode::Directory, permissions)
                .await
        };
        self.may_have_acted = true;
        let created = shared.in_folder(shared.own, to.parent, create).await;
        let held = shared.hold(self.unless_taken(created, to)?);
        self.sync_directory(to.parent).await?;
        let (found, name, wants_owner) = (held.found, to.clone(), self.wants_owner(node));
        shared.keep_handle(id, to, held);
        shared.note_listed(id, asked);
        self.finish(id, move |tree| {
            tree.record_directory(id, &name, &found, wants_owner)
        })
        .await
    }

    /// What has a name at the source, if that is as we knew it.
    pub async fn occupant(&self, name: &Name) -> Attempt<Option<Occupant>> {
        let at = name.clone();
        let Some(id) = self.record(move |tree| tree.entry(&at)).await?.remote else {
            return Ok(None);
        };
        self.shared.keep_readable(id).await;
        Ok(Some(Occupant {
            id,
            _held: self.check(id, name).await?,
        }))
    }

    /// Renames at the source, over `occupant` and nothing else.
    pub async fn take_name(
        &mut self,
        from: &Name,
        to: &Name,
        occupant: &Option<Occupant>,
    ) -> Attempt<()> {
        let (shared, caller) = (&self.shared.clone(), self.shared.own);
        let rename = |flags| async move {
            let into = &shared.folder(caller, to.parent, false).await?;
            let rename = |folder: Folder| async move {
                shared
                    .source
                    .rename(caller, folder.at(from), into.at(to), flags)
                    .await
            };
            shared
                .in_folder(caller, from.parent, rename)
                .await
                .map(drop)
        };
        let is_guarded = occupant.is_none()
            && !shared.setting.is_bucket
            && !shared.lacks_noreplace.load(Ordering::Relaxed);
        if is_guarded {
            self.may_have_acted = true;
            match rename(RenameFlags::NOREPLACE).await {
                Err(Fault::Failed(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP)) => {
                    self.may_have_acted = false
                }
                renamed => return self.unless_taken(renamed, to),
            }
        }
        if occupant.is_none() && shared.look(caller, to).await?.is_some() {
            return Err(Fault::Diverged(to.clone()));
        }
        self.may_have_acted = true;
        let renamed = rename(RenameFlags::empty()).await;
        shared
            .lacks_noreplace
            .fetch_or(is_guarded && renamed.is_ok(), Ordering::Relaxed);
        self.unless_taken(renamed, to)
    }

    /// What the source shows of a node under `name`, if only we can have changed it.
    pub async fn resemblance(&self, id: Id, name: &Name) -> Attempt<Option<Attributes>> {
        let (shared, node) = (&self.shared, self.shared.node(id).await?);
        let found = match shared.look(shared.own, name).await {
            Err(Fault::Diverged(_)) => None,
            held => held?.map(|it| it.found),
        };
        Ok(found.filter(|it| {
            it.kind == node.kind
                && (node.is_directory() || node.is_stub || node.stamp.resembles(it))
        }))
    }

    /// A file that loses the name `lost` has a new version under its others.
    pub async fn restamp_others(&self, id: Id, lost: &Name) -> Attempt<()> {
        let node = self.shared.node(id).await?;
        if let Some(name) = node
            .remote
            .iter()
            .find(|it| *it != lost)
            .filter(|_| !self.shared.setting.is_bucket)
            && let Some(found) = self.resemblance(id, name).await?
        {
            self.record(move |tree| tree.restamp(id, &found)).await?;
        }
        Ok(())
    }

    /// Ends an intent that gave a node the name `to`, and perhaps took `from` away.
    pub async fn finish_naming(&self, id: Id, from: Option<&Name>, to: &Name) -> Attempt<()> {
        let at = to.clone();
        if let Some(replaced) = self.record(move |tree| tree.entry(&at)).await?.remote {
            self.restamp_others(replaced, to).await?;
        }
        let found = self.resemblance(id, to).await?;
        self.sync_directory(to.parent).await?;
        if let Some(from) = from.filter(|it| it.parent != to.parent) {
            self.sync_directory(from.parent).await?;
        }
        let (from, to) = (from.cloned(), to.clone());
        self.finish(id, move |tree| {
            tree.set_remote(&to, Some(id))?;
            from.iter()
                .try_for_each(|from| tree.set_remote(from, None).map(drop))?;
            let is_directory = tree.edit(id, |it| {
                it.expects_new_times = it.is_directory();
                it.is_directory()
            })?;
            found
                .iter()
                .filter(|_| !is_directory)
                .try_for_each(|found| tree.restamp(id, found))
        })
        .await
    }

    async fn rename(&mut self, id: Id, from: &Name, to: &Name) -> Attempt<()> {
        let _held = self.check(id, from).await?;
        let occupant = self.occupant(to).await?;
        self.take_name(from, to, &occupant).await?;
        self.finish_naming(id, Some(from), to).await
    }

    async fn link(&mut self, id: Id, from: &Name, to: &Name) -> Attempt<()> {
        let (shared, held) = (&self.shared.clone(), self.check(id, from).await?);
        let node = held.found.node;
        let link = |folder: Folder| async move {
            shared.source.link(shared.own, node, folder.at(to)).await
        };
        self.may_have_acted = true;
        let linked = shared.in_folder(shared.own, to.parent, link).await;
        drop(shared.hold(self.unless_taken(linked, to)?));
        self.finish_naming(id, None, to).await
    }

    async fn remove(&mut self, id: Id, node: &Node, at: &Name) -> Attempt<()> {
        let shared = &self.shared.clone();
        shared.keep_readable(id).await;
        let (_held, is_directory) = (self.check(id, at).await?, node.is_directory());
        let remove = |folder: Folder| async move {
            match is_directory {
                true => {
                    shared
                        .source
                        .remove_directory(shared.own, folder.at(at))
                        .await
                }
                false => shared
                    .source
                    .unlink(shared.own, folder.at(at))
                    .await
                    .map(drop),
            }
        };
        self.may_have_acted = true;
        match shared.in_folder(shared.own, at.parent, remove).await {
            // sshfs has no other error for a directory that is not empty.
            Err(Fault::Failed(errno @ (Errno::NOTEMPTY | Errno::EXIST | Errno::PERM)))
                if is_directory =>
            {
                self.may_have_acted = false;
                return self.keep_directory(id, at, errno).await;
            }
            removed => removed?,
        }
        shared.handles.lock().remove(&id);
        self.restamp_others(id, at).await?;
        self.sync_directory(at.parent).await?;
        let at = at.clone();
        self.finish(id, move |tree| tree.set_remote(&at, None).map(drop))
            .await
    }

    /// Keeps a directory into which someone else has put something.
    async fn keep_directory(&self, id: Id, at: &Name, errno: Errno) -> Attempt<()> {
        let shared = &self.shared;
        let folder = shared.folder(shared.own, id, false).await?;
        let names = shared
            .source
            .open_directory(shared.own, folder.node())
            .await?
            .read(0, 64)
            .await?;
        // These are files that were removed while open, and go when they are closed.
        let is_hidden =
            |name: &[u8]| name.starts_with(b".nfs") || name.starts_with(b".fuse_hidden");
        if names
            .iter()
            .all(|it| it.is_dot() || is_hidden(it.name.as_bytes()))
        {
            return Err(
                if errno == Errno::PERM && names.iter().all(|it| it.is_dot()) {
                    errno
                } else {
                    Errno::BUSY
                }
                .into(),
            );
        }
        if !self.leave.is_alone {
            return Err(Fault::Diverged(at.clone()));
        }
        shared.listed_at.lock().clear();
        Ok(self
            .record(move |tree| {
                tree.set_intent(id, None)
                    .and_then(|()| tree.keep_directory(id))
            })
            .await?)
    }

    /// Gives the source's node, which is now as `found`, the attributes in `which`. Returns how it
    /// is then, what it has been given, and the first refusal.
    pub async fn give_attributes(
        &self,
        id: Id,
        node: &Node,
        mut found: Attributes,
        file: Option<&dyn File>,
        which: UnsentAttributes,
        is_new: bool,
    ) -> Result<(Attributes, Given, Option<Errno>)> {
        let (source, caller) = (&self.shared.source, self.shared.own);
        let (mut given, mut refusal) = (Given::default(), None);
        let mut note = |outcome: Result<()>| match outcome {
            Err(errno @ (Errno::NETDOWN | Errno::IO | Errno::STALE)) => Err(errno),
            outcome => {
                refusal = refusal.or(outcome.err());
                Ok(outcome.is_ok())
            }
        };
        let has_owner = (found.uid, found.gid) == (node.uid, node.gid);
        given.which.owner = has_owner;
        if which.owner && !has_owner {
            let changes = AttributeChanges {
                uid: Some(node.uid),
                gid: Some(node.gid),
                ..Default::default()
            };
            given.which.owner = note(
                source
                    .set_attributes(caller, found.node, file, changes)
                    .await
                    .map(|it| found = it),
            )?;
        }
        for (name, xattr) in self.record(move |tree| tree.xattrs(id)).await? {
            let text = OsStr::from_bytes(&name);
            let outcome = match &xattr.value {
                _ if !xattr.is_unsent && !is_new => continue,
                Some(value) => {
                    source
                        .set_xattr(caller, found.node, text, value, XattrFlags::empty())
                        .await
                }
                None if is_new => Ok(()),
                None => source
                    .remove_xattr(caller, found.node, text)
                    .await
                    .or_else(|it| (it == Errno::NODATA).then_some(()).ok_or(it)),
            };
            if note(outcome)? {
                given.xattrs.push((name, xattr));
            }
        }
        // A program must not run as someone other than the owner that it was meant to have.
        let permissions = node.permissions
            & if which.owner && !given.which.owner {
                !SET_IDS
            } else {
                !0
            };
        let sets_mode = (which.permissions || which.owner) && node.kind != Kind::Symlink;
        let time = |time: crate::tree::records::Time| {
            which.times.then(|| TimeOrNow::SpecificTime(time.into()))
        };
        let times = AttributeChanges {
            accessed: time(node.accessed),
            modified: time(node.modified),
            ..Default::default()
        };
        let mode = Some(permissions).filter(|&it| sets_mode && it != found.permissions);
        given.which.permissions = which.permissions && mode.is_none();
        if mode.is_some() {
            let changes = AttributeChanges {
                permissions: mode,
                ..times
            };
            given.which.permissions = note(
                source
                    .set_attributes(caller, found.node, file, changes)
                    .await
                    .map(|it| found = it),
            )?;
            given.which.times = which.times && given.which.permissions;
        }
        if which.times && !given.which.times {
            given.which.times = note(
                source
                    .set_attributes(caller, found.node, file, times)
                    .await
                    .map(|it| found = it),
            )?;
        }
        if !given.xattrs.is_empty() {
            found = source.attributes(caller, found.node).await?;
        }
        Ok((found, given, refusal))
    }

    async fn set_attributes(&mut self, id: Id, node: &Node) -> Attempt<()> {
        let held = self
            .check(id, node.remote.first().ok_or(Errno::STALE)?)
            .await?;
        self.may_have_acted = true;
        let (found, given, refusal) = self
            .give_attributes(id, node, held.found, None, node.unsent, false)
            .await?;
        let (sent, is_same) = (
            node.clone(),
            node.stamp.resembles(&found) || node.outline().fits(&found),
        );
        let finish = self.finish(id, move |tree| {
            if is_same && !sent.is_directory() {
                tree.restamp(id, &found)?;
            }
            tree.edit(id, |it| it.expects_new_times = it.is_directory())?;
            tree.record_attributes(id, &sent, &given)
        });
        finish.await?;
        refusal.map_or(Ok(()), |errno| Err(errno.into()))
    }
}
