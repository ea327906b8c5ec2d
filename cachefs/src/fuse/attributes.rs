//! Changes of attributes, and the setuid and setgid bits that a change drops, as on ext4.
//!
//! The kernel always leaves us the setgid bit of a file that its group may not execute. It may
//! [leave us all of them](super::handshake::Terms::leaves_set_id), and in return
//! stops asking for a file's capabilities before each write. Those it still removes itself.

use fuser::FileHandle;
use jbod_source::{AttributeChanges, Attributes, Caller, Errno, Kind, NodeId, Result};

use super::process::{is_in_chown, keeps_setgid};
use super::tree::Tree;

const SETUID: u16 = 0o4000;
const SETGID: u16 = 0o2000;
const GROUP_EXECUTES: u16 = 0o010;

/// The permissions that are left once `caller` has changed the file without the right to keep all.
fn without_set_id(file: &Attributes, caller: Caller) -> u16 {
    let keeps_setgid =
        file.permissions & (SETGID | GROUP_EXECUTES) == SETGID && keeps_setgid(caller, file.gid);
    file.permissions & !(SETUID | if keeps_setgid { 0 } else { SETGID })
}

/// The kernel asks for this before a write or `fallocate` that is to drop a set-id bit or the
/// capabilities, and for `chown(-1, -1)`, which anyone may call.
fn is_nothing(changes: &AttributeChanges) -> bool {
    changes.permissions.is_none()
        && changes.size.is_none()
        && changes.uid.or(changes.gid).is_none()
        && changes.accessed.or(changes.modified).is_none()
}

/// Whether [`Tree::permissions_after`] may differ from what `changes` asks for, untold.
fn may_drop(changes: &AttributeChanges, caller: Caller) -> bool {
    match changes.permissions {
        _ if changes.size.is_some() => true,
        Some(permissions) => permissions & SETGID != 0 && caller.uid != 0,
        None if changes.uid.or(changes.gid).is_some() => caller.uid != 0,
        None => is_nothing(changes),
    }
}

impl Tree {
    pub(super) async fn set_attributes(
        &self,
        caller: Caller,
        node: NodeId,
        handle: Option<FileHandle>,
        mut changes: AttributeChanges,
        drops_set_id: bool,
    ) -> Result<Attributes> {
        let open = handle.and_then(|handle| self.files.get(handle).ok());
        let file = open.as_deref().map(|open| open.content.source());
        if !drops_set_id && !may_drop(&changes, caller) {
            let set = self.source.set_attributes(caller, node, file, changes);
            return self.observed(set).await;
        }
        let before = self.observed(self.source.attributes(caller, node)).await?;
        let left = without_set_id(&before, caller);
        let has_bit_to_lose = left != before.permissions && before.kind != Kind::Directory;
        let is_chown = is_nothing(&changes) && has_bit_to_lose && is_in_chown(caller.pid).await;
        if is_chown && caller.uid != before.uid && caller.uid != 0 {
            return Err(Errno::PERM);
        }
        let is_told = drops_set_id || is_chown;
        changes.permissions = self.permissions_after(&changes, &before, caller, is_told);
        let set = self.source.set_attributes(caller, node, file, changes);
        match changes.size {
            Some(size) => self.cache.resize(before.content, size, set).await,
            None => self.observed(set).await,
        }
    }

    /// The permissions to set along with `changes`. `is_told` says that the kernel wants the
    /// set-id bits dropped.
    fn permissions_after(
        &self,
        changes: &AttributeChanges,
        before: &Attributes,
        caller: Caller,
        is_told: bool,
    ) -> Option<u16> {
        let is_owner = caller.uid == before.uid;
        if self.terms().leaves_set_id {
            // A write drops the bits itself, so this is for a `chown(-1, -1)` that `/proc` hides.
            let may_be_write = self.inodes.take_loss_of_capabilities(before.node, caller);
            let is_chown = is_nothing(changes) && !may_be_write && (is_owner || caller.uid == 0);
            let drops = (is_told || is_chown) && before.kind != Kind::Directory;
            let left = drops.then(|| without_set_id(before, caller));
            let left = left.filter(|&left| left != before.permissions);
            return changes.permissions.or(left);
        }
        let permissions = changes.permissions.unwrap_or(before.permissions);
        let may_change =
            changes.size.is_some() || is_owner || self.inodes.is_open_for_writing(before.node);
        let drops = before.kind == Kind::RegularFile
            && permissions & before.permissions & SETGID != 0
            && may_change
            && !keeps_setgid(caller, before.gid);
        match drops {
            true => Some(permissions & !SETGID),
            false => changes.permissions,
        }
    }

    /// Comes before a change of content. Tells whether the permissions have changed. `is_exempt` is
    /// asked only about a file that has a bit to lose.
    pub(super) async fn drop_set_id(
        &self,
        caller: Caller,
        node: NodeId,
        is_exempt: fn(Caller) -> bool,
    ) -> Result<bool> {
        let before = self.source.attributes(caller, node).await?;
        let left = without_set_id(&before, caller);
        if left == before.permissions || is_exempt(caller) {
            return Ok(false);
        }
        self.set_permissions(caller, node, left)
            .await
            .map(|()| true)
    }

    /// Comes before an access ACL is set, which treats the setgid bit as `chmod` does.
    pub(super) async fn drop_foreign_setgid(&self, caller: Caller, node: NodeId) -> Result<()> {
        let before = self.source.attributes(caller, node).await?;
        if before.permissions & SETGID == 0 || keeps_setgid(caller, before.gid) {
            return Ok(());
        }
        self.set_permissions(caller, node, before.permissions & !SETGID)
            .await
    }

    async fn set_permissions(&self, caller: Caller, node: NodeId, permissions: u16) -> Result<()> {
        let changes = AttributeChanges {
            permissions: Some(permissions),
            ..AttributeChanges::default()
        };
        let set = self.source.set_attributes(caller, node, None, changes);
        self.observed(set).await.map(drop)
    }
}
