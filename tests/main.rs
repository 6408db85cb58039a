//! The real binary, end to end, on real files.

mod backup;
mod commands;
mod crashes;
mod damage;
mod forget;
mod keys;
mod restore;
mod support;
