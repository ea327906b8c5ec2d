//! The Network Block Device protocol: an export of any volume, and `nbd://` members.
