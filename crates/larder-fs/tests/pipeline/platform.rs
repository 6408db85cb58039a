//! The real platform, but for what a test needs to hold still.

use fastrand::Rng;
use jiff::Timestamp;
use larder_repo::{Entropy, Platform, Process, System};
use parking_lot::Mutex;

pub(crate) enum Rigged {
    StoppedClock(Timestamp),
    SeededEntropy(Mutex<Rng>),
}

impl Entropy for Rigged {
    fn fill(&self, bytes: &mut [u8]) {
        match self {
            Self::SeededEntropy(rng) => rng.lock().fill(bytes),
            Self::StoppedClock(_) => System.fill(bytes),
        }
    }
}

impl Platform for Rigged {
    fn now(&self) -> Timestamp {
        match self {
            Self::StoppedClock(now) => *now,
            Self::SeededEntropy(_) => System.now(),
        }
    }

    fn this_process(&self) -> Process {
        System.this_process()
    }

    fn has_ended(&self, process: &Process, seen: Timestamp) -> bool {
        System.has_ended(process, seen)
    }
}
