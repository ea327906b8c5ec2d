//! A client that sends whatever a test likes.

use bytes::Bytes;
use jbod_source::{Errno, Result, random_id};
use tokio::io::AsyncWriteExt;

use crate::client::Dial;
use crate::stream::Connection;
use crate::wire::*;

pub struct Raw {
    pub connection: Connection,
    received: u64,
}

pub fn name(parent: Node, name: impl AsRef<[u8]>) -> Name<Node> {
    let name = name.as_ref().into();
    Name { parent, name }
}

pub fn change(change: Change<Node>) -> Request {
    Request::Change {
        number: 1,
        is_repeat: false,
        change,
    }
}

impl Raw {
    pub async fn connect(dial: &dyn Dial) -> Self {
        let mut connection = dial.dial().await.unwrap();
        let hello = Hello {
            session: SessionId(random_id()),
            known: None,
            read_only: false,
            attempt: 0,
        };
        write_opening(&mut connection.writer, &hello).await.unwrap();
        read_opening::<Greeting>(&mut connection.reader)
            .await
            .unwrap()
            .unwrap();
        Self {
            connection,
            received: 0,
        }
    }

    /// Tells whether the connection took it.
    pub async fn send_frame(&mut self, message: &[u8], data: &[u8]) -> bool {
        let header = Header {
            message: message.len() as u32,
            data: data.len() as u32,
            received: self.received,
        };
        let frame = [&header.to_bytes(), message, data].concat();
        self.connection.writer.write_all(&frame).await.is_ok()
    }

    pub async fn send(&mut self, request: Request, data: &[u8]) -> bool {
        self.send_frame(&encode(&ToOwner::Call(CallId(1), request)), data)
            .await
    }

    /// The next reply, or `None` at the connection's end. Recalls go unanswered.
    pub async fn reply(&mut self) -> Option<Result<(Reply, Bytes)>> {
        let reader = &mut self.connection.reader;
        loop {
            let header = Header::parse(reader.array().await.ok()?, MOST_MESSAGE).unwrap();
            let message = reader.bytes(header.message as usize).await.ok()?;
            let data = reader.bytes(header.data as usize).await.ok()?;
            self.received += u64::from(header.message > 0);
            if let Ok(ToClient::Reply(_, reply)) = decode(&message) {
                return Some(match reply {
                    Ok(Reply::Changed(Outcome {
                        failure: Some(failure),
                        ..
                    }))
                    | Err(failure) => Err(Errno::from(failure)),
                    Ok(reply) => Ok((reply, data)),
                });
            }
        }
    }

    pub async fn call(&mut self, request: Request) -> Result<Reply> {
        self.send(request, &[]).await;
        self.reply()
            .await
            .expect("the owner hung up")
            .map(|it| it.0)
    }

    pub async fn refusal(&mut self, request: Request) -> Errno {
        self.call(request).await.unwrap_err()
    }

    pub async fn acquire(&mut self, node: Node) {
        self.call(Request::Acquire(vec![(node, Mode::Exclusive)]))
            .await
            .unwrap();
    }

    /// A node of the root, with exclusive leases on both.
    pub async fn take(&mut self, file: &str) -> Node {
        self.acquire(Node::ROOT).await;
        let Ok(Reply::Found(found)) = self.call(Request::Lookup(name(Node::ROOT, file))).await
        else {
            panic!("{file} was not found");
        };
        self.acquire(found.node).await;
        found.node
    }
}
