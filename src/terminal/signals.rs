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
use std::{panic, thread};

use nix::errno::Errno;
use nix::libc::{SIGCONT, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use signal_hook::iterator;
use signal_hook::low_level::emulate_default_handler;

use super::Terminal;
use super::fatal::is_ignored;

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
    /// Takes over the process's signals, so that each restores `terminal`.
    pub fn watch(terminal: &Terminal) -> io::Result<Self> {
        let (alarm, ringer) = io::pipe()?;
        let signals = Self(Arc::new(State { received: 0.into(), noticed: false.into(), alarm }));
        let wanted = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP, SIGCONT];
        let source = iterator::Signals::new(wanted.into_iter().filter(|&n| !is_ignored(n)))?;
        let (server, served) = (signals.clone(), terminal.clone());
        thread::Builder::new().spawn(move || server.serve(source, &served, ringer))?;
        Ok(signals)
    }

    /// The signal, if one has come. The caller must then end the run, and [`Signals::obey`].
    pub fn received(&self) -> Option<i32> {
        self.pending().inspect(|_| self.0.noticed.store(true, Relaxed))
    }

    /// The same, for a caller that cannot promise to end the run soon.
    pub fn pending(&self) -> Option<i32> {
        Some(self.0.received.load(Relaxed)).filter(|&signal| signal != 0)
    }

    /// Waits until one of `files` is ready for `events`, or a signal has come.
    pub fn wait_for<'a>(
        &'a self,
        files: impl IntoIterator<Item = BorrowedFd<'a>>,
        events: PollFlags,
    ) {
        let mut bells: Vec<_> = files.into_iter().map(|file| PollFd::new(file, events)).collect();
        bells.push(PollFd::new(self.alarm(), PollFlags::POLLIN));
        while poll(&mut bells, PollTimeout::NONE) == Err(Errno::EINTR) {}
    }

    /// Does `work` that cannot look for signals itself, or gives the one that comes first. The work
    /// then goes on until the process dies, which must do it no harm.
    pub fn unless_received<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<Result<T, i32>> {
        let (done, ringer) = io::pipe()?;
        let worker = thread::Builder::new().spawn(move || {
            let _ringer = ringer;
            work()
        })?;
        self.wait_for([done.as_fd()], PollFlags::POLLIN);
        Ok(match self.received() {
            Some(signal) => Err(signal),
            None => Ok(worker.join().unwrap_or_else(|cause| panic::resume_unwind(cause))),
        })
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
