//! Adds, replaces and removes the members of a mirror, by the names that the user gives.

use std::path::Path;

use jbod_array::{Kind, Progress, Watcher};
use jbod_device::{ArrayError, Result};

use super::dispatch::on_mirror;
use crate::control::{Reply, Request};
use crate::name::{MemberName, Shape};
use crate::site::Site;
use crate::{Options, VolumeName};

/// Puts `new` in the place of `old` in a mirror, and returns the mirror's new name once `new` is
/// current. The two may be the same, to rebuild a member where it is.
///
/// `old` may be dead, wiped or diverged. `new` must be blank unless `force` is set; a `local:` one
/// is made if it does not exist. A replacement that was interrupted goes on where it stopped.
pub async fn replace(
    name: &VolumeName,
    old: &MemberName,
    new: &MemberName,
    force: bool,
    options: &Options,
    watcher: impl Fn(Progress) + Send + Sync,
) -> Result<String> {
    let (old, new) = (old.absolute().to_string(), prepare(new, options).await?);
    change(
        name,
        Request::Replace { old, new, force },
        options,
        &watcher,
    )
    .await
}

/// Gives a mirror one more member, and returns the mirror's new name once that is current.
///
/// `new` is treated as by [`replace`].
pub async fn add(
    name: &VolumeName,
    new: &MemberName,
    force: bool,
    options: &Options,
    watcher: impl Fn(Progress) + Send + Sync,
) -> Result<String> {
    let new = prepare(new, options).await?;
    change(name, Request::Add { new, force }, options, &watcher).await
}

/// Takes a member out of a mirror, and returns the mirror's new name. A current member must remain.
///
/// `old` may be dead, wiped or diverged. It is not erased.
pub async fn remove(name: &VolumeName, old: &MemberName, options: &Options) -> Result<String> {
    let old = old.absolute().to_string();
    change(name, Request::Remove { old }, options, &|_| {}).await
}

/// Waits for a new member whose server is starting, and gives its name as the writer will use it.
async fn prepare(member: &MemberName, options: &Options) -> Result<String> {
    let absolute = member.absolute();
    let member = absolute.to_string();
    match absolute.local_path().map(Path::to_str) {
        // As text, it would name another directory.
        Some(None) => Err(ArrayError::NotText { member }.into()),
        _ => (Site::new(&absolute, options).await_start().await).map(|()| member),
    }
}

async fn change(
    name: &VolumeName,
    request: Request,
    options: &Options,
    watcher: Watcher<'_>,
) -> Result<String> {
    let Shape::Array(Kind::Mirror, members) = &name.0 else {
        let volume = name.to_string();
        return Err(ArrayError::NotAMirror { volume }.into());
    };
    match on_mirror(name, members, request, options, watcher).await? {
        Reply::Replaced(name) => Ok(name),
        other => Err(other.unexpected(name)),
    }
}
