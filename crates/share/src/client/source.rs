//! The calls of a source, each as leases, questions and changes.

use std::any::Any;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use jbod_source::{
    AttributeChanges, Attributes, Behaviour, Caller, CloseError, Directory, Errno, File, FileId,
    Kind, NewNode, NodeId, OFlags, Opened, Place, RenameFlags, Result, Sharing, Source, Space,
    TimeOrNow, XattrFlags,
};

use super::Client;
use super::directory::OpenDirectory;
use super::file::{Entered, OpenFile};
use super::leases::Use;
use super::log::Done;
use super::names::name;
use super::nodes::Text;
use super::shared::{RETRY, Role, Shared, State, retrying};
use crate::wire::{Change, Mode, New, Reply, Request, SyncKind};

/// Leases say for how long an answer holds.
const FOR_GOOD: Duration = Duration::from_secs(365 * 24 * 3600);
/// The kernel asks for it before each write.
const CAPABILITIES: &[u8] = b"security.capability";

impl State {
    /// Sends behind what cannot be refused: the mode, user and times of a file that we have just made.
    fn set_attributes(
        &mut self,
        id: NodeId,
        mut changes: AttributeChanges,
        is_open: bool,
    ) -> Result<Entered> {
        let node = self.nodes.get(id)?;
        let attributes = node.attributes.as_mut().ok_or(RETRY)?;
        let gives_away = changes.uid.is_some_and(|it| it != attributes.uid)
            || changes.gid.is_some_and(|it| it != attributes.gid);
        // A change of user takes set-id bits away, by rules that are the source's.
        let is_foreseen = changes.size.is_none()
            && (changes.uid.or(changes.gid).is_none() || attributes.permissions & 0o6000 == 0)
            && matches!(node.kind, Kind::RegularFile | Kind::Directory);
        let is_behind = self.role == Role::Remote
            && node.is_new
            && is_foreseen
            && (self.is_privileged || !gives_away);
        if is_behind {
            let now = SystemTime::now();
            if std::mem::take(&mut node.has_guessed_time) {
                (changes.modified).get_or_insert(TimeOrNow::SpecificTime(attributes.modified));
            }
            let times = [
                (&mut changes.accessed, &mut attributes.accessed),
                (&mut changes.modified, &mut attributes.modified),
            ];
            for (wanted, time) in times {
                *time = match *wanted {
                    Some(TimeOrNow::SpecificTime(time)) => time,
                    Some(TimeOrNow::Now) => now,
                    None => continue,
                };
                *wanted = Some(TimeOrNow::SpecificTime(*time));
            }
            attributes.permissions = changes.permissions.unwrap_or(attributes.permissions);
            attributes.uid = changes.uid.unwrap_or(attributes.uid);
            attributes.gid = changes.gid.unwrap_or(attributes.gid);
            attributes.changed = now;
        }
        let attributes = node.attributes;
        let change = Change::SetAttributes {
            node: id,
            settings: changes.into(),
            is_open: is_open && changes.size.is_some(),
        };
        change.check(0)?;
        if !is_behind {
            return Ok(Entered::Awaited(self.submit(change, Bytes::new())));
        }
        self.submit_behind(change, Bytes::new());
        Ok(Entered::Behind(Box::new(Done {
            attributes,
            ..Done::default()
        })))
    }
}

impl Shared {
    async fn text(&self, id: NodeId, text: Text) -> Result<Bytes> {
        let cached = self.with(id, |state| {
            let node = state.nodes.get(id)?;
            if node.is_new && matches!(&text, Text::Xattr(name) if name == CAPABILITIES) {
                return Err(Errno::NODATA);
            }
            let cached = node.cache.as_ref().and_then(|it| it.texts.get(&text));
            cached.cloned().transpose()
        });
        if let Some(bytes) = cached.await? {
            return Ok(bytes);
        }
        retrying(|| async {
            let (held, text) = (self.hold(&[id], Mode::Shared).await?, text.clone());
            let request = match &text {
                Text::Target => Request::ReadLink(held.remote),
                Text::Xattr(name) => Request::Xattr(held.remote, name.clone()),
                Text::XattrNames => Request::XattrNames(held.remote),
            };
            let then = move |state: &mut State, reply: Result<(Reply, Bytes)>, is_current| {
                let answer = reply.map(|it| it.1);
                let len = answer.as_ref().map_or(0, Bytes::len);
                if is_current
                    && matches!(answer, Ok(_) | Err(Errno::NODATA | Errno::OPNOTSUPP))
                    && let Some(cache) = state.nodes.cache(id, 4, len)
                {
                    cache.texts.insert(text, answer.clone());
                }
                answer
            };
            self.ask((&held, id), request, then).await
        })
        .await
    }

    async fn change_xattr(&self, id: NodeId, change: Change<NodeId>, value: &[u8]) -> Result<()> {
        change.check(value.len())?;
        let enter = |state: &mut State| {
            state.nodes.get(id)?.is_new = false;
            let value = Bytes::copy_from_slice(value);
            Ok(Entered::Awaited(state.submit(change.clone(), value)))
        };
        self.change(id, enter).await.map(drop)
    }

    async fn create(
        &self,
        caller: Caller,
        at: Place<'_>,
        new: New,
        permissions: u16,
    ) -> Result<Use> {
        let at = name(at);
        let plan = |_: &mut State, [occupant]: [Option<NodeId>; 1]| match occupant {
            Some(_) => Err(Errno::EXIST),
            None => Ok(Some(Change::Create {
                at: at.clone(),
                new: new.clone(),
                permissions,
                umasked: caller.umasked,
                uid: caller.uid,
                gid: caller.gid,
            })),
        };
        let done = self.change_names([&at], None, plan).await?;
        done.created.ok_or(Errno::PROTO)
    }

    async fn remove(&self, at: Place<'_>, is_directory: bool) -> Result<Option<FileId>> {
        let at = name(at);
        let plan = |state: &mut State, [occupant]: [Option<NodeId>; 1]| {
            let id = occupant.ok_or(Errno::NOENT)?;
            match (is_directory, state.nodes.get(id)?.kind == Kind::Directory) {
                (true, false) => Err(Errno::NOTDIR),
                (false, true) => Err(Errno::ISDIR),
                _ => Ok(Some(Change::Remove {
                    at: at.clone(),
                    victim: Some(state.victim(id)),
                    is_directory,
                })),
            }
        };
        Ok(self.change_names([&at], None, plan).await?.removed)
    }

    async fn refer(&self, id: NodeId) -> Result<Attributes> {
        retrying(|| self.with(id, |state| state.refer(id))).await
    }
}

#[async_trait]
impl Source for Client {
    fn behaviour(&self) -> Behaviour {
        Behaviour {
            attribute_ttl: FOR_GOOD,
            exclusive: false,
            block_size: self.shared.terms.block_size as usize,
            flush_on_close: true,
            literal: false,
        }
    }

    fn sharing(&self) -> Option<&dyn Sharing> {
        Some(&*self.shared)
    }

    fn has_acls(&self) -> bool {
        self.shared.terms.has_acls
    }

    fn is_volatile(&self, directory: NodeId) -> bool {
        let nodes = &mut self.shared.state.lock().nodes;
        nodes.get(directory).is_ok_and(|it| it.is_volatile)
    }

    async fn lookup(&self, _: Caller, at: Place<'_>) -> Result<Attributes> {
        retrying(|| self.shared.lookup(at)).await
    }

    fn forget(&self, id: NodeId, references: u64) {
        self.shared.update(|state| {
            if let Ok(node) = state.nodes.get(id) {
                node.references = node.references.saturating_sub(references);
            }
            state.tidy(id);
        });
    }

    async fn attributes(&self, _: Caller, id: NodeId) -> Result<Attributes> {
        retrying(|| self.shared.with(id, |state| state.show(id))).await
    }

    async fn set_attributes(
        &self,
        caller: Caller,
        id: NodeId,
        file: Option<&dyn File>,
        changes: AttributeChanges,
    ) -> Result<Attributes> {
        let file = file.and_then(|file| (file as &dyn Any).downcast_ref::<OpenFile>());
        let enter = |state: &mut State| {
            file.map_or(Ok(()), |file| file.check(state))?;
            state.set_attributes(id, changes, file.is_some())
        };
        match self.shared.change(id, enter).await?.attributes {
            Some(attributes) => Ok(attributes),
            None => self.attributes(caller, id).await,
        }
    }

    async fn read_link(&self, _: Caller, id: NodeId) -> Result<OsString> {
        let target = self.shared.text(id, Text::Target).await?;
        Ok(OsString::from_vec(target.into()))
    }

    async fn create(
        &self,
        caller: Caller,
        at: Place<'_>,
        new: NewNode<'_>,
        permissions: u16,
    ) -> Result<Attributes> {
        let created = self
            .shared
            .create(caller, at, new.into(), permissions)
            .await?;
        self.shared.refer(created.node()).await
    }

    async fn create_and_open(
        &self,
        caller: Caller,
        at: Place<'_>,
        permissions: u16,
        flags: OFlags,
    ) -> Result<Opened> {
        let (shared, new) = (&self.shared, New::File { opens: true });
        let created = shared.create(caller, at, new, permissions).await?;
        let id = created.node();
        let open = |state: &mut State| state.refer(id).and_then(|_| state.open(shared, id, flags));
        retrying(|| shared.with(id, open)).await
    }

    async fn link(&self, _: Caller, node: NodeId, at: Place<'_>) -> Result<Attributes> {
        let at = name(at);
        let plan = |_: &mut State, [occupant]: [Option<NodeId>; 1]| match occupant {
            Some(_) => Err(Errno::EXIST),
            None => Ok(Some(Change::Link {
                node,
                at: at.clone(),
            })),
        };
        self.shared.change_names([&at], Some(node), plan).await?;
        self.shared.refer(node).await
    }

    async fn unlink(&self, _: Caller, at: Place<'_>) -> Result<Option<FileId>> {
        self.shared.remove(at, false).await
    }

    async fn remove_directory(&self, _: Caller, at: Place<'_>) -> Result<()> {
        self.shared.remove(at, true).await.map(drop)
    }

    async fn rename(
        &self,
        _: Caller,
        from: Place<'_>,
        to: Place<'_>,
        flags: RenameFlags,
    ) -> Result<Option<FileId>> {
        let (from, to) = (name(from), name(to));
        let plan = |state: &mut State, [moved, other]: [Option<NodeId>; 2]| {
            let node = moved.ok_or(Errno::NOENT)?;
            match other {
                Some(_) if flags.contains(RenameFlags::NOREPLACE) => Err(Errno::EXIST),
                None if flags.contains(RenameFlags::EXCHANGE) => Err(Errno::NOENT),
                Some(other) if other == node => Ok(None),
                _ => Ok(Some(Change::Rename {
                    node,
                    from: from.clone(),
                    to: to.clone(),
                    victim: other.map(|id| state.victim(id)),
                    flags: flags.bits(),
                })),
            }
        };
        Ok(self
            .shared
            .change_names([&from, &to], None, plan)
            .await?
            .removed)
    }

    async fn open(&self, _: Caller, id: NodeId, flags: OFlags) -> Result<Opened> {
        let shared = &self.shared;
        if shared.is_read_only && flags.intersects(OFlags::RWMODE) {
            return Err(Errno::ROFS);
        }
        retrying(|| shared.with(id, |state| state.open(shared, id, flags))).await
    }

    async fn open_directory(&self, _: Caller, id: NodeId) -> Result<Arc<dyn Directory>> {
        Ok(Arc::new(OpenDirectory::new(self.shared.clone(), id)))
    }

    async fn space(&self) -> Result<Space> {
        let shared = &self.shared;
        let asked = retrying(|| async {
            let begin = |state: &mut State| Some(Ok((state.era, !state.removed.is_empty())));
            let (era, has_removed) = shared.when_usable(begin).await?;
            if has_removed {
                shared.commit().await;
                shared.update(|state| state.give_back_removed(Duration::ZERO));
            }
            shared.request(era, Request::Space).await
        });
        match asked.await? {
            Reply::Space(space) => Ok(space.0),
            _ => Err(Errno::PROTO),
        }
    }

    async fn xattr(&self, _: Caller, id: NodeId, name: &OsStr) -> Result<Vec<u8>> {
        Change::<NodeId>::check_xattr(name.as_bytes())?;
        let text = Text::Xattr(name.as_bytes().into());
        self.shared.text(id, text).await.map(Vec::from)
    }

    async fn xattr_names(&self, _: Caller, id: NodeId) -> Result<Vec<OsString>> {
        let names = self.shared.text(id, Text::XattrNames).await?;
        let names = names.split(|&byte| byte == 0).filter(|it| !it.is_empty());
        Ok(names.map(|it| OsStr::from_bytes(it).into()).collect())
    }

    async fn set_xattr(
        &self,
        _: Caller,
        node: NodeId,
        name: &OsStr,
        value: &[u8],
        flags: XattrFlags,
    ) -> Result<()> {
        let (name, flags) = (name.as_bytes().into(), flags.bits());
        let change = Change::SetXattr { node, name, flags };
        self.shared.change_xattr(node, change, value).await
    }

    async fn remove_xattr(&self, _: Caller, node: NodeId, name: &OsStr) -> Result<()> {
        let name = name.as_bytes().into();
        let change = Change::RemoveXattr { node, name };
        self.shared.change_xattr(node, change, &[]).await
    }

    async fn sync_all(&self, _: Caller) -> Result<()> {
        self.shared.sync(NodeId::ROOT, SyncKind::Everything).await?;
        self.shared.update(|state| {
            // Open files have counts of their own, and still tell of it.
            let lost = std::mem::take(&mut state.unreported).pop_first();
            lost.map_or(Ok(()), |(_, errno)| Err(errno))
        })
    }

    async fn close(&self) -> std::result::Result<(), CloseError> {
        self.shared.close().await
    }
}
