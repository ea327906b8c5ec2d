//! The JBOD wire protocol, classic and extended.
