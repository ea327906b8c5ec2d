//! A directory that may be away: its path is gone, its mount is gone, or that does not answer.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::{fs, io, thread};

use async_trait::async_trait;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use jbod_source::directory::{DirectoryError, DirectoryOptions, DirectorySource};
use jbod_source::{Behaviour, Errno, Source, fingerprint};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::origin::Guard;
use crate::{OriginStore, Remote, Traits};

/// Each may be a thread that hangs for good.
const MOST_PROBES: usize = 64;

type Probe = Shared<BoxFuture<'static, Result<(), String>>>;

pub struct RemoteDirectory(Arc<Inner>);

struct Inner {
    path: PathBuf,
    options: DirectoryOptions,
    guard: Arc<Guard>,
    source: OnceLock<Arc<DirectorySource>>,
    /// Those that have not ended, by the mounts that there were when they began. One that hangs
    /// is waited for again, unless something has been mounted or unmounted since.
    probes: Mutex<Vec<(u128, Probe)>>,
}

impl RemoteDirectory {
    /// It touches nothing.
    pub fn new(path: PathBuf, options: DirectoryOptions, store: Arc<dyn OriginStore>) -> Self {
        Self(Arc::new(Inner {
            path,
            options,
            guard: Arc::new(Guard::new(store)),
            source: OnceLock::new(),
            probes: Mutex::default(),
        }))
    }

    fn begin_probe(&self) -> io::Result<Probe> {
        let mounts = fingerprint(&[&fs::read("/proc/self/mountinfo").unwrap_or_default()]);
        let mut probes = self.0.probes.lock();
        let running = probes.iter().find(|it| it.0 == mounts);
        if let Some((_, probe)) = running.or(probes.get(MOST_PROBES - 1)) {
            return Ok(probe.clone());
        }
        let (inner, (tell, told)) = (self.0.clone(), oneshot::channel());
        thread::Builder::new().name("probe".into()).spawn(move || {
            let outcome = inner.probe();
            inner.probes.lock().retain(|it| it.0 != mounts);
            let _ = tell.send(outcome);
        })?;
        let probe = told.map(|told| told.unwrap_or_else(|lost| Err(lost.to_string())));
        let probe = probe.boxed().shared();
        probes.push((mounts, probe.clone()));
        Ok(probe)
    }
}

impl Inner {
    /// This blocks.
    fn probe(&self) -> Result<(), String> {
        self.guard.take_objection();
        self.reach().map_err(|cause| {
            let objection = self.guard.take_objection();
            objection.unwrap_or_else(|| match Errno::from_io_error(&cause) {
                Some(Errno::NOTCONN) => "it is gone, or its mount is; bring that back".into(),
                _ => format!("{cause}; check that it is mounted, and its server"),
            })
        })
    }

    fn reach(&self) -> io::Result<()> {
        let source = match self.source.get() {
            Some(source) => source,
            None => {
                let guard = self.guard.clone();
                let opened = DirectorySource::open_guarded(&self.path, self.options, guard);
                let opened = opened.map_err(|error| match error {
                    DirectoryError::Unusable { cause, .. } => cause,
                    error => io::Error::other(error),
                })?;
                self.source.get_or_init(|| Arc::new(opened))
            }
        };
        match source.probe() {
            Ok(()) | Err(Errno::ACCESS) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }
}

#[async_trait]
impl Remote for RemoteDirectory {
    fn traits(&self) -> Traits {
        Traits {
            behaviour: Behaviour {
                attribute_ttl: self.0.options.attribute_ttl,
                exclusive: false,
                block_size: self.0.options.block_size,
                flush_on_close: true,
                literal: false,
            },
            bypasses_page_cache: true,
            has_acls: true,
            puts_whole_files: false,
            has_timeouts: false,
            has_intermediaries: false,
        }
    }

    async fn probe(&self) -> Result<(), String> {
        self.begin_probe().map_err(|it| it.to_string())?.await
    }

    fn source(&self) -> Option<Arc<dyn Source>> {
        Some(self.0.source.get()?.clone())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use jbod_source::{Caller, NodeId, Place};

    use super::*;
    use crate::Reconnecting;
    use crate::origin::tests::Memory;

    #[tokio::test]
    async fn a_path_that_is_gone_is_away_and_a_name_that_is_gone_is_not() {
        let scratch = tempfile::tempdir().unwrap();
        let [path, aside] = ["source", "aside"].map(|name| scratch.path().join(name));
        let options = DirectoryOptions {
            attribute_ttl: Duration::ZERO,
            block_size: 4096,
            follows_path: true,
        };
        let remote = RemoteDirectory::new(path.clone(), options, Arc::new(Memory::default()));
        let source = Reconnecting::new("source", remote, Duration::from_secs(600));
        let (uid, gid, pid) = (0, 0, 0);
        let caller = Caller {
            uid,
            gid,
            pid,
            umasked: 0,
        };
        let find = async |name: &str| {
            let (parent, name) = (NodeId::ROOT, name.as_ref());
            let found = source.lookup(caller, Place { parent, name });
            found.await.map(drop)
        };
        fs::create_dir(&aside).unwrap();
        fs::write(aside.join("here"), "").unwrap();
        for _ in 0..2 {
            assert_eq!(find("here").await, Err(Errno::NETDOWN));
            assert_eq!(find("missing").await, Err(Errno::NETDOWN));
            assert!(source.monitor().check().await.is_err());

            fs::rename(&aside, &path).unwrap();
            source.monitor().check().await.unwrap();
            assert_eq!(find("here").await, Ok(()));
            assert_eq!(find("missing").await, Err(Errno::NOENT));
            fs::rename(&path, &aside).unwrap();
        }
    }
}
