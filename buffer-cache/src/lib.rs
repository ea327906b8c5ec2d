//! One pool of buffers under LRU, FBR, FIFO or S3-FIFO replacement.
