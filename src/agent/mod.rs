//! The host's end of the agent that runs commands and receives files in Orrery's guests.
//!
//! [`Agent`] is a state machine that touches no machine, so it serves any simulator with a
//! multiport virtio console. Its owner queues requests, passes whatever [`Agent::next_input`] gives
//! to the guest's ports, and passes whatever the ports send to [`Agent::receive`]. The other end is
//! `disks/base/agent`, and `docs/images.md` describes the protocol.

mod stream;

use std::collections::VecDeque;
use std::path::{Path, PathBuf};

use crate::cpio;
use crate::files::{self, FileError};
use stream::Stream;

/// Where the guest's commands and its console's shell start.
pub(crate) const WORKING_DIRECTORY: &str = "/root";

/// The port of requests and replies, a line each.
const CONTROL: u32 = 1;
const STDOUT: u32 = 2;
const STDERR: u32 = 3;
/// The port of what a request carries: a command's text, or an archive.
const PAYLOAD: u32 = 4;

/// Starts each mark. No UTF-8 text holds it, so text is never held back as a possible mark.
const MARK_PREFIX: u8 = 0xff;
/// The rest of a longer reply is dropped, so that a guest cannot fill the host's memory.
const REPLY_LIMIT: usize = 4096;

/// Something that the guest's agent has reported.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The guest has booted and takes requests. A request that was under way is lost.
    Ready,
    /// The shell is about to run the command.
    Started,
    /// The command has written to its standard output.
    Stdout(Vec<u8>),
    /// The command has written to its standard error.
    Stderr(Vec<u8>),
    /// The command has ended with this status, and all of its output has been reported.
    Exited(u8),
    /// The files of a copy are in place.
    Copied,
    /// The request could not be carried out, for the reason that the guest gives.
    Failed(String),
}

/// Requests for one guest, which are sent one at a time and in order, once it is ready.
#[derive(Default)]
pub struct Agent {
    state: State,
    queue: VecDeque<Request>,
    input: VecDeque<(u32, Vec<u8>)>,
    reply: Vec<u8>,
    commands_sent: u64,
}

#[derive(Default)]
enum State {
    #[default]
    Booting,
    Idle,
    Copying,
    Running(Command),
}

enum Request {
    Exec(Vec<u8>),
    Copy(Vec<u8>),
}

/// A command under way. Its three ports may be heard in any order.
struct Command {
    stdout: Stream,
    stderr: Stream,
    started: bool,
    status: Option<u8>,
}

impl Agent {
    /// Queues a shell command. It ends in [`Event::Exited`] or [`Event::Failed`].
    pub fn exec(&mut self, command: impl AsRef<[u8]>) {
        self.queue.push_back(Request::Exec(command.as_ref().to_vec()));
    }

    /// Reads a file or folder and queues its copy into the guest's working directory. A path with
    /// no name of its own, such as `.`, stands for its contents. The copy ends in
    /// [`Event::Copied`] or [`Event::Failed`].
    pub fn copy(&mut self, path: &Path) -> Result<(), FileError> {
        let mut destination = PathBuf::from(WORKING_DIRECTORY);
        destination.extend(path.file_name());
        let mut entries = files::read(path, &destination)?;
        // The working directory keeps its own mode.
        entries.retain(|entry| entry.path != Path::new(WORKING_DIRECTORY));
        self.unpack(cpio::pack(&entries));
        Ok(())
    }

    /// Queues a cpio archive, whose paths start from the guest's root. It ends as a copy does.
    pub(crate) fn unpack(&mut self, archive: Vec<u8>) {
        self.queue.push_back(Request::Copy(archive));
    }

    /// Whether the guest has announced itself since it last booted.
    pub fn is_ready(&self) -> bool {
        !matches!(self.state, State::Booting)
    }

    /// Whether the guest is ready and has finished every request.
    pub fn is_idle(&self) -> bool {
        matches!(self.state, State::Idle) && self.queue.is_empty()
    }

    /// The guest is rebooting: the request under way is lost, and the queued ones wait for it.
    pub fn reset(&mut self) {
        self.state = State::Booting;
        self.input.clear();
        self.reply.clear();
    }

    /// The next bytes to send to the guest, with their port. Call it until it gives nothing, after
    /// queuing a request and after [`Agent::receive`].
    pub fn next_input(&mut self) -> Option<(u32, Vec<u8>)> {
        if matches!(self.state, State::Idle)
            && let Some(request) = self.queue.pop_front()
        {
            self.send(request);
        }
        self.input.pop_front()
    }

    /// Takes bytes that the guest has written to `port`, and says what they mean.
    pub fn receive(&mut self, port: u32, bytes: &[u8]) -> Vec<Event> {
        let mut events = Vec::new();
        match (port, &mut self.state) {
            (CONTROL, _) => bytes.iter().for_each(|&byte| self.control(byte, &mut events)),
            (STDOUT | STDERR, State::Running(command)) => command.output(port, bytes, &mut events),
            _ => {}
        }
        if let State::Running(command) = &self.state
            && let Some(status) = command.status
            && command.stdout.has_ended()
            && command.stderr.has_ended()
        {
            self.state = State::Idle;
            events.push(Event::Exited(status));
        }
        events
    }

    fn send(&mut self, request: Request) {
        let (line, payload) = match request {
            Request::Exec(text) => {
                // A hash of the command is the same in every run, yet no command can contain it.
                self.commands_sent += 1;
                let mut hasher = blake3::Hasher::new();
                hasher.update(&self.commands_sent.to_le_bytes()).update(&text);
                let token = &hasher.finalize().to_hex()[..32];
                let stream = || Stream::new([&[MARK_PREFIX], token.as_bytes()].concat());
                let (stdout, stderr) = (stream(), stream());
                self.state =
                    State::Running(Command { stdout, stderr, started: false, status: None });
                (format!("exec {} {token}\n", text.len()), text)
            }
            Request::Copy(archive) => {
                self.state = State::Copying;
                (format!("copy {}\n", archive.len()), archive)
            }
        };
        self.input.extend([(CONTROL, line.into_bytes()), (PAYLOAD, payload)]);
    }

    fn control(&mut self, byte: u8, events: &mut Vec<Event>) {
        if byte != b'\n' {
            if self.reply.len() < REPLY_LIMIT {
                self.reply.push(byte);
            }
            return;
        }
        let reply = String::from_utf8_lossy(&std::mem::take(&mut self.reply)).into_owned();
        let (word, rest) = reply.split_once(' ').unwrap_or((&reply, ""));
        let outcome = match (word, &mut self.state) {
            ("started", State::Running(command)) => return command.start(events),
            ("exited", State::Running(command)) => {
                command.status = rest.parse().ok();
                return command.start(events);
            }
            ("ready", _) => Event::Ready,
            ("copied", State::Copying) => Event::Copied,
            ("failed", State::Copying | State::Running(_)) => Event::Failed(rest.to_owned()),
            _ => return,
        };
        self.state = State::Idle;
        events.push(outcome);
    }
}

impl Command {
    fn start(&mut self, events: &mut Vec<Event>) {
        if !std::mem::replace(&mut self.started, true) {
            events.push(Event::Started);
        }
    }

    fn output(&mut self, port: u32, bytes: &[u8], events: &mut Vec<Event>) {
        let stream = if port == STDOUT { &mut self.stdout } else { &mut self.stderr };
        let output = stream.receive(bytes);
        if !output.is_empty() {
            self.start(events);
            events.push(if port == STDOUT { Event::Stdout(output) } else { Event::Stderr(output) });
        }
    }
}
