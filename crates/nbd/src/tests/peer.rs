//! A plain server that takes requests one by one, lacks what a test says, and panics at any
//! request that its offer does not allow.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use jbod_device::Device;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::time::sleep;

use super::{PIPE, remote};
use crate::Remote;
use crate::wire::{
    PADDING, Request, answer, command, errno, feature, flag, magic, option, option_reply,
    simple_reply,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Age {
    Oldstyle,
    Unfixed,
    WithoutGo,
    Go { block: u32, payload: u32 },
}

/// How long a request takes before it is carried out, and the error that it gets instead.
pub type Fault = Box<dyn FnMut(&Request) -> (Duration, u32) + Send>;

pub struct Peer {
    pub device: Mutex<Device>,
    age: Age,
    features: u16,
    pub fault: Mutex<Fault>,
    pub seen: Mutex<Vec<Request>>,
}

impl Peer {
    pub fn new(device: &Device, age: Age, features: u16) -> Arc<Self> {
        Arc::new(Self {
            device: Mutex::new(device.clone()),
            age,
            features: features | feature::HAS_FLAGS,
            fault: Mutex::new(Box::new(|_| (Duration::ZERO, 0))),
            seen: Mutex::default(),
        })
    }

    pub fn usual(device: &Device) -> Arc<Self> {
        let (block, payload) = (1, 1 << 20);
        let features = feature::FLUSH | feature::WRITE_ZEROES;
        Self::new(device, Age::Go { block, payload }, features)
    }

    /// The next request of `command` takes `seconds`, and then fails with `errno` unless that is 0.
    pub fn once(&self, command: u16, seconds: u64, errno: u32) {
        let mut due = true;
        *self.fault.lock() = Box::new(move |request| match due && request.command == command {
            true => {
                due = false;
                (Duration::from_secs(seconds), errno)
            }
            false => (Duration::ZERO, 0),
        });
    }

    pub fn remote(self: &Arc<Self>) -> Remote {
        let peer = self.clone();
        remote(move || peer.plug())
    }

    pub fn plug(self: &Arc<Self>) -> DuplexStream {
        let (near, far) = duplex(PIPE);
        tokio::spawn(self.clone().serve(far));
        near
    }

    async fn serve(self: Arc<Self>, mut stream: DuplexStream) -> io::Result<()> {
        let device = self.device.lock().clone();
        self.handshake(&mut stream, device.size()).await?;
        loop {
            let mut head = [0; Request::LEN];
            stream.read_exact(&mut head).await?;
            let request = Request::decode(head).unwrap();
            self.check(&request);
            self.seen.lock().push(request);
            let (at, len) = (request.at, request.len as usize);
            let mut data = vec![
                0;
                if request.command == command::WRITE {
                    len
                } else {
                    0
                }
            ];
            stream.read_exact(&mut data).await?;
            let (delay, mut errno) = (self.fault.lock())(&request);
            if !delay.is_zero() {
                sleep(delay).await;
            }
            let mut reply = Vec::new();
            match request.command {
                _ if errno != 0 => {}
                command::READ => reply = device.read(at, len).await.unwrap().into(),
                command::WRITE => device.write(at, data.into()).await.unwrap(),
                command::WRITE_ZEROES if len > self.limits().1 as usize => errno = errno::EINVAL,
                command::WRITE_ZEROES => device.discard(request.extent()).await.unwrap(),
                command::FLUSH => device.flush().await.unwrap(),
                _ => return Ok(()),
            }
            let head = simple_reply(request.cookie, errno);
            stream.write_all(&[&head[..], &reply].concat()).await?;
        }
    }

    fn limits(&self) -> (u32, u32) {
        match self.age {
            Age::Go { block, payload } => (block, payload),
            _ => (512, 32 << 20),
        }
    }

    fn check(&self, request: &Request) {
        let (block, payload) = self.limits();
        let has = |feature| self.features & feature != 0;
        assert!(request.at.0.is_multiple_of(block.into()) && request.len.is_multiple_of(block));
        assert!(!(request.is_change() && has(feature::READ_ONLY)));
        assert!(request.flags == 0 || (request.flags == flag::FUA && has(feature::FUA)));
        assert!(match request.command {
            command::READ | command::WRITE => (1..=payload).contains(&request.len),
            command::WRITE_ZEROES => has(feature::WRITE_ZEROES) && request.len > 0,
            command::FLUSH => has(feature::FLUSH),
            other => other == command::DISCONNECT,
        });
    }

    async fn handshake(&self, stream: &mut DuplexStream, size: u64) -> io::Result<()> {
        let export = [&size.to_be_bytes()[..], &self.features.to_be_bytes()].concat();
        stream.write_u64(magic::GREETING).await?;
        if self.age == Age::Oldstyle {
            stream.write_u64(magic::OLDSTYLE).await?;
            stream.write_u64(size).await?;
            stream.write_u32(self.features.into()).await?;
            return stream.write_all(&[0; PADDING]).await;
        }
        stream.write_u64(magic::OPTION).await?;
        stream.write_u16((self.age != Age::Unfixed).into()).await?;
        stream.read_u32().await?;
        loop {
            stream.read_u64().await?;
            let option = stream.read_u32().await?;
            let mut data = vec![0; stream.read_u32().await? as usize];
            stream.read_exact(&mut data).await?;
            let reply = |kind, parts: &[&[u8]]| option_reply(option, kind, &parts.concat());
            match (option, self.age) {
                (option::EXPORT_NAME, _) => {
                    return stream.write_all(&[export, vec![0; PADDING]].concat()).await;
                }
                (option::GO, Age::Go { block, payload }) => {
                    let sizes = [block, block.max(4096), payload].map(u32::to_be_bytes);
                    let replies = [
                        reply(answer::INFO, &[&[0, 3], sizes.as_flattened()]),
                        reply(answer::INFO, &[&[0, 0], &export]),
                        reply(answer::ACK, &[]),
                    ];
                    return stream.write_all(&replies.concat()).await;
                }
                (_, Age::Unfixed) => return Ok(()),
                _ => stream.write_all(&reply(answer::UNSUPPORTED, &[])).await?,
            }
        }
    }
}
