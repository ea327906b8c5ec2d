//! Tells a mirror's readers whether anybody has changed its content since they began.
//!
//! One of them may resync, repair and replace members, which rewrites labels but keeps the content.
//! Its epochs stay in the lineage that it found. Any other writer starts a new lineage on every
//! member that it has, before it changes a byte there.

use bytes::Bytes;
use jbod_device::{Address, Error, Result};

use super::Survey;
use crate::label::{ArrayId, Entry, Label, Lineage};

/// A mirror as a reader found it.
pub struct Baseline {
    id: ArrayId,
    /// More than one, if a writer crashed in a round of labels.
    lineages: Vec<Lineage>,
    /// The members when it last looked.
    entries: Vec<Entry>,
}

/// The stored names of the members that have left and joined.
#[derive(Default)]
pub struct Turnover {
    pub left: Vec<String>,
    pub joined: Vec<String>,
}

impl Survey {
    /// Has the mirror started for a reader. As the writer it must then be given no change.
    pub fn for_reader(mut self) -> Self {
        self.reader = true;
        self
    }

    /// Whether every member found takes writes. A read-only export does not, and gives no lease.
    pub async fn is_writable(&self) -> bool {
        for contact in self.findings.iter().flat_map(|finding| &finding.contact) {
            let nothing = contact.device.write(Address(0), Bytes::new()).await;
            if matches!(nothing, Err(Error::ReadOnly { .. })) {
                return false;
            }
        }
        true
    }

    /// Those of the current members that were found. One whose own label does not call it current
    /// yet may still carry the epoch with which it fell behind, and so does not count.
    pub(crate) fn lineages(&self, truth: &Label) -> Vec<Lineage> {
        let labels = self.labels().map(|(_, own)| own);
        let lists = |label: &Label, id| label.entry(id).is_some_and(Entry::is_current);
        let current = labels.filter(|own| lists(truth, own.owner) && lists(own, own.owner));
        let lineages = Vec::from_iter(current.map(|own| own.epoch.lineage()));
        match lineages.is_empty() {
            true => vec![truth.epoch.lineage()],
            false => lineages,
        }
    }

    pub fn baseline(&self) -> Result<Baseline> {
        let truth = self.verdict()?;
        Ok(Baseline {
            id: truth.layout.id,
            lineages: self.lineages(truth),
            entries: truth.entries.clone(),
        })
    }
}

impl Baseline {
    /// Whether the mirror that a later survey found has the same content.
    pub fn holds_in(&self, survey: &Survey) -> Result<bool> {
        let truth = survey.verdict()?;
        let is_known = |lineage| self.lineages.contains(lineage);
        Ok(truth.layout.id == self.id && survey.lineages(truth).iter().all(is_known))
    }

    /// How the members have changed since the last call, as far as a survey shows.
    pub fn follow(&mut self, survey: &Survey) -> Turnover {
        let events = |entries: &[Entry]| entries.iter().map(|entry| entry.events).max();
        let is_news = |label: &&Label| {
            label.layout.id == self.id && events(&label.entries) >= events(&self.entries)
        };
        let Some(newest) = survey.newest().ok().filter(is_news) else {
            return Turnover::default();
        };
        let before = std::mem::replace(&mut self.entries, newest.entries.clone());
        let only_in = |these: &[Entry], those: &[Entry]| -> Vec<String> {
            let is_unique = |entry: &&Entry| those.iter().all(|other| other.id != entry.id);
            let unique = these.iter().filter(is_unique);
            unique.map(|entry| entry.name.clone()).collect()
        };
        let mut left = only_in(&before, &self.entries);
        // The reader may know one that has left by another name than the labels did.
        let is_gone = |own: &Label| own.layout.id == self.id && newest.entry(own.owner).is_none();
        let gone = survey.labels().filter(|(_, own)| is_gone(own));
        left.extend(gone.map(|(finding, _)| finding.place.stored_name()));
        Turnover {
            left,
            joined: only_in(&self.entries, &before),
        }
    }
}
