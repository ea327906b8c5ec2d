//! The self-checks, each on an embedded device of its own.
//!
//! Reads are checked against blocks written whole, and writes against the device's signatures, so
//! that a fault in the client's arithmetic cannot cancel itself out.

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use jbod_protocol::classic::{
    BLOCK_SIZE, BlockId, DEVICE_SIZE, DISK_SIZE, DiskId, signature, signature_text,
};
use mdadm_client::classic::{ClassicError, ClassicOptions, MAX_TRANSFER, Mdadm};
use mdadm_client::{Address, Error};

/// Why a self-check failed.
#[derive(Debug, thiserror::Error)]
pub enum CheckFailure {
    /// A call failed that should have succeeded.
    #[error(transparent)]
    Call(#[from] ClassicError),
    /// This did not hold.
    #[error("expected that {0}")]
    Expectation(&'static str),
}

type Outcome<T = ()> = Result<T, CheckFailure>;

#[derive(Clone, Copy)]
enum Direction {
    Read,
    Write,
}

/// The name of each self-check, and a future that runs it.
pub fn self_checks() -> Vec<(String, impl Future<Output = Result<(), CheckFailure>>)> {
    let mut checks = Vec::new();
    let mut add = |name: &str, check: LocalBoxFuture<'static, Outcome>| {
        checks.push((format!("test_{name}"), check));
    };
    add("mount_unmount", mount_unmount().boxed_local());
    for (verb, way) in [("read", Direction::Read), ("write", Direction::Write)] {
        for (name, check) in [
            ("before_mount", before_mount(way).boxed_local()),
            ("invalid_parameters", invalid(way).boxed_local()),
            ("within_block", span(way, 1_300, 16).boxed_local()),
            ("across_blocks", span(way, 248, 16).boxed_local()),
            ("three_blocks", span(way, 255, 258).boxed_local()),
            (
                "across_disks",
                span(way, 15 * DISK_SIZE - 500, 1024).boxed_local(),
            ),
        ] {
            add(&format!("{verb}_{name}"), check);
        }
    }
    add("write_permit", write_permit().boxed_local());
    add("cache_invalid_size", cache_invalid_size().boxed_local());
    add("cache_hit_is_free", cache_hit_is_free().boxed_local());
    add("cache_lru_eviction", cache_lru_eviction().boxed_local());
    add("cache_write_through", cache_write(false).boxed_local());
    add("cache_write_back", cache_write(true).boxed_local());
    add("cache_emptied_by_mount", cache_emptied().boxed_local());
    checks
}

fn expect(holds: bool, what: &'static str) -> Outcome {
    holds.then_some(()).ok_or(CheckFailure::Expectation(what))
}

fn client(cache_entries: Option<usize>, write_back: bool) -> Result<Mdadm, ClassicError> {
    let mut options = ClassicOptions::default();
    (options.cache_entries, options.write_back) = (cache_entries, write_back);
    Mdadm::embedded(options)
}

async fn mounted(cache_entries: Option<usize>, write_back: bool) -> Outcome<Mdadm> {
    let mut mdadm = client(cache_entries, write_back)?;
    mdadm.mount().await?;
    Ok(mdadm)
}

async fn transfer(
    mdadm: &mut Mdadm,
    way: Direction,
    at: u64,
    len: usize,
) -> Result<(), ClassicError> {
    match way {
        Direction::Read => mdadm.read(Address(at), &mut vec![0; len]).await,
        Direction::Write => mdadm.write(Address(at), &vec![0xaa; len]).await,
    }
}

/// Checks the device's signatures against those of `image`.
async fn device_holds(mdadm: &mut Mdadm, image: &[u8]) -> Outcome {
    let places = DiskId::all().flat_map(|disk| BlockId::all().map(move |block| (disk, block)));
    let mut expected = Vec::new();
    for ((disk, block), content) in places.zip(image.as_chunks().0) {
        expected.extend_from_slice(signature_text(&signature(disk, block, content)));
    }
    let same = mdadm.sign_all().await? == expected;
    expect(same, "the device holds what was written, and nothing else")
}

async fn mount_unmount() -> Outcome {
    let mut mdadm = mounted(None, false).await?;
    let again = matches!(mdadm.mount().await, Err(ClassicError::AlreadyMounted));
    expect(again, "a second mount fails")?;
    mdadm.unmount().await?;
    let again = matches!(mdadm.unmount().await, Err(ClassicError::NotMounted));
    expect(again, "a second unmount fails")?;
    Ok(mdadm.mount().await?)
}

async fn before_mount(way: Direction) -> Outcome {
    let result = transfer(&mut client(None, false)?, way, 0, 16).await;
    let refused = matches!(result, Err(ClassicError::NotMounted));
    expect(refused, "a transfer before the mount fails")
}

async fn invalid(way: Direction) -> Outcome {
    let mut mdadm = mounted(None, false).await?;
    let (before, end) = (mdadm.usage(), DEVICE_SIZE as u64);
    for at in [end - 15, end, u64::from(u32::MAX), u64::MAX - 7] {
        let result = transfer(&mut mdadm, way, at, 16).await;
        let refused = matches!(result, Err(ClassicError::Volume(Error::OutOfRange { .. })));
        expect(refused, "a transfer that reaches outside the volume fails")?;
    }
    let result = transfer(&mut mdadm, way, 0, MAX_TRANSFER + 1).await;
    let refused = matches!(result, Err(ClassicError::TooLong(_)));
    expect(refused, "a transfer of over 1,024 bytes fails")?;
    transfer(&mut mdadm, way, 1, 0).await?;
    expect(mdadm.usage() == before, "none of these sends a command")?;
    Ok(transfer(&mut mdadm, way, end - 16, 16).await?)
}

async fn span(way: Direction, at: usize, len: usize) -> Outcome {
    let mut mdadm = mounted(None, false).await?;
    let mut image = vec![0; DEVICE_SIZE];
    for start in (at - at % BLOCK_SIZE..at + len).step_by(BLOCK_SIZE) {
        let block = &mut image[start..][..BLOCK_SIZE];
        fastrand::Rng::with_seed(start as u64).fill(block);
        mdadm.write(Address(start as u64), block).await?;
    }
    let (address, part) = (Address(at as u64), &mut image[at..][..len]);
    match way {
        Direction::Read => {
            let mut buffer = vec![0; len];
            mdadm.read(address, &mut buffer).await?;
            expect(buffer == part, "a read gives the bytes at its address")
        }
        Direction::Write => {
            part.iter_mut().for_each(|byte| *byte = !*byte);
            mdadm.write(address, part).await?;
            device_holds(&mut mdadm, &image).await
        }
    }
}

async fn write_permit() -> Outcome {
    let mut mdadm = mounted(None, false).await?;
    mdadm.permit_writes(false);
    let result = mdadm.write(Address(0), &[1]).await;
    let refused = matches!(result, Err(ClassicError::NotPermitted));
    expect(refused, "a write fails while the permit is revoked")?;
    expect(first_byte(&mut mdadm).await? == 0, "it changes nothing")?;
    mdadm.permit_writes(true);
    Ok(mdadm.write(Address(0), &[1]).await?)
}

async fn first_byte(mdadm: &mut Mdadm) -> Outcome<u8> {
    let mut byte = [0];
    mdadm.read(Address(0), &mut byte).await?;
    Ok(byte[0])
}

async fn cache_invalid_size() -> Outcome {
    for (entries, possible) in [
        (0, false),
        (1, false),
        (2, true),
        (4096, true),
        (4097, false),
    ] {
        let made = client(Some(entries), false).is_ok();
        expect(made == possible, "a cache has 2 to 4,096 entries")?;
    }
    Ok(())
}

async fn cache_hit_is_free() -> Outcome {
    let mut mdadm = mounted(Some(2), false).await?;
    first_byte(&mut mdadm).await?;
    let before = mdadm.usage();
    first_byte(&mut mdadm).await?;
    let after = mdadm.usage();
    expect((after.hits, after.look_ups) == (1, 2), "a second read hits")?;
    expect(after.cost == before.cost, "a hit sends no command")
}

async fn cache_lru_eviction() -> Outcome {
    use Direction::{Read, Write};
    let mut mdadm = mounted(Some(2), false).await?;
    for (way, block, hit) in [
        (Read, 0, false),
        (Read, 1, false),
        (Read, 0, true),
        (Read, 2, false),
        (Write, 0, true),
        (Read, 1, false),
        (Read, 0, true),
        (Read, 2, false),
    ] {
        let before = mdadm.usage().hits;
        transfer(&mut mdadm, way, block * BLOCK_SIZE as u64, 1).await?;
        let as_lru = (mdadm.usage().hits > before) == hit;
        expect(as_lru, "the least recently used block leaves")?;
    }
    Ok(())
}

async fn cache_write(write_back: bool) -> Outcome {
    let mut mdadm = mounted(Some(2), write_back).await?;
    first_byte(&mut mdadm).await?;
    let before = mdadm.usage().cost;
    mdadm.write(Address(0), &[7]).await?;
    let waits = mdadm.usage().cost == before;
    expect(waits == write_back, "a write waits only in write-back mode")?;
    expect(first_byte(&mut mdadm).await? == 7, "a hit has the new byte")?;
    mdadm.unmount().await?;
    let mut image = vec![0; DEVICE_SIZE];
    image[0] = 7;
    device_holds(&mut mdadm, &image).await
}

async fn cache_emptied() -> Outcome {
    let mut mdadm = mounted(Some(2), false).await?;
    mdadm.write(Address(0), &[7]).await?;
    mdadm.unmount().await?;
    mdadm.mount().await?;
    let erased = first_byte(&mut mdadm).await? == 0;
    expect(erased, "no block from before the mount is served")
}
