//! Names the snapshots that backups take, and destroys those that have had their time.
//!
//! A volume may have several copies, and a copy may be backed up in turn. Each pair needs a snapshot
//! in common, so a name ends with a *tag* that stands for the copy it was taken for.

use std::collections::{HashMap, HashSet};
use std::time::SystemTime;

use crc_fast::{CrcAlgorithm, checksum};
use jbod_pool::{PoolError, SnapshotInfo};

use crate::staging::Receiver;
use crate::{Result, Volume};

const PREFIX: &str = "backup-";
const TIME_LEN: usize = "2031-03-02T09:14:07Z".len();

fn tag(copy: Volume<'_>) -> String {
    let subject = format!("{}/{}", copy.pool.id(), copy.name);
    let sum = checksum(CrcAlgorithm::Crc32Iscsi, subject.as_bytes());
    format!("-{sum:08x}")
}

/// The name of a snapshot that is taken now for `copy`. If it is taken, a dot and a number follow.
pub fn name_for(copy: Volume<'_>) -> String {
    let time = humantime::format_rfc3339_seconds(SystemTime::now());
    format!("{PREFIX}{time}{}", tag(copy))
}

/// `None` unless a backup took it.
fn tag_of(snapshot: &SnapshotInfo) -> Option<&str> {
    let (time, rest) = (snapshot.name.strip_prefix(PREFIX)?).split_at_checked(TIME_LEN)?;
    let tag = rest.split('.').next()?;
    let is_tag = tag.len() == 9 && u32::from_str_radix(tag.strip_prefix('-')?, 16).is_ok();
    (is_tag && humantime::parse_rfc3339(time).is_ok()).then_some(tag)
}

/// Destroys old snapshots of backups from `from` to `to`, and tells `report` of each.
///
/// - Of `to`, `expired` is shown those that a backup or a schedule took, and names those to go. The
///   newest that both volumes have stays all the same, as does the newest of each tag.
/// - Of `from` go those that were taken for `to`, and are older than the newest that both have.
///
/// Volumes that have none in common are left as they are.
pub async fn thin(
    from: Volume<'_>,
    to: Volume<'_>,
    expired: impl FnOnce(&[&SnapshotInfo]) -> Vec<String>,
    mut report: impl FnMut(Volume<'_>, &str),
) -> Result<()> {
    let receiver = Receiver::lock(to)?;
    let source = from.pool.volume(from.name).await?.snapshots;
    let target = (receiver.target().await?).map_or_else(Vec::new, |it| it.snapshots);
    let theirs: HashSet<_> = target.iter().map(|it| it.guid).collect();
    let Some(common) = source.iter().rposition(|it| theirs.contains(&it.guid)) else {
        return Ok(());
    };
    let tagged = target.iter().filter_map(|it| Some((tag_of(it)?, it.guid)));
    let mut needed = HashSet::<_>::from_iter(HashMap::<_, _>::from_iter(tagged).into_values());
    needed.insert(source[common].guid);

    let automatic = (target.iter()).filter(|it| it.scheduled || tag_of(it).is_some());
    let automatic = Vec::from_iter(automatic);
    let (expired, own_tag) = (expired(&automatic), tag(to));
    let of_copy = automatic.into_iter();
    let of_copy = of_copy.filter(|it| expired.contains(&it.name) && !needed.contains(&it.guid));
    let of_source = (source[..common].iter()).filter(|it| tag_of(it) == Some(&own_tag));
    let doomed = (of_copy.map(|it| (to, it))).chain(of_source.map(|it| (from, it)));
    for (volume, SnapshotInfo { name, .. }) in doomed {
        match volume.pool.destroy_snapshot(volume.name, name).await {
            Ok(()) => report(volume, name),
            Err(error) => match PoolError::of(&error) {
                Some(PoolError::NoSuchSnapshot { .. }) => {}
                _ => return Err(error.into()),
            },
        }
    }
    Ok(())
}
