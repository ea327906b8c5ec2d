//! Makes a volume larger. A file system that is mounted on this machine follows at once, and any
//! other when it is next mounted for writing.

use jbod_device::{Error, Result, closing, format_size};

use crate::pool::{self, Refusal};
use crate::{Options, PoolName, VolumeName, in_use};

/// Makes a volume at least `size` bytes long, and returns its size, which may be rounded up.
/// It refuses a size below the present one. An interrupted call can be made again.
pub async fn resize(name: &VolumeName, size: u64, options: &Options) -> Result<u64> {
    if let Some(name) = name.pool() {
        return resize_in_pool(name, size, options).await;
    }
    let status = crate::status(name, options).await?;
    if let Some(writer) = in_use::visit(&status, options).await? {
        check_larger(name, status.size, size)?;
        if writer.grow(size).await? {
            return Ok(crate::status(name, options).await?.size);
        }
    }
    let writing = Options {
        read_only: false,
        create: None,
        ..options.clone()
    };
    let device = crate::open(name, &writing).await?.device();
    let growing = async {
        check_larger(name, device.size(), size)?;
        device.grow(size).await?;
        Ok(device.size())
    };
    closing(&device, growing.await).await
}

async fn resize_in_pool(name: &PoolName, size: u64, options: &Options) -> Result<u64> {
    let volume = match (&name.volume, &name.snapshot) {
        (Some(volume), None) => volume,
        (Some(_), Some(_)) => return Err(Refusal::Snapshot(name.to_string()).into()),
        (None, _) => return Err(Refusal::WholePool(name.to_string()).into()),
    };
    let pool = pool::connect(&name.pool, options).await?;
    let growing = async {
        let present = pool.volume(volume).await?.size;
        check_larger(
            name,
            present.ok_or_else(|| Refusal::NoLimit(name.to_string()))?,
            size,
        )?;
        pool.resize(volume, size).await?;
        Ok(pool.volume(volume).await?.size.unwrap_or(size))
    };
    pool::closing(&pool, growing.await).await
}

fn check_larger(volume: impl ToString, present: u64, size: u64) -> Result<()> {
    if size >= present {
        return Ok(());
    }
    Err(Error::CannotGrow {
        device: volume.to_string(),
        reason: format!(
            "it has {} ({present} bytes) already, and no volume can shrink; give a larger size",
            format_size(present)
        ),
    })
}
