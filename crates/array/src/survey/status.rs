//! An array's status, from its labels alone.

use jbod_device::{ArrayError, Error, Result};

use super::{Finding, Survey};
use crate::label::{Entry, Label};
use crate::{Health, Kind, MemberState, MemberStatus, Status};

impl Survey {
    /// The array as its labels describe it, whether or not it would start.
    pub fn status(&self) -> Result<Status> {
        let label = self.truth().or_else(|_| self.newest())?;
        let mut members: Vec<_> = self.findings.iter().map(|f| self.row(f, label)).collect();
        let unnamed = label.entries.iter().filter(|entry| {
            let is_it = |f: &Finding| f.is_named(entry) || f.carries(entry);
            !self.findings.iter().any(is_it)
        });
        let absent = |entry: &Entry| MemberStatus::out(entry.name.clone(), lag(entry, label), None);
        members.extend(unnamed.map(absent));
        let problem = self.verdict().err();
        let mut status = Status {
            kind: Some(label.layout.kind),
            id: Some(label.layout.id.to_string()),
            ..Status::plain(self.array_name(label), label.layout.size)
        }
        .with_members(members, problem.as_ref());
        // These are the refusals that --degraded lifts, as long as a current member is there.
        if let Some(Error::Array(
            ArrayError::Missing { .. }
            | ArrayError::Wiped { .. }
            | ArrayError::LabelDamaged { .. }
            | ArrayError::Extra { .. },
        )) = problem
            && label.layout.kind == Kind::Mirror
            && (status.members.iter()).any(|member| member.state == MemberState::Current)
        {
            status.health = Health::Degraded;
        }
        Ok(status)
    }

    fn row(&self, finding: &Finding, label: &Label) -> MemberStatus {
        let name = finding.place.to_string();
        let own = match &finding.contact {
            Ok(contact) => &contact.stored.label,
            Err(error) => {
                let entry = label.entries.iter().find(|entry| finding.is_named(entry));
                return MemberStatus::out(name, entry.map_or(0, |e| lag(e, label)), Some(error));
            }
        };
        let (state, behind) = match label.entry(own.owner) {
            None => (MemberState::Foreign, 0),
            Some(entry) if !entry.knows(own.epoch) || own.events < entry.events => {
                (MemberState::Diverged, 0)
            }
            Some(entry) if entry.is_current() => (MemberState::Current, 0),
            Some(entry) => (MemberState::Stale, lag(entry, label)),
        };
        MemberStatus::new(name, state, behind)
    }
}

fn lag(entry: &Entry, label: &Label) -> u64 {
    entry.behind.clone().map_or(0, |mut behind| {
        behind.add(&label.intent);
        behind.bytes()
    })
}
