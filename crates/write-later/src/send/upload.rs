//! Sends content: as a new file that takes the name once it is whole, or as a patch.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use jbod_source::{
    AttributeChanges, Attributes, Changed, Content, Errno, FallocateFlags, Fetched, File, Kind,
    NewNode, OFlags, Result, Seek, Version, WholeFile, Written,
};

use super::job::Job;
use super::plan::patch_runs;
use super::record::Given;
use crate::content::chunks;
use crate::remote::{Attempt, Fault, Folder};
use crate::shared::{Base, Held, Shared};
use crate::tree::extents::Snapshot;
use crate::tree::records::{Id, Intent, Name, Node, Stamp, Time, UnsentAttributes};
use crate::tree::xattrs::ACCESS_ACL;

/// No source counts time in larger steps.
const COARSEST_TIME: Duration = Duration::from_secs(2);

/// A file as it was when its sending began.
struct Outgoing {
    shared: Arc<Shared>,
    snapshot: Arc<Snapshot>,
    /// The source's old file, if some bytes are only there.
    base: Option<Base>,
}

impl Outgoing {
    async fn bytes(&self, range: Range<u64>) -> Result<Bytes> {
        self.shared
            .read_snapshot(&self.snapshot, self.base.as_ref(), range)
            .await
    }

    /// Writes what is unsent to `file`, which is in `state`. Returns its state afterwards.
    async fn write_runs(&self, file: &dyn File, mut state: Content) -> Result<Content> {
        for (run, is_hole) in patch_runs(&self.snapshot, state.size) {
            let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            let punched = if is_hole {
                file.allocate(run.clone(), hole).await
            } else {
                Err(Errno::NOSYS)
            };
            state = match punched {
                Ok(changed) => changed.after,
                Err(Errno::NOSYS | Errno::OPNOTSUPP) => {
                    self.copy(run, file).await?.unwrap_or(state)
                }
                Err(errno) => return Err(errno),
            };
        }
        Ok(state)
    }

    /// Writes `range` to `file`. Returns its state after the last write.
    async fn copy(&self, range: Range<u64>, file: &dyn File) -> Result<Option<Content>> {
        let mut state = None;
        for chunk in chunks(range) {
            let (mut offset, mut bytes) = (chunk.start, self.bytes(chunk).await?);
            while !bytes.is_empty() {
                let Written { len, changed } = file.write(offset, bytes.clone()).await?;
                (offset, bytes, state) = (
                    offset + self.count(len)?,
                    bytes.slice(len..),
                    Some(changed.after),
                );
            }
        }
        Ok(state)
    }

    /// Writes all but its holes to a new file. Returns the size that this has then.
    async fn fill(&self, file: &dyn File) -> Result<u64> {
        let mut size = 0;
        for chunk in data_runs(&self.snapshot).into_iter().flat_map(chunks) {
            let (mut offset, mut bytes) = (chunk.start, self.bytes(chunk).await?);
            while bytes.iter().any(|&it| it != 0) {
                let len = file.fill(offset, bytes.clone()).await?;
                (offset, bytes) = (offset + self.count(len)?, bytes.slice(len..));
                size = offset;
            }
        }
        Ok(size)
    }

    /// Takes note of a write's length.
    fn count(&self, len: usize) -> Result<u64> {
        self.shared
            .sent_bytes
            .fetch_add(len as u64, Ordering::Relaxed);
        (len > 0).then_some(len as u64).ok_or(Errno::NOSPC)
    }
}

#[async_trait]
impl File for Outgoing {
    async fn read(&self, offset: u64, len: usize) -> Result<Fetched> {
        let size = self.snapshot.node.size;
        let bytes = self
            .bytes(offset.min(size)..size.min(offset.saturating_add(len as u64)))
            .await?;
        self.shared
            .sent_bytes
            .fetch_add(bytes.len() as u64, Ordering::Relaxed);
        Ok(Fetched {
            bytes,
            content: None,
        })
    }

    async fn write(&self, _: u64, _: Bytes) -> Result<Written> {
        Err(Errno::BADF)
    }

    async fn allocate(&self, _: Range<u64>, _: FallocateFlags) -> Result<Changed> {
        Err(Errno::BADF)
    }

    async fn seek(&self, _: u64, _: Seek) -> Result<u64> {
        Err(Errno::NOSYS)
    }

    async fn sync(&self, _: bool) -> Result<()> {
        Ok(())
    }
}

/// The parts of a file that are not known to be holes.
fn data_runs(snapshot: &Snapshot) -> Vec<Range<u64>> {
    let holes = Vec::from_iter(
        snapshot
            .extents
            .iter()
            .filter(|it| it.address.is_none())
            .cloned(),
    );
    crate::tree::extents::gaps(&holes, 0..snapshot.node.size)
}

fn new_node(node: &Node) -> NewNode<'_> {
    match node.kind {
        Kind::RegularFile => NewNode::File,
        Kind::Directory => NewNode::Directory,
        Kind::Symlink => NewNode::Symlink(OsStr::from_bytes(
            node.target.as_deref().unwrap_or_default(),
        )),
        Kind::NamedPipe => NewNode::Fifo,
        Kind::Socket => NewNode::Socket,
        Kind::CharDevice => NewNode::CharacterDevice(node.device),
        Kind::BlockDevice => NewNode::BlockDevice(node.device),
    }
}

impl Job {
    /// Opens a node's file at the source, if that is as we knew it.
    async fn open_checked(&self, id: Id, name: &Name, flags: OFlags) -> Attempt<Base> {
        let (shared, held) = (&self.shared, self.check(id, name).await?);
        let base = shared.open_at(shared.own, name, flags, Some(held)).await?;
        match shared.node(id).await?.matches(&base.found) {
            true => Ok(base),
            false => Err(Fault::Diverged(name.clone())),
        }
    }

    async fn outgoing(&self, id: Id, snapshot: Arc<Snapshot>) -> Attempt<Outgoing> {
        let base = match snapshot
            .node
            .remote
            .first()
            .filter(|_| !snapshot.node.is_whole())
        {
            Some(name) => Some(self.open_checked(id, name, OFlags::RDONLY).await?),
            None => None,
        };
        Ok(Outgoing {
            shared: self.shared.clone(),
            snapshot,
            base,
        })
    }

    /// Takes note that what the intent sends is whole, or no longer to be trusted.
    pub async fn set_staged(&self, id: Id, is_whole: bool, stamp: Option<Stamp>) -> Result<()> {
        self.record(move |tree| {
            tree.edit(id, |node| {
                if let Some(Intent::Put { is_staged, .. } | Intent::Patch { is_staged, .. }) =
                    &mut node.intent
                {
                    *is_staged = is_whole;
                }
                node.stamp = stamp.unwrap_or(node.stamp);
            })
        })
        .await
    }

    async fn finish_put(
        &mut self,
        id: Id,
        sent: &Node,
        to: &Name,
        found: Attributes,
        given: Given,
    ) -> Attempt<()> {
        let (sent, to) = (sent.clone(), to.clone());
        self.leave.has_sent_content = true;
        self.finish(id, move |tree| {
            tree.record_put(id, &to, &found, sent.edits)?;
            tree.record_attributes(id, &sent, &given)
        })
        .await
    }

    pub async fn put_object(&mut self, id: Id, snapshot: Arc<Snapshot>, to: &Name) -> Attempt<()> {
        let (shared, node, at) = (&self.shared.clone(), &snapshot.node, to.clone());
        let replaces = match self.record(move |tree| tree.entry(&at)).await?.remote {
            Some(occupant) => {
                shared.keep_readable(occupant).await;
                Some(Version(shared.node(occupant).await?.stamp.version))
            }
            None => None,
        };
        let Node {
            size,
            permissions,
            uid,
            gid,
            ..
        } = *node;
        let content = Arc::new(self.outgoing(id, snapshot.clone()).await?);
        let file = &WholeFile {
            content,
            size,
            permissions,
            uid,
            gid,
            modified: node.modified.into(),
            replaces,
        };
        let put = |folder: Folder| async move {
            shared
                .source
                .put(shared.own, folder.at(to), file.clone())
                .await
        };
        self.may_have_acted = true;
        let stored = shared.in_folder(shared.own, to.parent, put).await;
        let held = shared.hold(self.unless_taken(stored, to)?);
        let which = UnsentAttributes {
            permissions: true,
            owner: true,
            times: true,
            xattrs: false,
        };
        self.finish_put(
            id,
            node,
            to,
            held.found,
            Given {
                which,
                xattrs: vec![],
            },
        )
        .await
    }

    /// Makes a node under its draft's name. Returns its file if it has one.
    async fn create_draft(
        &self,
        node: &Node,
        draft: &Name,
    ) -> Attempt<(Arc<Held>, Option<Arc<dyn File>>)> {
        let (shared, caller) = (&self.shared, self.shared.own);
        // It is private until it has its owner and its ACL.
        let is_plain = node.remote.is_empty() && !node.has_xattr_rows && !self.wants_owner(node);
        let permissions = if is_plain {
            node.permissions & 0o777
        } else {
            0o600
        };
        let create = |folder: Folder| async move {
            if !node.is_file() {
                return Ok((
                    shared.hold(
                        shared
                            .source
                            .create(caller, folder.at(draft), new_node(node), permissions)
                            .await?,
                    ),
                    None,
                ));
            }
            let opened = shared
                .source
                .create_and_open(
                    caller,
                    folder.at(draft),
                    permissions,
                    OFlags::WRONLY | OFlags::EXCL,
                )
                .await?;
            Ok((shared.hold(opened.attributes), Some(opened.file)))
        };
        match shared.in_folder(caller, draft.parent, create).await {
            // An attempt that was given up has left it.
            Err(Fault::Failed(Errno::EXIST)) => Err(Errno::AGAIN.into()),
            created => created,
        }
    }

    pub async fn put(&mut self, id: Id, snapshot: Arc<Snapshot>, to: &Name) -> Attempt<()> {
        let (shared, node) = (&self.shared.clone(), &snapshot.node);
        let is_successor = !node.remote.is_empty();
        if node.remote.contains(to) {
            // Or a conflict would cost a whole upload.
            self.check(id, to).await?;
        }
        if is_successor && !node.knows_xattrs {
            shared
                .fetch_xattrs(id)
                .await
                .or_else(|it| (it == Errno::STALE).then_some(()).ok_or(it))?;
        }
        let (outgoing, draft) = (
            self.outgoing(id, snapshot.clone()).await?,
            shared.setting.draft(id, to),
        );
        let (held, file) = self.create_draft(node, &draft).await?;
        let mut found = held.found;
        if is_successor && shared.source.has_acls() && !shared.lacks_xattrs().await {
            // It must not gain the directory's default ACL. Its own is set below.
            match shared
                .source
                .remove_xattr(shared.own, found.node, OsStr::from_bytes(ACCESS_ACL))
                .await
            {
                Ok(()) | Err(Errno::NODATA | Errno::OPNOTSUPP) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        if let Some(file) = file.as_deref()
            && outgoing.fill(file).await? != node.size
        {
            let changes = AttributeChanges {
                size: Some(node.size),
                ..Default::default()
            };
            found = shared
                .source
                .set_attributes(shared.own, found.node, Some(file), changes)
                .await?;
        }
        let which = UnsentAttributes {
            permissions: true,
            owner: is_successor || self.wants_owner(node),
            times: true,
            xattrs: true,
        };
        let (mut found, given, _) = self
            .give_attributes(id, node, found, file.as_deref(), which, true)
            .await?;
        let has_acl = self
            .record(move |tree| tree.xattrs(id))
            .await?
            .iter()
            .any(|it| it.0 == ACCESS_ACL);
        let lacks_acl = has_acl && given.xattrs.iter().all(|it| it.0 != ACCESS_ACL);
        if is_successor
            && (lacks_acl || !given.which.owner && !node.unsent.owner)
            && node.local == node.remote
        {
            return Err(Errno::PERM.into());
        }
        if let Some(file) = file {
            file.sync(false).await?;
            file.flush().await?;
        }
        if !given.which.times {
            found = shared.source.attributes(shared.own, found.node).await?;
        }
        self.set_staged(id, true, None).await?;
        shared.db.commit().await?;
        let occupant = self.occupant(to).await?;
        self.take_name(&draft, to, &occupant).await?;
        if let Some(replaced) = occupant.filter(|it| it.id != id) {
            self.restamp_others(replaced.id, to).await?;
        }
        // Where setting an old time shows as the time of change, a rename makes no new version.
        if given.which.times
            && found.changed == found.modified
            && node.modified.age() > COARSEST_TIME
            && node.modified < Time::now()
            && Time::from(found.modified).stands_for(node.modified)
        {
            shared.lacks_change_times.store(true, Ordering::Relaxed);
        }
        let look = async {
            match shared.lacks_change_times.load(Ordering::Relaxed)
                && found.changed == found.modified
            {
                true => Ok(None),
                false => shared.look(shared.own, to).await,
            }
        };
        let (named, ()) = futures_util::try_join!(look, self.sync_directory(to.parent))?;
        let named = named
            .map(|it| it.found)
            .filter(|it| Stamp::of(&found).resembles(it));
        self.finish_put(id, node, to, named.unwrap_or(found), given)
            .await
    }

    pub async fn patch(&mut self, id: Id, snapshot: Arc<Snapshot>, at: &Name) -> Attempt<()> {
        let (shared, node) = (&self.shared.clone(), &snapshot.node);
        let Base {
            file,
            mut found,
            held: _held,
        } = self.open_checked(id, at, OFlags::WRONLY).await?;
        let outgoing = Outgoing {
            shared: shared.clone(),
            snapshot: snapshot.clone(),
            base: None,
        };
        self.may_have_acted = true;
        let (written, inner) = (outgoing.write_runs(&*file, found.content).await, found.node);
        if written.is_err_and(|it| ![Errno::NETDOWN, Errno::IO].contains(&it)) {
            // What was written before the refusal is not someone else's.
            let torn = shared.source.attributes(shared.own, inner).await?;
            self.set_staged(id, false, Some(Stamp::of(&torn))).await?;
        }
        found.content = written?;
        if found.content.size != node.size {
            let changes = AttributeChanges {
                size: Some(node.size),
                ..Default::default()
            };
            found = shared
                .source
                .set_attributes(shared.own, found.node, Some(&*file), changes)
                .await?;
        }
        self.set_staged(id, true, Some(Stamp::of(&found))).await?;
        shared.db.commit().await?;
        // A write takes set-id bits away.
        let which = UnsentAttributes {
            times: true,
            permissions: node.unsent.permissions || node.permissions & 0o6000 != 0,
            ..node.unsent
        };
        let (mut found, given, _) = self
            .give_attributes(
                id,
                node,
                Attributes {
                    permissions: found.permissions & 0o1777,
                    ..found
                },
                Some(&*file),
                which,
                false,
            )
            .await?;
        file.sync(false).await?;
        file.flush().await?;
        if !given.which.times {
            found = shared.source.attributes(shared.own, found.node).await?;
        }
        let sent = node.clone();
        self.leave.has_sent_content = true;
        self.finish(id, move |tree| {
            tree.mark_sent(id, sent.edits)?;
            tree.restamp(id, &found)?;
            tree.edit(id, |it| it.patched_for = sent.local.first().cloned())?;
            tree.record_attributes(id, &sent, &given)
        })
        .await
    }
}
