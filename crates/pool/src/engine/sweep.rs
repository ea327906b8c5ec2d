//! Finds the entries of destroyed volumes and snapshots, a part of the tree for each checkpoint.
//! It is not stored: after a restart it begins again, and skips what is done.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::entry::Chunk;
use crate::ids::Generation;
use crate::lineage::Lineage;
use crate::store::Failure;
use crate::tree::{Index, Tree};

const SCAN: usize = 4096;

#[derive(Clone)]
pub struct Sweep {
    /// The generations of which nothing is left at the end.
    pub doomed: BTreeSet<Generation>,
    /// What is left of each family, with its oldest dead generation.
    due: Vec<(Range<Chunk>, Generation)>,
}

impl Sweep {
    pub fn begin(lineage: &Lineage) -> Option<Self> {
        let (doomed, families): (BTreeSet<_>, BTreeSet<_>) = lineage.doomed().unzip();
        let mut oldest = BTreeMap::new();
        for (generation, family) in lineage.generations() {
            if families.contains(&family) && lineage.is_dead(generation) {
                oldest.entry(family).or_insert(generation);
            }
        }
        let due = oldest
            .into_iter()
            .map(|(family, it)| (Chunk::covering(&family.pages()), it));
        (!doomed.is_empty()).then(|| Self {
            doomed,
            due: due.collect(),
        })
    }

    pub fn is_done(&self) -> bool {
        self.due.is_empty()
    }

    /// Looks at about `limit` entries, and adds the chunks that have dead ones to `found`.
    pub async fn advance(
        &mut self,
        tree: &Tree,
        index: &Index,
        lineage: &Lineage,
        limit: usize,
        found: &mut Vec<Chunk>,
    ) -> Result<(), Failure> {
        let mut seen = 0;
        while seen < limit
            && let Some((keys, oldest)) = self.due.pop()
        {
            let scan = tree
                .scan(index, keys.clone(), oldest, SCAN.min(limit))
                .await?;
            let dead = scan
                .entries
                .iter()
                .filter(|it| lineage.is_dead(it.generation));
            found.extend(dead.map(|entry| entry.chunk));
            self.due
                .extend(scan.rest.map(|rest| (rest..keys.end, oldest)));
            seen += scan.entries.len();
        }
        Ok(())
    }
}
