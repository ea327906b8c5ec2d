//! Names the snapshots that backups take, and destroys those that have had their time.
//!
//! A volume may have several copies, and a copy may be backed up in turn. Each pair needs a snapshot
//! in common, so a name ends with a *tag* that stands for the copy it was taken for. A pair
//! neither sends nor destroys what was taken for another.

use std::time::SystemTime;

use crc_fast::{CrcAlgorithm, checksum};
use jbod_pool::{PoolError, SnapshotInfo};

use crate::backup::{admit, newest_common};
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

/// The tags of a volume and of its copy.
pub struct Tags {
    /// What has this is the volume's own past, if it is a copy itself.
    from: String,
    to: String,
}

impl Tags {
    pub fn of(from: Volume<'_>, to: Volume<'_>) -> Self {
        let (from, to) = (tag(from), tag(to));
        Self { from, to }
    }

    pub fn is_for_another(&self, snapshot: &SnapshotInfo) -> bool {
        tag_of(snapshot).is_some_and(|tag| tag != self.from && tag != self.to)
    }
}

/// Destroys old snapshots of backups from `from` to `to`, and tells `report` of each. It is refused
/// if such a backup would be. The newest snapshot that both volumes have always stays.
///
/// - Of `to`, `expired` is shown those that a backup or a schedule took, and names those to go.
/// - Of `from` go the older ones that were taken for `to`.
pub async fn thin(
    from: Volume<'_>,
    to: Volume<'_>,
    expired: impl FnOnce(&[&SnapshotInfo]) -> Vec<String>,
    mut report: impl FnMut(Volume<'_>, &str),
) -> Result<()> {
    let receiver = admit(from, to).await?;
    let source = from.pool.volume(from.name).await?.snapshots;
    let Some(target) = receiver.target().await? else {
        return Ok(());
    };
    let (common, tags) = (
        newest_common((from, &source), (to, &target))?,
        Tags::of(from, to),
    );
    let is_automatic = |it: &&SnapshotInfo| it.scheduled || tag_of(it).is_some();
    let automatic = target.snapshots.iter().filter(is_automatic);
    let automatic = Vec::from_iter(automatic.filter(|it| !tags.is_for_another(it)));
    let expired = expired(&automatic);
    let is_due = |it: &&SnapshotInfo| expired.contains(&it.name) && it.guid != source[common].guid;
    let of_copy = automatic.into_iter().filter(is_due);
    let of_source = (source[..common].iter()).filter(|it| tag_of(it) == Some(&tags.to));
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
