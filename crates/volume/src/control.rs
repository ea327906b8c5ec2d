//! The channel through which another process asks a mirror's writer for status, scrub or replace.
//!
//! Its control socket is named after the array's id, and serves the writer's own user and root. One
//! request goes one way; progress comes back several times a second, and then one result.

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use jbod_array::{ArrayId, Mirror, Progress, ScrubReport, Status, Watcher};
use jbod_device::{ArrayError, Error, Result};
use parking_lot::Mutex;
use rustix::process::geteuid;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::Options;
use super::admin::carry_out;
use jbod_net::control_socket::{Connection, Listener, MESSAGE_TIMEOUT};

const HEARTBEAT: Duration = Duration::from_millis(200);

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

fn socket_name(id: ArrayId) -> String {
    format!("jbod-array-{id}")
}

/// Serves the channel for as long as the mirror runs.
pub(super) fn serve(mirror: &Arc<Mirror>, options: &Options) {
    let name = socket_name(mirror.id());
    let bind = move || Listener::bind(&name, geteuid().as_raw());
    let mut bound = bind();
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
            bound = bind();
        };
        loop {
            mirror.spawn(answer(
                listener.accept().await,
                mirror.clone(),
                options.clone(),
            ));
        }
    });
}

async fn answer(mut connection: Connection, mirror: Arc<Mirror>, options: Options) {
    let Ok(request) = connection.receive(MESSAGE_TIMEOUT).await else {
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
            if connection.send(&now).await.is_err() {
                return abandoned.cancel();
            }
        }
    };
    let (reply, ()) = tokio::join!(work, reports);
    if !abandoned.is_cancelled() {
        let _ = connection.send(&reply).await;
    }
}

/// A connection to a mirror's writer, good for one request.
pub(super) struct Channel {
    connection: Connection,
    volume: String,
}

impl Channel {
    /// `None` if no writer of the array runs here, or none that this user may ask.
    pub async fn connect(id: ArrayId, volume: &str) -> Option<Self> {
        Some(Self {
            connection: Connection::connect(&socket_name(id)).await?,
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
            Request::Status => MESSAGE_TIMEOUT,
            _ => options.timeout.max(MESSAGE_TIMEOUT),
        };
        let exchange = async {
            self.connection.send(request).await?;
            loop {
                match self.connection.receive(deadline).await? {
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
