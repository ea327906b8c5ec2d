//! The life of one mount, from the kernel's handshake to the last flush.

mod control;
mod point;
mod read_ahead;
mod stop;
mod table;
mod unmount;

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::thread;

use fuser::{Config, MountOption, Notifier, Session, SessionACL};
pub use point::MountPoint;
use table::MountEntry;
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;
pub use unmount::sync_and_unmount;

use crate::fuse::{Adapter, Dispatcher, Tree};
use crate::source::Behaviour;
use crate::{Error, Result, Stats};

/// Threads that read requests. They also serve whatever is cached; more of them only contend.
const MOST_THREADS: usize = 4;
/// Why an ordinary user can neither mount nor unmount, and the way out.
const NO_HELPER: &str = "fusermount3 is missing";
const INSTALL_HELPER: &str = "install the package fuse3";

/// Who may do what on a mount.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Access {
    pub read_only: bool,
    pub allow_other: bool,
}

/// A tree that is mounted and being served.
#[must_use = "only `serve_until` flushes and unmounts"]
pub struct Mount {
    tree: Arc<Tree>,
    dispatcher: Dispatcher,
    point: MountPoint,
    /// `None` without `/proc`, or if someone has unmounted it already.
    entry: Option<MountEntry>,
    kernel: Notifier,
    control: control::Server,
    unmounted: oneshot::Receiver<io::Result<()>>,
}

impl Mount {
    /// Returns once the mount answers. `name` is what `df` shows. A failure closes the source.
    pub(crate) async fn start(
        tree: Arc<Tree>,
        name: &str,
        point: MountPoint,
        access: Access,
    ) -> Result<Self> {
        let Behaviour {
            literal, exclusive, ..
        } = tree.source.behaviour();
        let dispatcher = Dispatcher::new(literal);
        let (config, path) = (config(name, access, literal), point.path().to_owned());
        let adapter = Adapter {
            tree: tree.clone(),
            dispatcher: dispatcher.clone(),
        };
        let (ended, unmounted) = oneshot::channel();
        let started = spawn_blocking(move || {
            let session = Session::new(adapter, &path, &config)?;
            let (kernel, entry) = (session.notifier(), MountEntry::at(&path));
            // Other sources skip the page cache, or pay for each byte that they fetch.
            if let Some(entry) = entry.as_ref().filter(|_| exclusive) {
                read_ahead::widen(entry);
            }
            let thread = thread::Builder::new().name("mount".into());
            thread.spawn(move || ended.send(session.run()))?;
            Ok((kernel, entry))
        });
        match started
            .await
            .unwrap_or_else(|panic| Err(io::Error::other(panic)))
        {
            Ok((kernel, entry)) => {
                let control = control::Server::default();
                Ok(Self {
                    tree,
                    dispatcher,
                    point,
                    entry,
                    kernel,
                    control,
                    unmounted,
                })
            }
            Err(cause) => {
                let _ = tree.source.close().await;
                Err(mount_failed(point.path(), cause))
            }
        }
    }

    /// Opens the control channel. `stats` is dropped when the tree is unmounted.
    pub(crate) fn answer(&mut self, stats: impl Fn() -> Stats + Send + 'static) {
        match self
            .entry
            .as_ref()
            .map(|entry| control::Server::start(entry, stats))
        {
            Some(Ok(control)) => self.control = control,
            Some(Err(cause)) => tracing::warn!(
                "`cachefs stats` will not work on {:?}: {cause}",
                self.point.path()
            ),
            None => {}
        }
    }

    /// Serves until someone unmounts it, or until `stop` and then unmounts it, even if it is in
    /// use. Either way, success means that everything written to it is durable.
    pub async fn serve_until(mut self, stop: impl Future<Output = ()>) -> Result<()> {
        let unmounted = tokio::select! {
            biased;
            ended = &mut self.unmounted => ended.unwrap_or_else(|panic| Err(io::Error::other(panic))),
            () = stop => {
                let (entry, tree, kernel) = (self.entry.clone(), self.tree.clone(), self.kernel.clone());
                let unmounting = spawn_blocking(move || stop::unmount(entry.as_ref(), &tree, &kernel));
                unmounting.await.unwrap_or_else(|panic| Err(io::Error::other(panic)))
            }
        };
        self.control.tell_unmounted();
        self.dispatcher.drain().await;
        self.tree.cache.close().await;
        let path = self.point.path().to_owned();
        let closed = self.tree.source.close().await;
        let outcome = closed.and(unmounted.map_err(|cause| Error::Unclean { path, cause }));
        self.control.tell_outcome(&outcome);
        outcome
    }
}

fn config(name: &str, access: Access, literal: bool) -> Config {
    let mut config = Config::default();
    config.mount_options = vec![
        MountOption::FSName(name.to_owned()),
        // `MountOption::Subtype` reaches the kernel only through fusermount.
        MountOption::CUSTOM(format!("subtype={}", table::SUBTYPE)),
    ];
    config
        .mount_options
        .extend((!literal).then_some(MountOption::DefaultPermissions));
    config
        .mount_options
        .extend(access.read_only.then_some(MountOption::RO));
    config.acl = if access.allow_other {
        SessionACL::All
    } else {
        SessionACL::Owner
    };
    let cores = thread::available_parallelism().map_or(1, usize::from);
    config.n_threads = Some(if literal { 1 } else { cores.min(MOST_THREADS) });
    config
}

fn mount_failed(path: &Path, cause: io::Error) -> Error {
    let mut message = cause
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
    } else if cause.kind() == ErrorKind::NotFound {
        message = NO_HELPER.into();
        INSTALL_HELPER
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
