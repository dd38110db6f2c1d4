//! Restores onto file systems that lose things, and beside what is already there.
