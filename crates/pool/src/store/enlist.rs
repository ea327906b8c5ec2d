//! From an address to a new member: taking its lease, erasing it, and giving it a label.

use jbod_device::{Address, Result, closing};
use jbod_member::Role;

use super::survey::{Visit, visit};
use super::{Member, Reached, Shared, Store};
use crate::ids::MemberId;
use crate::label::{self, Label, Listing, Stamp, signature};
use crate::{Options, PoolError};

/// Takes the lease of a device that is to become a member, and refuses one that is unfit.
pub async fn claim_member(address: &str, force: bool, options: &Options) -> Result<Reached> {
    let Visit {
        connector,
        device,
        found,
        ..
    } = visit(address, Role::Writer, options).await?;
    let (member, size, least) = (
        address.to_owned(),
        device.size(),
        options.tuning.smallest_member,
    );
    let what = "a member of a pool".into();
    let is_member = found.envelopes().next().is_some();
    let checked = match is_member {
        _ if size < least => Err(PoolError::TooSmall {
            member,
            size,
            least,
        }
        .into()),
        _ if force => Ok(()),
        true => Err(PoolError::HoldsData { member, what }.into()),
        false => jbod_array::refuse_data(&device).await,
    };
    match checked {
        Ok(()) => Ok(Reached {
            connector,
            device,
            spare: 0,
        }),
        Err(why) => closing(&device, Err(why)).await,
    }
}

impl Reached {
    /// Erases it, and marks it as a pool's member.
    pub async fn format(&self, address: &str, options: &Options) -> Result<()> {
        label::erase(&self.device).await?;
        let signature = signature(options.host.medium(address));
        self.device.write(Address(0), signature).await
    }
}

impl Store {
    /// Makes a formatted device a member, in memory. The next label makes it one for good.
    ///
    /// It gets a label of its own first, so that no other can list it before it knows its pool.
    pub async fn enlist(self: &Shared, address: &str, reached: Reached) -> Result<()> {
        let (id, label) = {
            let state = &mut *self.state.lock();
            let id = state.next_member;
            state.next_member = MemberId(id.0 + 1);
            // It is older than any other, and so is never believed.
            (
                id,
                Label {
                    stamp: Stamp::default(),
                    witnessed: false,
                    members: Vec::new(),
                    ..state.label()
                },
            )
        };
        let envelope = label::Envelope::new(&self.codec, self.id, id, &label);
        label::write(&reached.device, &envelope, reached.spare).await?;
        let listing = Listing {
            id,
            address: address.into(),
            size: reached.device.size(),
            leaving: false,
            offered: Stamp::default(),
            allocated: 0,
        };
        let (medium, unattached) = (self.options.host.medium(address), self.closed());
        let state = &mut *self.state.lock();
        let mut member = Member::new(&listing, medium, &self.options.tuning, unattached);
        // A new pool takes no write before its first round.
        member.joining = state.stamp.round > 0;
        state.members.insert(id, member);
        self.attach(state, id, &reached);
        self.supervise(id, Some(reached.connector));
        Ok(())
    }
}
