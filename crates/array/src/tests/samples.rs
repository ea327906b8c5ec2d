//! Arrays as version 1 of the product left them, which every later version must read.
//!
//! The files are never remade. docs/formats/array.md says how they were made.

use std::ops::Range;

use jbod_device::{Address, BlockDevice, Device};

use super::rig::{KIB, MIB, Rig};
use super::server::{Server, now};
use crate::label::Label;
use crate::{Health, Kind, MemberState, PAGE};

macro_rules! members {
    ($($file:literal),*) => {
        [$(include_str!(concat!("version-1/", $file, ".hex"))),*]
    };
}

/// Each line is `ADDRESS: BYTES` in hexadecimal. What no line gives is zero, and the last line ends
/// the member.
fn load(kind: Kind, members: &[&str]) -> Rig {
    let line = |line: &str| {
        let (at, hex) = line.split_once(": ").unwrap();
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        let bytes: Vec<u8> = (0..hex.len()).step_by(2).map(byte).collect();
        (u64::from_str_radix(at, 16).unwrap(), bytes)
    };
    let server = |text: &&str| {
        let (last, bytes) = line(text.lines().last().unwrap());
        let server = Server::new(last + bytes.len() as u64, 0);
        for (at, bytes) in text.lines().map(line) {
            now(server.state().disk.write(Address(at), bytes.into()));
        }
        now(server.state().disk.flush());
        server
    };
    Rig {
        servers: members.iter().map(server).collect(),
        ..Rig::blank(kind, &[], 0)
    }
}

/// A member's label, of which it has two copies that today's code would write byte for byte.
fn label(rig: &Rig, member: char, area: u64) -> Label {
    let copy = |at| rig.server(member).peek(at..at + area - PAGE);
    let label = Label::decode(&copy(0)).unwrap();
    assert_eq!(label.layout.area, area);
    assert!(copy(0).starts_with(&label.encode()) && copy(area).starts_with(&label.encode()));
    label
}

/// Requires these words at these addresses, and zeros elsewhere.
#[track_caller]
fn assert_has(bytes: &[u8], words: &[(u64, &str)]) {
    let mut expected = vec![0; bytes.len()];
    for &(at, word) in words {
        expected[at as usize..][..word.len()].copy_from_slice(word.as_bytes());
    }
    assert!(bytes == expected);
}

async fn start_of(device: &Device, len: u64) -> bytes::Bytes {
    device.read(Address(0), len as usize).await.unwrap()
}

fn runs(label: &Label, entry: usize) -> Option<Vec<Range<u64>>> {
    Some(label.entries[entry].behind.as_ref()?.runs().collect())
}

#[tokio::test(start_paused = true)]
async fn a_mirror_that_was_closed_is_healthy_and_each_member_has_it_all() {
    let rig = load(Kind::Mirror, &members!("mirror-a", "mirror-b"));
    for (index, member) in ['a', 'b'].into_iter().enumerate() {
        let label = label(&rig, member, 512 * KIB);
        let name = "mirror:jbod://127.0.0.1:4101,jbod://127.0.0.1:4102";
        assert_eq!(
            (&*label.array_name(), label.layout.region_shift),
            (name, 16)
        );
        assert_eq!(label.owner, label.entries[index].id);
        assert!(label.intent.is_empty());
    }
    let status = rig.survey("ba", false).await.unwrap().status().unwrap();
    assert_eq!((status.health, status.size), (Health::Healthy, 63 * MIB));
    assert_eq!(status.id.unwrap(), "2f8c975d62f5e96ab81cf94ad2ea5cc6");

    let open = rig.open("ba").await;
    open.store(PAGE, 3, b'+').await;
    open.close().await;
    for member in ['a', 'b'] {
        let words = [(0, "first"), (PAGE, "+++"), (MIB - 3, "across")];
        assert_has(&rig.read_alone(member, 0, 2 * MIB).await, &words);
        assert_eq!(rig.read_alone(member, 63 * MIB - 4, 4).await, "last");
    }
}

#[tokio::test(start_paused = true)]
async fn a_mirror_whose_writer_crashed_is_made_equal_and_takes_its_stale_member_back() {
    let rig = load(
        Kind::Mirror,
        &members!("crashed-a", "crashed-b", "crashed-c"),
    );
    let newest = label(&rig, 'a', 512 * KIB);
    assert!(newest.intent.runs().eq(std::iter::once(0..64 * MIB)));
    assert_eq!((runs(&newest, 0), runs(&newest, 1)), (None, None));
    assert_eq!(
        runs(&newest, 2).unwrap(),
        std::slice::from_ref(&(0..128 * KIB))
    );
    assert_eq!(label(&rig, 'b', 512 * KIB).entries, newest.entries);
    assert!(label(&rig, 'c', 512 * KIB).events < newest.events);

    let status = rig.survey("abc", false).await.unwrap().status().unwrap();
    let members = status.members.iter().map(|m| (m.state, m.behind_bytes));
    use MemberState::{Current, Stale};
    assert!(members.eq([(Current, 0), (Current, 0), (Stale, 64 * MIB)]));
    assert_eq!((status.health, status.size), (Health::Degraded, 255 * MIB));
    assert_eq!(status.id.unwrap(), "b38aed7fd25445386179fac9b528f624");
    assert!(rig.try_open("c", false, None).await.is_err());

    // Only a has the write that the crash cut short, and only c what was overwritten.
    let data = |member| rig.server(member).peek(MIB..4 * MIB);
    let resolved = [(0, "third"), (MIB, "torn"), (2 * MIB, "kept")];
    assert_has(&data('a'), &resolved);
    assert_has(&data('b'), &[(0, "third"), (2 * MIB, "kept")]);
    assert_has(&data('c'), &[(0, "first"), (2 * MIB, "kept")]);
    let open = rig.open("cba").await;
    open.until_healthy().await;
    assert_has(&start_of(&open.device, 3 * MIB).await, &resolved);
    open.close().await;
    for member in ['a', 'b', 'c'] {
        assert_has(&data(member), &resolved);
    }
}

#[tokio::test(start_paused = true)]
async fn a_linear_array_joins_its_members_in_the_order_of_their_labels() {
    let rig = load(Kind::Linear, &members!("linear-a", "linear-b"));
    let sizes = [MIB - 16 * KIB, 2 * MIB - 16 * KIB];
    for member in ['a', 'b'] {
        let label = label(&rig, member, 8 * KIB);
        let name = "linear:jbod://127.0.0.1:4101,jbod://127.0.0.1:4102";
        assert_eq!(label.array_name(), name);
        assert!(label.entries.iter().map(|entry| entry.size).eq(sizes));
    }
    let status = rig.survey("ba", false).await.unwrap().status().unwrap();
    assert_eq!(
        (status.health, status.size),
        (Health::Healthy, sizes[0] + sizes[1])
    );
    assert_eq!(status.id.unwrap(), "293c276d528f5d980b23f4ecba3621b9");

    let device = rig.observe("ba", false).await.unwrap();
    let words = [
        (0, "first"),
        (sizes[0] - 3, "across"),
        (status.size - 4, "last"),
    ];
    assert_has(&start_of(&device, status.size).await, &words);
}
