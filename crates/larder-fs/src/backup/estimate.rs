use std::sync::Arc;

use larder_repo::{Cancel, Context};
use walkdir::WalkDir;

use super::Source;

/// Adds up the sources' sizes on a thread of its own, until it is dropped. It knows nothing of
/// excludes or of other file systems, so the total is only good for a progress bar.
pub(super) struct Estimate(Cancel);

impl Estimate {
    pub(super) fn start(sources: &[Source], context: &Context) -> Self {
        let (stop, observer) = (Cancel::default(), Arc::clone(&context.observer));
        let (sources, stopped) = (sources.to_vec(), stop.clone());
        let measure = move || {
            let walks = sources
                .iter()
                .flat_map(|source| WalkDir::new(&source.on_disk).same_file_system(true));
            let files = walks
                .take_while(|_| stopped.check().is_ok())
                .flatten()
                .filter(|entry| entry.file_type().is_file());
            let bytes =
                files.filter_map(|entry| entry.metadata().ok()).map(|found| found.len()).sum();
            if stopped.check().is_ok() {
                observer.total(bytes);
            }
        };
        let _ = std::thread::Builder::new().spawn(measure);
        Self(stop)
    }
}

impl Drop for Estimate {
    fn drop(&mut self) {
        self.0.request();
    }
}
