//! Reads every member's label, and decides which label tells the truth about the array.
//!
//! A label is believed only if it accounts for everything that has happened to each member
//! present. Event counts merely order the labels that do.

use std::cmp::Reverse;
use std::sync::Arc;

use futures_util::future::join_all;

use super::create::check_size;
use super::label::{ArrayId, Entry, Label};
use super::store::{self, Found, Stored};
use super::{ArrayError, Kind, Place, Plan};
use crate::member::Role;
use crate::{Connector, Device, Error, Result};

/// An open connection to a member with a label.
pub(super) struct Contact {
    pub connector: Arc<dyn Connector>,
    pub device: Device,
    pub stored: Stored,
}

/// What was found under one of the names given.
pub(super) struct Finding {
    pub place: Arc<dyn Place>,
    pub contact: Result<Contact>,
}

impl Finding {
    pub fn label(&self) -> Option<&Label> {
        self.contact.as_ref().ok().map(|c| &c.stored.label)
    }

    /// Whether the label's entry is, by its name, the member that was expected here.
    pub fn is_named(&self, entry: &Entry) -> bool {
        entry.name == self.place.stored_name()
    }
}

/// Connects and reads the label. A writer first flushes what an earlier writer left in flight, so
/// that nothing it sees can be lost again.
pub(super) async fn contact(
    volume: &str,
    connector: Arc<dyn Connector>,
    writer: bool,
) -> Result<Contact> {
    let device = connector.connect().await?;
    if writer {
        device.flush().await?;
    }
    let mut found = store::read(&device).await?;
    if !writer && matches!(found, Found::Unreadable) {
        // The writer may have been rewriting each copy just as it was read.
        found = store::read(&device).await?;
    }
    let (volume, member) = (volume.to_owned(), connector.to_string());
    match found {
        Found::Label(stored) => Ok(Contact {
            connector,
            device,
            stored: *stored,
        }),
        Found::NoLabel => Err(ArrayError::Wiped { volume, member }.into()),
        Found::Unreadable => Err(ArrayError::LabelDamaged { volume, member }.into()),
    }
}

/// Makes contact through a new connector.
pub(super) async fn visit(volume: &str, place: &dyn Place, role: Role) -> Result<Contact> {
    contact(volume, place.connector(role)?, matches!(role, Role::Writer)).await
}

/// The members of an array, as they were at one moment.
pub(crate) struct Survey {
    pub(super) plan: Plan,
    pub(super) findings: Vec<Finding>,
    /// Whether the labels hold still, because this is their writer.
    pub(super) writer: bool,
    /// A member that the user has given up, and that the array may start without.
    given_up: Option<String>,
}

impl Survey {
    /// Looks at every member, without disturbing its writer.
    pub async fn observe(plan: &Plan) -> Result<Self> {
        // Under a busy writer, labels read a moment apart can seem not to belong together.
        for _ in 0..2 {
            let survey = Self::look(plan).await?;
            if !survey.has_diverged() {
                return Ok(survey);
            }
        }
        Self::look(plan).await
    }

    fn has_diverged(&self) -> bool {
        matches!(self.truth(), Err(Error::Array(ArrayError::Diverged { .. })))
    }

    async fn look(plan: &Plan) -> Result<Self> {
        plan.check_names()?;
        let volume = &plan.to_string();
        let look = |place: &Arc<dyn Place>| {
            let place = place.clone();
            async move {
                let contact = visit(volume, &*place, Role::Observer).await;
                Finding { place, contact }
            }
        };
        Ok(Self {
            plan: plan.clone(),
            findings: join_all(plan.places.iter().map(look)).await,
            writer: false,
            given_up: None,
        })
    }

    /// Lets the array start without the member of this name, if that member is in its way.
    pub fn give_up(&mut self, name: &str) {
        let diverged = self.has_diverged();
        let others = self.labels().filter(|(f, _)| f.place.stored_name() != name);
        let ids: Vec<_> = others.map(|(_, label)| label.layout.id).collect();
        self.findings.retain(|finding| {
            let fits = |label: &Label| ids.is_empty() || ids.contains(&label.layout.id);
            finding.place.stored_name() != name || (!diverged && finding.label().is_some_and(fits))
        });
        self.given_up = Some(name.into());
    }

    /// Becomes the writer of the members that were found. An array that would be refused is refused
    /// before that, because a grant would fence a writer that is only cut off.
    pub async fn acquire(mut self) -> Result<Self> {
        self.verdict()?;
        let volume = self.plan.to_string();
        // One at a time and in the label's order, so that of two writers that race, one wins.
        let truth = self.truth()?.clone();
        let rank = |label: &Label| truth.entries.iter().position(|e| e.id == label.owner);
        self.findings.sort_by_key(|f| f.label().and_then(rank));
        let (mut granted, mut refusal) = (Vec::new(), None);
        for finding in self.findings.iter_mut().filter(|f| f.contact.is_ok()) {
            finding.contact = visit(&volume, &*finding.place, Role::Writer).await;
            match &finding.contact {
                Ok(contact) => granted.push(contact.device.clone()),
                Err(busy @ Error::Busy { .. }) => {
                    refusal = Some(busy.clone());
                    break;
                }
                Err(_) => {}
            }
        }
        self.writer = true;
        match refusal.or_else(|| self.verdict().err()) {
            None => Ok(self),
            Some(refusal) => {
                join_all(granted.iter().map(|device| device.close())).await;
                Err(refusal)
            }
        }
    }

    pub(super) fn labels(&self) -> impl Iterator<Item = (&Finding, &Label)> {
        self.findings.iter().filter_map(|f| Some((f, f.label()?)))
    }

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

    /// Whether a label was found under this name.
    pub fn has_found(&self, name: &str) -> bool {
        self.labels()
            .any(|(found, _)| found.place.to_string() == name)
    }

    pub fn id(&self) -> Result<ArrayId> {
        Ok(self.newest()?.layout.id)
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
            if label.layout != newest.layout {
                let other = label.array_name();
                return Err(ArrayError::Foreign { member, other }.into());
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
    pub(super) fn verdict(&self) -> Result<&Label> {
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
                Error::Array(ArrayError::NewerVersion { .. }) => true,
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
                }))
            }
            _ => Ok(truth),
        }
    }
}
