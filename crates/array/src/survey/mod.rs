//! Reaches every member of an array and reads its label, first as an observer and then as writer.

mod baseline;
mod start_up;
mod status;
mod verdict;

use std::sync::Arc;

use futures_util::future::join_all;
use jbod_device::{ArrayError, Connector, Device, Error, Result};
use jbod_member::Role;

pub use self::baseline::{Baseline, Turnover};
use super::label::{ArrayId, Entry, Label};
use super::store::{self, Found, Stored};
use super::{Kind, Place, Plan};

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

    fn carries(&self, entry: &Entry) -> bool {
        self.label().is_some_and(|own| own.owner == entry.id)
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

/// Whether `contact` failed because there is no label to be read.
pub(super) fn lacks_label(error: &Error) -> bool {
    use ArrayError::{LabelDamaged, Wiped};
    matches!(error, Error::Array(Wiped { .. } | LabelDamaged { .. }))
}

/// Makes contact through a new connector.
pub(super) async fn visit(volume: &str, place: &dyn Place, role: Role) -> Result<Contact> {
    contact(volume, place.connector(role)?, matches!(role, Role::Writer)).await
}

/// The members of an array, as they were at one moment.
pub struct Survey {
    pub(super) plan: Plan,
    pub(super) findings: Vec<Finding>,
    /// Whether the labels hold still, because this is their writer.
    pub(super) writer: bool,
    /// Whether the mirror is to be given no change, even if this is its writer.
    pub(super) reader: bool,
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
        let mut survey = Self {
            plan: plan.clone(),
            findings: join_all(plan.places.iter().map(look)).await,
            writer: false,
            reader: false,
            given_up: None,
        };
        survey.mark_extras();
        Ok(survey)
    }

    /// Where a label's member was found, or else where it was expected.
    fn finding_of(&self, entry: &Entry) -> Option<&Finding> {
        let expected = |f: &&Finding| f.label().is_none() && f.is_named(entry);
        let found = self.findings.iter().find(|f| f.carries(entry));
        found.or_else(|| self.findings.iter().find(expected))
    }

    /// The name that leads to the label's members: the one given, if that does.
    fn array_name(&self, label: &Label) -> String {
        let places: Vec<_> = label.entries.iter().map(|e| self.finding_of(e)).collect();
        if places.len() == self.plan.places.len() && places.iter().all(Option::is_some) {
            return label.layout.kind.name_of(&self.plan.places);
        }
        let names = (places.iter().zip(&label.entries))
            .map(|(found, entry)| found.map_or(entry.name.clone(), |f| f.place.to_string()));
        label.layout.kind.name_of(names)
    }

    /// With every member accounted for, a name without a label is no member that was wiped.
    fn mark_extras(&mut self) {
        let Ok(label) = self.newest() else { return };
        let places = label.entries.iter().map(|entry| self.finding_of(entry));
        let places = places.map(|found| Some(found?.place.stored_name()));
        let Some(members) = places.collect::<Option<Vec<_>>>() else {
            return;
        };
        let (array, can_add) = (self.array_name(label), label.layout.kind == Kind::Mirror);
        for Finding { place, contact } in &mut self.findings {
            if contact.as_ref().is_err_and(lacks_label) && !members.contains(&place.stored_name()) {
                *contact = Err(Error::from(ArrayError::Extra {
                    member: place.to_string(),
                    array: array.clone(),
                    can_add,
                }));
            }
        }
    }

    /// Leaves out what was found under a name that is to be added, unless the array lists it.
    pub fn set_aside(&mut self, name: &str) {
        let is_it = |finding: &Finding| finding.place.stored_name() == name;
        let others = || self.labels().filter(|(finding, _)| !is_it(finding));
        let newest = others().map(|(_, label)| label).max_by_key(|l| l.events);
        let Some(entries) = newest.map(|label| label.entries.clone()) else {
            return;
        };
        (self.findings).retain(|f| !is_it(f) || entries.iter().any(|entry| f.carries(entry)));
    }

    /// Passes the survey on if the array may start, and no writer has kept a connection from it.
    pub async fn accepted(self) -> Result<Self> {
        let mut failures = self
            .findings
            .iter()
            .filter_map(|f| f.contact.as_ref().err());
        let busy = failures.find(|error| matches!(error, Error::Busy { .. }));
        let Some(refusal) = busy.cloned().or_else(|| self.verdict().err()) else {
            return Ok(self);
        };
        self.release().await;
        Err(refusal)
    }

    /// Closes every connection, so that the members are free at once.
    pub async fn release(self) {
        let contacts = self.findings.iter().flat_map(|finding| &finding.contact);
        let closes: Vec<_> = contacts.map(|contact| contact.device.close()).collect();
        join_all(closes).await;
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
