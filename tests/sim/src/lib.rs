//! A seeded simulator that runs the shipped ring and repair code.
