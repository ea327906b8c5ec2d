//! The end of a piece of work on a device that was opened for it.

use crate::{Device, Error};

/// Closes the device whatever the work's `result`, and reports the first failure.
pub async fn closing<T, E: From<Error>>(device: &Device, result: Result<T, E>) -> Result<T, E> {
    let closed = device.close().await;
    let value = result?;
    closed?;
    Ok(value)
}
