//! An open directory. It is read from the store, and only if all its names are known.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;

use async_trait::async_trait;
use jbod_source::{Caller, Directory, Entry, Errno, Kind, NodeId, Result};

use crate::shared::Shared;
use crate::tree::records::Id;

struct OpenDirectory {
    shared: Arc<Shared>,
    caller: Caller,
    id: Id,
}

pub async fn open(shared: &Arc<Shared>, caller: Caller, id: Id) -> Result<Arc<dyn Directory>> {
    shared.relist(caller, id).await?;
    let node = shared.node(id).await?;
    match node.is_listed || node.local.is_empty() {
        _ if !node.is_directory() => Err(Errno::NOTDIR),
        true => Ok(Arc::new(OpenDirectory {
            shared: shared.clone(),
            caller,
            id,
        })),
        false => Err(Errno::NETDOWN),
    }
}

#[async_trait]
impl Directory for OpenDirectory {
    async fn read(&self, cookie: u64, limit: usize) -> Result<Vec<Entry>> {
        let id = self.id;
        let read = self.shared.run(move |tree| {
            let parent = tree.node(id)?.local.first().ok_or(Errno::NOENT)?.parent;
            let entry = |name: Vec<u8>, node: Id, kind, next| Entry {
                name: OsString::from_vec(name),
                node: NodeId(node.0),
                kind,
                next,
            };
            let dots = [(".", id, 1), ("..", parent, 2)]
                .into_iter()
                .filter(|it| it.2 > cookie);
            let mut found = Vec::from_iter(
                dots.map(|(name, node, next)| entry(name.into(), node, Kind::Directory, next)),
            );
            let mut next = cookie;
            loop {
                let entries = tree.entries(id, next, limit.max(1))?;
                let is_last = entries.len() < limit.max(1);
                for (name, stored) in entries {
                    next = tree.setting.cookie(&name.bytes);
                    if let Some(node) = stored.local {
                        found.push(entry(name.bytes, node, tree.node(node)?.kind, next));
                    }
                }
                if is_last || !found.is_empty() {
                    return Ok(found);
                }
            }
        });
        read.await
    }

    async fn sync(&self) -> Result<()> {
        let (shared, caller) = (&self.shared, self.caller);
        if !shared.writes_through() {
            return shared.db.commit().await;
        }
        let folder = shared.folder(caller, self.id, false).await?;
        shared
            .source
            .open_directory(caller, folder.node())
            .await?
            .sync()
            .await
    }
}
