//! The socket through which a process is asked about what it has open: a mount, a mirror or a pool.
//!
//! It is an abstract Unix socket, so it needs no directory, goes when its process does, and answers
//! even while storage hangs. Such a socket has no permissions: each end learns from the kernel who
//! the other is. A message is one line of JSON.

use std::io::{self, BufRead, Read};
use std::os::unix::net as blocking;
use std::path::PathBuf;
use std::time::Duration;

use rustix::process::geteuid;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{Instant, sleep, timeout};

/// The deadline for a message that takes no work to make.
pub const MESSAGE_TIMEOUT: Duration = Duration::from_secs(5);
const BIND_INTERVAL: Duration = Duration::from_millis(20);
const LONGEST_LINE: u64 = 16 << 20;
const ROOT: u32 = 0;

/// Whether `user` is `owner`, or root.
pub fn acts_for(user: u32, owner: u32) -> bool {
    user == owner || user == ROOT
}

fn check_holder(holder: u32, owner: u32) -> io::Result<()> {
    if acts_for(holder, owner) {
        return Ok(());
    }
    let message = format!("user {holder} holds its control channel");
    Err(io::Error::new(io::ErrorKind::PermissionDenied, message))
}

/// Only Linux has abstract names.
fn address(name: &str) -> PathBuf {
    match cfg!(target_os = "linux") {
        true => format!("\0{name}").into(),
        false => format!("/tmp/{name}").into(),
    }
}

fn line_of(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}

/// The end that is asked.
pub struct Listener {
    socket: UnixListener,
    owner: u32,
}

impl Listener {
    /// Takes `name`, to serve `owner` and root.
    pub fn bind(name: &str, owner: u32) -> io::Result<Self> {
        if !cfg!(target_os = "linux") {
            let _ = std::fs::remove_file(address(name));
        }
        let socket = UnixListener::bind(address(name))?;
        Ok(Self { socket, owner })
    }

    /// The same, but a name that is taken is waited for: its last holder may be on its way out. The
    /// first attempt is made at once. If the wait is long, `complain` hears why.
    pub fn bind_when_free<F: FnOnce(io::Error)>(
        name: String,
        owner: u32,
        complain: F,
    ) -> impl Future<Output = Self> + use<F> {
        let mut bound = Self::bind(&name, owner);
        async move {
            let (start, mut complain) = (Instant::now(), Some(complain));
            loop {
                match bound {
                    Ok(listener) => return listener,
                    Err(error) if start.elapsed() > MESSAGE_TIMEOUT => {
                        if let Some(complain) = complain.take() {
                            complain(error);
                        }
                    }
                    Err(_) => {}
                }
                sleep(BIND_INTERVAL).await;
                bound = Self::bind(&name, owner);
            }
        }
    }

    /// The next connection of a user who may ask.
    pub async fn accept(&self) -> Connection {
        loop {
            match self.socket.accept().await {
                Ok((stream, _))
                    if stream
                        .peer_cred()
                        .is_ok_and(|peer| acts_for(peer.uid(), self.owner)) =>
                {
                    return Connection(BufReader::new(stream));
                }
                Ok(_) => {}
                // Out of descriptors, most likely.
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    }
}

/// Either end of one connection.
pub struct Connection(BufReader<UnixStream>);

impl Connection {
    /// `None` if nobody has the name, or nobody whom this user may ask.
    pub async fn connect(name: &str) -> Option<Self> {
        let stream = timeout(MESSAGE_TIMEOUT, UnixStream::connect(address(name)));
        let stream = stream.await.ok()?.ok()?;
        let owner = stream.peer_cred().ok()?.uid();
        acts_for(geteuid().as_raw(), owner).then(|| Self(BufReader::new(stream)))
    }

    /// Fails with `PermissionDenied` if the name's holder is neither `owner` nor root, and with
    /// `ConnectionRefused` if nobody has it. Nothing has been sent by then.
    pub async fn connect_to(name: &str, owner: u32) -> io::Result<Self> {
        let stream = match timeout(MESSAGE_TIMEOUT, UnixStream::connect(address(name))).await? {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Err(io::ErrorKind::ConnectionRefused.into())
            }
            connected => connected,
        }?;
        check_holder(stream.peer_cred()?.uid(), owner)?;
        Ok(Self(BufReader::new(stream)))
    }

    /// The id of the process at the other end.
    pub fn peer_process(&self) -> Option<u32> {
        self.0.get_ref().peer_cred().ok()?.pid()?.try_into().ok()
    }

    /// The bare socket, for another framing. Nothing must have been received yet.
    pub fn into_stream(self) -> UnixStream {
        self.0.into_inner()
    }

    /// Sends one message.
    pub async fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        timeout(MESSAGE_TIMEOUT, self.0.write_all(&line_of(message)?)).await?
    }

    /// Sends a short line if that takes no wait.
    pub fn try_send_line(&self, line: &str) {
        let _ = self.0.get_ref().try_write(format!("{line}\n").as_bytes());
    }

    /// Waits for one message.
    pub async fn receive<T: DeserializeOwned>(&mut self, deadline: Duration) -> io::Result<T> {
        let (mut line, mut limited) = (Vec::new(), (&mut self.0).take(LONGEST_LINE));
        match timeout(deadline, limited.read_until(b'\n', &mut line)).await?? {
            0 => Err(io::Error::other("it has stopped")),
            _ => Ok(serde_json::from_slice(&line)?),
        }
    }

    /// Whether the other end is still there, and silent.
    pub fn is_waiting(&self) -> bool {
        let read = self.0.get_ref().try_read(&mut [0]);
        read.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }
}

/// The asking end, for a caller that has no runtime.
#[cfg(target_os = "linux")]
pub struct BlockingConnection(io::BufReader<blocking::UnixStream>);

#[cfg(target_os = "linux")]
impl BlockingConnection {
    /// Fails with `PermissionDenied` if the name's holder is neither `owner` nor root.
    pub fn connect(name: &str, owner: u32) -> io::Result<Self> {
        use std::os::linux::net::SocketAddrExt;
        let address = blocking::SocketAddr::from_abstract_name(name)?;
        let stream = blocking::UnixStream::connect_addr(&address)?;
        let peer = rustix::net::sockopt::socket_peercred(&stream)?.uid.as_raw();
        check_holder(peer, owner)?;
        Ok(Self(io::BufReader::new(stream)))
    }

    /// Sends one message.
    pub fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        self.0.get_ref().set_write_timeout(Some(MESSAGE_TIMEOUT))?;
        io::Write::write_all(self.0.get_mut(), &line_of(message)?)
    }

    /// The next line, which is empty once the other end has gone.
    pub fn receive_line(&mut self, deadline: Option<Duration>) -> io::Result<Vec<u8>> {
        self.0.get_ref().set_read_timeout(deadline)?;
        let mut line = Vec::new();
        self.0
            .by_ref()
            .take(LONGEST_LINE)
            .read_until(b'\n', &mut line)?;
        Ok(line)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_name_that_is_taken_is_bound_once_its_holder_lets_go() {
        let (name, me) = (
            format!("jbod-test-{}", std::process::id()),
            geteuid().as_raw(),
        );
        let holder = Listener::bind(&name, me).unwrap();
        let waiting = Listener::bind_when_free(name.clone(), me, drop);
        drop(holder);
        let listener = waiting.await;
        let mut asker = Connection::connect(&name).await.unwrap();
        listener.accept().await.send(&7).await.unwrap();
        assert_eq!(asker.receive::<u8>(MESSAGE_TIMEOUT).await.unwrap(), 7);
    }

    #[test]
    fn only_the_same_user_and_root_act_for_a_user() {
        assert!(acts_for(1000, 1000) && acts_for(ROOT, 1000) && acts_for(ROOT, ROOT));
        assert!(!acts_for(1001, 1000) && !acts_for(1000, ROOT));
    }
}
