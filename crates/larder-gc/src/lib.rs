//! Which snapshots to keep, which chunks they need, and how to remove the rest with no locks.

mod live;

pub use live::{Live, Locator, Mark};
