//! Programs that were written against a release still compile. Compiling these modules is the test,
//! so nothing in them is called. Add to them at each release, and change no line that is there.
#![allow(dead_code, deprecated, unused_imports, clippy::type_complexity)]

mod client;
mod roots;
