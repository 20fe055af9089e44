//! One run from start to end. Its machine is built only when first needed, so that a script can
//! configure it.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use super::{Console, End, Host, Scripting, Session};
use crate::agent::{Event, Request};
use crate::board::foreign_program;
use crate::checkpoint::Checkpoint;
use crate::config::{ConsoleOutput, Settings};
use crate::disks::{Output, real_path};
use crate::results::{Measured, Results};
use crate::terminal::{Signals, Stream, Terminal, say};

/// What the user has asked of a run, apart from its parameters.
#[derive(Clone, Debug)]
pub struct Plan {
    /// Whether a script drives it.
    pub scripted: bool,
    pub copies: Vec<PathBuf>,
    pub command: Option<Vec<u8>>,
    pub max_instructions: Option<u64>,
    pub out: Option<PathBuf>,
    pub save: Option<PathBuf>,
    pub record: Option<PathBuf>,
    /// Whether it follows the recording that it starts from.
    pub replays: bool,
    pub disk_outputs: Vec<Output>,
    pub gdb_port: Option<u16>,
}

impl Plan {
    /// Refuses two outputs at one path, of which the second would fail only after the run.
    fn check_outputs(&self) -> Result<(), End> {
        let disks = self.disk_outputs.iter().map(|output| &output.path);
        let mut taken = BTreeSet::new();
        let mut paths = self.record.iter().chain(&self.save).chain(disks);
        paths.find(|path| !taken.insert(real_path(path))).map_or(Ok(()), |path| {
            Err(End::Failure(format!(
                "cannot write {}: another output of the run goes there; give another path",
                path.display()
            )))
        })
    }
}

pub struct Run {
    pub(super) settings: Settings,
    plan: Plan,
    terminal: Terminal,
    signals: Signals,
    results: Option<Results>,
    scripting: Option<Rc<dyn Scripting>>,
    /// What the machine is to be restored from.
    pub(super) checkpoint: Option<Arc<Checkpoint>>,
    pub(super) session: Option<Session>,
}

impl Run {
    /// Prepares a run, and takes over the process's signals.
    pub fn new(settings: Settings, plan: Plan) -> Result<Self, End> {
        let terminal = Terminal::default();
        let signals = Signals::watch(&terminal)
            .map_err(|error| End::Failure(format!("cannot watch for signals: {error}")))?;
        let results = plan.out.as_deref().map(Results::create).transpose().map_err(End::Failure)?;
        Ok(Self {
            settings,
            plan,
            terminal,
            signals,
            results,
            scripting: None,
            checkpoint: None,
            session: None,
        })
    }

    /// Gives the machine, when it is built, a script to call back.
    pub fn attach(&mut self, scripting: Rc<dyn Scripting>) {
        self.scripting = Some(scripting);
    }

    pub fn signals(&self) -> &Signals {
        &self.signals
    }

    /// Where a script's own output goes. Under `--exec`, standard output is the command's alone.
    pub fn script_output(&self) -> Stream {
        if self.plan.command.is_some() { Stream::Stderr } else { Stream::Stdout }
    }

    /// Gives the console to the user for the rest of the run.
    pub fn interact(&mut self) -> Result<Infallible, End> {
        if self.plan.command.is_some() {
            return Err(End::failure("the console cannot be used under --exec; leave one out"));
        }
        if self.plan.replays {
            self.session()?.reveal_console()?;
            return self.session()?.play_out();
        }
        let (terminal, copying) = (self.terminal.clone(), !self.plan.copies.is_empty());
        let scripted = self.plan.scripted;
        let session = self.session()?;
        if !scripted {
            session.reveal_console()?;
        }
        if copying && session.off.is_none() {
            session.settle()?;
        }
        session.interact(&terminal)
    }

    /// Does what comes after the script, or in place of one.
    pub fn carry_on(&mut self) -> Result<Infallible, End> {
        if self.plan.replays {
            return self.session()?.play_out();
        }
        if let Some(command) = self.plan.command.clone() {
            let status = self.exec(&command)?;
            if status != 0 {
                self.blame_foreign_programs(&command);
            }
            return Err(End::Command(status));
        }
        if !self.plan.scripted {
            let copying = !self.plan.copies.is_empty();
            let session = self.session()?;
            if session.system.agent().has_command() {
                if copying {
                    return Err(End::failure(
                        "the guest takes no file until its command has finished, and the run ends \
                         there; leave out --copy, or add --exec",
                    ));
                }
                session.follow_command()?;
                let limit = session.config.exec_timeout;
                return Err(End::Command(session.wait(limit, |_, _| Ok(()))?));
            }
            return self.interact();
        }
        if self.session.is_none() {
            say("the script has not used the machine; end it with console.interact() for a shell");
            if self.results.is_some()
                || self.plan.save.is_some()
                || self.plan.record.is_some()
                || !self.plan.disk_outputs.is_empty()
            {
                self.session()?;
            }
        }
        let off = self.session.as_ref().and_then(|session| session.off);
        Err(off.map_or(End::Script(0), End::PowerOff))
    }

    /// Reports how the run has ended, writes its results, and gives the exit status.
    pub fn finish(mut self, end: End) -> u8 {
        let end = end.after_script();
        self.session.iter_mut().for_each(|session| session.show_gdb(&end));
        // Closing the interpreter closes the files that the script has left open.
        self.scripting = None;
        self.session.iter_mut().for_each(|session| session.scripting = None);
        // What a signal has made fail, such as a tool that builds an image, is no news.
        let mut end = self.signals.received().map_or(end, End::Signal);
        if let Some(session) = &mut self.session
            && let (Err(failure), None) = (session.console.close(), end.message())
        {
            end = failure;
        }
        end.message().into_iter().for_each(say);
        if let Some(session) = &mut self.session {
            end = session.doubt_disk(end);
            if let Err(failure) = session.close_recording(&end) {
                failure.message().into_iter().for_each(say);
                end = failure;
            }
        }
        let agent_heard = self.session.as_ref().is_some_and(|session| session.agent_heard);
        if !self.plan.copies.is_empty() && !agent_heard && end.status() == 0 {
            say("--copy has had no effect, as the run ended before the guest's agent answered");
        }

        if let Some(results) = &self.results {
            let measured = self.session.as_ref().map(|session| Measured {
                simulation: session.simulation(),
                software: &session.software,
                disk: session.system.disk(),
                image_identity: session.image_identity.as_deref(),
                region: &session.region,
                checkpoint: session.restored.as_deref(),
                cache_use: session.cache_use,
            });
            if let Err(cause) = results.write(&self.settings().resolve(), measured, &end) {
                say(&cause);
                end = End::Failure(cause);
            }
        }
        if let Some(session) = &mut self.session {
            if let Some(path) = &self.plan.save {
                end = session.leave_checkpoint(path, end);
            }
            end = session.leave_disk(&self.plan.disk_outputs, end);
            session.dismiss_gdb(end.status());
        }
        self.signals.obey();
        end.status()
    }

    pub(super) fn start(&self) -> Result<Session, End> {
        let (config, plan) = (self.settings.resolve(), &self.plan);
        if plan.command.is_none() && self.settings.source("boot.model").is_some() {
            return Err(End::failure("`boot.model` applies only to --exec; use `model`"));
        }
        let shown = match config.console_output {
            ConsoleOutput::Stdout => Some(Stream::Stdout),
            ConsoleOutput::Stderr => Some(Stream::Stderr),
            ConsoleOutput::Auto | ConsoleOutput::None => None,
        };
        let log = self.results.as_ref().map(Results::console_log).transpose();
        let console = Console::new(shown, log.map_err(End::Failure)?);
        let copies = plan.copies.iter().map(|path| Request::copy(path));
        let requests = copies.collect::<Result<_, _>>().map_err(End::failure)?;

        let (settings, checkpoint) = (self.settings.clone(), self.checkpoint.clone());
        let mut session = Session::new(settings, checkpoint, console, self.signals.clone())?;
        (session.requests, session.scripting) = (requests, self.scripting.clone());
        // Under `--exec`, the count starts with the command.
        let (start, more) = (session.simulation().instructions(), plan.max_instructions);
        session.last_instruction =
            more.filter(|_| plan.command.is_none()).map(|more| start.saturating_add(more));
        plan.check_outputs()?;
        plan.disk_outputs.iter().try_for_each(|output| session.foresee_disk(output))?;
        plan.save.iter().try_for_each(|path| session.foresee_checkpoint(path))?;
        if plan.replays {
            session.replay()?;
        }
        session.offer_gdb(plan.gdb_port)?;
        // This replaces any earlier recording, so it comes after all that may be refused.
        plan.record.iter().try_for_each(|path| session.record(path))?;
        session.feed_agent()?;
        Ok(session)
    }

    fn exec(&mut self, command: &[u8]) -> Result<u8, End> {
        let max_instructions = self.plan.max_instructions;
        let session = self.session()?;
        let model = session.simulation().model();
        session.set_model(session.config.boot_model);
        session.settle()?;
        session.follow_command()?;
        session.exec(command, session.config.exec_timeout, |session, event| {
            if event == Event::Started {
                session.set_model(model);
                let start = session.simulation().instructions();
                session.last_instruction = max_instructions.map(|more| start.saturating_add(more));
            }
            Ok(())
        })
    }

    /// The guest's shell takes a program for another architecture for a script, with odd results.
    fn blame_foreign_programs(&self, command: &[u8]) {
        let command = String::from_utf8_lossy(command);
        for path in &self.plan.copies {
            if let Some(name) = path.file_name().map(OsStr::to_string_lossy)
                && command.contains(&format!("./{name}"))
                && let Some(architecture) = foreign_program(path)
            {
                say(format_args!(
                    "{name} is for {architecture}, which the guest cannot run; build it with a \
                     cross compiler, such as riscv64-linux-gnu-gcc"
                ));
            }
        }
    }
}
