//! Formatting and checking a volume's file system, by the volume's name.

use blockfs::Probe;
use jbod_device::{Extent, closing};
use jbod_volume::{Options, VolumeName};

use super::acquire::{Need, acquire, this_user};
use crate::{Error, Result};

/// Puts an empty file system on a volume, and returns the volume's size. It creates a missing
/// `local:` or `pool:` volume. Without `force`, it refuses a volume that is not blank.
pub async fn mkfs(name: &VolumeName, options: &Options, force: bool) -> Result<u64> {
    let device = acquire(name, options, Need::Create).await?.device();
    let formatting = async {
        if !force {
            match blockfs::probe(&device).await? {
                Probe::Blank | Probe::Unfinished => {}
                Probe::Foreign => Err(Error::Foreign {
                    volume: name.to_string(),
                })?,
                _ => Err(Error::Formatted {
                    volume: name.to_string(),
                })?,
            }
        }
        blockfs::mkfs(&device, this_user()).await?;
        Ok(device.size())
    };
    closing(&device, formatting.await).await
}

/// Checks, or repairs, the file system on a volume that nobody has mounted.
pub async fn fsck(
    name: &VolumeName,
    options: &Options,
    mode: blockfs::FsckMode,
) -> Result<blockfs::Report> {
    let device = acquire(name, options, Need::Read).await?.device();
    let report = blockfs::fsck(&device, mode).await;
    closing(&device, report.map_err(Error::from)).await
}

/// Names the files that have data in the `lost` extents, or with `None` any that cannot be read. It
/// takes no lease, so the volume may be mounted.
pub async fn find_damage(
    name: &VolumeName,
    options: &Options,
    lost: Option<&[Extent]>,
) -> Result<blockfs::Damage> {
    let mut options = options.clone();
    options.read_only = true;
    let device = jbod_volume::open(name, &options).await?.device();
    let damage = blockfs::find_damage(&device, lost).await;
    closing(&device, damage.map_err(Error::from)).await
}
