//! Emptying stores, disks and quotas that are full.
