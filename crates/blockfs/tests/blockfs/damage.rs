//! Lost bytes of the device lead to the files that had them.

use blockfs::{Damage, NewNode, find_damage};
use jbod_device::{Address, Error, Extent};

use crate::rig::{Call, Fate, KIB, MIB, ROOT, Rig, Shortcuts, fresh, noise};

/// Has the device call the blocks that `is_lost` picks damaged, and gives them.
async fn lose(rig: &Rig, is_lost: impl Fn(u64, &[u8]) -> bool) -> Vec<Extent> {
    let whole = rig.peek(0, 4 * MIB).await;
    let blocks = (0..).zip(whole.chunks(4096));
    let lost: Vec<_> = (blocks.filter(|(number, block)| is_lost(*number, block)))
        .map(|(number, _)| Extent::new(Address(number * 4096), 4096))
        .collect();
    let list = lost.clone();
    rig.hook(move |call, _| {
        let is_hit = |lost: &&Extent| matches!(call, Call::Read(read) if read.start < lost.end() && lost.start < read.end());
        list.iter().find(is_hit).map_or(Fate::Done, |&extent| {
            let device = "rig".into();
            Fate::Refused(Error::Damaged { device, extent })
        })
    });
    lost
}

fn paths(damage: &Damage) -> Vec<String> {
    let paths = damage.files.iter().flat_map(|file| file.paths.clone());
    paths.map(|path| String::from_utf8(path).unwrap()).collect()
}

#[tokio::test]
async fn lost_content_gives_every_name_and_offset_while_the_file_system_is_open() {
    let (rig, fs) = fresh(4 * MIB).await;
    let outer = fs.make(ROOT, "outer", NewNode::Directory).await;
    let inner = fs.make(outer, "inner", NewNode::Directory).await;
    let content = noise(1, 64 * KIB);
    let file = fs.put(inner, "file", content.clone()).await;
    fs.link(file, ROOT, b"alias").await.unwrap();
    fs.put(inner, "whole", noise(2, 64 * KIB)).await;
    fs.sync().await.unwrap();
    rig.poke(3 * MIB, &content[..4096]).await;
    let lost = lose(&rig, |_, block| {
        block == &content[..4096] || block == &content[8192..12_288]
    })
    .await;

    let damage = find_damage(&rig.device(), None).await.unwrap();
    assert_eq!(paths(&damage), ["/alias", "/outer/inner/file"]);
    assert_eq!(damage.files[0].ranges, [0..4096, 8192..12_288]);
    assert_eq!((damage.bytes, damage.needs_repair), (12_288, false));
    rig.unhook();
    let looked_up = find_damage(&rig.device(), Some(&lost)).await.unwrap();
    assert_eq!(looked_up, damage);
}

#[tokio::test]
async fn a_lost_leaf_gives_the_files_that_it_described() {
    let (rig, fs) = fresh(4 * MIB).await;
    for index in 0..40 {
        fs.put(ROOT, &index.to_string(), noise(index, 1000)).await;
    }
    fs.close().await.unwrap();
    let inline = noise(20, 1000);
    lose(&rig, |number, block| {
        block[16..24] == number.to_le_bytes() && block.windows(1000).any(|it| it == inline)
    })
    .await;
    let damage = find_damage(&rig.device(), None).await.unwrap();
    let paths = paths(&damage);
    assert!(damage.needs_repair && paths.len() < 6, "{paths:?}");
    assert!(paths.contains(&"/20".to_owned()), "{paths:?}");
}
