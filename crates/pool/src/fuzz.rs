//! Runs the decoders on any bytes, as if those had passed their checksums. None may panic.

use bytes::Bytes;

use crate::codec::{Codec, compress};
use crate::engine::Checkpoint;
use crate::entry::Chunk;
use crate::label::{Envelope, Label};
use crate::lineage::Lineage;
use crate::record::{Header, Op};
use crate::tree::Node;
use crate::{Compression, catalog::Catalog};

/// A copy of a label, or the body of one.
pub fn label(bytes: &[u8]) {
    let envelope = Envelope::decode(bytes).or_else(|| postcard::from_bytes(bytes).ok());
    let label = envelope
        .and_then(|it| it.open(&Codec(None)))
        .or_else(|| Label::decode(bytes));
    if let Some(label) = label {
        label
            .members
            .iter()
            .for_each(|it| _ = label.has_diverged_from(it.id, &label));
        label.root.segments.iter().for_each(|it| _ = it.tolerance());
    }
}

/// The header of a record, or a compressed extent.
pub fn record(bytes: &[u8]) {
    let mut catalog = Catalog::default();
    for op in Header::decode(bytes)
        .map(|header| header.ops)
        .unwrap_or_default()
    {
        if let Op::Change(change) = op
            && catalog.check("", &change).is_ok()
        {
            catalog.apply(&change);
            assert!(catalog.is_valid());
        }
    }
    for compression in Compression::ALL {
        compress::expand(compression, Bytes::copy_from_slice(bytes), 32 << 10);
    }
}

/// A node of the tree.
pub fn node(bytes: &[u8]) {
    let level = bytes.first().copied().unwrap_or(0);
    match Node::checked(Bytes::copy_from_slice(bytes), level) {
        Some(leaf) if level == 0 => {
            let entries: Vec<_> = leaf.entries(&Chunk::ALL).collect();
            assert!(Node::leaf(&entries).entries(&Chunk::ALL).eq(entries));
        }
        Some(branch) => branch.children(&Chunk::ALL).for_each(|it| _ = it.keys()),
        None => {}
    }
}

/// A checkpoint.
pub fn checkpoint(bytes: &[u8]) {
    if let Some(checkpoint) = Checkpoint::decode(bytes) {
        let lineage = Lineage::of(&checkpoint.catalog);
        assert!(
            checkpoint
                .catalog
                .views()
                .all(|view| !lineage.is_dead(view))
        );
    }
}
