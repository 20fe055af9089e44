//! Signals of which the process dies at once: crashes, aborts and resource limits.
//!
//! No destructor runs and no lock can be trusted then, so their handler has its own copy of the
//! terminal's modes. A panic that cannot unwind, as under generated code, ends here as an abort.
#![allow(unsafe_code)]

use std::sync::OnceLock;
use std::{mem, ptr};

use nix::libc::{self, STDIN_FILENO, TCSANOW, c_int};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use nix::sys::termios::Termios;

const FATAL: [Signal; 13] = {
    use Signal::*;
    [
        SIGABRT, SIGALRM, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP, SIGUSR1, SIGUSR2,
        SIGVTALRM, SIGXCPU, SIGXFSZ,
    ]
};

/// A handler can be given nothing but the signal's number.
static ORIGINAL: OnceLock<libc::termios> = OnceLock::new();

/// Has each fatal signal give the terminal these modes before the process dies of it.
pub(super) fn restore_on_death(original: &Termios) -> nix::Result<()> {
    ORIGINAL.get_or_init(|| original.clone().into());
    // The fault may be that the usual stack is full.
    let flags = SaFlags::SA_RESETHAND | SaFlags::SA_ONSTACK;
    let action = SigAction::new(SigHandler::Handler(restore_and_die), flags, SigSet::empty());
    for signal in FATAL.into_iter().filter(|&signal| !is_ignored(signal as c_int)) {
        // SAFETY: the handler is async-signal-safe, and the action that it replaces is not used.
        unsafe { sigaction(signal, &action) }?;
    }
    Ok(())
}

extern "C" fn restore_and_die(signal: c_int) {
    // SAFETY: POSIX allows these calls in a handler, and `OnceLock::get` never blocks.
    unsafe {
        let owner = libc::tcgetpgrp(STDIN_FILENO);
        if let Some(original) = ORIGINAL.get().filter(|_| owner < 0 || owner == libc::getpgrp()) {
            libc::tcsetattr(STDIN_FILENO, TCSANOW, original);
        }
        // It arrives once this handler has returned, so a core dump shows the place of the fault.
        libc::raise(signal);
    }
}

/// Whether the process was started with `signal` ignored, as `nohup` does.
pub(super) fn is_ignored(signal: c_int) -> bool {
    // SAFETY: all zeroes is a valid `sigaction`, and with a null new action the call only fills it.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}
