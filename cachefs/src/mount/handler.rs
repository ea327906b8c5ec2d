//! Carries out a [request](crate::requests) in the mount's process, for as long as its asker stays.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use jbod_source::{Errno, Source};
use jbod_volume::control_socket::Connection;
use jbod_write_later::Progress;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use crate::fuse::Server;
use crate::offline::{Offline, own_caller};
use crate::requests::{Counts, Reply, Request};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct Handler {
    pub server: Arc<Server>,
    pub offline: Option<Arc<Offline>>,
}

impl Handler {
    pub async fn answer(&self, request: Request, connection: &mut Connection) {
        let progress = Progress::default();
        let counts = || {
            let counts = progress.get();
            Counts {
                files: counts.files,
                bytes: counts.bytes,
                total_files: counts.total_files,
                total_bytes: counts.total_bytes,
            }
        };
        let mut work = std::pin::pin!(self.carry_out(request, &progress));
        let last = loop {
            match timeout(PROGRESS_INTERVAL, &mut work).await {
                Ok(Ok(())) => break Reply::Done(counts()),
                Ok(Err(cause)) => break Reply::Failed(cause),
                Err(_) if connection.send(&Reply::Working(counts())).await.is_ok() => {}
                Err(_) => return,
            }
        };
        let _ = connection.send(&last).await;
    }

    async fn carry_out(&self, request: Request, progress: &Progress) -> Result<(), String> {
        let offline = |flag| {
            let way_out = || format!("its mount has no {flag}; mount it with that and --cache-dir");
            self.offline.as_ref().ok_or_else(way_out)
        };
        match request {
            Request::Sync => self.sync(progress).await,
            Request::Pin(path) => {
                offline("--offline")?
                    .pin(&PathBuf::from(path), progress)
                    .await
            }
            Request::Unpin(path) => offline("--offline")?.unpin(&PathBuf::from(path)).await,
            Request::Discard(path) => {
                offline("--write-later")?
                    .discard(&PathBuf::from(path))
                    .await
            }
        }
    }

    async fn sync(&self, progress: &Progress) -> Result<(), String> {
        if let Some(offline) = &self.offline {
            offline.look_for_source().await;
        }
        let server = self.server.clone();
        let mapped = spawn_blocking(move || write_mapped_pages(&server)).await;
        let mapped = mapped.unwrap_or_else(|panic| Err(io::Error::other(panic)));
        if let Some(offline) = &self.offline {
            offline.send(progress).await?;
        }
        let source = &*self.server.tree.source;
        let synced = tokio::select! {
            synced = source.sync_all(own_caller()) => synced,
            () = until_silent(source, self.server.timeout()) => {
                return Err("its source does not answer; check that, or raise --timeout".into());
            }
        };
        let synced = synced.map_err(io::Error::from).and(mapped);
        synced.map_err(|cause| format!("{cause}; check its source and the mount's log"))
    }
}

/// What programs have stored in mapped files is with the kernel until it is asked. This blocks.
fn write_mapped_pages(server: &Server) -> io::Result<()> {
    let mut files = server.tree.inodes.mappable().into_iter();
    files.try_for_each(|node| match server.writeback.write_exclusively(node) {
        // It has gone meanwhile, or the mount's user may not open it.
        Err(cause)
            if matches!(
                cause.kind(),
                ErrorKind::NotFound | ErrorKind::PermissionDenied
            ) =>
        {
            Ok(())
        }
        Err(cause) if Errno::from_io_error(&cause) == Some(Errno::STALE) => Ok(()),
        written => written,
    })
}

/// A directory has no deadlines of its own, and a sync may rightly take long.
async fn until_silent(source: &dyn Source, limit: Duration) {
    loop {
        sleep(PROBE_INTERVAL).await;
        if !source.behaviour().exclusive && timeout(limit, source.space()).await.is_err() {
            return;
        }
    }
}
