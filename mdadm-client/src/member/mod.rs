//! One server, or one local directory of disks, as a block device.
