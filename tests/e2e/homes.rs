//! Homes and kits as people keep them: damaged, read-only, copied, and pasted among other text.
