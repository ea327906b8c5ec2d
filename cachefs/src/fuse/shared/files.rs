//! Opens and writes of files that other machines use too.

use std::ffi::OsStr;
use std::sync::atomic::Ordering;

use jbod_source::{
    AttributeChanges, Attributes, Caller, Errno, Kind, NodeId, OFlags, Place, Result,
};

use crate::fuse::replies::Handle;
use crate::fuse::tree::{OpenFile, Tree};

/// How often another machine may take a name and free it again within one `open`.
const CREATE_ATTEMPTS: usize = 16;
const OWNER_READS_AND_WRITES: u16 = 0o600;
const ANYONE_EXECUTES: u16 = 0o111;
const CAPABILITIES: &str = "security.capability";

impl Tree {
    /// Whether a new handle is to skip the kernel's page cache. A read through that cache ends at
    /// the size that the kernel believes in, and while a file keeps changing that can be an old one.
    pub(in crate::fuse) fn opens_direct(&self, node: NodeId, mode: OFlags) -> bool {
        let (terms, access) = (self.terms(), mode & OFlags::RWMODE);
        if terms.direct || !self.is_shared {
            return terms.direct;
        }
        let needs_no_mapping = access == OFlags::WRONLY || mode.contains(OFlags::APPEND);
        needs_no_mapping
            || terms.maps_direct && (access == OFlags::RDWR || self.trusted.is_contended(node))
    }

    /// Creates a file and opens it. Without `O_EXCL`, the file of a machine that was quicker will
    /// do. `flags` may have `O_TRUNC`.
    pub(in crate::fuse) async fn create_or_open(
        &self,
        caller: Caller,
        at: Place<'_>,
        permissions: u16,
        flags: OFlags,
    ) -> Result<(Attributes, Handle)> {
        let mode = flags - OFlags::TRUNC;
        let create = || self.create_and_open(caller, at, permissions, mode);
        if !self.is_shared || flags.contains(OFlags::EXCL) {
            return create().await;
        }
        for _ in 0..CREATE_ATTEMPTS {
            match create().await {
                Err(Errno::EXIST | Errno::STALE) => {}
                created => return created,
            }
            if let Some(found) = self.lookup(caller, at).await? {
                let opened = self.open_found(caller, found, flags).await;
                return opened.inspect_err(|_| self.source.forget(found.node, 1));
            }
        }
        Err(Errno::STALE)
    }

    /// The kernel neither checks nor truncates a file that it believes to be new. Where the check
    /// is not plain, `ESTALE` has it start over, which it does only once.
    async fn open_found(
        &self,
        caller: Caller,
        found: Attributes,
        flags: OFlags,
    ) -> Result<(Attributes, Handle)> {
        let owner_may = found.permissions & OWNER_READS_AND_WRITES == OWNER_READS_AND_WRITES;
        if found.kind != Kind::RegularFile || caller.uid != found.uid || !owner_may {
            return Err(Errno::STALE);
        }
        if flags.contains(OFlags::TRUNC) {
            let empty = AttributeChanges {
                size: Some(0),
                ..AttributeChanges::default()
            };
            self.set_attributes(caller, found.node, None, empty, false)
                .await?;
        }
        let mode = flags - OFlags::TRUNC - OFlags::CREATE;
        self.open(caller, found.node, mode).await
    }

    /// Comes before a write. The kernel leaves a program its capabilities when a write skips the
    /// page cache.
    pub(in crate::fuse) async fn drop_capabilities(
        &self,
        caller: Caller,
        file: &OpenFile,
    ) -> Result<()> {
        if !file.may_have_capabilities.load(Ordering::Relaxed) {
            return Ok(());
        }
        let (node, name) = (file.node, OsStr::new(CAPABILITIES));
        let attributes = self.source.attributes(caller, node).await?;
        if attributes.permissions & ANYONE_EXECUTES != 0
            && self.source.xattr(caller, node, name).await.is_ok()
        {
            self.source.remove_xattr(caller, node, name).await?;
        }
        file.may_have_capabilities.store(false, Ordering::Relaxed);
        Ok(())
    }
}
