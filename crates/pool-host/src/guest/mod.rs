//! One connection to a pool's owner. It ends when the owner goes or falls silent, and from then on
//! every call fails with `Disconnected`.

mod device;

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use jbod_device::{Error, Result};
use jbod_net::control_socket::Connection;
use jbod_pool::Guid;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, BufReader};
use tokio::net::unix::OwnedReadHalf;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::request::{News, Reply, Request};
use crate::wire::{self, Answer, Call, Failure, Frame, Outgoing, to_json};
use crate::{HostError, PoolFile};

pub(crate) struct Guest {
    /// Tells the owner from those before and after it.
    pub term: Guid,
    pool: String,
    state: Arc<Mutex<State>>,
    outbox: mpsc::UnboundedSender<Outgoing<Call>>,
    _traffic: AbortOnDropHandle<()>,
}

struct State {
    news: News,
    last_number: u64,
    /// The calls that wait for an answer, or else why none will come.
    waiting: Result<HashMap<u64, oneshot::Sender<Frame<Answer>>>, Arc<io::Error>>,
}

/// How a knock at a pool's socket ends.
pub(crate) enum Knock {
    Welcome(Guest),
    Nobody,
    /// The owner is on its way out, or does not serve this user.
    HungUp,
}

impl Guest {
    /// An owner that is still opening the pool has `welcome_timeout` to finish. Nothing is sent to a
    /// process of another user.
    pub async fn knock(
        file: &PoolFile,
        welcome_timeout: Duration,
        silence_timeout: Duration,
    ) -> Result<Knock> {
        let (pool, device) = (file.name.clone(), format!("pool:{}", file.name));
        let stream = match Connection::connect_to(&wire::socket_name(file.id), file.user).await {
            Ok(connection) => connection.into_stream(),
            Err(cause) => {
                return match cause.kind() {
                    ErrorKind::ConnectionRefused => Ok(Knock::Nobody),
                    ErrorKind::PermissionDenied => {
                        Err(HostError::OtherUser { device, cause }.into())
                    }
                    ErrorKind::WouldBlock | ErrorKind::ConnectionReset => Ok(Knock::HungUp),
                    _ => Err(Error::Io {
                        device,
                        cause: cause.into(),
                    }),
                };
            }
        };
        let (from, to) = stream.into_split();
        let mut from = BufReader::with_capacity(wire::BUFFER, from);
        let (term, news) = match timeout(welcome_timeout, welcome(&mut from)).await {
            Ok(Ok(Some(welcome))) => welcome,
            Ok(Ok(None)) => return Err(HostError::OtherVersion { pool }.into()),
            Ok(Err(_)) => return Ok(Knock::HungUp),
            Err(_) => return Err(HostError::Silent { device }.into()),
        };
        let members = &news.report.status.members;
        if !members
            .iter()
            .any(|member| file.members.contains(&member.name))
        {
            let owner = news.report.owner.unwrap_or_default();
            return Err(HostError::Copy { pool, owner }.into());
        }
        let state = Arc::new(Mutex::new(State {
            news,
            last_number: 0,
            waiting: Ok(HashMap::new()),
        }));
        let ((outbox, frames), shared) = (mpsc::unbounded_channel(), state.clone());
        let traffic = async move {
            // What the owner has sent is taken even if it no longer listens.
            let _sending = AbortOnDropHandle::new(tokio::spawn(wire::send_all(to, frames)));
            let Err(cause) = take_answers(from, &shared, silence_timeout).await;
            shared.lock().waiting = Err(Arc::new(match cause.kind() {
                ErrorKind::TimedOut => io::Error::new(
                    cause.kind(),
                    "the process that runs the pool does not answer",
                ),
                kind => io::Error::new(kind, "the process that ran the pool has ended"),
            }));
        };
        let _traffic = AbortOnDropHandle::new(tokio::spawn(traffic));
        Ok(Knock::Welcome(Self {
            term,
            pool: device,
            state,
            outbox,
            _traffic,
        }))
    }

    /// As the owner last told it.
    pub fn news(&self) -> News {
        self.state.lock().news.clone()
    }

    pub fn is_connected(&self) -> bool {
        self.state.lock().waiting.is_ok()
    }

    pub async fn ask(&self, request: &Request) -> Result<Reply> {
        let (_, reply) = self.call(Call::Ask, to_json(request)).await?;
        let reply = serde_json::from_slice(&reply).map_err(|_| self.nonsense())?;
        if let Reply::News(news) = &reply {
            self.state.lock().news = News::clone(news);
        }
        Ok(reply)
    }

    async fn call(&self, head: Call, data: Bytes) -> Result<(Answer, Bytes)> {
        let (answered, answer) = oneshot::channel();
        {
            let state = &mut *self.state.lock();
            if let Ok(waiting) = &mut state.waiting {
                state.last_number += 1;
                let number = state.last_number;
                waiting.insert(number, answered);
                let _ = self.outbox.send((Frame { number, head, data }, None));
            } else {
                drop(answered);
            }
        }
        match answer.await {
            Ok(Frame {
                head: Answer::Failed,
                data,
                ..
            }) => Err(serde_json::from_slice::<Failure>(&data)
                .map_or_else(|_| self.nonsense(), Error::from)),
            Ok(Frame { head, data, .. }) => Ok((head, data)),
            Err(_) => {
                let cause = self.state.lock().waiting.as_ref().err().cloned();
                Err(Error::Disconnected {
                    device: self.pool.clone(),
                    cause: cause.unwrap_or_else(|| Arc::new(ErrorKind::BrokenPipe.into())),
                })
            }
        }
    }

    fn nonsense(&self) -> Error {
        let pool = self.pool.trim_start_matches("pool:").into();
        HostError::OtherVersion { pool }.into()
    }
}

/// `None` if the owner speaks otherwise.
async fn welcome(from: &mut BufReader<OwnedReadHalf>) -> io::Result<Option<(Guid, News)>> {
    let mut greeting = [0; wire::GREETING.len()];
    from.read_exact(&mut greeting).await?;
    if greeting != wire::GREETING {
        return Ok(None);
    }
    Ok(match wire::receive(from).await? {
        Frame {
            head: Answer::Welcome(term),
            data,
            ..
        } => serde_json::from_slice(&data).ok().map(|news| (term, news)),
        _ => None,
    })
}

async fn take_answers(
    mut from: BufReader<OwnedReadHalf>,
    state: &Mutex<State>,
    silence_timeout: Duration,
) -> io::Result<std::convert::Infallible> {
    loop {
        let frame = timeout(silence_timeout, wire::receive(&mut from)).await??;
        if !matches!(frame.head, Answer::Heartbeat) {
            let caller =
                (state.lock().waiting.as_mut().ok()).and_then(|all| all.remove(&frame.number));
            let _ = caller.ok_or(ErrorKind::InvalidData)?.send(frame);
        } else if !frame.data.is_empty() {
            state.lock().news = serde_json::from_slice(&frame.data)?;
        }
    }
}
