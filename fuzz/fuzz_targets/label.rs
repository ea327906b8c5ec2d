//! Edited labels on the two members of an array, which is then inspected, opened and used.
#![no_main]

use std::sync::LazyLock;

use jbod_fuzz::{device_of, edits, exercise, listen, run};
use mdadm_client::volume::{self, Options, VolumeName};
use mdadm_client::{Address, Device, nbd};

const KINDS: [&str; 2] = ["mirror", "linear"];
const SIZE: u64 = 64 << 10;
const PAGE: usize = 4096;
/// Both copies of a small member's label lie within this.
const LABELS: usize = 4 * PAGE;

/// For each kind, the start of each member.
static GOOD: LazyLock<[[Vec<u8>; 2]; 2]> = LazyLock::new(|| {
    KINDS.map(|kind| {
        run(async {
            let (name, [one, two]) = serve(kind, Default::default()).await;
            volume::create(&name, &Default::default(), &Options::default())
                .await
                .unwrap();
            let labels = async |disk: Device| disk.read(Address(0), LABELS).await.unwrap().into();
            [labels(one).await, labels(two).await]
        })
    })
});

async fn serve(kind: &str, starts: [Vec<u8>; 2]) -> (VolumeName, [Device; 2]) {
    let export = async |slot, start| {
        let ((listener, address), disk) = (listen(slot), device_of(start, SIZE).await);
        let never = std::future::pending();
        tokio::spawn(nbd::run(listener, disk.clone(), Default::default(), never));
        (address, disk)
    };
    let [first, second] = starts;
    let ((one, left), (two, right)) = (export(0, first).await, export(1, second).await);
    let name = format!("{kind}:nbd://{one},nbd://{two}");
    (name.parse().unwrap(), [left, right])
}

fn reseal(label: &mut [u8]) {
    let len = u32::from_le_bytes(label[16..20].try_into().unwrap());
    if let Some(checksum) = label.get(16..len as usize).map(crc_fast::crc32_iscsi) {
        label[12..16].copy_from_slice(&checksum.to_le_bytes());
    }
}

libfuzzer_sys::fuzz_target!(|input: (bool, &[u8])| {
    let kind = usize::from(input.0);
    let mut starts = GOOD[kind].clone();
    let is_label = |page: &&mut [u8]| page.starts_with(b"JBODARRY");
    let pages = starts.iter_mut().flat_map(|start| start.chunks_mut(PAGE));
    for (copy, label) in pages.filter(is_label).enumerate() {
        // An edit goes to any set of the four copies.
        for (_, at, byte) in edits(input.1).filter(|edit| edit.0 >> copy & 1 == 0) {
            label[at % 512] = byte;
        }
        reseal(label);
    }
    run(async {
        let (name, _) = serve(KINDS[kind], starts).await;
        let mut options = Options::default();
        options.degraded = true;
        if let Ok(volume) = volume::open(&name, &options).await {
            let _ = volume.monitor().status();
            exercise(volume.device()).await;
        }
    });
});
