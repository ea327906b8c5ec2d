//! The socket names that say who has a volume open. They last through a change of owner, during which
//! the pool itself knows of no open volume.
//!
//! A writer has the volume's own name, and each reader that keeps writers off has one of the names that
//! follow from it. Each takes its name first and then looks for the other kind, so never both get in.

use std::hash::Hasher;
use std::sync::Arc;
use std::time::Duration;

use jbod_device::{Error, Result};
use jbod_member::{DEFAULT_TIMEOUT, READER};
use siphasher::sip128::{Hasher128, SipHasher24};
use tokio::time::{Instant, sleep};

use super::SharedPool;
use crate::holder::{Holder, Visit};

/// `umount` returns before the program behind the mount has flushed and let the volume go.
pub(super) const HANDOVER: Duration = Duration::from_secs(3);
/// More readers than this are known only to the pool's owner.
const READER_SLOTS: u32 = 32;

impl SharedPool {
    /// A volume's name is too long for a socket's.
    fn socket_name(&self, name: &str) -> String {
        let mut hasher = SipHasher24::new();
        hasher.write(name.as_bytes());
        format!("{}-{:032x}", self.socket_stem, hasher.finish128().as_u128())
    }

    fn reader_sockets(&self, name: &str) -> impl Iterator<Item = String> + use<> {
        let stem = self.socket_name(name);
        (0..READER_SLOTS).map(move |slot| format!("{stem}-{slot}"))
    }

    fn user(&self) -> u32 {
        (self.file()).map_or_else(|| rustix::process::geteuid().as_raw(), |file| file.user)
    }

    async fn visit_socket(&self, socket: &str, name: &str) -> Result<Option<Visit>> {
        let timeout = (self.seat.route.as_ref()).map_or(DEFAULT_TIMEOUT, |it| it.options.timeout);
        Visit::begin(socket, self.user(), &format!("{self}/{name}"), timeout).await
    }

    /// The volume's writer, if it has one.
    pub(super) async fn visit(&self, name: &str) -> Result<Option<Visit>> {
        self.visit_socket(&self.socket_name(name), name).await
    }

    async fn visit_reader(&self, name: &str) -> Result<Option<Visit>> {
        for socket in self.reader_sockets(name) {
            if let Some(mut reader) = self.visit_socket(&socket, name).await? {
                reader.identity.process.insert_str(0, READER);
                return Ok(Some(reader));
            }
        }
        Ok(None)
    }

    /// Keeps writers off.
    pub(super) async fn lock_shared(&self, name: &str) -> Result<Option<Holder>> {
        let lock = (self.reader_sockets(name))
            .find_map(|socket| Holder::bind(&socket, self.user(), Vec::new).ok());
        match self.visit(name).await? {
            Some(writer) => Err(writer.busy()),
            None => Ok(lock),
        }
    }

    /// Keeps all but observers off. Whoever is in the way has `wait` to leave.
    pub(super) async fn lock(&self, name: &str, wait: Duration) -> Result<Holder> {
        let (socket, began) = (self.socket_name(name), Instant::now());
        loop {
            let in_the_way = match Holder::bind(&socket, self.user(), Vec::new) {
                Ok(lock) => match self.visit_reader(name).await? {
                    None => return Ok(lock),
                    reader => {
                        lock.release().await;
                        reader
                    }
                },
                Err(cause) => match self.visit(name).await? {
                    None if began.elapsed() >= wait + HANDOVER => {
                        let (device, cause) = (format!("{self}/{name}"), Arc::new(cause));
                        return Err(Error::Io { device, cause });
                    }
                    writer => writer,
                },
            };
            match in_the_way {
                Some(holder) if began.elapsed() >= wait => return Err(holder.busy()),
                _ => sleep(HANDOVER / 100).await,
            }
        }
    }
}
