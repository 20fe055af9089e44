//! The gdb stub. `docs/debugging.md` describes what a user sees.
//!
//! The debugger does not drive the run. Whatever does goes through [`Debugger::run`], which may
//! stop early, and in between calls [`Debugger::attend`], which may hold the machine for as long as
//! gdb likes. That may take the machine into the past, but always hands it back in the present, so
//! the driver never knows.

mod client;
mod link;
mod memory;
mod monitor;
mod motion;
mod points;
mod port;
mod registers;
mod stub;
mod target;

use std::mem;
use std::time::{Duration, Instant};

use gdbstub::common::Tid;
use gdbstub::stub::MultiThreadStopReason;
use orrery_machine::CpuId;

use self::client::{Client, Parting};
use self::motion::Motion;
use self::port::Port;
use crate::session::End;
use crate::simulation::{Limit, Simulation};
use crate::system::{Stop, System};
use crate::terminal::{Signals, say};

/// The host's time between two looks at the port, each of which costs system calls.
pub const LOOK_PERIOD: Duration = Duration::from_millis(10);

/// What gdb is told of a halt.
type Reason = MultiThreadStopReason<u64>;

/// What the debugger is lent while the machine is halted.
pub trait Debuggee {
    fn system(&self) -> &System;

    fn system_mut(&mut self) -> &mut System;

    /// Evaluates Lua. An [`End::Failure`] is the text's error; any other end is the run's.
    fn evaluate(&mut self, text: &[u8]) -> Result<String, End>;
}

pub struct Debugger {
    port: Port,
    has_history: bool,
    /// An attached gdb, which is waiting for the machine to stop.
    client: Option<Client>,
    /// Why gdb is due a halt.
    reason: Option<Reason>,
    /// Whether the machine is to halt, and to wait for a gdb if none is attached.
    summoned: bool,
    /// The processor whose callback has summoned it.
    hooked: Option<CpuId>,
    looked: Instant,
}

impl Debugger {
    /// Listens on `port`, and has `system` keep its past in `history` bytes, if in any.
    pub fn listen(
        port: u16,
        history: u64,
        system: &mut System,
        signals: Signals,
    ) -> Result<Self, End> {
        let port = Port::open(port, signals).map_err(End::Failure)?;
        let has_history = history > 0;
        if has_history {
            system.keep_history(history);
        }
        let (client, reason, summoned, hooked) = Default::default();
        Ok(Self { port, has_history, client, reason, summoned, hooked, looked: Instant::now() })
    }

    pub fn port(&self) -> u16 {
        self.port.number
    }

    /// Tells the user how to attach. `doing` is what the run does until then.
    pub fn invite(&self, doing: &str) {
        say(format_args!("{doing} for gdb: target remote 127.0.0.1:{}", self.port()));
    }

    /// Makes the machine halt before it next moves, with or without a gdb, which is shown `cpu`.
    pub fn summon(&mut self, cpu: Option<CpuId>) {
        (self.summoned, self.hooked) = (true, cpu);
    }

    /// Like [`System::run`], but it also stops wherever gdb is due a halt.
    pub fn run(&mut self, system: &mut System, limit: Limit) -> Stop {
        let Some(client) = &mut self.client else { return system.run(limit) };
        let stop;
        (stop, self.reason) = client.run(system, limit);
        stop
    }

    /// Whether [`Debugger::attend`] has anything to do.
    pub fn is_due(&self) -> bool {
        self.reason.is_some() || self.summoned || self.looked.elapsed() >= LOOK_PERIOD
    }

    /// Halts, if there is cause, until gdb lets the machine go on.
    pub fn attend(&mut self, debuggee: &mut dyn Debuggee) -> Result<(), End> {
        self.looked = Instant::now();
        let (summoned, simulation) =
            (mem::take(&mut self.summoned), debuggee.system().simulation());
        let Some(client) = &mut self.client else {
            self.client = self.admit(summoned, simulation)?;
            return self.halt(debuggee, None, None);
        };
        let reason = match self.reason.take() {
            _ if summoned => {
                client.note("the script has called gdb.wait".to_owned());
                client.interruption(self.hooked.take(), simulation)
            }
            Some(reason) => reason,
            None => match client.is_interrupted() {
                Ok(true) => client.interruption(None, simulation),
                Ok(false) => {
                    self.port.turn_away();
                    return Ok(());
                }
                Err(lost) => return self.part(debuggee.system_mut(), lost.into()),
            },
        };
        self.halt(debuggee, Some(reason), None)
    }

    /// Lets an attached gdb look at a run that is about to end for `cause`, and at its past.
    pub fn examine_end(&mut self, debuggee: &mut dyn Debuggee, cause: &str) -> Result<(), End> {
        let Some(client) = &mut self.client else { return Ok(()) };
        let warning =
            format!("{cause}\nThe run cannot go on. Go backwards, or continue to end it.");
        client.note(warning.clone());
        let reason = client.interruption(None, debuggee.system().simulation());
        self.halt(debuggee, Some(reason), Some(&warning))
    }

    /// Tells an attached gdb the run's exit status.
    pub fn close(self, status: u8) {
        self.client.into_iter().for_each(|client| client.bid_farewell(status));
    }

    /// A gdb that has called, if there is one or if it is to be `awaited`.
    fn admit(&mut self, awaited: bool, simulation: &Simulation) -> Result<Option<Client>, End> {
        if awaited {
            self.invite("waiting");
        }
        loop {
            match self.port.answer() {
                Some(link) => {
                    let cpu = Motion::default()
                        .spokesman(self.hooked.take().unwrap_or(CpuId(0)), simulation);
                    return Ok(Some(Client::new(link, cpu, self.has_history)));
                }
                None if awaited => self.port.wait(None),
                None => return Ok(None),
            }
            self.port.check_signals()?;
        }
    }

    fn halt(
        &mut self,
        debuggee: &mut dyn Debuggee,
        reason: Option<Reason>,
        failed: Option<&str>,
    ) -> Result<(), End> {
        let Some(client) = &mut self.client else { return Ok(()) };
        let served = client.serve((debuggee, &self.port), reason, failed);
        served.or_else(|parting| self.part(debuggee.system_mut(), parting))
    }

    /// Lets go of gdb, and brings the machine back to the present, to which alone the run's output,
    /// results and recording belong.
    fn part(&mut self, system: &mut System, parting: Parting) -> Result<(), End> {
        self.client.take().into_iter().for_each(|client| client.part(system));
        if let Parting::Lost(cause) = &parting {
            say(format_args!("the connection to gdb is over, as {cause}"));
        }
        while system.is_in_past() {
            if let Stop::Abort(cause) = system.run(Limit::default()) {
                return Err(End::Abort(cause));
            }
        }
        if let Parting::End(end) = parting { Err(end) } else { Ok(()) }
    }
}

/// gdb numbers threads from 1.
fn thread(cpu: CpuId) -> Tid {
    Tid::MIN.saturating_add(cpu.index())
}

/// The processor that gdb shows after a halt for `reason`.
fn culprit(reason: Reason) -> Option<CpuId> {
    match reason {
        Reason::SwBreak(tid)
        | Reason::HwBreak(tid)
        | Reason::Watch { tid, .. }
        | Reason::SignalWithThread { tid, .. }
        | Reason::ReplayLog { tid: Some(tid), .. } => Some(CpuId(tid.get() as u16 - 1)),
        _ => None,
    }
}
