//! The host's end of the agent that runs commands and receives files in Orrery's guests.
//!
//! [`Agent`] follows the conversation, and touches no machine. Its state depends only on the bytes
//! that have crossed the ports, so a checkpoint holds it, and a replay comes to the same one. The
//! other end is `disks/base/agent`, and `docs/images.md` describes the protocol.

mod request;
mod stream;

use orrery_machine::state::InvalidState;
use serde::{Deserialize, Serialize};

pub use self::request::Request;
use self::stream::Stream;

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
/// The hexadecimal digits by which a mark names its command.
const TOKEN_LENGTH: usize = 32;
/// Comes before those of a chore.
const CHORE_PREFIX: &str = "-";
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

/// The conversation with one guest, which serves one request at a time.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Agent {
    state: State,
    #[serde(with = "serde_bytes")]
    reply: Vec<u8>,
    commands_sent: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum State {
    #[default]
    Booting,
    Idle,
    Copying,
    Running(Command),
}

/// A command under way. Its three ports may be heard in any order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Command {
    chore: bool,
    stdout: Stream,
    stderr: Stream,
    started: bool,
    status: Option<u8>,
}

impl Agent {
    /// Whether the guest has announced itself since it last booted.
    pub fn is_ready(&self) -> bool {
        self.state != State::Booting
    }

    /// Whether the guest is ready and has no request under way.
    pub fn is_idle(&self) -> bool {
        self.state == State::Idle
    }

    /// Whether a command of the user's is under way.
    pub fn has_command(&self) -> bool {
        matches!(&self.state, State::Running(command) if !command.chore)
    }

    /// Checks a state that has been stored.
    pub fn check(&self) -> Result<(), InvalidState> {
        let State::Running(command) = &self.state else { return Ok(()) };
        let possible = command.stdout.is_possible() && command.stderr.is_possible();
        InvalidState::unless(possible, "its command's output is in an impossible state")
    }

    /// The guest is rebooting, and the request under way is lost.
    pub fn reset(&mut self) {
        self.state = State::Booting;
        self.reply.clear();
    }

    /// The bytes that make `request` of an idle guest, each with their port.
    pub fn words(&self, request: Request) -> [(u32, Vec<u8>); 2] {
        request.words(self.commands_sent.wrapping_add(1))
    }

    /// Notes bytes that have been sent to the guest's `port`.
    pub fn sent(&mut self, port: u32, bytes: &[u8]) {
        if port != CONTROL {
            return;
        }
        self.state = match bytes.trim_ascii_end().split(|&byte| byte == b' ').nth(2) {
            Some(token) => {
                self.commands_sent = self.commands_sent.wrapping_add(1);
                let stream = || Stream::new([&[MARK_PREFIX], token].concat());
                let (stdout, stderr) = (stream(), stream());
                let chore = token.starts_with(CHORE_PREFIX.as_bytes());
                State::Running(Command { chore, stdout, stderr, started: false, status: None })
            }
            None => State::Copying,
        };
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

#[cfg(test)]
mod tests {
    use super::*;

    /// The fixtures of the stored format have no agent, so this holds its names still.
    #[test]
    fn a_command_under_way_in_format_1_goes_on() {
        let stored = r#"{ "reply": "exi", "commands_sent": 1, "state": { "running": {
            "chore": false, "started": true, "status": null,
            "stdout": { "mark": "MARK", "marks_seen": 1, "held": "MA" },
            "stderr": { "mark": "MARK", "marks_seen": 2, "held": "" } } } }"#;
        let mut agent: Agent = serde_json::from_str(stored).unwrap();
        assert_eq!(agent.receive(STDOUT, b"PMARK"), [Event::Stdout(b"MAP".to_vec())]);
        assert_eq!(agent.receive(CONTROL, b"ted 3\n"), [Event::Exited(3)]);
        for (name, state) in [("idle", State::Idle), ("copying", State::Copying)] {
            assert_eq!(serde_json::from_value::<State>(name.into()).unwrap(), state);
        }
    }
}
