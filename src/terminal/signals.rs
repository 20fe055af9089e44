//! Signals that end or suspend the process.
//!
//! A thread takes them, so that the terminal is restored whatever the simulator is doing. It then
//! leaves the simulator time to write its results.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32};
use std::time::Duration;
use std::{mem, panic, ptr, thread};

use nix::libc::{self, SIGCONT, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP};
use signal_hook::iterator;
use signal_hook::low_level::emulate_default_handler;

use super::Terminal;

/// How long a signal waits for a simulator that is blocked, as on a full pipe.
const PATIENCE: Duration = Duration::from_secs(3);

/// News of a signal that asks the process to end.
#[derive(Clone)]
pub struct Signals(Arc<State>);

struct State {
    /// The signal's number, or zero.
    received: AtomicI32,
    noticed: AtomicBool,
    /// Becomes readable when the signal comes.
    alarm: PipeReader,
}

impl Signals {
    /// Takes over the process's signals and panics, so that each restores `terminal`.
    pub fn watch(terminal: &Terminal) -> io::Result<Self> {
        let (alarm, ringer) = io::pipe()?;
        let signals = Self(Arc::new(State { received: 0.into(), noticed: false.into(), alarm }));
        let wanted = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP, SIGCONT];
        let source = iterator::Signals::new(wanted.into_iter().filter(|&n| !is_ignored(n)))?;
        let (server, served) = (signals.clone(), terminal.clone());
        thread::Builder::new().spawn(move || server.serve(source, &served, ringer))?;

        // A panic under generated code cannot unwind, so no destructor would do this.
        let (report, terminal) = (panic::take_hook(), terminal.clone());
        panic::set_hook(Box::new(move |info| {
            terminal.restore();
            report(info);
        }));
        Ok(signals)
    }

    /// The signal, if one has come. The caller must then end the run, and [`Signals::obey`].
    pub fn received(&self) -> Option<i32> {
        let signal = Some(self.0.received.load(Relaxed)).filter(|&signal| signal != 0)?;
        self.0.noticed.store(true, Relaxed);
        Some(signal)
    }

    /// Dies of the signal, if one has come, so that a shell's loop around the run ends too.
    pub fn obey(&self) {
        self.received().into_iter().for_each(take_default_action);
    }

    pub(super) fn alarm(&self) -> BorrowedFd<'_> {
        self.0.alarm.as_fd()
    }

    fn serve(self, mut source: iterator::Signals, terminal: &Terminal, ringer: PipeWriter) {
        let mut ringer = Some(ringer);
        for signal in &mut source {
            match signal {
                SIGTSTP => {
                    terminal.suspend();
                    take_default_action(signal);
                }
                SIGCONT => terminal.resume(),
                // `timeout` signals both its child and its group, so a repeat shows no impatience.
                _ if ringer.is_none() => {}
                _ => {
                    terminal.restore();
                    self.0.received.store(signal, Relaxed);
                    ringer = None;
                    let state = self.0.clone();
                    thread::spawn(move || {
                        thread::sleep(PATIENCE);
                        if !state.noticed.load(Relaxed) {
                            take_default_action(signal);
                        }
                    });
                }
            }
        }
    }
}

fn take_default_action(signal: i32) {
    emulate_default_handler(signal).expect("each watched signal has a default action");
}

/// Whether the process was started with `signal` ignored, as `nohup` does.
#[allow(unsafe_code)]
fn is_ignored(signal: i32) -> bool {
    // SAFETY: all zeroes is a valid `sigaction`, and with a null new action the call only fills it.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}
