//! Requests whose work the test holds back, and whose answers go to the test.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use buffer_cache::{Budget, Policy, Pool};
use jbod_file_cache::FileCache;
use jbod_source::directory::{DirectoryOptions, DirectorySource};
use jbod_source::{Caller, Errno, NodeId, Result, Source};
use tempfile::TempDir;
use tokio::sync::oneshot;

use super::effect::{Action, Effect, Name};
use super::replies::Answer;
use super::{Server, Timeout, Tree};

const TIMEOUT: Duration = Duration::from_millis(500);
const FILE: NodeId = NodeId(2);

struct Reply(oneshot::Sender<Result<()>>);

impl Answer for Reply {
    type Value = ();

    fn answer(self, result: Result<()>, _: Duration) {
        let _ = self.0.send(result);
    }
}

struct Fixture(
    Arc<Server>,
    #[allow(dead_code, reason = "it is the source")] TempDir,
);

struct Call {
    begun: oneshot::Receiver<()>,
    /// Dropping it makes the work panic.
    end: oneshot::Sender<Result<()>>,
    answer: oneshot::Receiver<Result<()>>,
}

impl Fixture {
    fn new(by_source: bool) -> Self {
        let directory = TempDir::new().unwrap();
        let options = DirectoryOptions {
            follows_path: false,
            attribute_ttl: Duration::ZERO,
            block_size: 4096,
        };
        let source = Arc::new(DirectorySource::open(directory.path(), options).unwrap());
        let buffer_cache = Pool::new(Budget::Bytes(0), Policy::Lru);
        let cache = FileCache::new(&buffer_cache, source.behaviour());
        let timeout = Timeout {
            duration: TIMEOUT,
            by_source,
            has_long_changes: false,
        };
        let tree = Arc::new(Tree::new(source, cache));
        let server = Server::new(tree, "source", directory.path(), timeout, false);
        Self(server.unwrap(), directory)
    }

    fn call(&self, effect: Effect) -> Call {
        let ((begin, begun), (end, ended)) = (oneshot::channel(), oneshot::channel());
        let ((reply, answer), server) = (oneshot::channel(), self.0.clone());
        let (uid, gid, pid) = (0, 0, 0);
        self.0.dispatcher.run(async move {
            let work = pin!(async {
                let _ = begin.send(());
                ended.await.expect("the test asks for a panic")
            });
            let caller = Caller {
                uid,
                gid,
                pid,
                umasked: 0,
            };
            let served = server.serve(effect, caller, Reply(reply), Duration::ZERO, work);
            served.await;
        });
        Call { begun, end, answer }
    }

    async fn abandoned(&self, effect: Effect) -> oneshot::Sender<Result<()>> {
        let call = self.call(effect);
        assert_eq!(call.answer.await, Ok(Err(Errno::IO)));
        call.end
    }
}

#[tokio::test]
async fn an_abandoned_write_holds_up_its_own_file_until_it_has_ended() {
    let fixture = Fixture::new(false);
    let first = fixture.abandoned(Action::Overwrite.on(FILE)).await;
    let mut other = fixture.call(Action::Overwrite.on(NodeId(3)));
    assert!(other.begun.try_recv().is_ok());
    for action in [Action::Overwrite, Action::Read, Action::Sync] {
        let later = fixture.call(action.on(FILE));
        assert_eq!(later.answer.await, Ok(Err(Errno::IO)));
        assert!(later.begun.await.is_err(), "{action:?} was begun");
    }
    let mut later = fixture.call(Action::Overwrite.on(FILE));
    assert!(later.begun.try_recv().is_err());
    first.send(Ok(())).unwrap();
    later.begun.await.unwrap();
}

#[tokio::test]
async fn an_abandoned_removal_holds_up_every_change_and_no_read() {
    let fixture = Fixture::new(false);
    let name = Name::new(NodeId::ROOT, "name".as_ref());
    let _removal = fixture.abandoned(Action::Remove.at(&[&name])).await;
    let begins = |action: Action| fixture.call(action.on(FILE)).begun.try_recv().is_ok();
    assert!(!begins(Action::Overwrite) && !begins(Action::OpenForWriting));
    assert!(begins(Action::Read) && begins(Action::Query));
}

#[tokio::test]
async fn a_name_is_not_resolved_for_an_unseen_open_while_its_removal_is_abandoned() {
    let fixture = Fixture::new(false);
    let [name, other] = ["name", "other"].map(|it| Name::new(NodeId::ROOT, it.as_ref()));
    let _removal = fixture.abandoned(Action::Remove.at(&[&name])).await;
    let begins = |name| {
        fixture
            .call(Action::Resolve.at(&[name]))
            .begun
            .try_recv()
            .is_ok()
    };
    assert!(!begins(&name) && begins(&other));
}

#[tokio::test]
async fn a_request_that_panics_is_answered_and_holds_nothing_up() {
    let fixture = Fixture::new(true);
    let Call { end, answer, .. } = fixture.call(Action::Overwrite.on(FILE));
    drop(end);
    assert_eq!(answer.await, Ok(Err(Errno::IO)));
    assert_eq!(fixture.0.drain().await, Ok(()));
}

#[tokio::test]
async fn the_sync_of_a_large_file_may_outlast_the_timeout_while_the_source_answers() {
    let fixture = Fixture::new(false);
    let long = fixture.call(Action::Sync.on(FILE).moving(1 << 30));
    for node in 3..6 {
        let _ = fixture
            .abandoned(Action::Sync.on(NodeId(node)))
            .await
            .send(Ok(()));
    }
    long.end.send(Ok(())).unwrap();
    assert_eq!(long.answer.await, Ok(Ok(())));
}

#[tokio::test]
async fn calls_queued_behind_one_that_the_source_timed_out_fail_with_it() {
    let fixture = Fixture::new(true);
    let first = fixture.call(Action::Read.on(FILE));
    let mut queued = fixture.call(Action::Read.on(FILE));
    let waited = tokio::time::timeout(TIMEOUT * 2, &mut queued.answer).await;
    assert!(waited.is_err(), "the source may only be slow");
    first.end.send(Err(Errno::IO)).unwrap();
    assert_eq!(queued.answer.await, Ok(Err(Errno::IO)));
}

#[tokio::test]
async fn the_end_of_a_mount_counts_the_changes_that_it_gave_up_on() {
    let fixture = Fixture::new(false);
    let calls = [Action::Read, Action::Update].map(|action| fixture.call(action.on(FILE)));
    assert_eq!(fixture.0.drain().await, Err(1));
    for call in calls {
        assert_eq!(call.answer.await, Ok(Err(Errno::IO)));
    }
}
