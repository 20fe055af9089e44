//! Standard input, and the escape key.

use std::collections::VecDeque;
use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{Signal, raise};

use super::raw::Raw;
use super::{Signals, Terminal, say};

/// Ctrl-A.
const ESCAPE: u8 = 0x01;
const HELP: &str = "after Ctrl-A: x quits, s saves a checkpoint, z suspends, h shows this, \
                    and Ctrl-A sends itself";
/// The most bytes that one read gives.
const CHUNK: usize = 1024;

/// What standard input had to give.
#[derive(Debug, PartialEq, Eq)]
pub enum Received {
    Bytes(Vec<u8>),
    Nothing,
    End,
}

/// Reads standard input. It waits for up to `patience`, or until a signal comes.
pub fn receive(signals: &Signals, patience: Duration) -> Received {
    let stdin = io::stdin();
    // Reading the terminal from the background would stop the process.
    let wanted = if Terminal::is_in_background() { PollFlags::empty() } else { PollFlags::POLLIN };
    let mut sources =
        [PollFd::new(stdin.as_fd(), wanted), PollFd::new(signals.alarm(), PollFlags::POLLIN)];
    let timeout = PollTimeout::try_from(patience).unwrap_or(PollTimeout::MAX);
    if poll(&mut sources, timeout).is_err() || sources[0].any() == Some(false) {
        return Received::Nothing;
    }
    let mut buffer = [0; CHUNK];
    match nix::unistd::read(&stdin, &mut buffer) {
        Err(Errno::EAGAIN | Errno::EINTR) => Received::Nothing,
        Ok(0) | Err(_) => Received::End,
        Ok(length) => Received::Bytes(buffer[..length].to_vec()),
    }
}

/// What the user has typed.
pub enum Keys {
    /// Keys for the guest; perhaps none.
    Typed(Vec<u8>),
    /// The user has asked for a checkpoint.
    Save,
    /// The user has asked to quit, or the terminal has gone.
    Quit,
}

/// The terminal in raw mode.
pub struct Keyboard {
    _raw: Raw,
    signals: Signals,
    escaped: bool,
    /// Keys that came together with a command to the simulator, and wait until that is done.
    unread: VecDeque<u8>,
}

impl Keyboard {
    /// Makes `terminal` raw until the keyboard is dropped.
    pub fn new(terminal: &Terminal, signals: &Signals) -> io::Result<Self> {
        let raw = terminal.make_raw()?;
        say("type Ctrl-A x to quit, or Ctrl-A h for help");
        Ok(Self { _raw: raw, signals: signals.clone(), escaped: false, unread: VecDeque::new() })
    }

    /// Waits for keys for up to `patience`, and carries out those that are for the simulator.
    pub fn read(&mut self, patience: Duration) -> Keys {
        if self.unread.is_empty() {
            match receive(&self.signals, patience) {
                Received::Bytes(keys) => self.unread.extend(keys),
                Received::Nothing => {}
                Received::End => return Keys::Quit,
            }
        }
        let mut typed = Vec::new();
        while let Some(key) = self.unread.pop_front_if(|_| typed.is_empty() || !self.escaped) {
            match (std::mem::take(&mut self.escaped), key.to_ascii_lowercase()) {
                (false, ESCAPE) => self.escaped = true,
                (false, _) | (true, ESCAPE) => typed.push(key),
                (true, b'x') => return Keys::Quit,
                (true, b's') => return Keys::Save,
                (true, b'z') => _ = raise(Signal::SIGTSTP),
                (true, _) => {
                    _ = super::Stream::Stderr.write(b"\n");
                    say(HELP);
                }
            }
        }
        Keys::Typed(typed)
    }
}
