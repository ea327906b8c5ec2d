//! Runs the programs whole, over real sockets and real mounts.
