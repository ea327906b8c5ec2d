//! The life of one mount, from the kernel's handshake to the last flush.

mod point;
mod table;

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::thread;

use fuser::{Config, MountOption, Session, SessionACL};
pub use point::{MountPoint, sync_and_unmount};
pub(crate) use table::MountEntry;
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;
use tokio_util::task::AbortOnDropHandle;

use crate::fuse::{Adapter, Dispatcher, Tree};
use crate::{Error, Result};

/// Threads that read requests. They also serve whatever is cached; more of them only contend.
const MOST_THREADS: usize = 4;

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
    companion: Option<AbortOnDropHandle<()>>,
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
        let literal = tree.source.behaviour().literal;
        let dispatcher = Dispatcher::new(literal);
        let adapter = Adapter {
            tree: tree.clone(),
            dispatcher: dispatcher.clone(),
        };
        let (config, path) = (config(name, access, literal), point.path().to_owned());
        let (ended, unmounted) = oneshot::channel();
        let started = spawn_blocking(move || {
            let session = Session::new(adapter, path, &config)?;
            thread::Builder::new()
                .name("mount".into())
                .spawn(move || ended.send(session.run()))
        });
        if let Err(cause) = started
            .await
            .unwrap_or_else(|panic| Err(io::Error::other(panic)))
        {
            let _ = tree.source.close().await;
            return Err(mount_failed(point.path(), cause));
        }
        Ok(Self {
            tree,
            dispatcher,
            point,
            companion: None,
            unmounted,
        })
    }

    /// Runs `task` for as long as the tree is mounted.
    pub(crate) fn accompany(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        self.companion = Some(AbortOnDropHandle::new(tokio::spawn(task)));
    }

    /// Serves until someone unmounts it, or until `stop` and then unmounts it, even if it is in
    /// use. Either way, success means that everything written to it is durable.
    pub async fn serve_until(mut self, stop: impl Future<Output = ()>) -> Result<()> {
        let path = self.point.path().to_owned();
        let unmounted = tokio::select! {
            biased;
            ended = &mut self.unmounted => ended.unwrap_or_else(|panic| Err(io::Error::other(panic))),
            () = stop => self.unmount().await,
        };
        self.companion = None;
        self.dispatcher.drain().await;
        self.tree.cache.close().await;
        self.tree.source.close().await?;
        unmounted.map_err(|cause| Error::Unmount { path, cause })
    }

    async fn unmount(&mut self) -> io::Result<()> {
        let path = self.point.path().to_owned();
        let unmounting = spawn_blocking(move || {
            point::unmount(&path, false).or_else(|_in_use| {
                // A failure to sync shows again when the source is closed.
                let _ = point::sync(&path);
                point::unmount(&path, true)
            })
        });
        match unmounting.await? {
            // Someone else has just unmounted it, or detached it earlier.
            Err(_) if MountEntry::at(self.point.path()).is_none() => Ok(()),
            result => result,
        }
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
    let message = cause
        .to_string()
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ");
    let advice = if !Path::new("/dev/fuse").exists() {
        "run `modprobe fuse`, or give the container `--device /dev/fuse --cap-add SYS_ADMIN`"
    } else if message.contains("user_allow_other") {
        "add the line `user_allow_other` to /etc/fuse.conf, or leave out --allow-other"
    } else if cause.kind() == ErrorKind::NotFound {
        "install the package fuse3, which has fusermount3"
    } else {
        "check that you may write to the mount point and to /dev/fuse"
    };
    Error::Mount {
        path: path.to_owned(),
        cause: io::Error::new(cause.kind(), message),
        advice,
    }
}
