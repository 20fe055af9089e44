//! The port on which gdb calls.

use std::io::{self, ErrorKind};
use std::iter;
use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::AsFd;

use nix::poll::PollFlags;

use super::link::Link;
use crate::session::End;
use crate::terminal::{Signals, say};

pub struct Port {
    pub number: u16,
    signals: Signals,
    listener: TcpListener,
    /// A connection that has said nothing yet. It may be only a probe, so it stops nothing.
    caller: Option<Link>,
}

impl Port {
    /// Listens on loopback. For 0, the host picks a free port.
    pub fn open(number: u16, signals: Signals) -> Result<Self, String> {
        let open = || -> io::Result<Self> {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, number))?;
            listener.set_nonblocking(true)?;
            Ok(Self { number: listener.local_addr()?.port(), signals, listener, caller: None })
        };
        open().map_err(|error| {
            let cause = match error.kind() {
                ErrorKind::AddrInUse => "another program, perhaps an earlier run, has it".into(),
                _ => error.to_string(),
            };
            format!("cannot listen for gdb on port {number}: {cause}; give another, or 0 for any")
        })
    }

    /// A new connection on which a message has come, if there is one.
    pub fn answer(&mut self) -> Option<Link> {
        if let Some(mut caller) = self.caller.take() {
            match caller.has_message() {
                Ok(true) => return Some(caller),
                Ok(false) => self.caller = Some(caller),
                Err(_) => {}
            }
        }
        if let Ok((stream, _)) = self.listener.accept() {
            self.caller = Link::new(stream, self.signals.clone()).ok();
        }
        None
    }

    /// Hangs up on a new connection, if there is one.
    pub fn turn_away(&self) {
        if self.listener.accept().is_ok() {
            say("a second connection has been refused, since gdb is attached");
        }
    }

    /// Fails if a signal has come. It does not count as noticed yet, so it will not wait long for a
    /// machine that has far to go back to the present.
    pub fn check_signals(&self) -> Result<(), End> {
        self.signals.pending().map_or(Ok(()), |signal| Err(End::Signal(signal)))
    }

    /// Waits until something happens on the port or on `link`, or a signal comes.
    pub fn wait(&self, link: Option<&Link>) {
        let link = link.or(self.caller.as_ref()).map(Link::as_fd);
        self.signals.wait_for(iter::once(self.listener.as_fd()).chain(link), PollFlags::POLLIN);
    }
}
