//! Mounts a volume for its first user, and unmounts it after its last.
//!
//! `ROOT/mounts/NAME` is the mount point, and `ROOT/users/NAME/ID.N` stands for the Nth use under one
//! id: `docker cp` takes a running container's id again, and gives it back.

use std::ffi::OsString;
use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::io::Errno;
use tokio::task::spawn_blocking;

use crate::{Error, Result};

pub struct Mounts {
    points: PathBuf,
    users: PathBuf,
    program: PathBuf,
    flags: Vec<OsString>,
}

#[derive(PartialEq, Eq)]
enum State {
    Unmounted,
    Served,
    /// Its process has been killed.
    Dead,
}

async fn state(point: &Path) -> State {
    let point = point.to_owned();
    match spawn_blocking(move || rustix::fs::statfs(point)).await {
        Ok(Ok(found)) if found.f_type as u64 != libc::FUSE_SUPER_MAGIC as u64 => State::Unmounted,
        Ok(Err(Errno::NOENT)) => State::Unmounted,
        Ok(Err(Errno::NOTCONN | Errno::CONNABORTED)) => State::Dead,
        _ => State::Served,
    }
}

fn unless_missing(path: &Path, outcome: io::Result<()>) -> Result<()> {
    match outcome {
        Err(cause) if cause.kind() != ErrorKind::NotFound => Err(Error::at(path)(cause)),
        _ => Ok(()),
    }
}

impl Mounts {
    pub fn new(root: &Path, program: PathBuf, flags: Vec<OsString>) -> Result<Self> {
        let folder = |name| {
            let path = root.join(name);
            // A user in a container must not open the volume to the host's user of that number.
            let made = DirBuilder::new().recursive(true).mode(0o700).create(&path);
            (made.and_then(|()| path.canonicalize())).map_err(Error::at(&path))
        };
        Ok(Self {
            points: folder("mounts")?,
            users: folder("users")?,
            program,
            flags,
        })
    }

    /// Where the volume is mounted, or nothing while it has no user.
    pub fn path(&self, name: &str) -> String {
        let point = (self.users.join(name).exists()).then(|| self.points.join(name));
        point.unwrap_or_default().to_string_lossy().into_owned()
    }

    /// The files of the uses that `id` has, and then of those that it may get.
    fn uses(&self, name: &str, id: &str) -> impl Iterator<Item = PathBuf> {
        (1u64..).map(move |number| self.users.join(name).join(format!("{id}.{number}")))
    }

    /// Returns the mount point.
    pub async fn acquire(&self, name: &str, source: &str, id: &str) -> Result<String> {
        let (point, users) = (self.points.join(name), self.users.join(name));
        let found = state(&point).await;
        if found == State::Unmounted {
            // A reboot has left these.
            unless_missing(&users, fs::remove_dir_all(&users))?;
        }
        if found != State::Served {
            let mut mount = Command::new(&self.program);
            mount.args(["mount", "--daemon", "--allow-other", "--no-create", source]);
            mount.arg(&point).args(&self.flags);
            // What a killed plug-in had started may have got there first.
            if let Err(error) = self.run(mount).await
                && state(&point).await != State::Served
            {
                return Err(error);
            }
        }
        let next = self.uses(name, id).find(|file| !file.exists());
        let recorded = fs::create_dir_all(&users)
            .and_then(|()| next.map_or(Ok(()), |file| fs::write(file, "")));
        recorded.map_err(Error::at(&users))?;
        Ok(self.path(name))
    }

    pub async fn release(&self, name: &str, id: &str) -> Result<()> {
        if let Some(file) = self.uses(name, id).take_while(|it| it.exists()).last() {
            fs::remove_file(&file).map_err(Error::at(&file))?;
        }
        match fs::read_dir(self.users.join(name)).is_ok_and(|mut left| left.next().is_some()) {
            true => Ok(()),
            false => self.end(name).await,
        }
    }

    /// Unmounts it whoever uses it, and returns once all is durable.
    pub async fn end(&self, name: &str) -> Result<()> {
        let (point, users) = (self.points.join(name), self.users.join(name));
        match state(&point).await {
            State::Unmounted => {}
            State::Served => {
                let mut unmount = Command::new(&self.program);
                unmount.arg("unmount").arg(&point);
                self.run(unmount).await?;
            }
            State::Dead => {
                tracing::warn!("the mount of {name} had been killed, as in a crash");
                let detached = rustix::mount::unmount(&point, rustix::mount::UnmountFlags::DETACH);
                detached.map_err(|errno| Error::at(&point)(errno.into()))?;
            }
        }
        unless_missing(&users, fs::remove_dir_all(&users))?;
        unless_missing(&point, fs::remove_dir(&point))
    }

    async fn run(&self, mut command: Command) -> Result<()> {
        // Neither a Ctrl-C nor systemd's questions are meant for it.
        command.process_group(0).env_remove("NOTIFY_SOCKET");
        let ended = spawn_blocking(move || command.stdin(Stdio::null()).output()).await;
        let output = ended.unwrap_or_else(|panic| Err(io::Error::other(panic)));
        let output = output.map_err(|cause| {
            let program = self.program.display();
            Error::Mount(format!(
                "cannot run {program}: {cause}; restart the plug-in"
            ))
        })?;
        let said = String::from_utf8_lossy(&output.stderr);
        if !output.status.success() {
            let last = said.lines().last().map(String::from);
            let silent = || format!("cachefs has ended with {}", output.status);
            return Err(Error::Mount(last.unwrap_or_else(silent)));
        }
        said.lines().for_each(|line| tracing::warn!("{line}"));
        Ok(())
    }
}
