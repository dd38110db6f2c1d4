//! Uploads from sources that change, hide or lead elsewhere.
