//! A run on a pseudo-terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::process::{Child, ExitStatus};

use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::pty::openpty;
use nix::sys::termios::{LocalFlags, Termios, tcgetattr};
use rustix::termios::{Winsize, tcsetwinsize};

use crate::support::Desk;

/// Only there so that a broken run fails the test and does not hang it.
const PATIENCE_MS: i32 = 600_000;

pub struct Pty {
    pub child: Child,
    master: File,
    slave: OwnedFd,
    original: Termios,
}

impl Pty {
    pub fn start(desk: &Desk, words: &str) -> Self {
        let pair = openpty(None, None).unwrap();
        for end in [&pair.master, &pair.slave] {
            fcntl(end, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC)).unwrap();
        }
        let original = tcgetattr(&pair.slave).unwrap();
        let end = || pair.slave.try_clone().unwrap();
        let child = desk.command(words).stdin(end()).stdout(end()).stderr(end()).spawn().unwrap();
        Self { child, master: pair.master.into(), slave: pair.slave, original }
    }

    pub fn resize(&self, rows: u16, columns: u16) {
        let size = Winsize { ws_row: rows, ws_col: columns, ws_xpixel: 0, ws_ypixel: 0 };
        tcsetwinsize(&self.master, size).unwrap();
    }

    pub fn press(&mut self, keys: &str) {
        self.master.write_all(keys.as_bytes()).unwrap();
    }

    /// Reads the screen up to the end of `text`, and gives what came before it.
    #[track_caller]
    pub fn see(&mut self, text: &str) -> String {
        let mut screen = Vec::new();
        while !screen.ends_with(text.as_bytes()) {
            let mut master = [PollFd::new(self.master.as_fd(), PollFlags::POLLIN)];
            let ready = poll(&mut master, PollTimeout::try_from(PATIENCE_MS).unwrap()).unwrap();
            assert!(ready > 0, "no {text:?} in {:?}", String::from_utf8_lossy(&screen));
            let mut byte = [0];
            self.master.read_exact(&mut byte).unwrap();
            screen.extend(byte);
        }
        String::from_utf8_lossy(&screen[..screen.len() - text.len()]).into()
    }

    pub fn is_raw(&self) -> bool {
        let cooked = LocalFlags::ICANON | LocalFlags::ECHO | LocalFlags::ISIG;
        !tcgetattr(&self.slave).unwrap().local_flags.intersects(cooked)
    }

    pub fn is_restored(&self) -> bool {
        tcgetattr(&self.slave).unwrap() == self.original
    }

    /// Waits for the run to end, and checks that it has restored the terminal.
    #[track_caller]
    pub fn finish(&mut self) -> ExitStatus {
        let status = self.child.wait().unwrap();
        assert!(self.is_restored());
        status
    }
}

impl Drop for Pty {
    fn drop(&mut self) {
        // A failed test must not leave its run behind.
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
