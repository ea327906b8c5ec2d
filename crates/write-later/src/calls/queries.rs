//! The calls that only ask about names and attributes, and when they ask the source in turn.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;
use std::time::Duration;

use jbod_source::{Attributes, Caller, Errno, Result, Space};

use crate::remote::unless_away;
use crate::shared::Shared;
use crate::tree::records::{Id, Name, Node};
use crate::tree::xattrs::ACCESS_ACL;
use crate::tree::{LONGEST_NAME, Tree};

/// While names are being added to a directory, its listing tells for this long which are free.
const BUSY_LISTING_TTL: Duration = Duration::from_secs(30);
/// From this many unsent names on, one listing is cheaper than a look-up of each new one.
const BUSY_ENTRIES: u64 = 8;
/// Programs `stat` a file that they have just opened, and the source would say the same again.
const JUST_ASKED: Duration = Duration::from_millis(100);
const BLOCK: u64 = 4096;

enum Lookup {
    Found(Attributes),
    Ask { name: Name, wants_listing: bool },
}

/// Whether the source may have news of a node that could be taken in.
fn is_worth_asking(node: &Node) -> bool {
    !node.remote.is_empty() && (node.is_stub || !node.is_unsent() && node.unsent_entries == 0)
}

fn found(tree: &mut Tree, name: &Name) -> Result<Attributes> {
    let id = tree.occupant(name)?.ok_or(Errno::NOENT)?;
    match tree.node(id)?.is_stub {
        true => Err(Errno::NETDOWN),
        false => tree.refer(id),
    }
}

impl Shared {
    pub(super) fn listing_age(&self, id: Id) -> Duration {
        self.listed_at
            .lock()
            .get(&id)
            .map_or(Duration::MAX, |it| it.elapsed())
    }

    /// Asks the source about a name, and goes on without it if it is away.
    pub(super) async fn revalidate(self: &Arc<Self>, caller: Caller, name: &Name) -> Result<()> {
        let changed = self.refresh(caller, name).await;
        unless_away(changed.map(|id| id.into_iter().for_each(|id| self.complete_if_pinned(id))))
    }

    pub(super) async fn lookup(self: &Arc<Self>, caller: Caller, name: Name) -> Result<Attributes> {
        let (age, ttl) = (self.listing_age(name.parent), self.behaviour.attribute_ttl);
        for may_ask in [!self.is_away(), !self.is_away(), false] {
            let at = name.clone();
            let step = self.run(move |tree| {
                let (entry, parent) = (tree.entry(&at)?, tree.node(at.parent)?);
                let node = entry.local.map(|id| tree.node(id)).transpose()?;
                let is_busy = parent.unsent_entries > 0 && age < BUSY_LISTING_TTL;
                let asked = match &node {
                    _ if !may_ask || at.bytes.len() > LONGEST_NAME => None,
                    Some(node) if node.is_stub => node.remote.first(),
                    _ if entry.is_unsent()
                        || parent.remote.is_empty()
                        || parent.local.is_empty() =>
                    {
                        None
                    }
                    Some(node) => is_worth_asking(node).then_some(&at),
                    None if parent.is_listed && (age < ttl / 2 || is_busy) => None,
                    None => Some(&at),
                };
                let wants_listing = node.is_none() && parent.unsent_entries >= BUSY_ENTRIES;
                match asked {
                    Some(name) => Ok(Lookup::Ask {
                        name: name.clone(),
                        wants_listing,
                    }),
                    None => found(tree, &at).map(Lookup::Found),
                }
            });
            let (asked, wants_listing) = match step.await? {
                Lookup::Found(attributes) => return Ok(attributes),
                Lookup::Ask {
                    name,
                    wants_listing,
                } => (name, wants_listing),
            };
            if wants_listing {
                self.list_in_background(name.parent);
            }
            let is_answered = match self.refresh(caller, &asked).await {
                Ok(changed) => {
                    changed
                        .into_iter()
                        .for_each(|id| self.complete_if_pinned(id));
                    true
                }
                Err(Errno::NETDOWN) => false,
                Err(errno) => return Err(errno),
            };
            let at = name.clone();
            let answer = self.run(move |tree| match found(tree, &at) {
                Err(Errno::NETDOWN) if is_answered && tree.entry(&at)?.local.is_none() => {
                    Err(Errno::NOENT)
                }
                found => found,
            });
            match answer.await {
                // A listing has just put a stub in its place.
                Err(Errno::NETDOWN) if is_answered => {}
                answer => return answer,
            }
        }
        Err(Errno::NETDOWN)
    }

    fn list_in_background(self: &Arc<Self>, id: Id) {
        if self.fetching.lock().insert(id) {
            let shared = self.clone();
            self.spawn(async move {
                let _ = shared.list(shared.own, id).await;
                shared.fetching.lock().remove(&id);
            });
        }
    }

    /// A node as it is now. Unless it must be `afresh`, the answer of a moment ago will do.
    pub(super) async fn current(
        self: &Arc<Self>,
        caller: Caller,
        id: Id,
        afresh: bool,
    ) -> Result<Node> {
        let node = match self.node(id).await {
            // The mount began while the source was away, and the store has never seen it.
            Err(Errno::STALE) if id == Id::ROOT => return Err(Errno::NETDOWN),
            node => node?,
        };
        let lifetime = JUST_ASKED.min(self.behaviour.attribute_ttl / 4);
        let is_fresh = |name| {
            self.handle(id, name)
                .is_some_and(|it| it.at.elapsed() < lifetime)
        };
        match node.remote.first() {
            Some(name)
                if is_worth_asking(&node) && !self.is_away() && (afresh || !is_fresh(name)) =>
            {
                match self.revalidate(caller, name).await {
                    // An error would make the mount itself look dead.
                    Err(_) if id == Id::ROOT => Ok(node),
                    asked => asked.and(self.node(id).await),
                }
            }
            _ => Ok(node),
        }
    }

    /// Lists a directory, unless that was just done or the source is away.
    pub(super) async fn relist(&self, caller: Caller, id: Id) -> Result<()> {
        let node = self.node(id).await?;
        let is_fresh = node.is_listed && self.listing_age(id) < self.behaviour.attribute_ttl / 2;
        if is_fresh || self.is_away() || !node.is_directory() || node.remote.is_empty() {
            return Ok(());
        }
        match self.list(caller, id).await {
            // The sender has just moved or removed it.
            Err(Errno::STALE | Errno::NOENT) if node.is_listed => Ok(()),
            listed => unless_away(listed),
        }
    }

    /// Comes before the removal of what has a name, which must be empty.
    pub(super) async fn list_if_directory(&self, caller: Caller, name: &Name) -> Result<()> {
        let name = name.clone();
        match self.run(move |tree| tree.entry(&name)).await?.local {
            // Removing a directory needs no right to read it.
            Some(id) => {
                self.relist(
                    Caller {
                        pid: caller.pid,
                        ..self.own
                    },
                    id,
                )
                .await
            }
            None => Ok(()),
        }
    }

    pub(super) async fn know_xattrs(&self, id: Id) -> Result<()> {
        let node = self.node(id).await?;
        match node.knows_xattrs || self.is_away() {
            true => Ok(()),
            false if node.remote.is_empty() => {
                self.run(move |tree| tree.learn_xattrs(id, &[])).await
            }
            false => match self.fetch_xattrs(id).await {
                // The sender is moving it.
                Err(Errno::STALE) if self.node(id).await?.is_unsent() => Ok(()),
                fetched => unless_away(fetched),
            },
        }
    }

    pub(super) async fn xattr(&self, caller: Caller, id: Id, name: Vec<u8>) -> Result<Vec<u8>> {
        if self.setting.is_bucket {
            return Err(Errno::NOSYS);
        }
        // The kernel asks for these while it checks a permission, and would deny that. For others
        // than the mount's user it must: without its ACL, a mode can allow more.
        let is_harmless = name != ACCESS_ACL
            || caller.uid == self.own.uid
            || self.lacks_xattrs.get() == Some(&true);
        let is_kernels =
            is_harmless && (name.starts_with(b"system.") || name.starts_with(b"security."));
        self.know_xattrs(id).await?;
        match self.run(move |tree| tree.xattr(id, &name)).await {
            Err(Errno::NETDOWN) if is_kernels => Err(Errno::NODATA),
            value => value,
        }
    }

    pub(super) async fn xattr_names(&self, id: Id) -> Result<Vec<OsString>> {
        if self.setting.is_bucket {
            return Err(Errno::NOSYS);
        }
        self.know_xattrs(id).await?;
        let lacks_all = self.lacks_xattrs.get() == Some(&true);
        self.run(move |tree| {
            (lacks_all || tree.node(id)?.knows_xattrs)
                .then_some(())
                .ok_or(Errno::NETDOWN)?;
            let present = tree
                .xattrs(id)?
                .into_iter()
                .filter(|it| it.1.value.is_some());
            Ok(present.map(|it| OsString::from_vec(it.0)).collect())
        })
        .await
    }

    /// The source's room, or while it is away the room for unsent changes.
    pub(super) async fn space(&self) -> Result<Space> {
        match self.source.space().await {
            Err(Errno::NETDOWN) => {}
            space => return space,
        }
        let free = self
            .options
            .share
            .saturating_sub(self.db.totals().unsent_bytes)
            / BLOCK;
        let free = if self.writes_through() { 0 } else { free };
        Ok(Space {
            block_size: BLOCK as u32,
            blocks: self.options.share / BLOCK,
            free_blocks: free,
            available_blocks: free,
            files: 0,
            free_files: 0,
            longest_name: LONGEST_NAME as u32,
        })
    }
}
