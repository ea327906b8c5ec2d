//! Pages that a read has found damaged. They are listed durably, so that recovery from a power cut
//! never takes them for interrupted writes and turns an error into wrong bytes.

use std::ops::Range;

use super::Store;
use super::intent::Intent;
use super::pages::{Loaded, pages_of};
use crate::error::{Error, Result};

/// The most runs of pages that are remembered.
const MOST_RUNS: usize = 100;

impl Store {
    pub(super) fn load_verified(&self, intent: &mut Intent, pages: Range<u64>) -> Result<Loaded> {
        let loaded = self.pages.load(pages)?;
        let bad = || loaded.mismatches().map(|(page, _)| page);
        let Some(bytes) = self.pages.first_run(bad()) else {
            return Ok(loaded);
        };
        let mut next = intent.stored.clone();
        bad().for_each(|page| add(&mut next.damaged, page));
        if next.damaged != intent.stored.damaged {
            // The caller needs to hear of the damage, whatever becomes of the list.
            let _ = self.persist(intent, next);
        }
        Err(Error::Damaged(bytes))
    }

    /// Takes `pages`, which have just been replaced, off the list once they are durable.
    pub(super) fn clear_damage(&self, intent: &mut Intent, pages: &Range<u64>) -> Result<()> {
        let listed = &intent.stored.damaged;
        if !listed
            .iter()
            .any(|run| run.start < pages.end && pages.start < run.end)
        {
            return Ok(());
        }
        let around = |run: &Range<u64>| {
            [
                run.start..run.end.min(pages.start),
                run.start.max(pages.end)..run.end,
            ]
        };
        let mut next = intent.stored.clone();
        next.damaged = listed
            .iter()
            .flat_map(around)
            .filter(|run| !run.is_empty())
            .take(MOST_RUNS)
            .collect();
        self.sync_pages()?;
        self.persist(intent, next)
    }
}

/// Whether recovery must leave `page` alone: it is listed as `damaged`, or among the `lost` bytes.
pub(crate) fn is_known(damaged: &[Range<u64>], lost: &[Range<u64>], page: u64) -> bool {
    damaged
        .iter()
        .cloned()
        .chain(lost.iter().map(pages_of))
        .any(|run| run.contains(&page))
}

fn add(runs: &mut Vec<Range<u64>>, page: u64) {
    if runs.iter().any(|run| run.contains(&page)) {
        return;
    }
    if let Some(run) = runs.iter_mut().find(|run| run.end == page) {
        run.end += 1;
    } else if runs.len() < MOST_RUNS {
        runs.push(page..page + 1);
    }
}
