//! Raw mode, and the ways out of it.

use std::io::{self, IsTerminal};
use std::sync::{Arc, Mutex, PoisonError};

use nix::sys::termios::{self, SetArg, Termios};
use nix::unistd::{getpgrp, tcgetpgrp};
use rustix::termios::tcgetwinsize;

/// The terminal on standard input, if there is one. Its clones share one state.
#[derive(Clone, Default)]
pub struct Terminal {
    /// The modes to go back to, while raw mode is wanted.
    original: Arc<Mutex<Option<Termios>>>,
}

/// Keeps the terminal raw for as long as it lives.
pub struct Raw(Terminal);

impl Terminal {
    /// Whether standard input is a terminal that belongs to another job, so that touching it would
    /// stop this one.
    pub fn is_in_background() -> bool {
        io::stdin().is_terminal() && tcgetpgrp(io::stdin()).is_ok_and(|group| group != getpgrp())
    }

    /// Its rows and columns, if it says.
    pub fn size() -> Option<(u16, u16)> {
        let size = tcgetwinsize(io::stdin()).ok()?;
        (size.ws_row > 0 && size.ws_col > 0).then_some((size.ws_row, size.ws_col))
    }

    /// Passes every key to the program as it is typed.
    pub(super) fn make_raw(&self) -> io::Result<Raw> {
        let original = termios::tcgetattr(io::stdin())?;
        super::fatal::restore_on_death(&original)?;
        self.with_original(|slot| *slot = Some(original));
        self.resume();
        Ok(Raw(self.clone()))
    }

    /// Puts back the original modes until [`Terminal::resume`].
    pub(super) fn suspend(&self) {
        self.with_original(|original| original.iter().for_each(set_modes));
    }

    /// Makes the terminal raw, if that is wanted.
    pub(super) fn resume(&self) {
        self.with_original(|original| {
            let Some(original) = original else { return };
            let mut raw = original.clone();
            termios::cfmakeraw(&mut raw);
            // Bare-metal programs and the simulator's own messages end lines with `\n` alone.
            raw.output_flags = original.output_flags;
            set_modes(&raw);
        });
    }

    /// Puts back the original modes for good.
    pub(super) fn restore(&self) {
        self.with_original(|original| original.take().iter().for_each(set_modes));
    }

    fn with_original(&self, action: impl FnOnce(&mut Option<Termios>)) {
        action(&mut self.original.lock().unwrap_or_else(PoisonError::into_inner));
    }
}

fn set_modes(modes: &Termios) {
    if !Terminal::is_in_background() {
        // This fails only if the terminal has gone, which the next read reports.
        let _ = termios::tcsetattr(io::stdin(), SetArg::TCSANOW, modes);
    }
}

impl Drop for Raw {
    fn drop(&mut self) {
        self.0.restore();
    }
}
