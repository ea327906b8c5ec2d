//! One writer at a time, and which prefixes and stores are refused.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use jbod_device::Error;
use tokio::time::{Instant, sleep};

use super::memory::Fate;
use super::*;

#[tokio::test(start_paused = true)]
async fn a_live_writer_is_named_and_a_closed_one_is_followed_at_once() {
    let (objects, _one, device) = blank().await;
    let (two, start) = (Machine::new(&objects, "two"), Instant::now());
    assert!(two.refusal().await.contains("already has a writer (one)"));
    assert!(start.elapsed().as_secs() <= 6);
    fill(&device, 0, 1, 1).await;
    device.close().await.unwrap();
    let start = Instant::now();
    assert_eq!(read(&two.connect().await.unwrap(), 0, 1).await, [1][..]);
    assert_eq!(start.elapsed().as_secs(), 0);
}

#[tokio::test(start_paused = true)]
async fn after_a_crash_the_same_machine_gets_in_at_once_and_another_when_the_lease_is_over() {
    let (objects, one, device) = blank().await;
    drop(device);
    let start = Instant::now();
    drop(one.connect().await.unwrap());
    assert_eq!(start.elapsed().as_secs(), 0);
    sleep(Duration::from_secs(20)).await;
    Machine::new(&objects, "two").connect().await.unwrap();
    assert!((30..33).contains(&start.elapsed().as_secs()));
}

#[test]
fn a_process_has_ended_once_it_is_killed() {
    let mut child = std::process::Command::new("sleep")
        .arg("600")
        .spawn()
        .unwrap();
    let this = Holder::this_process();
    let other = Holder {
        pid: child.id(),
        ..this.clone()
    };
    let had_ended = other.has_ended("", &this);
    child.kill().unwrap();
    child.wait().unwrap();
    assert!(!had_ended && other.has_ended("", &this));
    assert!(
        !Holder {
            machine: "elsewhere".into(),
            ..other
        }
        .has_ended("", &this)
    );
}

#[tokio::test(start_paused = true)]
async fn of_two_who_come_together_one_gets_in() {
    let (objects, _, device) = blank().await;
    device.close().await.unwrap();
    let (one, two) = (Machine::new(&objects, "one"), Machine::new(&objects, "two"));
    match tokio::join!(one.connect(), two.connect()) {
        (Ok(_), Err(Error::Busy { .. })) | (Err(Error::Busy { .. }), Ok(_)) => {}
        (one, two) => panic!("{:?} and {:?}", one.err(), two.err()),
    }
}

#[tokio::test(start_paused = true)]
async fn a_writer_resumes_after_an_outage_unless_another_has_come() {
    let (objects, one, device) = blank().await;
    device.close().await.unwrap();
    let connector = one.bucket.connector(Role::Writer);
    let device = connector.connect().await.unwrap();
    one.client.plan(|_| Fate::Lost);
    fill(&device, 0, 1, 1).await;
    assert!(matches!(
        device.flush().await,
        Err(Error::Disconnected { .. })
    ));
    assert!(matches!(
        connector.connect().await,
        Err(Error::Unreachable { .. })
    ));
    one.client.plan(|_| Fate::After(1));
    assert!(
        device.flush().await.is_err(),
        "a later flush hides the loss"
    );

    let device = connector.connect().await.unwrap();
    one.client.plan(|_| Fate::After(100_000));
    Machine::new(&objects, "two")
        .connect()
        .await
        .unwrap()
        .close()
        .await
        .unwrap();
    fill(&device, 0, 1, 2).await;
    assert!(matches!(device.flush().await, Err(Error::Fenced { .. })));
    assert!(matches!(
        connector.connect().await,
        Err(Error::Fenced { .. })
    ));

    objects.all.lock().clear();
    one.bucket.prepare().await.unwrap();
    assert!(matches!(
        connector.connect().await,
        Err(Error::Swapped { .. })
    ));
}

#[tokio::test(start_paused = true)]
async fn a_store_that_ignores_conditions_is_refused_unless_they_are_turned_off() {
    let objects = Arc::<Objects>::default();
    objects.ignores_conditions.store(true, SeqCst);
    let careful = Machine::new(&objects, "careful");
    let refusal = careful.bucket.prepare().await.unwrap_err().to_string();
    assert!(refusal.contains("AWS_CONDITIONAL_PUT=disabled") && objects.keys().is_empty());

    let [one, two] = ["one", "two"].map(|name| Machine::with_conditions(&objects, name, false));
    one.bucket.prepare().await.unwrap();
    assert!(
        careful
            .refusal()
            .await
            .contains("ignores conditional writes")
    );
    let device = one.connect().await.unwrap();
    assert!(two.refusal().await.contains("(one)"));
    one.client.plan(|_| Fate::After(100_000));
    let _heir = two.connect().await.unwrap();
    fill(&device, 0, 1, 1).await;
    assert!(matches!(device.flush().await, Err(Error::Fenced { .. })));
}

#[tokio::test(start_paused = true)]
async fn a_prefix_with_other_things_or_no_pool_is_left_alone() {
    let objects = Arc::<Objects>::default();
    let machine = Machine::new(&objects, "one");
    assert!(machine.refusal().await.contains("holds no pool"));
    objects.put("photos/1.jpg", "mine".into());
    let refusal = machine.bucket.prepare().await.unwrap_err().to_string();
    assert!(refusal.contains("such as \"photos/1.jpg\""), "{refusal}");
    assert_eq!(objects.keys(), ["photos/1.jpg"]);
}

#[tokio::test(start_paused = true)]
async fn a_void_object_that_is_never_deleted_stays_void() {
    let (objects, machine, device) = blank().await;
    fill(&device, 0, 1, 1).await;
    device.flush().await.unwrap();
    objects.put("data/00000000000000-1-1-2", "x".into());
    drop(device);
    let device = machine.connect().await.unwrap();
    fill(&device, MIB, 1, 2).await;
    device.flush().await.unwrap();
    drop(device);
    for _ in 0..300 {
        let device = machine.connect().await.unwrap();
        assert_eq!(read(&device, 0, 1).await, [1][..]);
    }
}
