//! The real binary, end to end, on real files.

mod backup;
mod commands;
mod copy;
mod crashes;
mod damage;
mod exactness;
mod excludes;
mod forget;
mod jobs;
mod keys;
mod network;
mod restore;
mod stores;
mod streams;
mod support;
