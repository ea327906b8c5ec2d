//! Reaches every member of an array and reads its label, first as an observer and then as writer.

mod start_up;
mod status;
mod verdict;

use std::sync::Arc;

use futures_util::future::join_all;

use super::label::{ArrayId, Entry, Label};
use super::store::{self, Found, Stored};
use super::{ArrayError, Place, Plan};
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

    /// Whether a label was found under this name.
    pub fn has_found(&self, name: &str) -> bool {
        self.labels()
            .any(|(found, _)| found.place.to_string() == name)
    }

    pub fn id(&self) -> Result<ArrayId> {
        Ok(self.newest()?.layout.id)
    }
}
