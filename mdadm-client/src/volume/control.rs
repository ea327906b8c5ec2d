//! The channel through which another process asks a mirror's writer for status, scrub or replace.
//!
//! It is a Unix socket named after the array's id. Each end learns from the kernel who the other
//! is, and only the writer's own user and root are served. One request goes one way, as a line of
//! JSON; progress comes back several times a second, and then one result.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use parking_lot::Mutex;
use rustix::process::geteuid;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::Options;
use super::admin::carry_out;
use crate::array::{ArrayError, ArrayId, Mirror, Progress, ScrubReport, Status, Watcher};
use crate::{Error, Result};

const LONGEST_LINE: u64 = 1 << 20;
const HEARTBEAT: Duration = Duration::from_millis(200);
/// The deadline for what takes no time: a request, a line of progress, a status.
const PROMPT: Duration = Duration::from_secs(5);
const ROOT: u32 = 0;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Request {
    Status,
    Scrub {
        accept_loss: bool,
    },
    Replace {
        old: String,
        new: String,
        force: bool,
    },
    Add {
        new: String,
        force: bool,
    },
    Remove {
        old: String,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Reply {
    Progress(Progress),
    Status(Box<Status>),
    Scrubbed(ScrubReport),
    /// The members have changed, and this is the mirror's name now.
    Replaced(String),
    Failed(String),
}

impl Reply {
    pub fn unexpected(&self, volume: &impl fmt::Display) -> Error {
        relayed(format!(
            "{volume}: its writer gave an answer that makes no sense; use the same version of both programs"
        ))
    }
}

fn relayed(message: String) -> Error {
    ArrayError::Relayed { message }.into()
}

/// On Linux the name is abstract: it needs no directory, and goes when its process does.
fn address(id: ArrayId) -> PathBuf {
    match cfg!(target_os = "linux") {
        true => format!("\0jbod-array-{id}").into(),
        false => format!("/tmp/jbod-array-{id}").into(),
    }
}

fn may_ask(asker: u32, writer: u32) -> bool {
    asker == writer || asker == ROOT
}

async fn send(stream: &mut BufReader<UnixStream>, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    timeout(PROMPT, stream.write_all(&line)).await?
}

async fn receive<T: DeserializeOwned>(
    stream: &mut BufReader<UnixStream>,
    deadline: Duration,
) -> io::Result<T> {
    let (mut line, mut limited) = (Vec::new(), stream.take(LONGEST_LINE));
    match timeout(deadline, limited.read_until(b'\n', &mut line)).await?? {
        0 => Err(io::Error::other("it has stopped")),
        _ => Ok(serde_json::from_slice(&line)?),
    }
}

/// Serves the channel for as long as the mirror runs.
pub(super) fn serve(mirror: &Arc<Mirror>, options: &Options) {
    let address = address(mirror.id());
    if !cfg!(target_os = "linux") {
        let _ = std::fs::remove_file(&address);
    }
    let mut bound = UnixListener::bind(&address);
    let (owner, mirror, options) = (mirror, mirror.clone(), options.clone());
    owner.spawn(async move {
        // The writer before this one may still be on its way out.
        let mut attempts = 0u64;
        let listener = loop {
            match bound {
                Ok(listener) => break listener,
                Err(error) if attempts == 10 => {
                    tracing::warn!("{mirror}: jbodadm cannot reach this writer for now: {error}");
                }
                Err(_) => {}
            }
            attempts += 1;
            sleep(HEARTBEAT).await;
            bound = UnixListener::bind(&address);
        };
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                sleep(HEARTBEAT).await;
                continue;
            };
            let asker = stream.peer_cred().map(|peer| peer.uid());
            if asker.is_ok_and(|asker| may_ask(asker, geteuid().as_raw())) {
                mirror.spawn(answer(stream, mirror.clone(), options.clone()));
            }
        }
    });
}

async fn answer(stream: UnixStream, mirror: Arc<Mirror>, options: Options) {
    let mut stream = BufReader::new(stream);
    let Ok(request) = receive(&mut stream, PROMPT).await else {
        return;
    };
    let (progress, abandoned) = (Mutex::new(Progress::default()), CancellationToken::new());
    let watcher = |now| *progress.lock() = now;
    let finished = CancellationToken::new();
    // The work is never dropped half way, and never waits for the asker.
    let work = async {
        let reply = carry_out(&mirror, request, &options, &watcher, &abandoned).await;
        finished.cancel();
        reply.unwrap_or_else(|error| Reply::Failed(error.to_string()))
    };
    let reports = async {
        while timeout(HEARTBEAT, finished.cancelled()).await.is_err() {
            let now = Reply::Progress(*progress.lock());
            if send(&mut stream, &now).await.is_err() {
                return abandoned.cancel();
            }
        }
    };
    let (reply, ()) = tokio::join!(work, reports);
    if !abandoned.is_cancelled() {
        let _ = send(&mut stream, &reply).await;
    }
}

/// A connection to a mirror's writer, good for one request.
pub(super) struct Channel {
    stream: BufReader<UnixStream>,
    volume: String,
}

impl Channel {
    /// `None` if no writer of the array runs here, or none that this user may ask.
    pub async fn connect(id: ArrayId, volume: &str) -> Option<Self> {
        let stream = timeout(PROMPT, UnixStream::connect(address(id)));
        let stream = stream.await.ok()?.ok()?;
        let (me, writer) = (geteuid().as_raw(), stream.peer_cred().ok()?.uid());
        may_ask(me, writer).then(|| Self {
            stream: BufReader::new(stream),
            volume: volume.into(),
        })
    }

    pub async fn ask(
        mut self,
        request: &Request,
        options: &Options,
        watcher: Watcher<'_>,
    ) -> Result<Reply> {
        let deadline = match request {
            Request::Status => PROMPT,
            _ => options.timeout.max(PROMPT),
        };
        let exchange = async {
            send(&mut self.stream, request).await?;
            loop {
                match receive(&mut self.stream, deadline).await? {
                    Reply::Progress(progress) => watcher(progress),
                    reply => return io::Result::Ok(reply),
                }
            }
        };
        match exchange.await {
            Ok(Reply::Failed(message)) => Err(relayed(message.replace(char::is_control, " "))),
            Ok(reply) => Ok(reply),
            Err(cause) => Err(relayed(format!(
                "{}: the process that has it open did not finish this ({cause}); run the command again",
                self.volume
            ))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_user_and_root_may_ask() {
        assert!(may_ask(1000, 1000) && may_ask(ROOT, 1000) && may_ask(ROOT, ROOT));
        assert!(!may_ask(1001, 1000) && !may_ask(1000, ROOT));
    }
}
