//! Replaces a member of a mirror, by the names that the user gives.

use super::dispatch::on_mirror;
use crate::Result;
use crate::array::{ArrayError, Kind, Progress};
use crate::volume::control::{Reply, Request};
use crate::volume::name::{MemberName, Shape};
use crate::volume::site::Site;
use crate::volume::{Options, VolumeName};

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
    let Shape::Array(Kind::Mirror, members) = &name.0 else {
        let volume = name.to_string();
        return Err(ArrayError::NotAMirror { volume }.into());
    };
    let (old, new) = (old.absolute().to_string(), new.absolute());
    // As text, it would name another directory.
    if new.local_path().is_some_and(|path| path.to_str().is_none()) {
        let member = new.to_string();
        return Err(ArrayError::NotText { member }.into());
    }
    Site::new(&new, options).await_start().await?;
    let new = new.to_string();
    let request = Request::Replace { old, new, force };
    match on_mirror(name, members, request, options, &watcher).await? {
        Reply::Replaced(name) => Ok(name),
        other => Err(other.unexpected(name)),
    }
}
