//! Lets the kernel read ahead in larger requests than its handshake can grant.

use std::fs;

use super::MountEntry;

/// The largest request. The kernel's default of 128 KiB takes eight times as many.
const KIBIBYTES: &str = "1024";

/// Only root may. The setting is this mount's alone, and goes with it.
pub(super) fn widen(mount: &MountEntry) {
    let setting = format!("/sys/class/bdi/{}/read_ahead_kb", mount.device);
    if let Err(cause) = fs::write(&setting, KIBIBYTES) {
        tracing::debug!("the kernel keeps its own read-ahead: {setting}: {cause}");
    }
}
