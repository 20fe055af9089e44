//! A connection to gdb, as a sequence of messages.
//!
//! Anything that is not the remote protocol ends the connection. That keeps out a web page, which
//! can send a request to a local port but cannot choose its first bytes.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::fd::{AsFd, BorrowedFd};

use nix::poll::PollFlags;

use crate::terminal::Signals;

/// The most bytes in a packet, with its frame.
pub const PACKET_SIZE: usize = 16 << 10;
const CTRL_C: u8 = 0x03;

pub enum Message {
    /// What was between `$` and `#`.
    Packet(Vec<u8>),
    Interrupt,
}

/// Why a connection is of no more use.
pub struct Lost(pub String);

impl From<io::Error> for Lost {
    fn from(error: io::Error) -> Self {
        Self(error.to_string())
    }
}

pub struct Link {
    stream: TcpStream,
    signals: Signals,
    unread: Vec<u8>,
}

impl Link {
    pub fn new(stream: TcpStream, signals: Signals) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        Ok(Self { stream, signals, unread: Vec::new() })
    }

    /// Whether a whole message has come. This does not wait.
    pub fn has_message(&mut self) -> Result<bool, Lost> {
        Ok(self.peek()?.is_some())
    }

    /// Takes the next message, if it has come.
    pub fn receive(&mut self) -> Result<Option<Message>, Lost> {
        let Some((message, length)) = self.peek()? else { return Ok(None) };
        self.unread.drain(..length);
        Ok(Some(message))
    }

    pub fn send(&mut self, mut bytes: &[u8]) -> Result<(), Lost> {
        while !bytes.is_empty() {
            match self.stream.write(bytes) {
                Ok(written) => bytes = &bytes[written..],
                Err(error) if is_passing(&error) && self.signals.pending().is_none() => {
                    self.signals.wait_for([self.stream.as_fd()], PollFlags::POLLOUT);
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    fn peek(&mut self) -> Result<Option<(Message, usize)>, Lost> {
        if let Some(first) = self.first_message()? {
            return Ok(Some(first));
        }
        let mut buffer = [0; 4096];
        loop {
            match self.stream.read(&mut buffer) {
                Ok(0) => return Err(Lost("it was closed".to_owned())),
                Ok(length) => self.unread.extend(&buffer[..length]),
                Err(error) if is_passing(&error) => return Ok(None),
                Err(error) => return Err(error.into()),
            }
            let first = self.first_message()?;
            if first.is_some() || self.unread.is_empty() {
                return Ok(first);
            }
        }
    }

    /// The message at the start of what has been read, and its length.
    fn first_message(&mut self) -> Result<Option<(Message, usize)>, Lost> {
        // TCP loses nothing, so acknowledgements tell nothing.
        self.unread.drain(..self.unread.iter().take_while(|byte| b"+-".contains(byte)).count());
        let garbage = |what| Err(Lost(format!("it sent {what}")));
        match self.unread.first() {
            None => return Ok(None),
            Some(&CTRL_C) => return Ok(Some((Message::Interrupt, 1))),
            Some(b'$') => {}
            Some(_) => return garbage("something other than gdb's remote protocol"),
        }
        let end = self.unread.iter().position(|&byte| byte == b'#').unwrap_or(self.unread.len());
        let length = end + "#00".len();
        if length > PACKET_SIZE {
            return garbage("too long a packet");
        }
        let Some(packet) = self.unread.get(..length) else { return Ok(None) };
        if !packet.eq_ignore_ascii_case(&frame(&packet[1..end])) {
            return garbage("a packet with a wrong checksum");
        }
        Ok(Some((Message::Packet(packet[1..end].to_vec()), length)))
    }
}

impl AsFd for Link {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}

/// `body` as a packet.
pub fn frame(body: &[u8]) -> Vec<u8> {
    let sum = body.iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte));
    [b"$", body, format!("#{sum:02x}").as_bytes()].concat()
}

fn is_passing(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}
