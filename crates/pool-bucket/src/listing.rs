//! Makes the index from a listing and a head.

use std::collections::BTreeSet;

use jbod_s3::Result;

use crate::head::Head;
use crate::index::{Content, Index};
use crate::name::{FOLDER, Name};
use crate::store::Store;

pub struct Listing {
    pub index: Index,
    /// The generations that have void objects.
    pub void: BTreeSet<u64>,
}

/// Keys that are not ours are left alone, and so is an object that has not its name's length.
pub async fn list(store: &dyn Store, head: &Head) -> Result<Listing> {
    let (mut index, mut void) = (Index::default(), BTreeSet::new());
    let (mut covered, mut from) = (Vec::new(), None);
    loop {
        let (entries, next) = store.list_deep(FOLDER, from.as_deref()).await?;
        for entry in entries {
            match Name::parse(&entry.key).filter(|name| name.len == entry.size) {
                Some(name) if head.covers(name) => {
                    covered.push((name, entry.etag.into_boxed_str()))
                }
                Some(name) => {
                    void.insert(name.generation);
                    index.add_void(name);
                }
                None => {}
            }
        }
        from = next;
        if from.is_none() {
            break;
        }
    }
    covered.sort_unstable_by_key(|&(name, _)| (name.serial, name));
    covered.dedup_by_key(|(name, _)| *name);
    let mut discards = head.discards.iter().cloned().peekable();
    for (name, etag) in covered {
        while let Some(discard) = discards.next_if(|it| it.serial < name.serial) {
            index.discard(discard);
        }
        index.add(name, Content::Stored { etag });
    }
    discards.for_each(|discard| index.discard(discard));
    Ok(Listing { index, void })
}
