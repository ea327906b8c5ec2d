use std::future::ready;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_trait::async_trait;
use jbod_source::{Behaviour, Source};

use super::*;
use crate::Traits;

const SECOND: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq)]
enum Network {
    Up,
    Refusing,
    Silent,
}

struct Fake {
    network: watch::Sender<Network>,
    probes: AtomicUsize,
}

#[async_trait]
impl Remote for Arc<Fake> {
    fn traits(&self) -> Traits {
        Traits {
            behaviour: Behaviour {
                attribute_ttl: SECOND,
                exclusive: false,
                block_size: 4096,
                flush_on_close: true,
                literal: false,
            },
            bypasses_page_cache: false,
            has_acls: false,
            puts_whole_files: false,
            has_timeouts: false,
            has_intermediaries: false,
        }
    }

    async fn probe(&self) -> std::result::Result<(), String> {
        self.probes.fetch_add(1, Ordering::Relaxed);
        let mut network = self.network.subscribe();
        match *network.wait_for(|&it| it != Network::Silent).await.unwrap() {
            Network::Up => Ok(()),
            _ => Err("refused".into()),
        }
    }

    fn source(&self) -> Option<Arc<dyn Source>> {
        None
    }
}

async fn start() -> (Arc<Fake>, Arc<Monitor>) {
    let fake = Arc::new(Fake {
        network: watch::Sender::new(Network::Up),
        probes: AtomicUsize::new(0),
    });
    let monitor = Arc::new(Monitor::new("fake", Box::new(fake.clone()), TIMEOUT));
    tokio::spawn(monitor.clone().watch_for_return());
    monitor.check().await.unwrap();
    sleep(5 * SECOND).await;
    (fake, monitor)
}

/// The outcome of a call, and the seconds that it took.
async fn timed(
    monitor: &Monitor,
    kind: Call,
    call: impl Future<Output = Result<()>>,
) -> (Result<()>, u64) {
    let start = Instant::now();
    (monitor.run(kind, call).await, start.elapsed().as_secs())
}

#[tokio::test(start_paused = true)]
async fn an_input_error_means_away_only_if_a_probe_fails_too() {
    let (fake, monitor) = start().await;
    let fail = async |errno| timed(&monitor, Call::Question, ready(Err(errno))).await;
    assert_eq!(fail(Errno::IO).await, (Err(Errno::IO), 0));
    assert_eq!(fail(Errno::NOTCONN).await, (Err(Errno::NETDOWN), 0));
    assert_eq!(monitor.cause(), None);

    fake.network.send_replace(Network::Refusing);
    assert_eq!(fail(Errno::NOSPC).await, (Err(Errno::NOSPC), 0));
    assert_eq!(fail(Errno::IO).await, (Err(Errno::NETDOWN), 0));
    assert_eq!(monitor.cause().as_deref(), Some("refused"));
}

#[tokio::test(start_paused = true)]
async fn silence_costs_one_timeout_and_the_return_is_noticed_without_a_call() {
    let (fake, monitor) = start().await;
    fake.network.send_replace(Network::Silent);
    for waited in [31, 0] {
        let outcome = timed(&monitor, Call::Question, pending()).await;
        assert_eq!(outcome, (Err(Errno::NETDOWN), waited));
    }
    sleep(1000 * SECOND).await;
    fake.network.send_replace(Network::Up);
    sleep(2 * SECOND).await;
    assert_eq!(monitor.cause(), None);

    let probes = fake.probes.load(Ordering::Relaxed);
    assert_eq!(monitor.run(Call::Question, ready(Ok(()))).await, Ok(()));
    sleep(1000 * SECOND).await;
    assert_eq!(fake.probes.load(Ordering::Relaxed), probes);
}

#[tokio::test(start_paused = true)]
async fn a_change_is_heard_out_unless_the_source_returns_without_it() {
    let (fake, monitor) = start().await;
    let slow = || async {
        sleep(200 * SECOND).await;
        Ok(())
    };
    assert_eq!(timed(&monitor, Call::Change, slow()).await, (Ok(()), 200));
    fake.network.send_replace(Network::Silent);
    assert_eq!(timed(&monitor, Call::Change, slow()).await, (Ok(()), 200));
    assert!(monitor.cause().is_some());

    fake.network.send_replace(Network::Up);
    monitor.check().await.unwrap();
    let stuck = async {
        fake.network.send_replace(Network::Silent);
        sleep(100 * SECOND).await;
        fake.network.send_replace(Network::Up);
        pending().await
    };
    let outcome = timed(&monitor, Call::Change, stuck).await;
    assert_eq!(outcome, (Err(Errno::NETDOWN), 130));
}

#[tokio::test(start_paused = true)]
async fn a_source_that_moves_content_is_not_away_however_late_its_probe() {
    let (fake, monitor) = start().await;
    fake.network.send_replace(Network::Silent);
    let moving = async {
        for _ in 0..20 {
            sleep(10 * SECOND).await;
            monitor.note_progress();
            assert_eq!(monitor.cause(), None);
        }
        Ok(())
    };
    assert_eq!(monitor.run(Call::Change, moving).await, Ok(()));
}
