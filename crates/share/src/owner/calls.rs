//! Hands each message of a client to what serves it. Nothing here waits, so a renewal or a release
//! is never stuck behind a slow call; a client that exceeds its windows is evicted instead.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use jbod_source::Errno;

use super::server::Server;
use super::session::{Call, QueuedChange, Session};
use crate::wire::{Reply, Request, ToOwner, Violation};

impl Server {
    pub fn deliver(
        self: &Arc<Self>,
        session: &Arc<Session>,
        message: ToOwner,
        data: Bytes,
    ) -> Result<(), Violation> {
        // A lease is renewed under the lock under which sessions expire.
        let mut state = self.state.lock();
        if session.ended.is_cancelled() || state.is_closing {
            return Ok(());
        }
        let left = session.heard();
        match message {
            ToOwner::Call(id, request) => {
                drop(state);
                let slot = session.calls.clone().try_acquire_owned();
                let slot = slot.map_err(|_| Violation("too many calls are open"))?;
                let session = session.clone();
                let call = Call { session, id, slot };
                match request {
                    Request::Renew => call.reply(Ok(Reply::Renewed(left.as_millis() as u32))),
                    request => self.start_call(call, request, data)?,
                }
            }
            ToOwner::Release {
                node,
                recall,
                is_open,
            } => self.release(&mut state, session, node, recall, is_open),
            ToOwner::Forget(node, references) => self.forget(&mut state, session, node, references),
            ToOwner::Goodbye => session.ended.cancel(),
        }
        Ok(())
    }

    fn start_call(
        self: &Arc<Self>,
        call: Call,
        request: Request,
        data: Bytes,
    ) -> Result<(), Violation> {
        let session = call.session.clone();
        session.counts.requests.fetch_add(1, Relaxed);
        let Request::Change {
            number,
            is_repeat,
            change,
        } = request
        else {
            let server = self.clone();
            (self.tasks).spawn(async move { server.serve_call(call, request).await });
            return Ok(());
        };
        let room = session.change_room.clone();
        let room = room.try_acquire_many_owned(data.len() as u32);
        let queued = QueuedChange {
            room: room.map_err(|_| Violation("too many bytes of changes are open"))?,
            call,
            number,
            is_repeat,
            change,
            data,
        };
        _ = session.changes.send(queued);
        Ok(())
    }

    async fn serve_call(&self, call: Call, request: Request) {
        let session = &call.session.clone();
        let done = |()| Reply::Done;
        let reply = match request {
            Request::Acquire(wanted) => return self.acquire(call, wanted).await,
            Request::Lookup(at) => return self.lookup(call, &at).await,
            Request::List {
                node,
                reader,
                cookie,
            } => return self.list(call, node, reader, cookie).await,
            Request::Read { .. }
            | Request::ReadLink(_)
            | Request::Xattr(..)
            | Request::XattrNames(_) => return self.send_bytes(call, request).await,
            Request::Reclaim {
                node,
                file,
                kind,
                at,
                is_open,
            } => {
                let reclaimed = self.reclaim(session, (node, file, kind.0), at, is_open);
                reclaimed.await.map(Reply::Found)
            }
            Request::Recovered => {
                self.recovered(session);
                Ok(Reply::Done)
            }
            Request::Seek {
                node,
                offset,
                to_hole,
            } => (self.seek(session, node, offset, to_hole).await).map(Reply::Offset),
            Request::Space => self.space().await.map(Reply::Space),
            Request::Commit => {
                let _working = session.work();
                self.commit_for(session).await.map(done)
            }
            Request::Sync(node, kind) => self.sync(session, node, kind).await.map(done),
            Request::Lock { node, lock, waits } => {
                self.lock(session, node, lock, waits).await.map(done)
            }
            Request::TestLock(node, lock) => {
                (self.test_lock(session, node, lock).await).map(Reply::Conflict)
            }
            Request::Renew | Request::Change { .. } => Err(Errno::PROTO),
        };
        call.reply(reply);
    }
}
