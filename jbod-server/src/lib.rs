//! Serves disks over TCP in the JBOD protocol.
