//! A block cache over any device.
