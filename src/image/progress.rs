//! What a build tells the user while it works.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::terminal::say;

/// A line on standard error for each step, and on a terminal a spinner with the latest news.
pub struct Progress {
    subject: String,
    spinner: ProgressBar,
}

impl Progress {
    pub fn new(subject: &str) -> Self {
        let style = ProgressStyle::with_template("{spinner} {elapsed:>4} {wide_msg}");
        let spinner = ProgressBar::new_spinner()
            .with_style(style.expect("the template is valid"))
            .with_finish(ProgressFinish::AndClear);
        spinner.enable_steady_tick(Duration::from_millis(200));
        Self { subject: subject.to_owned(), spinner }
    }

    /// Announces the next step. A build goes on even if nobody is listening.
    pub fn step(&self, step: &str) {
        self.spinner.set_message("");
        self.spinner.suspend(|| say(format_args!("{}: {step}", self.subject)));
    }

    /// Shows the last line of what a tool or the guest has said.
    pub fn news(&self, text: &str) {
        if let Some(line) = text.lines().rfind(|line| !line.trim().is_empty()) {
            self.spinner.set_message(printable(line));
        }
    }
}

/// The end of some output, to quote in an error.
#[derive(Default)]
pub struct Tail(Vec<u8>);

impl Tail {
    const BYTES: usize = 8192;
    const LINES: usize = 20;

    pub fn push(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
        self.0.drain(..self.0.len().saturating_sub(Self::BYTES));
    }

    /// The last lines, indented.
    pub fn quote(&self) -> String {
        let text = String::from_utf8_lossy(&self.0);
        let lines: Vec<_> = text.lines().map(|line| format!("  {}", printable(line))).collect();
        match lines.len() {
            0 => "  (nothing)".to_owned(),
            count => lines[count.saturating_sub(Self::LINES)..].join("\n"),
        }
    }
}

/// Keeps a guest's escape sequences from the user's terminal.
fn printable(line: &str) -> String {
    line.replace(char::is_control, " ")
}
