//! The progress bar of a statement that takes a while.

use std::time::{Duration, Instant};

use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use parking_lot::Mutex;

use crate::progress::Phase;

/// A statement that ends sooner shows no bar.
const DELAY: Duration = Duration::from_millis(250);
const SPINNER: &str = "{spinner} {msg} {elapsed}";
const BAR: &str = "{spinner} chasing [{wide_bar}] {percent:>3}% {elapsed}";

/// The thread that runs a statement starts and stops this, and the thread that waits draws it.
#[derive(Default)]
pub struct Meter(Mutex<Option<Running>>);

struct Running {
    since: Instant,
    bar: Option<ProgressBar>,
}

impl Meter {
    pub fn start(&self) {
        *self.0.lock() = Some(Running {
            since: Instant::now(),
            bar: None,
        });
    }

    /// Erases the bar, so that something else can be printed.
    pub fn stop(&self) {
        if let Some(Running { bar: Some(bar), .. }) = self.0.lock().take() {
            bar.finish_and_clear();
        }
    }

    /// Draws nothing unless standard error is a terminal.
    pub fn draw(&self, phase: Phase) {
        let mut running = self.0.lock();
        let Some(Running { since, bar }) = running.as_mut().filter(|r| r.since.elapsed() > DELAY)
        else {
            return;
        };
        let bar = bar.get_or_insert_with(|| ProgressBar::no_length().with_elapsed(since.elapsed()));
        match phase {
            Phase::Reading { rows } => {
                bar.set_style(style(SPINNER));
                bar.set_message(match rows {
                    0 => "running".to_owned(),
                    _ => format!("reading, {} rows", HumanCount(rows)),
                });
            }
            Phase::Step(step) => {
                bar.set_style(style(SPINNER));
                bar.set_message(step.to_string());
            }
            Phase::Chasing { done, total } => {
                bar.set_style(style(BAR));
                bar.update(|state| {
                    state.set_len(total);
                    state.set_pos(done);
                });
            }
        }
        bar.tick();
    }
}

fn style(template: &str) -> ProgressStyle {
    let style = ProgressStyle::with_template(template).expect("the templates are constants");
    style.progress_chars("=> ")
}
