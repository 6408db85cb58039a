//! The progress bar, which exists only on a terminal.

use std::io::IsTerminal;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use larder_repo::Unit;
use parking_lot::Mutex;

pub(super) struct Progress {
    is_shown: bool,
    bar: Mutex<Option<(ProgressBar, Unit)>>,
}

fn style(unit: Unit, has_total: bool) -> ProgressStyle {
    let template = match (unit, has_total) {
        (Unit::Bytes, true) => {
            "{msg} [{wide_bar}] {binary_bytes} of {binary_total_bytes}, {binary_bytes_per_sec}, {eta} left"
        }
        (Unit::Bytes, false) => "{msg}: {binary_bytes}, {binary_bytes_per_sec}, {elapsed}",
        (Unit::Items, true) => "{msg} [{wide_bar}] {human_pos} of {human_len}, {eta} left",
        (Unit::Items, false) => "{msg}: {human_pos}, {elapsed}",
    };
    ProgressStyle::with_template(template).expect("the templates are valid").progress_chars("=> ")
}

impl Progress {
    pub(super) fn new(is_wanted: bool) -> Self {
        let is_capable = std::env::var_os("TERM").is_none_or(|name| name != "dumb");
        let is_shown = is_wanted && is_capable && std::io::stderr().is_terminal();
        Self { is_shown, bar: Mutex::default() }
    }

    pub(super) fn is_shown(&self) -> bool {
        self.is_shown
    }

    pub(super) fn begin(&self, name: &'static str, unit: Unit, total: Option<u64>) {
        self.clear();
        if self.is_shown {
            let bar = total.map_or_else(ProgressBar::no_length, ProgressBar::new);
            let bar = bar.with_style(style(unit, total.is_some())).with_message(name);
            bar.enable_steady_tick(Duration::from_millis(200));
            *self.bar.lock() = Some((bar, unit));
        }
    }

    pub(super) fn set_total(&self, total: u64) {
        if let Some((bar, unit)) = &*self.bar.lock() {
            bar.set_length(total);
            bar.set_style(style(*unit, true));
        }
    }

    pub(super) fn advance(&self, amount: u64) {
        if self.is_shown
            && let Some((bar, _)) = &*self.bar.lock()
        {
            bar.inc(amount);
            // A total may be an estimate.
            if bar.length().is_some_and(|total| total < bar.position()) {
                bar.set_length(bar.position());
            }
        }
    }

    /// Takes the bar off the screen while `print` runs.
    pub(super) fn above<T>(&self, print: impl FnOnce() -> T) -> T {
        let bar = self.bar.lock().as_ref().map(|(bar, _)| bar.clone());
        match bar {
            Some(bar) => bar.suspend(print),
            None => print(),
        }
    }

    pub(super) fn clear(&self) {
        if let Some((bar, _)) = self.bar.lock().take() {
            bar.finish_and_clear();
        }
    }
}
