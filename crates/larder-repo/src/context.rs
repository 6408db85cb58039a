use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use jiff::Timestamp;
use larder_crypto::Entropy;
use serde::{Deserialize, Serialize};

use crate::observer::Silent;
use crate::{Error, Observer, Result, System, Workers};

/// All that the libraries know of the world besides the store. A simulation brings its own.
pub trait Platform: Entropy {
    fn now(&self) -> Timestamp;

    fn this_process(&self) -> Process;

    /// True only if it is certain that `process`, which was running at `seen`, has ended.
    fn has_ended(&self, process: &Process, seen: Timestamp) -> bool;
}

/// Names one process among all that ever ran anywhere.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    pub hostname: String,
    /// Differs between machines that share a host name. Empty if unknown.
    pub(crate) machine: String,
    pub(crate) boot: String,
    pub(crate) pid_namespace: u64,
    pub pid: u32,
    /// When it started, in the kernel's ticks since boot. Process ids are reused.
    pub(crate) start_ticks: u64,
}

/// Asks work to stop at its next safe point.
#[derive(Clone, Default)]
pub struct Cancel(Arc<AtomicBool>);

impl Cancel {
    pub fn request(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    pub fn check(&self) -> Result<()> {
        if self.0.load(Ordering::Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }
}

/// How and where work is done. The default is silent, on one thread, with no cache.
#[derive(Clone)]
#[non_exhaustive]
pub struct Context {
    pub platform: Arc<dyn Platform>,
    pub observer: Arc<dyn Observer>,
    pub workers: Workers,
    pub cancel: Cancel,
    /// Holds copies of a remote repository's metadata, still encrypted.
    pub cache_dir: Option<PathBuf>,
}

impl Default for Context {
    fn default() -> Self {
        Self {
            platform: Arc::new(System),
            observer: Arc::new(Silent),
            workers: Workers::inline(),
            cancel: Cancel::default(),
            cache_dir: None,
        }
    }
}

impl Context {
    pub fn entropy(&self) -> &dyn Entropy {
        &*self.platform
    }
}
