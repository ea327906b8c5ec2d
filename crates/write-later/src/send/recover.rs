//! Finds out what the source really has: after an intent whose end is unknown, and where it has
//! something that we did not expect. In doubt, a change counts as unsent, so both versions stay.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use jbod_source::{Errno, Kind, OFlags};

use super::job::Job;
use crate::content::chunks;
use crate::remote::{Attempt, Fault, Folder};
use crate::shared::Held;
use crate::tree::extents::gaps;
use crate::tree::learn::Emptied;
use crate::tree::records::{Id, Intent, Name, Node};

/// A name that cannot be looked up for one of these causes was not made either.
const IMPOSSIBLE: [Errno; 5] = [
    Errno::ACCESS,
    Errno::PERM,
    Errno::NAMETOOLONG,
    Errno::INVAL,
    Errno::ILSEQ,
];

impl Job {
    /// What the source has under a name, which is nothing if its directory has gone.
    async fn sight(&self, name: &Name) -> Attempt<Option<Arc<Held>>> {
        match self.shared.look(self.shared.own, name).await {
            Err(Fault::Diverged(_)) | Ok(None) => {
                Ok(self.shared.confirm_presence().await.map(|()| None)?)
            }
            held => held,
        }
    }

    /// Ends an intent that has not taken effect.
    pub async fn abandon(&self, id: Id, intent: &Intent) -> Attempt<()> {
        let shared = &self.shared;
        if let (Intent::Put { to, is_staged, .. }, false) = (intent, shared.setting.is_bucket) {
            if *is_staged {
                // A staged draft that is missing has taken its name.
                self.set_staged(id, false, None).await?;
                shared.db.commit().await?;
            }
            let draft = &shared.setting.draft(id, to);
            if let Some(_held) = self.sight(draft).await.or_else(|it| {
                IMPOSSIBLE
                    .map(Fault::from)
                    .contains(&it)
                    .then_some(None)
                    .ok_or(it)
            })? {
                let unlink = |folder: Folder| async move {
                    shared.source.unlink(shared.own, folder.at(draft)).await
                };
                shared.in_folder(shared.own, draft.parent, unlink).await?;
            }
        }
        self.finish(id, |_| Ok(())).await
    }

    /// Whether `held` is still the other node that had the name.
    async fn is_occupant(&self, name: &Name, held: &Held) -> Attempt<bool> {
        let (name, found) = (name.clone(), held.found);
        let is_it = self.record(move |tree| match tree.entry(&name)?.remote {
            Some(id) => Ok(tree.node(id)?.matches(&found)),
            None => Ok(false),
        });
        Ok(is_it.await?)
    }

    pub async fn recover(&self, id: Id, intent: &Intent) -> Attempt<()> {
        let (setting, node) = (self.shared.setting, self.shared.node(id).await?);
        let of_its_kind = |held: Option<Arc<Held>>| held.filter(|it| it.found.kind == node.kind);
        match intent {
            Intent::MakeDirectory { to } => {
                if let Some(held) = of_its_kind(self.sight(to).await?) {
                    self.sync_directory(to.parent).await?;
                    let (to, found, wants_owner) =
                        (to.clone(), held.found, self.wants_owner(&node));
                    return self
                        .finish(id, move |tree| {
                            tree.record_directory(id, &to, &found, wants_owner)
                        })
                        .await;
                }
            }
            Intent::Put {
                to,
                outline,
                edits,
                is_staged: true,
            } => {
                if (setting.is_bucket || self.sight(&setting.draft(id, to)).await?.is_none())
                    && let Some(held) = of_its_kind(self.sight(to).await?)
                    && (outline.fits(&held.found)
                        || !node.is_file() && self.has_its_target(&node, &held).await?)
                    && !(setting.is_bucket && self.is_occupant(to, &held).await?)
                {
                    let (to, found, edits, at) = (to.clone(), held.found, *edits, to.clone());
                    if let Some(replaced) = self
                        .record(move |tree| tree.entry(&at))
                        .await?
                        .remote
                        .filter(|&it| it != id)
                    {
                        self.restamp_others(replaced, &to).await?;
                    }
                    self.sync_directory(to.parent).await?;
                    return self
                        .finish(id, move |tree| tree.record_put(id, &to, &found, edits))
                        .await;
                }
            }
            Intent::Put { .. } => {}
            Intent::Patch {
                at,
                outline,
                is_staged,
            } => {
                if let Some(held) = of_its_kind(self.sight(at).await?)
                    && (setting.is_aside(at)
                        || *is_staged
                            && (outline.fits(&held.found) || node.stamp.resembles(&held.found)))
                {
                    let found = held.found;
                    return self.finish(id, move |tree| tree.restamp(id, &found)).await;
                }
            }
            Intent::Move { from, to } => {
                let has_left = match of_its_kind(self.sight(from).await?) {
                    Some(held) => !setting.is_aside(from) && !node.matches(&held.found),
                    None => true,
                };
                if let Some(held) = of_its_kind(self.sight(to).await?) {
                    let is_it = setting.is_aside(to) || self.resemblance(id, to).await?.is_some();
                    if is_it && (has_left || setting.is_aside(to) && !setting.is_bucket) {
                        return self.finish_naming(id, Some(from), to).await;
                    }
                    // A bucket copies, and then removes.
                    if is_it && setting.is_bucket && !self.is_occupant(to, &held).await? {
                        return self.finish_naming(id, None, to).await;
                    }
                }
            }
            Intent::Link { to, .. } => {
                if self.sight(to).await?.is_some()
                    && (setting.is_aside(to) || self.resemblance(id, to).await?.is_some())
                {
                    return self.finish_naming(id, None, to).await;
                }
            }
            Intent::Remove { at } => {
                self.restamp_others(id, at).await?;
                if self.sight(at).await?.is_none() {
                    self.sync_directory(at.parent).await?;
                    let at = at.clone();
                    return self
                        .finish(id, move |tree| tree.set_remote(&at, None).map(drop))
                        .await;
                }
            }
            Intent::SetAttributes { outline } => {
                if let Some(name) = node.remote.first().filter(|_| !node.is_directory())
                    && let Some(held) = of_its_kind(self.sight(name).await?)
                    && (node.stamp.resembles(&held.found) || outline.fits(&held.found))
                {
                    let found = held.found;
                    return self.finish(id, move |tree| tree.restamp(id, &found)).await;
                }
            }
        }
        self.abandon(id, intent).await
    }

    async fn has_its_target(&self, node: &Node, held: &Held) -> Attempt<bool> {
        let Some(target) = &node.target else {
            return Ok(node.kind != Kind::Symlink && node.device == held.found.device);
        };
        Ok(self
            .shared
            .source
            .read_link(self.shared.own, held.found.node)
            .await?
            .as_bytes()
            == target)
    }

    /// If the source has under `name` all that we have written to a node, its count of edits.
    async fn compare(&self, id: Id, name: &Name, held: &Arc<Held>) -> Attempt<Option<u64>> {
        let (shared, snapshot) = (
            &self.shared,
            self.record(move |tree| tree.snapshot(id, 0..u64::MAX))
                .await?,
        );
        let node = &snapshot.node;
        let is_candidate =
            node.remote.is_empty() || node.remote.contains(name) && node.has_unsent_content();
        if !is_candidate || node.kind != held.found.kind || node.is_directory() {
            return Ok(None);
        }
        if !node.is_file() {
            return Ok(self.has_its_target(node, held).await?.then_some(node.edits));
        }
        if node.size != held.found.content.size {
            return Ok(None);
        }
        let theirs = match shared
            .open_at(shared.own, name, OFlags::RDONLY, Some(held.clone()))
            .await
        {
            Err(Fault::Failed(Errno::ACCESS)) => return Ok(None),
            opened => opened?,
        };
        let unknown = gaps(&snapshot.extents, 0..node.size);
        let parts = match unknown.is_empty() {
            true => std::iter::once(0..node.size).collect(),
            false => Vec::from_iter(snapshot.unsent().map(|it| it.range.clone())),
        };
        for chunk in parts.into_iter().flat_map(chunks) {
            if theirs.read(&chunk).await?
                != (shared.read_snapshot(&snapshot, None, chunk).await?, true)
            {
                return Ok(None);
            }
        }
        // It may be a write of ours that was cut short, and ours is about to count as sent.
        theirs.file.sync(false).await?;
        self.sync_directory(name.parent).await?;
        Ok((theirs.found.content == held.found.content).then_some(node.edits))
    }

    /// Completes a file of which only the changed bytes are here, from the version that replaced
    /// its base. Tells whether that was needed.
    async fn complete_from(&self, id: Id, name: &Name, held: &Arc<Held>) -> Attempt<bool> {
        let (shared, snapshot) = (
            &self.shared,
            self.record(move |tree| tree.snapshot(id, 0..u64::MAX))
                .await?,
        );
        let node = &snapshot.node;
        let is_cut_off =
            node.has_unsent_content() && !node.local.is_empty() && node.remote.len() == 1;
        if node.is_whole()
            || !is_cut_off
            || node.matches(&held.found)
            || held.found.kind != Kind::RegularFile
        {
            return Ok(false);
        }
        let theirs = shared
            .open_at(shared.own, name, OFlags::RDONLY, Some(held.clone()))
            .await?;
        for chunk in gaps(&snapshot.extents, 0..node.size)
            .into_iter()
            .flat_map(chunks)
        {
            let mut bytes = Vec::from(theirs.read(&chunk).await?.0);
            bytes.resize((chunk.end - chunk.start) as usize, 0);
            self.record(move |tree| tree.fill(id, chunk.start, &bytes, true))
                .await?;
        }
        Ok(true)
    }

    /// Takes in what the source has under a name, and keeps ours beside it if they differ.
    pub async fn reconcile(&mut self, name: &Name) -> Attempt<()> {
        let shared = &self.shared.clone();
        shared.handles.lock().clear();
        let (held, at) = (shared.look(shared.own, name).await?, name.clone());
        let entry = self.record(move |tree| tree.entry(&at)).await?;
        for id in [entry.reserved, entry.remote].into_iter().flatten() {
            // What looks like someone else's may be its doing.
            if let Some(intent) = shared.node(id).await?.intent {
                return self.recover(id, &intent).await;
            }
        }
        let (mut twin, mut is_mixed) = (None, false);
        match &held {
            None => shared.confirm_presence().await?,
            Some(held) => {
                if let Some(id) = entry.local {
                    twin = self.compare(id, name, held).await?.map(|edits| (id, edits));
                }
                if let Some(id) = entry.remote.filter(|_| twin.map(|it| it.0) != entry.remote) {
                    is_mixed = self.complete_from(id, name, held).await?;
                }
            }
        }
        let (found, at) = (held.map(|it| it.found), name.clone());
        if let Some(id) = entry
            .remote
            .filter(|_| found.is_none_or(|it| it.kind != Kind::Directory))
        {
            while self.record(move |tree| tree.empty(id)).await? == Emptied::InPart {}
        }
        self.record(move |tree| match tree.entry(&at)?.remote == entry.remote {
            true => tree.reconcile(&at, found.as_ref(), twin, is_mixed),
            false => Ok(()),
        })
        .await?;
        shared.listed_at.lock().clear();
        (self.has_changed_source, self.leave.has_sent_content) = (true, false);
        Ok(())
    }
}
