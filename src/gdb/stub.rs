//! The gdbstub crate's state machine, for the length of one halt.
//!
//! The crate ties a connection to one target for life, whereas the machine is lent to the debugger
//! only while it is halted. So each halt has a state machine of its own, which is first told again
//! what gdb has negotiated. A few packets, which the crate lacks or takes amiss, are dealt with here.

use std::cell::RefCell;
use std::convert::Infallible;
use std::fmt::Display;

use gdbstub::common::Tid;
use gdbstub::conn::Connection;
use gdbstub::stub::state_machine::GdbStubStateMachine as State;
use gdbstub::stub::{DisconnectReason, GdbStub};

use super::link::{Lost, PACKET_SIZE, frame};
use super::motion::trap;
use super::target::Halted;
use super::{Reason, thread};

const NO_ACKS: &[u8] = b"QStartNoAckMode";
const CONTINUE: &[u8] = b"vCont;c";

/// What gdb has negotiated.
#[derive(Default)]
pub struct Terms {
    /// Its `qSupported` packet.
    features: Option<Vec<u8>>,
    no_acks: bool,
}

/// What a packet has led to.
pub enum Outcome {
    Answered,
    Resumed,
    Detached,
    Killed,
}

/// Where the crate writes.
struct Outbox<'a>(&'a RefCell<Vec<u8>>);

impl Connection for Outbox<'_> {
    type Error = Infallible;

    fn write(&mut self, byte: u8) -> Result<(), Infallible> {
        self.0.borrow_mut().push(byte);
        Ok(())
    }

    fn flush(&mut self) -> Result<(), Infallible> {
        Ok(())
    }
}

pub struct Stub<'a> {
    pub target: Halted<'a>,
    terms: &'a mut Terms,
    output: &'a RefCell<Vec<u8>>,
    /// Gone after an error.
    state: Option<State<'static, Halted<'a>, Outbox<'a>>>,
}

impl<'a> Stub<'a> {
    /// A stub that leaves the bytes for gdb in `output`.
    pub fn new(
        mut target: Halted<'a>,
        terms: &'a mut Terms,
        output: &'a RefCell<Vec<u8>>,
    ) -> Result<Self, Lost> {
        let stub = GdbStub::builder(Outbox(output)).packet_buffer_size(PACKET_SIZE).build();
        let state = stub.map_err(lost)?.run_state_machine(&mut target).map_err(lost)?;
        let agreed =
            terms.features.clone().into_iter().chain(terms.no_acks.then(|| NO_ACKS.into()));
        let mut stub = Self { target, terms, output, state: Some(state) };
        for packet in agreed {
            stub.feed(&packet)?;
        }
        output.take();
        Ok(stub)
    }

    /// Says why the machine has halted.
    pub fn report(&mut self, reason: Reason) -> Result<(), Lost> {
        // The crate reports only on a machine that it has seen resumed.
        let earlier = self.output.take();
        self.feed(CONTINUE)?;
        self.output.replace(earlier);
        let Some(State::Running(running)) = self.state.take() else { unreachable!("it resumed") };
        self.state = Some(running.report_stop(&mut self.target, reason).map_err(lost)?);
        Ok(())
    }

    /// Deals with a packet. The output must have been taken.
    pub fn take(&mut self, packet: &[u8]) -> Result<Outcome, Lost> {
        let view = &mut *self.target.view;
        match packet {
            // The crate would always name the first thread.
            b"?" => {
                let reason = trap(view.shown);
                self.acknowledge();
                self.report(reason)?;
            }
            // It would resume one thread alone.
            b"c" => self.feed(CONTINUE)?,
            b"s" => {
                let tid = thread(view.locked.unwrap_or(view.shown));
                self.feed(format!("vCont;s:{tid:x};c").as_bytes())?;
            }
            // It would not tell one thread from any, and gdb does not say this twice.
            [b'H', b'c', id @ ..] => {
                let tid = id.rsplit(|&byte| byte == b'.').next().and_then(hex).and_then(Tid::new);
                let locked = tid.map(|tid| self.target.cpu(tid)).transpose().map_err(lost)?;
                self.target.view.locked = locked;
                self.reply(b"OK");
            }
            // It would read any length, whereas a reply may be shorter than was asked.
            [b'm', request @ ..] => {
                let comma = request.iter().position(|&byte| byte == b',').unwrap_or(request.len());
                let parts = hex(&request[..comma]).zip(request.get(comma + 1..).and_then(hex));
                let (start, length) = parts.ok_or(lost("a read is malformed"))?;
                self.feed(format!("m{start:x},{:x}", length.min(PACKET_SIZE / 2)).as_bytes())?;
            }
            // It would leave gdb without an answer.
            _ if packet.starts_with(b"vKill;") => {
                self.reply(b"OK");
                return Ok(Outcome::Killed);
            }
            b"qqemu.PhyMemMode" => {
                let answer = if view.physical { b"1" } else { b"0" };
                self.reply(answer);
            }
            b"Qqemu.PhyMemMode:0" | b"Qqemu.PhyMemMode:1" => {
                view.physical = packet.ends_with(b"1");
                self.reply(b"OK");
            }
            _ => self.pass_on(packet)?,
        }
        Ok(match &self.state {
            Some(State::Running(_)) => Outcome::Resumed,
            Some(State::Disconnected(gone)) if gone.get_reason() == DisconnectReason::Kill => {
                Outcome::Killed
            }
            Some(State::Disconnected(_)) => Outcome::Detached,
            _ => Outcome::Answered,
        })
    }

    fn pass_on(&mut self, packet: &[u8]) -> Result<(), Lost> {
        self.feed(packet)?;
        if packet.starts_with(b"qSupported") {
            self.terms.features = Some(packet.to_vec());
        }
        self.target.view.has_listed |= packet.starts_with(b"qThreadExtraInfo");
        self.terms.no_acks |= packet == NO_ACKS;
        // The crate's errors are bare numbers.
        if let Some(refusal) = &self.target.refusal {
            let error = format!("E.{refusal}");
            self.output.take();
            self.reply(error.as_bytes());
        }
        Ok(())
    }

    fn feed(&mut self, packet: &[u8]) -> Result<(), Lost> {
        for byte in frame(packet) {
            let Some(State::Idle(idle)) = self.state.take() else { unreachable!("it is halted") };
            self.state = Some(idle.incoming_data(&mut self.target, byte).map_err(lost)?);
        }
        Ok(())
    }

    fn acknowledge(&self) {
        self.output.borrow_mut().extend((!self.terms.no_acks).then_some(b'+'));
    }

    fn reply(&self, body: &[u8]) {
        self.acknowledge();
        self.output.borrow_mut().extend(frame(body));
    }
}

fn hex(digits: &[u8]) -> Option<usize> {
    usize::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
}

fn lost(cause: impl Display) -> Lost {
    Lost(format!("it sent a packet that the stub cannot take: {cause}"))
}
