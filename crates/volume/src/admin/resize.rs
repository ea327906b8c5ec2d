//! Makes a volume larger. Its file system follows when it is next mounted for writing.

use jbod_device::{Device, Error, Result, closing, format_size};

use crate::{Options, VolumeName};

/// Makes a volume at least `size` bytes long, and returns its size, which may be rounded up.
/// It refuses a size below the present one. An interrupted call can be made again.
pub async fn resize(name: &VolumeName, size: u64, options: &Options) -> Result<u64> {
    let writing = Options {
        read_only: false,
        create: None,
        ..options.clone()
    };
    let device = crate::open(name, &writing).await?.device();
    let growing = async {
        check_larger(&device, size)?;
        device.grow(size).await?;
        Ok(device.size())
    };
    closing(&device, growing.await).await
}

/// Fails if `size` would make the device smaller.
pub fn check_larger(device: &Device, size: u64) -> Result<()> {
    let present = device.size();
    if size >= present {
        return Ok(());
    }
    Err(Error::CannotGrow {
        device: device.to_string(),
        reason: format!(
            "it has {} ({present} bytes) already, and no volume can shrink; give a larger size",
            format_size(present)
        ),
    })
}
