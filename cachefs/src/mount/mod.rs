//! The life of one mount, from the kernel's handshake to the last flush.

mod control;
mod device;
mod flags;
mod handler;
mod point;
mod read_ahead;
mod settings;
mod stop;
mod table;
mod unmount;

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, RawFd};
use std::path::Path;
use std::sync::Arc;
use std::{fs, thread};

pub(crate) use control::Client;
pub use flags::MountFlags;
use fuser::{Config, Session, SessionACL};
use jbod_source::Behaviour;
pub use point::MountPoint;
pub(crate) use settings::MountSettings;
pub(crate) use table::MountEntry;
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;
pub use unmount::sync_and_unmount;

use crate::fuse::{Adapter, Server, Tree};
use crate::offline::Offline;
use crate::volume::Upkeep;
use crate::{Error, Result, Stats};

/// Threads that read requests. They also serve whatever is cached; more of them only contend.
const MOST_THREADS: usize = 4;

/// A tree that is mounted and being served.
#[must_use = "only `serve_until` flushes and unmounts"]
pub struct Mount {
    server: Arc<Server>,
    point: MountPoint,
    /// `None` without `/proc`, or if someone has unmounted it already.
    entry: Option<MountEntry>,
    /// Open for as long as the server's notifier exists.
    connection: RawFd,
    control: control::Server,
    upkeep: Option<Upkeep>,
    offline: Option<Arc<Offline>>,
    unmounted: oneshot::Receiver<io::Result<()>>,
}

impl Mount {
    /// Returns once the mount answers. `name` is what `df` shows. A failure closes the source.
    pub(crate) async fn start(
        tree: Arc<Tree>,
        name: &str,
        point: MountPoint,
        settings: MountSettings,
        upkeep: Option<Upkeep>,
    ) -> Result<Self> {
        let Behaviour {
            literal, exclusive, ..
        } = tree.source.behaviour();
        let is_shared = tree.source.sharing().is_some();
        let (name, path, served) = (name.to_owned(), point.path().to_owned(), tree.clone());
        tree.inodes.set_read_only(settings.read_only);
        let (ended, unmounted) = oneshot::channel();
        let started = spawn_blocking(move || {
            let (timeout, dirsync) = (settings.timeout, settings.flags.syncs_directories());
            let server = Server::new(served, &name, &path, timeout, dirsync)?;
            let connection = device::mount(&name, &path, &settings, !literal)?;
            let (number, entry) = (connection.as_raw_fd(), MountEntry::at(&path));
            server.poll_on(number);
            let undo = |_: &io::Error| drop(device::unmount(&path, true));
            let adapter = Adapter(server.clone());
            // The kernel keeps other users out, unless the mount lets them in.
            let session = Session::from_fd(adapter, connection, SessionACL::All, config(literal));
            let session = session.inspect_err(undo)?;
            let _ = server.kernel.set(session.notifier());
            // Other sources skip the page cache, or pay for each byte that they fetch.
            if let Some(entry) = entry.as_ref().filter(|_| exclusive || is_shared) {
                read_ahead::widen(entry);
            }
            let thread = thread::Builder::new().name("mount".into());
            let running = thread.spawn(move || ended.send(session.run()));
            running.inspect_err(undo)?;
            Ok((server, number, entry))
        });
        match started
            .await
            .unwrap_or_else(|panic| Err(io::Error::other(panic)))
        {
            Ok((server, connection, entry)) => Ok(Self {
                server,
                point,
                entry,
                connection,
                control: control::Server::default(),
                upkeep,
                offline: None,
                unmounted,
            }),
            Err(cause) => {
                drop(upkeep);
                let _ = tree.source.close().await;
                Err(mount_failed(point.path(), cause))
            }
        }
    }

    /// Opens the control channel. `stats` is dropped when the tree is unmounted.
    pub(crate) fn answer(
        &mut self,
        offline: Option<Arc<Offline>>,
        stats: impl Fn() -> Stats + Send + 'static,
    ) {
        self.offline = offline.clone();
        let Some(entry) = &self.entry else { return };
        let (server, connection) = (self.server.clone(), self.connection);
        let handler = handler::Handler {
            server: server.clone(),
            offline,
        };
        self.control = control::Server::start(entry, handler, move || {
            let _keeps_the_connection_open = &server;
            (!has_ended(connection)).then(&stats)
        });
    }

    /// Serves until someone unmounts it, or until `stop` and then unmounts it, even if it is in
    /// use. Either way, success means that everything written to it is durable.
    pub async fn serve_until(mut self, stop: impl Future<Output = ()>) -> Result<()> {
        let ended = tokio::select! {
            biased;
            ended = &mut self.unmounted => Some(ended.unwrap_or_else(|panic| Err(io::Error::other(panic)))),
            () = stop => None,
        };
        let mut unmounted = match ended {
            Some(Ok(())) => Ok(()),
            Some(Err(cause)) => {
                // Nobody reads requests any more.
                self.disconnect();
                self.unmount().await.and(Err(cause))
            }
            None => self.unmount().await,
        };
        self.control.tell_unmounted();
        if let Err(lost) = self.server.drain().await {
            self.disconnect();
            if lost > 0 {
                let cause = "its source has not answered them, and may yet make them; check the files that were being written";
                unmounted = unmounted.and(Err(io::Error::new(ErrorKind::TimedOut, cause)));
            }
        }
        if let Some(upkeep) = self.upkeep.take() {
            upkeep.end().await;
        }
        let tree = &self.server.tree;
        tree.cache.close().await;
        let notice = match &self.offline {
            Some(offline) => offline.finish().await,
            None => None,
        };
        let path = self.point.path().to_owned();
        let closed = tree.source.close().await.map_err(Error::from);
        let outcome = closed.and(unmounted.map_err(|cause| Error::Unclean { path, cause }));
        self.control.tell_outcome(&outcome, notice).await;
        outcome
    }

    async fn unmount(&self) -> io::Result<()> {
        let (entry, server) = (self.entry.clone(), self.server.clone());
        let unmounting = spawn_blocking(move || stop::unmount(entry.as_ref(), &server));
        unmounting.await.map_err(io::Error::other)?
    }

    /// A thread that is stuck in the source keeps the process's descriptors open after it has
    /// exited, and programs that still have files open would wait for that connection.
    fn disconnect(&self) {
        if let Ok(null) = fs::File::options().read(true).write(true).open("/dev/null") {
            // SAFETY: the descriptor is open, and stays open for its owner to close.
            unsafe { libc::dup3(null.as_raw_fd(), self.connection, libc::O_CLOEXEC) };
        }
    }
}

/// The kernel ends a mount's connection before it frees its device number.
fn has_ended(connection: RawFd) -> bool {
    let mut watched = libc::pollfd {
        fd: connection,
        events: 0,
        revents: 0,
    };
    // SAFETY: it is given one `pollfd`, which outlives the call.
    unsafe { libc::poll(&mut watched, 1, 0) > 0 }
}

fn config(literal: bool) -> Config {
    let mut config = Config::default();
    let cores = thread::available_parallelism().map_or(1, usize::from);
    config.n_threads = Some(if literal { 1 } else { cores.min(MOST_THREADS) });
    config
}

fn mount_failed(path: &Path, cause: io::Error) -> Error {
    let message = cause
        .to_string()
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ");
    let advice = if !Path::new("/dev/fuse").exists() {
        "run `modprobe fuse`, or give the container `--device /dev/fuse --cap-add SYS_ADMIN`"
    } else if message.contains("user_allow_other") {
        "add the line `user_allow_other` to /etc/fuse.conf, or leave out --allow-other"
    } else if message.contains("mount failed: Operation not permitted") {
        "mount as root, or ask the administrator whether fusermount3 may be setuid root"
    } else if cause.kind() == ErrorKind::Unsupported {
        device::INSTALL_HELPER
    } else if message.contains("no write access to mountpoint") {
        "name a directory of your own, or mount as root"
    } else if message.contains("/dev/fuse") {
        "mount as root, or ask the administrator to open /dev/fuse to you"
    } else {
        "check that you may write to the mount point and to /dev/fuse"
    };
    Error::Mount {
        path: path.to_owned(),
        cause: io::Error::new(cause.kind(), message),
        advice,
    }
}
