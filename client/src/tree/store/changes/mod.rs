//! Finding what a walk missed because the tree changed under it.

pub(crate) mod coverage;
pub(crate) mod missed;
pub(crate) mod unmounted;
