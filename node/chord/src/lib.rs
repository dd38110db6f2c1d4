//! The Chord protocol and block placement of dhtfs, without I/O.
