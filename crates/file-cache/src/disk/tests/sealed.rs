//! What the files of a cache show of a sealed source, and what comes of altering them.

use jbod_source::fingerprint;

use super::*;
use crate::disk::layout::SEAL_LEN;
use crate::disk::records::{FileRow, page_sum};

const KEY: [u8; 32] = [7; 32];
const SIZE: u64 = 1 << 20;

fn open_sealed(directory: &TempDir) -> Namespace {
    try_open(directory, SIZE)
        .unwrap()
        .sealed_namespace(b"source", &KEY)
}

#[tokio::test]
async fn no_content_name_or_attribute_can_be_found_in_the_files_as_it_can_of_a_plain_source() {
    let (source_id, text) = (b"/home/a/secret", b"The password is swordfish. ");
    let (name, id) = (fingerprint(&[b"name"]), fingerprint(&[b"id"]));
    let bytes = Bytes::from(text.repeat(1001));
    let label = Label {
        version: Version(fingerprint(&[b"time"])),
        size: bytes.len() as u64,
    };
    let source = fingerprint(&[source_id]).to_le_bytes();
    let key = fingerprint(&[&source, &id.to_le_bytes()]).to_le_bytes();
    let numbers = [name, id, label.version.0].map(u128::to_le_bytes);
    let size = label.size.to_le_bytes();
    let secrets = [&text[..8], &size, &key[4..], &source[12..]];
    let secrets = Vec::from_iter(secrets.into_iter().chain(numbers.iter().map(|it| &it[..])));
    for is_sealed in [true, false] {
        let directory = TempDir::new().unwrap();
        let attach = || match (try_open(&directory, 256 << 10).unwrap(), is_sealed) {
            (cache, true) => cache.sealed_namespace(source_id, &KEY),
            (cache, false) => cache.namespace(source_id),
        };
        {
            let source = attach();
            let file = source.file(FileId(id));
            source.names().insert(name, id);
            file.store(file.reserve(0).await.unwrap(), label, 0, bytes.clone());
        }
        let all = [INDEX_FILE, IMAGE_FILE].map(|it| fs::read(directory.path().join(it)).unwrap());
        let all = all.concat();
        for secret in &secrets {
            let is_found = all.windows(secret.len()).any(|it| it == *secret);
            assert_eq!(is_found, !is_sealed, "{secret:?}");
        }
        let source = attach();
        assert_eq!(source.names().get(name), Some(id));
        let found = source.file(FileId(id)).read(label, 0..label.size).await;
        assert_eq!(found.as_ref(), Some(&bytes));
    }
}

#[tokio::test]
async fn sources_share_a_cache_and_each_key_finds_only_its_own() {
    let directory = TempDir::new().unwrap();
    let sources = || {
        let cache = try_open(&directory, SIZE).unwrap();
        [
            cache.namespace(b"source"),
            cache.sealed_namespace(b"source", &KEY),
            cache.sealed_namespace(b"source", &[8; 32]),
            cache.sealed_namespace(b"source\0", &KEY),
        ]
    };
    for (owner, source) in (0..).zip(sources()) {
        put(&source, owner, 20_000).await;
        source.names().insert(owner.into(), 1);
    }
    for (owner, source) in (0..).zip(sources()) {
        for number in 0..4 {
            assert_eq!(holds(&source, number, 20_000).await, number == owner);
            assert_eq!(source.names().get(number.into()).is_some(), number == owner);
        }
        assert_eq!(source.tier().held_bytes, 5 * PAGE);
    }
}

/// A page as the files have it.
#[derive(Clone, Copy)]
struct Stored([u8; PAGE as usize], [u8; SEAL_LEN]);

fn stored_in(directory: &TempDir, frame: Frame) -> Stored {
    let seal_at = header_of(directory).layout.seal_at(frame);
    let data = bytes_at(&part_of(directory, IMAGE_FILE), frame.offset());
    Stored(data, bytes_at(&part_of(directory, INDEX_FILE), seal_at))
}

/// Puts it in place of the first page of the first slot, with a checksum that holds.
fn plant(directory: &TempDir, Stored(data, seal): Stored) {
    let (index, layout) = (part_of(directory, INDEX_FILE), header_of(directory).layout);
    let span = SlotRow::decode(&bytes_at(&index, layout.slot_row_at(Slot(0))))
        .unwrap()
        .span;
    let sum = page_sum(span.stamp, span.first, &data).to_le_bytes();
    part_of(directory, IMAGE_FILE)
        .write_all_at(&data, span.at.offset())
        .unwrap();
    index.write_all_at(&seal, layout.seal_at(span.at)).unwrap();
    index.write_all_at(&sum, layout.sum_at(span.at)).unwrap();
}

#[tokio::test]
async fn a_page_that_is_altered_or_comes_from_elsewhere_is_a_miss_though_its_checksum_holds() {
    let directory = TempDir::new().unwrap();
    for number in [1, 2] {
        put(&open_sealed(&directory), number, 2 * PAGE).await;
    }
    let [own, next, other_file] = [0, 1, 2].map(|it| stored_in(&directory, Frame(it)));
    let (mut data, mut nonce, mut tag) = (own, own, own);
    data.0[99] ^= 1;
    nonce.1[0] ^= 1;
    tag.1[SEAL_LEN - 1] ^= 1;
    for page in [data, nonce, tag, next, other_file] {
        plant(&directory, page);
        assert!(!holds(&open_sealed(&directory), 1, 2 * PAGE).await);
    }
    plant(&directory, own);
    assert!(holds(&open_sealed(&directory), 1, 2 * PAGE).await);

    // The same page is never stored as the same bytes.
    put(&open_sealed(&directory), 1, 2 * PAGE).await;
    assert!(stored_in(&directory, Frame(0)).0 != own.0);
}

#[tokio::test]
async fn a_page_from_before_a_change_cannot_be_put_back() {
    let (directory, changed) = (
        TempDir::new().unwrap(),
        Label {
            version: Version(2),
            ..LABEL
        },
    );
    let file = || open_sealed(&directory).file(FileId(1));
    let fill = async |label, bytes| {
        let source = open_sealed(&directory);
        let file = source.file(FileId(1));
        file.invalidate(0..PAGE).await;
        file.relabel(LABEL, label);
        file.store(file.reserve(0).await.unwrap(), label, 0, bytes);
    };
    fill(LABEL, content(0..PAGE)).await;
    let old = stored_in(&directory, Frame(0));
    fill(changed, content(1..PAGE + 1)).await;
    assert_eq!(file().read(changed, 0..9).await, Some(content(1..10)));
    plant(&directory, old);
    assert_eq!(file().read(changed, 0..9).await, None);
    let row = FileRow::decode(&bytes_at(&part_of(&directory, INDEX_FILE), PAGE));
    assert_eq!(row.unwrap().label.size, 0);
}

#[test]
fn a_name_whose_record_is_altered_or_removed_is_unknown() {
    let directory = TempDir::new().unwrap();
    open_sealed(&directory).names().insert(1, 5);
    let (index, layout) = (
        part_of(&directory, INDEX_FILE),
        header_of(&directory).layout,
    );
    let stored = contents::Tables::Current(layout)
        .read_names(&index)
        .unwrap();
    assert_eq!(stored.len(), 3);
    let cache = try_open(&directory, SIZE).unwrap();
    let (raw, names) = (
        cache.namespace(b"").names(),
        cache.sealed_namespace(b"source", &KEY).names(),
    );
    for record in stored {
        raw.insert(record.name, record.id ^ 1);
        assert_eq!(names.get(1), None);
        raw.insert(record.name, record.id);
        assert_eq!(names.get(1), Some(5));
    }
    names.remove(1);
    assert_eq!(names.get(1), None);
}
