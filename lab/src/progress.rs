//! Progress on standard error: a bar on a terminal, else a line now and then. A short run shows none.

use std::io::IsTerminal;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

const BAR_AFTER: Duration = Duration::from_secs(1);
const LINE_EVERY: Duration = Duration::from_secs(10);

pub struct Progress {
    bar: ProgressBar,
    next_showing: Mutex<Instant>,
    on_terminal: bool,
}

impl Progress {
    pub fn new(unit: &'static str, total: u64) -> Self {
        let style =
            ProgressStyle::with_template("{bar:30} {pos} of {len} {prefix} {msg}").expect("the template is sound");
        let bar = ProgressBar::with_draw_target(Some(total), ProgressDrawTarget::hidden());
        let on_terminal = std::io::stderr().is_terminal();
        Self {
            bar: bar.with_style(style).with_prefix(unit).with_finish(ProgressFinish::AndClear),
            next_showing: Mutex::new(Instant::now() + if on_terminal { BAR_AFTER } else { LINE_EVERY }),
            on_terminal,
        }
    }

    pub fn set(&self, done: u64) {
        self.bar.set_position(done);
        self.show();
    }

    pub fn add(&self, done: u64) {
        self.bar.inc(done);
        self.show();
    }

    pub fn set_detail(&self, detail: String) {
        self.bar.set_message(detail);
        self.show();
    }

    fn show(&self) {
        let Ok(mut next) = self.next_showing.try_lock() else { return };
        if Instant::now() < *next {
            return;
        }
        *next = Instant::now() + LINE_EVERY;
        if self.on_terminal {
            self.bar.set_draw_target(ProgressDrawTarget::stderr());
        } else {
            let (bar, total) = (&self.bar, self.bar.length().unwrap_or_default());
            eprintln!("{}", format!("{} of {total} {} {}", bar.position(), bar.prefix(), bar.message()).trim_end());
        }
    }
}
