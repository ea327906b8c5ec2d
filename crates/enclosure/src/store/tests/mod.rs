//! The store on a simulated machine.

mod crashes;
mod machine;

use fastrand::Rng;

use self::machine::{DATA, Machine, SUMS};
use super::intent::{MOST_HOT, REGION};
use super::pages::PAGE;
use crate::Error;
use crate::file::File;

const ONES: [u8; PAGE as usize] = [1; PAGE as usize];

#[test]
fn writes_and_flushes_of_a_hot_region_cost_one_sync_a_flush() {
    let machine = Machine::new(1 << 30);
    let store = machine.open().unwrap();
    store.write(0, &ONES).unwrap();
    let before = machine.hardware().syncs;
    for round in 0..10 {
        (0..20).for_each(|page| store.write((round * 20 + page) * PAGE, &ONES).unwrap());
        store.flush().unwrap();
    }
    assert_eq!(machine.hardware().syncs - before, 10);
}

#[test]
fn recovery_reads_only_the_hot_regions_however_many_were_written() {
    let (machine, regions) = (Machine::new(1 << 40), 2 * MOST_HOT as u64 + 50);
    let (store, place) = (machine.open().unwrap(), |index: u64| {
        index * 3 * REGION * PAGE
    });
    (0..regions).for_each(|index| store.write(place(index), &ONES).unwrap());
    machine.cut_power(&mut Rng::with_seed(1));
    machine.hardware().bytes_read = 0;
    let store = machine.open().unwrap();
    assert!(machine.hardware().bytes_read < MOST_HOT as u64 * 2 * PAGE);
    for index in 0..regions {
        store.read(&(place(index)..place(index) + PAGE)).unwrap();
    }
}

#[test]
fn damage_in_a_hot_region_is_still_found_after_a_kill() {
    let machine = Machine::new(1 << 20);
    let store = machine.open().unwrap();
    store.write(0, &ONES.repeat(3)).unwrap();
    machine.hardware().images[DATA]
        .cached
        .write(7, &[0])
        .unwrap();
    machine.hardware().images[DATA]
        .cached
        .punch(PAGE..2 * PAGE)
        .unwrap();
    let found = machine.open().unwrap().read(&(0..3 * PAGE));
    assert!(matches!(found, Err(Error::Damaged(bytes)) if bytes == (0..2 * PAGE)));
}

#[test]
fn damage_in_a_cold_region_is_still_found_after_a_power_cut() {
    let machine = Machine::new(1 << 30);
    let store = machine.open().unwrap();
    store.write(0, &ONES).unwrap();
    let since = store.now();
    store.write(1 << 29, &ONES).unwrap();
    store.cool(since).unwrap();
    machine.cut_power(&mut Rng::with_seed(1));
    machine.hardware().images[SUMS]
        .cached
        .punch(0..PAGE)
        .unwrap();
    assert!(matches!(
        machine.open().unwrap().read(&(0..1)),
        Err(Error::Damaged(_))
    ));
}

#[test]
fn a_failed_sync_fails_everything_until_the_store_is_reopened() {
    let machine = Machine::new(1 << 20);
    let store = machine.open().unwrap();
    store.write(0, &ONES).unwrap();
    machine.hardware().fail_next_sync = true;
    for outcome in [
        store.flush(),
        store.flush(),
        store.write(0, &ONES),
        store.read(&(0..1)).map(drop),
    ] {
        assert!(matches!(outcome, Err(Error::Failed(_))));
    }
    assert_eq!(machine.open().unwrap().read(&(0..2)).unwrap(), [0, 0][..]);
}

#[test]
fn a_full_disk_fails_the_write_and_still_lets_pages_be_replaced_and_discarded() {
    let machine = Machine::new(1 << 30);
    let store = machine.open().unwrap();
    store.write(0, &ONES).unwrap();
    machine.hardware().free = Some(1);
    assert!(matches!(
        store.write(0, &[2; 4 * PAGE as usize]),
        Err(Error::NoSpace)
    ));
    assert!(matches!(store.write(1 << 29, &ONES), Err(Error::NoSpace)));
    let expected = [[2; 2 * PAGE as usize], [0; 2 * PAGE as usize]].concat();
    assert_eq!(store.read(&(0..4 * PAGE)).unwrap(), expected);
    store
        .write(0, &ONES)
        .and_then(|()| store.discard(1..1 << 30))
        .and_then(|()| store.flush())
        .unwrap();
    assert_eq!(store.read(&(0..2)).unwrap(), [1, 0][..]);
}

#[test]
fn a_page_once_found_damaged_stays_so_through_power_cuts_until_it_is_written() {
    for seed in 0..20 {
        let (machine, random) = (Machine::new(1 << 20), &mut Rng::with_seed(seed));
        let store = machine.open().unwrap();
        store
            .write(0, &ONES.repeat(3))
            .and_then(|()| store.sync_pages())
            .unwrap();
        store
            .pages
            .data
            .punch(0..3 * PAGE)
            .and_then(|()| store.pages.data.sync())
            .unwrap();
        assert!(store.read(&(0..3 * PAGE)).is_err());
        for fill in [2, 3] {
            store.write(PAGE, &[fill; PAGE as usize]).unwrap();
        }
        machine.cut_power(random);
        let store = machine.open().unwrap();
        let readable = [0, PAGE, 2 * PAGE].map(|at| store.read(&(at..at + 1)).is_ok());
        assert_eq!(readable, [false, true, false], "seed {seed}");
    }
}

#[test]
fn a_bad_sector_is_damage_that_stops_no_recovery_and_heals_when_written() {
    for (file, bad_page, damaged) in [(DATA, 1, PAGE..2 * PAGE), (SUMS, 0, 0..3 * PAGE)] {
        let machine = Machine::new(1 << 20);
        let store = machine.open().unwrap();
        store
            .write(0, &ONES.repeat(3))
            .and_then(|()| store.flush())
            .unwrap();
        machine.cut_power(&mut Rng::with_seed(1));
        machine.hardware().images[file].bad_page = Some(bad_page);
        let store = machine.open().unwrap();
        assert!(
            matches!(store.read(&(0..3 * PAGE)), Err(Error::Damaged(bytes)) if bytes == damaged)
        );
        damaged
            .step_by(PAGE as usize)
            .for_each(|at| store.write(at, &ONES).unwrap());
        assert_eq!(store.read(&(0..3 * PAGE)).unwrap(), ONES.repeat(3));
    }
}

#[test]
fn a_power_cut_while_the_disks_grow_leaves_either_size_and_every_byte() {
    let (old, new) = (PAGE + 256, 1 << 30);
    let mut sizes = std::collections::BTreeSet::new();
    for seed in 0..60 {
        let machine = Machine::new(old);
        let store = machine.open().unwrap();
        store.write(256, &ONES).unwrap();
        store.flush().unwrap();
        machine.hardware().steps_left = Some(seed % 3);
        let grown = store.grow(crate::Geometry::new(1, new).unwrap(), |_| Ok(Vec::new()));
        machine.hardware().steps_left = None;
        machine.cut_power(&mut Rng::with_seed(seed.into()));
        let store = machine.open().unwrap();
        let size = store.label().geometry.size();
        assert!(size == new || (size == old && grown.is_err()));
        assert_eq!(store.read(&(256..old)).unwrap(), ONES[..]);
        if size == new {
            assert_eq!(
                store.read(&(old..old + PAGE)).unwrap(),
                vec![0; PAGE as usize]
            );
        }
        sizes.insert((size, grown.is_ok()));
    }
    assert_eq!(sizes.len(), 3);
}
