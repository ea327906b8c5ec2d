//! A volume's source with `.snapshots` at its top: each call goes to the live tree or to a snapshot.
//!
//! Listings of the top leave the name out, and nothing beneath it can be changed. If the live tree
//! really has that name, it keeps it, and the snapshots show once it is renamed or removed.

mod catalog;
mod handles;
mod past;
#[cfg(test)]
mod tests;

use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use async_trait::async_trait;
use jbod_source::{
    AttributeChanges, Attributes, Behaviour, Caller, CloseError, Content, Directory, Errno, File,
    FileId, NewNode, NodeId, OFlags, Observer, Opened, Place, Prune, RenameFlags, Result, Source,
    Space, Version, XattrFlags,
};
use tokio_util::task::AbortOnDropHandle;

use self::catalog::{TOP, is_live};
use self::handles::Handle;
use self::past::{Past, Visit};
use crate::Snapshots;

const NAME: &str = ".snapshots";

/// A source that shows its snapshots under `.snapshots`.
pub struct WithSnapshots {
    live: Arc<dyn Source>,
    past: Arc<Past>,
    _closing_idle: AbortOnDropHandle<()>,
}

fn is_top(at: Place<'_>) -> bool {
    at.parent == NodeId::ROOT && at.name == NAME
}

fn writable(node: NodeId) -> Result<()> {
    is_live(node).then_some(()).ok_or(Errno::ROFS)
}

impl WithSnapshots {
    /// `live` must be [exclusive](Behaviour::exclusive), and number its nodes under 2^62.
    pub fn new(live: Arc<dyn Source>, snapshots: Arc<dyn Snapshots>) -> Self {
        let past = Arc::new(Past::new(snapshots));
        let closing = tokio::spawn(Past::close_idle(Arc::downgrade(&past)));
        Self {
            live,
            past,
            _closing_idle: AbortOnDropHandle::new(closing),
        }
    }

    /// Whether the live tree has a `.snapshots` of its own, which is then shown instead.
    pub async fn is_shadowed(&self) -> Result<bool> {
        let root = Caller {
            uid: 0,
            gid: 0,
            pid: 0,
            umasked: 0,
        };
        let (parent, name) = (NodeId::ROOT, OsStr::new(NAME));
        let found = (self.live).lookup(root, Place { parent, name });
        match found.await {
            Ok(found) => self.live.forget(found.node, 1),
            Err(Errno::NOENT) => return Ok(false),
            Err(errno) => return Err(errno),
        }
        Ok(true)
    }

    /// Comes before a name is given or taken.
    async fn check_changeable(&self, at: Place<'_>) -> Result<()> {
        match is_top(at) && !self.is_shadowed().await? {
            true => Err(Errno::ROFS),
            false => writable(at.parent),
        }
    }

    async fn top_attributes(&self, caller: Caller) -> Result<Attributes> {
        self.past.refresh().await?;
        let root = self.live.attributes(caller, NodeId::ROOT).await?;
        let catalog = self.past.catalog.lock();
        Ok(Attributes {
            node: TOP,
            content: Content {
                file: FileId(TOP.0.into()),
                version: Version(0),
                size: root.content.size,
            },
            permissions: 0o555,
            links: u32::try_from(catalog.count() + 2).unwrap_or(1),
            sectors: 0,
            accessed: catalog.modified,
            modified: catalog.modified,
            changed: catalog.modified,
            ..root
        })
    }

    async fn past_attributes(&self, caller: Caller, node: NodeId) -> Result<Attributes> {
        let (member, inner) = self.past.catalog.lock().locate(node)?;
        let is_root = inner == NodeId::ROOT;
        if let Some(&known) = member.root_attributes.get().filter(|_| is_root) {
            return Ok(known);
        }
        let ask = async |at: Visit| at.source.attributes(caller, at.node).await;
        let shown = (self.past).show(&member, self.past.visit(node, ask).await?)?;
        if is_root {
            let _ = member.root_attributes.set(shown);
        }
        Ok(shown)
    }

    fn handle(&self, caller: Caller, node: NodeId) -> Arc<Handle> {
        let past = self.past.clone();
        Arc::new(Handle { past, caller, node })
    }

    /// Counts the reference that the kernel gets with what a snapshot has found.
    fn granted(&self, at: &Visit, found: Attributes) -> Result<Attributes> {
        at.source.forget(found.node, 1);
        let shown = self.past.show(&at.member, found)?;
        if found.node != NodeId::ROOT {
            at.member.add_reference();
        }
        Ok(shown)
    }
}

#[async_trait]
impl Source for WithSnapshots {
    fn behaviour(&self) -> Behaviour {
        self.live.behaviour()
    }

    fn has_acls(&self) -> bool {
        self.live.has_acls()
    }

    fn is_volatile(&self, directory: NodeId) -> bool {
        directory == TOP
    }

    fn report_to(&self, observer: Arc<dyn Observer>) {
        self.live.report_to(observer);
    }

    fn prune_with(&self, prune: Prune) {
        let _ = self.past.prune.set(prune);
    }

    async fn lookup(&self, caller: Caller, at: Place<'_>) -> Result<Attributes> {
        if is_live(at.parent) {
            return match self.live.lookup(caller, at).await {
                Err(Errno::NOENT) if is_top(at) => self.top_attributes(caller).await,
                found => found,
            };
        }
        if at.parent == TOP {
            self.past.refresh().await?;
            let member = self.past.catalog.lock().named(at.name);
            let root = member.ok_or(Errno::NOENT)?.root();
            return self.past_attributes(caller, root).await;
        }
        let find = async |within: Visit| {
            let (parent, name) = (within.node, at.name);
            let found = within.source.lookup(caller, Place { parent, name });
            self.granted(&within, found.await?)
        };
        self.past.visit(at.parent, find).await
    }

    async fn hold(&self, node: NodeId) -> Result<Attributes> {
        if is_live(node) {
            return self.live.hold(node).await;
        }
        let (member, inner) = self.past.catalog.lock().locate(node)?;
        if inner == NodeId::ROOT {
            // Listing the names must not open every snapshot. Whoever wants more looks them up.
            return member.root_attributes.get().copied().ok_or(Errno::NODATA);
        }
        let hold = async |at: Visit| self.granted(&at, at.source.hold(at.node).await?);
        self.past.visit(node, hold).await
    }

    fn forget(&self, node: NodeId, references: u64) {
        if is_live(node) {
            self.live.forget(node, references);
        } else if let Ok((member, inner)) = self.past.catalog.lock().locate(node)
            && inner != NodeId::ROOT
        {
            member.forget(references);
        }
    }

    async fn attributes(&self, caller: Caller, node: NodeId) -> Result<Attributes> {
        match node {
            _ if is_live(node) => self.live.attributes(caller, node).await,
            TOP => self.top_attributes(caller).await,
            _ => self.past_attributes(caller, node).await,
        }
    }

    async fn set_attributes(
        &self,
        caller: Caller,
        node: NodeId,
        file: Option<&dyn File>,
        changes: AttributeChanges,
    ) -> Result<Attributes> {
        writable(node)?;
        self.live.set_attributes(caller, node, file, changes).await
    }

    async fn read_link(&self, caller: Caller, node: NodeId) -> Result<OsString> {
        if is_live(node) {
            return self.live.read_link(caller, node).await;
        }
        let read = async |at: Visit| at.source.read_link(caller, at.node).await;
        self.past.visit(node, read).await
    }

    async fn create(
        &self,
        caller: Caller,
        at: Place<'_>,
        new: NewNode<'_>,
        permissions: u16,
    ) -> Result<Attributes> {
        self.check_changeable(at).await?;
        self.live.create(caller, at, new, permissions).await
    }

    async fn link(&self, caller: Caller, node: NodeId, at: Place<'_>) -> Result<Attributes> {
        self.check_changeable(at).await?;
        match is_live(node) {
            true => self.live.link(caller, node, at).await,
            false => Err(Errno::XDEV),
        }
    }

    async fn unlink(&self, caller: Caller, at: Place<'_>) -> Result<Option<FileId>> {
        self.check_changeable(at).await?;
        self.live.unlink(caller, at).await
    }

    async fn remove_directory(&self, caller: Caller, at: Place<'_>) -> Result<()> {
        self.check_changeable(at).await?;
        self.live.remove_directory(caller, at).await
    }

    async fn rename(
        &self,
        caller: Caller,
        from: Place<'_>,
        to: Place<'_>,
        flags: RenameFlags,
    ) -> Result<Option<FileId>> {
        self.check_changeable(from).await?;
        self.check_changeable(to).await?;
        self.live.rename(caller, from, to, flags).await
    }

    /// It lets any mode pass. Where the kernel skips opens, every file is opened for writing too.
    async fn open(&self, caller: Caller, node: NodeId, flags: OFlags) -> Result<Opened> {
        if is_live(node) {
            return self.live.open(caller, node, flags).await;
        }
        Ok(Opened {
            attributes: self.past_attributes(caller, node).await?,
            file: self.handle(caller, node),
        })
    }

    async fn open_directory(&self, caller: Caller, node: NodeId) -> Result<Arc<dyn Directory>> {
        match is_live(node) {
            true => self.live.open_directory(caller, node).await,
            false => Ok(self.handle(caller, node)),
        }
    }

    async fn space(&self) -> Result<Space> {
        self.live.space().await
    }

    async fn xattr(&self, caller: Caller, node: NodeId, name: &OsStr) -> Result<Vec<u8>> {
        let read = async |at: Visit| at.source.xattr(caller, at.node, name).await;
        match node {
            _ if is_live(node) => self.live.xattr(caller, node, name).await,
            TOP => Err(Errno::NODATA),
            _ => self.past.visit(node, read).await,
        }
    }

    async fn xattr_names(&self, caller: Caller, node: NodeId) -> Result<Vec<OsString>> {
        let list = async |at: Visit| at.source.xattr_names(caller, at.node).await;
        match node {
            _ if is_live(node) => self.live.xattr_names(caller, node).await,
            TOP => Ok(Vec::new()),
            _ => self.past.visit(node, list).await,
        }
    }

    async fn set_xattr(
        &self,
        caller: Caller,
        node: NodeId,
        name: &OsStr,
        value: &[u8],
        flags: XattrFlags,
    ) -> Result<()> {
        writable(node)?;
        self.live.set_xattr(caller, node, name, value, flags).await
    }

    async fn remove_xattr(&self, caller: Caller, node: NodeId, name: &OsStr) -> Result<()> {
        writable(node)?;
        self.live.remove_xattr(caller, node, name).await
    }

    async fn close(&self) -> std::result::Result<(), CloseError> {
        self.past.close_all();
        self.live.close().await
    }
}
