//! Mounts volumes and slow directories through FUSE, behind one cache.
