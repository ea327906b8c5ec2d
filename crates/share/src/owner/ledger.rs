//! What outlives the owner: which sessions it had, and how far their changes had come.
//!
//! A writable volume has one extended attribute on its root for each session. A volume commits
//! changes of names and attributes in order, so the number in it goes back exactly as far as they do.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io;
use std::sync::Arc;

use jbod_source::{Errno, NodeId, Result, Source, XattrFlags};

use super::server::OURSELVES;
use super::state_file::Store;
use crate::wire::{Node, SessionId};

const PREFIX: &str = "trusted.jbod.share.";
const MAGIC: [u8; 8] = *b"JBODSES\x01";

pub enum Ledger {
    InVolume(Arc<dyn Source>),
    /// Any other source keeps the changes of names that were made, and so needs no marks.
    Beside(Box<dyn Store>, tokio::sync::Mutex<BTreeSet<SessionId>>),
}

fn name(SessionId(id): SessionId) -> OsString {
    format!("{PREFIX}{id:032x}").into()
}

/// Clients neither see nor change these.
pub fn is_reserved(node: Node, xattr: &[u8]) -> bool {
    node == Node::ROOT && xattr.starts_with(PREFIX.as_bytes())
}

fn unreadable(place: &str) -> io::Error {
    io::Error::other(format!(
        "the list of this share's clients in {place} is damaged or from a later release; \
         use that release, or unmount the clients and remove it"
    ))
}

impl Ledger {
    pub fn in_volume(source: Arc<dyn Source>) -> Self {
        Self::InVolume(source)
    }

    pub fn beside(store: Box<dyn Store>) -> Self {
        Self::Beside(store, Default::default())
    }

    /// Each session, with its mark.
    pub async fn load(&self) -> io::Result<Vec<(SessionId, u64)>> {
        let mut sessions = Vec::new();
        match self {
            Self::InVolume(source) => {
                for name in source.xattr_names(OURSELVES, NodeId::ROOT).await? {
                    let id = name.to_str().and_then(|it| it.strip_prefix(PREFIX));
                    let Some(Ok(id)) = id.map(|it| u128::from_str_radix(it, 16)) else {
                        continue;
                    };
                    let value = source.xattr(OURSELVES, NodeId::ROOT, &name).await?;
                    let mark = value.strip_prefix(&MAGIC).and_then(|it| it.try_into().ok());
                    let place = || format!("the root's extended attribute {}", name.display());
                    let mark = u64::from_le_bytes(mark.ok_or_else(|| unreadable(&place()))?);
                    sessions.push((SessionId(id), mark));
                }
            }
            Self::Beside(store, live) => {
                let bytes = store.load().await?.unwrap_or(MAGIC.into());
                let Some((ids, [])) = bytes.strip_prefix(&MAGIC).map(<[u8]>::as_chunks) else {
                    return Err(unreadable(&store.to_string()));
                };
                let mut live = live.lock().await;
                live.extend(ids.iter().map(|&id| SessionId(u128::from_le_bytes(id))));
                sessions.extend(live.iter().map(|&id| (id, 0)));
            }
        }
        Ok(sessions)
    }

    /// Comes before change `number` of a session, if that changes names.
    pub async fn mark(&self, session: SessionId, number: u64) -> Result<()> {
        self.set_mark(session, number, XattrFlags::empty()).await
    }

    async fn set_mark(&self, session: SessionId, number: u64, flags: XattrFlags) -> Result<()> {
        let Self::InVolume(source) = self else {
            return Ok(());
        };
        let (name, value) = (name(session), [MAGIC, number.to_le_bytes()].concat());
        source
            .set_xattr(OURSELVES, NodeId::ROOT, &name, &value, flags)
            .await
    }

    /// Enters a new session, or strikes one out. On a volume, the next commit makes that durable.
    pub async fn record(&self, session: SessionId, is_live: bool) -> io::Result<()> {
        match self {
            Self::InVolume(_) if is_live => {
                match self.set_mark(session, 0, XattrFlags::CREATE).await {
                    Ok(()) | Err(Errno::EXIST) => Ok(()),
                    Err(errno) => Err(errno.into()),
                }
            }
            Self::InVolume(source) => {
                match (source.remove_xattr(OURSELVES, NodeId::ROOT, &name(session))).await {
                    Ok(()) | Err(Errno::NODATA) => Ok(()),
                    Err(errno) => Err(errno.into()),
                }
            }
            Self::Beside(store, stored) => {
                let mut stored = stored.lock().await;
                let mut live = stored.clone();
                let is_news = if is_live {
                    live.insert(session)
                } else {
                    live.remove(&session)
                };
                if is_news {
                    let ids = live.iter().flat_map(|id| id.0.to_le_bytes());
                    let bytes = MAGIC.into_iter().chain(ids).collect();
                    store.save((!live.is_empty()).then_some(bytes)).await?;
                    *stored = live;
                }
                Ok(())
            }
        }
    }
}
