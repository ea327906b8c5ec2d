//! Decides which label tells the truth about an array, and whether the array may start from it.
//!
//! A label is believed only if it accounts for everything that has happened to each member
//! present. Event counts merely order the labels that do.

use std::cmp::Reverse;

use jbod_device::{ArrayError, Error, Result};

use super::{Finding, Survey};
use crate::Kind;
use crate::create::check_size;
use crate::label::{Entry, Label};

impl Survey {
    /// The newest label of the array that most members belong to, whether or not it is believed.
    pub(super) fn newest(&self) -> Result<&Label> {
        let votes = |id| self.labels().filter(|(_, l)| l.layout.id == id).count();
        let labels = || self.labels().map(|(_, label)| label);
        let id = labels()
            .map(|l| l.layout.id)
            .min_by_key(|&id| Reverse(votes(id)));
        let ours = labels().filter(|label| Some(label.layout.id) == id);
        ours.min_by_key(|label| Reverse(label.events))
            .ok_or_else(|| {
                let mut errors = self
                    .findings
                    .iter()
                    .filter_map(|f| f.contact.as_ref().err());
                let volume = self.plan.to_string();
                let other = errors.find(|e| !matches!(e, Error::Array(ArrayError::Wiped { .. })));
                other.map_or(ArrayError::NotCreated { volume }.into(), Error::clone)
            })
    }

    /// The label to believe, if all the members found belong together.
    pub(super) fn truth(&self) -> Result<&Label> {
        let newest = self.newest()?;
        let volume = self.plan.to_string();
        if newest.layout.kind != self.plan.kind {
            let array = newest.layout.kind.name_of(&self.plan.places);
            return Err(ArrayError::WrongKind { volume, array }.into());
        }
        for (at, (finding, label)) in self.labels().enumerate() {
            let member = finding.place.to_string();
            if !label.layout.is_same_array(&newest.layout) {
                let other = label.array_name();
                return Err(ArrayError::Foreign {
                    volume,
                    member,
                    other,
                }
                .into());
            }
            if let Some((twin, _)) = self.labels().take(at).find(|(_, l)| l.owner == label.owner) {
                let (first, second) = (twin.place.to_string(), member);
                return Err(ArrayError::NamedTwice { first, second }.into());
            }
        }
        let mut candidates: Vec<_> = self.labels().collect();
        candidates.sort_by_key(|(_, label)| Reverse(label.events));
        let stranger_to = |truth: &Label| {
            let unknown = |own: &Label| truth.entry(own.owner).is_some_and(|e| !e.knows(own.epoch));
            self.labels().find(|(_, own)| unknown(own))
        };
        let believed = candidates.iter().find(|(_, l)| stranger_to(l).is_none());
        let &(holder, truth) = believed.unwrap_or(&candidates[0]);
        let rolled_back = |(_, own): &(&Finding, &Label)| {
            truth
                .entry(own.owner)
                .is_some_and(|e| own.events < e.events)
        };
        if let Some((odd, _)) = stranger_to(truth).or(self.labels().find(rolled_back)) {
            return Err(Error::from(ArrayError::Diverged {
                volume,
                first: holder.place.to_string(),
                second: odd.place.to_string(),
            }));
        }
        for finding in &self.findings {
            let Ok(contact) = &finding.contact else {
                continue;
            };
            let member = finding.place.to_string();
            let Some(entry) = truth.entry(contact.stored.label.owner) else {
                let array = truth.array_name();
                return Err(ArrayError::Replaced { member, array }.into());
            };
            let needed = truth.layout.origin() + entry.size;
            check_size(&member, contact.device.size(), needed)?;
        }
        Ok(truth)
    }

    /// The label to start the array from, if it may start.
    pub(crate) fn verdict(&self) -> Result<&Label> {
        let failures =
            || (self.findings.iter()).filter_map(|f| Some((f, f.contact.as_ref().err()?)));
        let (volume, linear) = (self.plan.to_string(), self.plan.kind == Kind::Linear);
        let truth = self.truth()?;
        for (finding, error) in failures() {
            let refused = match error {
                Error::Array(ArrayError::Wiped { .. }) if linear => {
                    let (member, blank) = (finding.place.to_string(), true);
                    return Err(Error::from(ArrayError::Incomplete {
                        volume,
                        member,
                        blank,
                    }));
                }
                Error::Array(ArrayError::NewerVersion { .. } | ArrayError::PoolMember { .. }) => {
                    true
                }
                Error::Array(_) => linear || !self.plan.degraded,
                _ => linear,
            };
            if refused {
                return Err(error.clone());
            }
        }
        let current = || truth.entries.iter().filter(|entry| entry.is_current());
        let is_absent = |entry: &&Entry| !self.labels().any(|(_, own)| own.owner == entry.id);
        let absent: Vec<&Entry> = current().filter(is_absent).collect();
        if absent.len() == current().count() {
            let found: Vec<_> = self.labels().map(|(f, _)| f.place.to_string()).collect();
            let names: Vec<_> = absent.iter().map(|entry| entry.name.as_str()).collect();
            let (member, current) = (found[0].clone(), names.join(" or "));
            return Err(ArrayError::Stale { member, current }.into());
        }
        let excused = |entry: &Entry| match &self.given_up {
            // The label may know the member by another name than the user does.
            Some(name) if truth.entries.iter().all(|e| e.name != *name) => {
                let mut places = self.plan.places.iter();
                absent.len() == 1 && places.any(|place| place.stored_name() == *name)
            }
            name => name.as_ref() == Some(&entry.name),
        };
        match absent.iter().find(|entry| !excused(entry)) {
            Some(entry) if linear => Err(Error::from(ArrayError::Incomplete {
                volume,
                member: entry.name.clone(),
                blank: false,
            })),
            Some(entry) if !self.plan.degraded => {
                let by_name = failures().find(|(finding, _)| finding.is_named(entry));
                let cause = by_name.or(failures().next());
                Err(Error::from(ArrayError::Missing {
                    volume,
                    member: entry.name.clone(),
                    cause: cause.map(|(_, error)| Box::new(error.clone())),
                    array: self.array_name(truth),
                }))
            }
            _ => Ok(truth),
        }
    }
}
