//! The simulated machine in which a recipe's files are unpacked and its commands run.

use std::fs::OpenOptions;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use orrery_cpu::Paging;
use orrery_machine::{Frequency, Output, Request};

use super::error::Context;
use super::progress::{Progress, Tail};
use super::recipe::Recipe;
use super::{ImageError, part, software};
use crate::agent::{Agent, Event};
use crate::board::{Board, BoardSpec};
use crate::cpio::FILE_TIME;
use crate::simulation::{Limit, Options, Simulation, Stop};

const MEMORY: u64 = 2 << 30;
const CLOCK: Frequency = Frequency(1_000_000_000);
/// The simulated time that booting may take.
const BOOT_LIMIT: Duration = Duration::from_secs(60);
/// The simulated time that one command, or one recipe's files, may take.
const STEP_LIMIT: Duration = Duration::from_secs(3600);

/// A booted image, which is being set up.
pub struct Guest<'a> {
    board: Board,
    simulation: Simulation,
    agent: Agent,
    disk: PathBuf,
    progress: &'a Progress,
    /// What the console and the current step have printed.
    tail: Tail,
}

impl<'a> Guest<'a> {
    /// Boots the image in `folder`, as far as its agent.
    pub fn boot(folder: &Path, progress: &'a Progress) -> Result<Self, ImageError> {
        progress.step("setting it up in the simulator");
        let mut software = software(folder);
        // A panic then ends in a reboot, which is easy to tell from slow work.
        software.append += " panic=-1";
        let (paging, epoch) = (Paging::default(), FILE_TIME.into());
        let spec =
            BoardSpec { cpus: 1, memory: MEMORY, clock: CLOCK, paging, seed: 0, epoch, software };
        let (board, mut platform) =
            Board::new(&spec).map_err(|error| ImageError::Boot(error.to_string()))?;
        let entry = board.load(&mut platform.ram);
        let simulation = Simulation::new(platform, entry, Options::default());

        let (agent, tail, disk) = (Agent::default(), Tail::default(), folder.join(part::DISK));
        let mut guest = Self { board, simulation, agent, disk, progress, tail };
        guest.wait(BOOT_LIMIT).map_err(|outcome| {
            ImageError::Boot(format!("it {outcome}. Its last words were:\n{}", guest.tail.quote()))
        })?;
        Ok(guest)
    }

    /// Unpacks a recipe's own files, and runs its own commands.
    pub fn apply(&mut self, recipe: &Recipe) -> Result<(), ImageError> {
        if let Some(archive) = &recipe.archive {
            self.unpack(recipe, archive.clone())?;
        }
        recipe.commands.iter().try_for_each(|command| self.run(recipe, command))
    }

    /// Unpacks an archive on behalf of `recipe`.
    pub fn unpack(&mut self, recipe: &Recipe, archive: Vec<u8>) -> Result<(), ImageError> {
        self.agent.unpack(archive);
        self.finish_step(recipe, "copying the files".to_owned())
    }

    /// Writes the guest's changes into the image's disk.
    pub fn save(mut self, recipe: &Recipe) -> Result<(), ImageError> {
        // Freezing empties the journal, and unlike remounting it works while files are open.
        self.run(recipe, "busybox fsfreeze --freeze /")?;
        let disk = self.board.disk(self.simulation.platform()).expect("an image has a disk");
        let file = OpenOptions::new().write(true).open(&self.disk).cannot("write", &self.disk)?;
        let mut changes = disk.written();
        changes.try_for_each(|(at, bytes)| file.write_all_at(bytes, at)).cannot("write", &self.disk)
    }

    fn run(&mut self, recipe: &Recipe, command: &str) -> Result<(), ImageError> {
        let mut lines = command.trim().lines();
        let first_line = lines.next().unwrap_or_default();
        let more = if lines.next().is_some() { " ..." } else { "" };
        self.progress.news(first_line);
        self.agent.exec(format!("set -e; {command}"));
        self.finish_step(recipe, format!("`{first_line}{more}`"))
    }

    fn finish_step(&mut self, recipe: &Recipe, step: String) -> Result<(), ImageError> {
        self.tail = Tail::default();
        self.wait(STEP_LIMIT).map_err(|outcome| {
            let (recipe, output) = (recipe.name.clone(), self.tail.quote());
            ImageError::Setup { recipe, step, outcome, output }
        })
    }

    /// Runs the machine until the agent has nothing left to do, or says what happened instead.
    fn wait(&mut self, patience: Duration) -> Result<(), String> {
        let time = self.simulation.now() + CLOCK.cycles(patience);
        while !self.agent.is_idle() {
            while let Some((port, bytes)) = self.agent.next_input() {
                self.simulation.input(self.board.agent(), port, &bytes);
            }
            match self.simulation.run(Limit { time, ..Limit::default() }) {
                Stop::Output(output) => self.hear(&output)?,
                Stop::Request(Request::PowerOff { .. }) => return Err("powered off".into()),
                Stop::Request(Request::Reboot) => return Err("panicked or rebooted".into()),
                Stop::Request(Request::Abort(reason)) => return Err(format!("failed: {reason}")),
                _ => return Err(format!("hung for {} simulated seconds", patience.as_secs())),
            }
        }
        Ok(())
    }

    fn hear(&mut self, output: &Output) -> Result<(), String> {
        if output.device != self.board.agent() {
            self.tail.push(&output.bytes);
            return Ok(());
        }
        let was_ready = self.agent.is_ready();
        for event in self.agent.receive(output.channel, &output.bytes) {
            match event {
                Event::Stdout(bytes) | Event::Stderr(bytes) => {
                    self.progress.news(&String::from_utf8_lossy(&bytes));
                    self.tail.push(&bytes);
                }
                Event::Exited(status @ 1..) => return Err(format!("exited with status {status}")),
                Event::Failed(reason) => return Err(format!("failed: {reason}")),
                Event::Ready if was_ready => return Err("killed the guest's agent".into()),
                Event::Ready | Event::Started | Event::Exited(0) | Event::Copied => {}
            }
        }
        Ok(())
    }
}
