//! What outlives the owner: which sessions it had, and how far their changes had come.
//!
//! A writable volume has one extended attribute on its root for each session. A volume commits
//! changes of names and attributes in order, so the number in it goes back exactly as far as they do.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::sync::Arc;

use jbod_source::{Errno, NodeId, Result, Source, XattrFlags};

use super::server::OURSELVES;
use super::state_file::Store;
use crate::wire::{Node, SessionId, Survival};

const PREFIX: &str = "trusted.jbod.share.";
const MAGIC: [u8; 8] = *b"JBODSES\x01";

pub enum Ledger {
    InVolume(Arc<dyn Source>),
    /// With each session, the boot in which it last had everything in place.
    Beside(Box<dyn Store>, tokio::sync::Mutex<BTreeMap<SessionId, u64>>),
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

    pub async fn load(&self) -> io::Result<Vec<(SessionId, Survival)>> {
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
                    let survival = Survival {
                        mark: u64::from_le_bytes(mark.ok_or_else(|| unreadable(&place()))?),
                        has_rebooted: false,
                    };
                    sessions.push((SessionId(id), survival));
                }
            }
            Self::Beside(store, boots) => {
                let bytes = store.load().await?.unwrap_or(MAGIC.into());
                let records = bytes.strip_prefix(&MAGIC).map(<[u8]>::as_chunks::<24>);
                let Some((records, [])) = records else {
                    return Err(unreadable(&store.to_string()));
                };
                for &[id @ .., a, b, c, d, e, f, g, h] in records {
                    let id = SessionId(u128::from_le_bytes(id));
                    let boot = u64::from_le_bytes([a, b, c, d, e, f, g, h]);
                    boots.lock().await.insert(id, boot);
                    let survival = Survival {
                        mark: 0,
                        has_rebooted: boot != store.boot(),
                    };
                    sessions.push((id, survival));
                }
            }
        }
        Ok(sessions)
    }

    /// Comes before change `number` of a session, if that changes names.
    pub async fn mark(&self, session: SessionId, number: u64) -> Result<()> {
        let Self::InVolume(source) = self else {
            return Ok(());
        };
        let (value, flags) = ([MAGIC, number.to_le_bytes()], XattrFlags::empty());
        let name = name(session);
        (source.set_xattr(OURSELVES, NodeId::ROOT, &name, value.as_flattened(), flags)).await
    }

    /// Enters a new session, or strikes one out. On a volume, the next commit makes that durable.
    pub async fn record(&self, session: SessionId, is_live: bool) -> io::Result<()> {
        match self {
            Self::InVolume(_) if is_live => Ok(self.mark(session, 0).await?),
            Self::InVolume(source) => {
                match (source.remove_xattr(OURSELVES, NodeId::ROOT, &name(session))).await {
                    Ok(()) | Err(Errno::NODATA) => Ok(()),
                    Err(errno) => Err(errno.into()),
                }
            }
            Self::Beside(store, boots) => {
                let mut boots = boots.lock().await;
                match is_live {
                    true => boots.insert(session, store.boot()),
                    false => boots.remove(&session),
                };
                let mut bytes = Vec::from(MAGIC);
                for (id, boot) in boots.iter() {
                    bytes.extend(id.0.to_le_bytes().into_iter().chain(boot.to_le_bytes()));
                }
                store.save((!boots.is_empty()).then_some(bytes)).await
            }
        }
    }
}
