//! Commands and copies, carried out by the agent inside the guest.

use std::path::Path;
use std::time::Duration;

use orrery_machine::Cycles;

use super::watchdog::Watchdog;
use super::{End, Session, Step, show_time, until};
use crate::agent::Event;

impl Session {
    /// Runs the machine until the guest has booted and has finished all that it was asked.
    pub fn settle(&mut self) -> Result<(), End> {
        if self.is_bare_metal() {
            return Err(End::failure(
                "a bare-metal program has no agent to run commands or receive files; use an image",
            ));
        }
        let limit = self.config.boot_timeout.filter(|_| !self.agent.is_ready());
        let (deadline, mut watchdog) = (self.deadline(limit), Watchdog::new(self));
        while !self.agent.is_ready() {
            if let Some(limit) = limit.filter(|_| self.simulation.now() >= deadline) {
                return Err(self.fail(&format!(
                    "the guest is not ready after {} of simulated time; if it is only slow, raise \
                     `timeout.boot`",
                    show_time(limit)
                )));
            }
            self.await_agent(deadline, &mut watchdog, "it was ready")?;
        }
        while !self.agent.is_idle() {
            self.await_agent(Cycles::NEVER, &mut watchdog, "its last request was done")?;
        }
        Ok(())
    }

    /// Copies a host file or folder into the guest's working directory.
    pub fn copy(&mut self, path: &Path) -> Result<(), End> {
        self.agent.copy(path).map_err(End::failure)?;
        self.feed_agent();
        self.settle()
    }

    /// Runs a shell command, passes `listener` its start and its output, and gives its status.
    pub fn exec(
        &mut self,
        command: &[u8],
        limit: Option<Duration>,
        mut listener: impl FnMut(&mut Self, Event) -> Result<(), End>,
    ) -> Result<u8, End> {
        self.settle()?;
        self.agent.exec(command);
        self.feed_agent();
        let (deadline, mut watchdog) = (self.deadline(limit), Watchdog::new(self));
        loop {
            for event in self.await_agent(deadline, &mut watchdog, "the command had finished")? {
                match event {
                    Event::Exited(status) => return Ok(status),
                    Event::Ready => {
                        return Err(self.fail("the command has ended the guest's agent"));
                    }
                    event => listener(self, event)?,
                }
            }
            if let Some(limit) = limit.filter(|_| self.simulation.now() >= deadline) {
                return Err(self.fail(&format!(
                    "the command has not finished after {} of simulated time; allow it more with \
                     `timeout.exec`",
                    show_time(limit)
                )));
            }
        }
    }

    /// Takes one step, and gives what the agent has reported. `awaited` completes "before".
    fn await_agent(
        &mut self,
        deadline: Cycles,
        watchdog: &mut Watchdog,
        awaited: &str,
    ) -> Result<Vec<Event>, End> {
        let cause = match self.step(until(deadline.min(watchdog.due)))? {
            Step::Agent(events) => return Ok(events),
            Step::Off(_) => format!("the guest powered off before {awaited}"),
            Step::Rebooted => format!("the guest rebooted before {awaited}"),
            Step::Stuck(stuck) => stuck.to_string(),
            _ => match watchdog.look(self) {
                Some(hang) => hang.describe(self),
                None => return Ok(Vec::new()),
            },
        };
        Err(self.fail(&cause))
    }

    fn fail(&self, cause: &str) -> End {
        let config = &self.config;
        let has_agent = config.image.is_some() && config.initrd.is_none() && config.disk.is_none();
        if has_agent || self.agent_heard {
            return self.console.explain(cause);
        }
        self.console.explain(&format!(
            "{cause}\nNo agent has answered. Commands and copies need Orrery's agent, which every \
             image has; drive a system without it through `console.send` and `console.expect`."
        ))
    }
}
