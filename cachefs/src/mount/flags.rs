//! The options that mount(8) takes for every file system.

use std::str::FromStr;

use rustix::mount::MountFlags as Bits;

/// Each flag, the option that sets it, and the option that clears it.
const OPTIONS: [(Bits, &str, &str); 11] = [
    (Bits::NOSUID, "nosuid", "suid"),
    (Bits::NODEV, "nodev", "dev"),
    (Bits::NOEXEC, "noexec", "exec"),
    (Bits::SYNCHRONOUS, "sync", "async"),
    (Bits::DIRSYNC, "dirsync", "nodirsync"),
    (Bits::NOSYMFOLLOW, "nosymfollow", "symfollow"),
    (Bits::NOATIME, "noatime", "atime"),
    (Bits::NODIRATIME, "nodiratime", "diratime"),
    (Bits::RELATIME, "relatime", "norelatime"),
    (Bits::STRICTATIME, "strictatime", "nostrictatime"),
    (Bits::LAZYTIME, "lazytime", "nolazytime"),
];

/// Generic options of mount(8), with commas between. The default is `nosuid,nodev`.
///
/// ```
/// let mut options = cachefs::MountOptions::default();
/// options.flags = "noexec,sync".parse()?;
/// assert!("fast".parse::<cachefs::MountFlags>().is_err());
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct MountFlags(pub(super) Bits);

impl Default for MountFlags {
    fn default() -> Self {
        Self(Bits::NOSUID | Bits::NODEV)
    }
}

impl FromStr for MountFlags {
    type Err = std::io::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut flags = Self::default();
        for option in text.split(',').filter(|it| !it.is_empty()) {
            let known = OPTIONS.iter().find(|it| [it.1, it.2].contains(&option));
            let Some(&(bit, set, _)) = known else {
                let names = OPTIONS.map(|(_, set, _)| set).join(", ");
                let message = format!("{option:?} is unknown; write {names}, or an opposite");
                return Err(Self::Err::new(std::io::ErrorKind::InvalidInput, message));
            };
            flags.0.set(bit, option == set);
        }
        Ok(flags)
    }
}

impl MountFlags {
    pub(super) fn syncs_directories(self) -> bool {
        self.0.intersects(Bits::SYNCHRONOUS | Bits::DIRSYNC)
    }

    /// As fusermount3 takes them. It does not know all of those about times, which change nothing here.
    pub(super) fn for_helper(self) -> impl Iterator<Item = &'static str> {
        let times = Bits::NODIRATIME | Bits::RELATIME | Bits::STRICTATIME | Bits::LAZYTIME;
        let changed = (self.0 ^ Self::default().0) - times;
        let changed = OPTIONS.into_iter().filter(move |it| changed.contains(it.0));
        changed.map(move |(bit, set, clear)| if self.0.contains(bit) { set } else { clear })
    }
}
