//! No damage to a stream goes unnoticed, and none makes the decoder panic.

use jbod_device::Extent;
use jbod_pool::SnapshotInfo;

use super::*;
use crate::message::{BATCH_BYTES, BATCH_CHANGES};

fn passphrase() -> Passphrase {
    Passphrase::new(b"open sesame".to_vec())
}

fn header() -> Header {
    let snapshot = SnapshotInfo {
        name: "tuesday".into(),
        guid: Guid::random(),
        size: Some(1 << 30),
        created: 7,
        scheduled: true,
    };
    Header {
        snapshot,
        base: Some((Guid::random(), "monday".into())),
    }
}

fn change(start: u64, data: &[u8]) -> Change {
    Change {
        extent: Extent::new(Address(start), data.len() as u64),
        data: Some(data.to_vec().into()),
    }
}

fn batches() -> Vec<Vec<Change>> {
    let zeros = Change {
        extent: Extent::new(Address(100), 1 << 29),
        data: None,
    };
    vec![
        vec![change(0, b"secret"), zeros],
        vec![change(1 << 29 | 200, b"more")],
    ]
}

fn encode(header: &Header, batches: &[Vec<Change>], is_sealed: bool) -> Vec<u8> {
    let (mut bytes, key) = (
        Vec::new(),
        is_sealed.then(|| Sealer::create(&passphrase(), 8)),
    );
    let mut encoder = Encoder::new(&mut bytes, key).unwrap();
    encoder.write(&Message::Header(header.clone())).unwrap();
    batches
        .iter()
        .for_each(|it| encoder.write(&Message::Batch(it.clone())).unwrap());
    assert_eq!(encoder.finish().unwrap(), bytes.len() as u64);
    bytes
}

fn decode(bytes: &[u8]) -> Result<(Header, Vec<Vec<Change>>)> {
    let mut decoder = Decoder::new(bytes)?;
    decoder.unlock(&passphrase());
    let header = decoder.header()?;
    Ok((
        header,
        std::iter::from_fn(|| decoder.batch().transpose()).collect::<Result<_>>()?,
    ))
}

/// The preamble, and each frame.
fn split(mut bytes: &[u8]) -> Vec<Vec<u8>> {
    let (mut parts, mut before) = (Vec::new(), 28);
    while !bytes.is_empty() {
        let len = before + 8 + (&bytes[before..]).get_u32_le() as usize;
        parts.push(bytes.split_off(..len).unwrap().to_vec());
        before = 0;
    }
    parts
}

/// What someone can do who means harm: every checksum is made to match.
fn with_checksums(mut parts: Vec<Vec<u8>>) -> Vec<u8> {
    let mut position = Position {
        id: parts[0][12..28].try_into().unwrap(),
        number: 0,
    };
    for frame in &mut parts[1..] {
        frame.truncate(frame.len() - 4);
        frame.extend(checksum(&[&position.advance(), frame]));
    }
    parts.concat()
}

#[test]
fn every_cut_and_every_changed_byte_is_noticed() {
    for is_sealed in [false, true] {
        let header = header();
        let bytes = encode(&header, &batches(), is_sealed);
        assert_eq!(decode(&bytes).unwrap(), (header, batches()));
        for at in 1..bytes.len() {
            assert!(matches!(decode(&bytes[..at]), Err(Error::Cut(len)) if len == at as u64));
            let mut changed = bytes.clone();
            changed[at] ^= 1 << (at % 8);
            assert!(decode(&changed).is_err(), "byte {at}");
        }
        assert!(matches!(decode(&bytes.repeat(2)), Err(Error::Trailing(_))));
    }
}

#[test]
fn frames_cannot_be_dropped_repeated_moved_or_borrowed() {
    for is_sealed in [false, true] {
        let header = header();
        let [ours, theirs] = [(); 2].map(|()| split(&encode(&header, &batches(), is_sealed)));
        let parts = [ours, theirs].concat();
        let pick = |order: &[usize]| {
            order
                .iter()
                .map(|&it| parts[it].clone())
                .collect::<Vec<_>>()
        };
        assert!(decode(&with_checksums(pick(&[0, 1, 2, 3, 4]))).is_ok());
        for order in [
            &[0, 1, 2, 4][..],
            &[0, 1, 3, 4],
            &[0, 1, 3, 2, 4],
            &[0, 1, 2, 2, 3, 4],
            &[0, 1, 2, 8, 4],
        ] {
            let bytes = if is_sealed {
                with_checksums(pick(order))
            } else {
                pick(order).concat()
            };
            assert!(
                matches!(decode(&bytes), Err(Error::Damaged { .. })),
                "{order:?}"
            );
        }
    }
}

#[test]
fn a_sealed_stream_shows_no_name_and_needs_its_passphrase() {
    let bytes = encode(&header(), &batches(), true);
    let text = String::from_utf8_lossy(&bytes);
    assert!(
        !["tuesday", "monday", "secret"]
            .iter()
            .any(|word| text.contains(word))
    );
    let mut decoder = Decoder::new(&bytes[..]).unwrap();
    assert!(!decoder.unlock(&Passphrase::new(b"open barley".to_vec())));
    assert!(matches!(decoder.header(), Err(Error::Sealed)));
}

#[test]
fn the_fullest_batch_fits_and_what_breaks_a_limit_is_refused() {
    let (each, mut random) = (
        BATCH_BYTES / BATCH_CHANGES as u64,
        fastrand::Rng::with_seed(1),
    );
    let mut noise = |index| {
        let mut data = vec![0; each as usize];
        random.fill(&mut data);
        change(index * each, &data)
    };
    let full: Vec<_> = (0..BATCH_CHANGES as u64).map(&mut noise).collect();
    assert!(
        decode(&encode(&header(), std::slice::from_ref(&full), true))
            .unwrap()
            .1
            == [full]
    );
    for batch in [
        (0..=BATCH_CHANGES as u64)
            .map(|at| change(at, b"x"))
            .collect(),
        vec![change(0, &vec![0; 64 << 20])],
        vec![change(1, b"ab"), change(2, b"c")],
        vec![change(1 << 30, b"x")],
        vec![change(u64::MAX, b"xy")],
    ] {
        assert!(matches!(
            decode(&encode(&header(), &[batch], false)),
            Err(Error::Damaged { .. })
        ));
    }
}

#[test]
fn other_input_is_told_apart_and_mutated_messages_do_no_harm() {
    assert!(matches!(decode(b""), Err(Error::Empty)));
    assert!(matches!(decode(b"hello"), Err(Error::NotAStream)));
    assert!(matches!(
        decode(b"JBODSTRM\x02\0\0\0"),
        Err(Error::Newer(2))
    ));
    let mut random = fastrand::Rng::with_seed(1);
    for message in [
        Message::Header(header()),
        Message::Batch(batches().concat()),
    ] {
        for _ in 0..2000 {
            let mut bytes = message.encode().unwrap();
            let at = random.usize(..bytes.len());
            bytes[at] = random.u8(..);
            fuzz(&bytes);
        }
    }
}
