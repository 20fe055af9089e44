//! Saving the machine's disk, once the guest has written out what it holds back.

use std::time::Duration;

use orrery_checkpoint::Digest;
use orrery_devices::disk::Disk;

use super::{End, Session};
use crate::disks::{self, Output, Saver};
use crate::terminal::say;

/// The simulated time that the guest's `sync` may take.
const SYNC_LIMIT: Duration = Duration::from_secs(600);

impl Session {
    /// The digest, unless the disk has made it untrue.
    pub fn digest(&self) -> Result<Digest, End> {
        let digest = self.simulation().digest();
        self.check_disk().map(|()| digest).map_err(End::Failure)
    }

    /// Writes the disk as it stands.
    pub fn save_disk(&mut self, output: &Output) -> Result<(), End> {
        let (disk, saver) = self.disk_and_saver()?;
        saver.save(disk, output).map_err(End::Failure)
    }

    /// Has the guest write out what it holds back. If it cannot, the user is told.
    pub fn sync_disk(&mut self) -> Result<(), End> {
        if self.is_off() {
            return Ok(());
        }
        let obstacle = if !self.system.agent().is_ready() {
            "no agent has answered".to_owned()
        } else if !self.is_settled() {
            "its agent is busy with a command or a copy".to_owned()
        } else {
            match self.exec(b"sync", Some(SYNC_LIMIT), |_, _| Ok(())) {
                Ok(0) => return Ok(()),
                Ok(status) => format!("`sync` exited with status {status}"),
                Err(End::Failure(cause)) => cause.split([';', '\n']).take(1).collect(),
                Err(end) => return Err(end),
            }
        };
        self.warn_unsynced(&obstacle);
        Ok(())
    }

    /// Says that the guest is not asked to write out what it holds back, because of `obstacle`.
    pub fn warn_unsynced(&self, obstacle: &str) {
        if !self.is_off() {
            say(format_args!(
                "the guest cannot sync its disk, since {obstacle}; the disk is saved as after a \
                 power cut"
            ));
        }
    }

    /// Fails now if `output` could not be written later.
    pub fn foresee_disk(&mut self, output: &Output) -> Result<(), End> {
        let (disk, saver) = self.disk_and_saver()?;
        saver.foresee(disk, output).map_err(End::Failure)
    }

    /// Makes a failure of a run that has come to `end`, if its disk's base changed under it.
    pub(super) fn doubt_disk(&self, end: End) -> End {
        let Err(cause) = self.check_disk() else { return end };
        if !end.message().is_some_and(|told| told.contains(&cause)) {
            say(&cause);
        }
        End::Failure(cause)
    }

    /// Writes `outputs` after a run that has come to `end`, and whose results have been taken.
    pub(super) fn leave_disk(&mut self, outputs: &[Output], mut end: End) -> End {
        let is_cut_short = |end: &End| matches!(end, End::Failure(_) | End::Signal(_));
        if outputs.is_empty() || self.check_disk().is_err() {
            return end;
        }
        self.last_instruction = None;
        self.leave_replay();
        if is_cut_short(&end) {
            self.warn_unsynced("the run was cut short");
        } else if let Err(interruption) = self.sync_disk() {
            interruption.message().into_iter().for_each(say);
            self.warn_unsynced("it was interrupted");
            end = interruption.after_script();
        }
        let may_replace = !is_cut_short(&end);
        for output in outputs {
            if !may_replace && output.path.exists() {
                say(format_args!("{} is left as it was before the run", output.path.display()));
            } else if let Err(failure) = self.save_disk(output) {
                failure.message().into_iter().for_each(say);
                end = failure;
            }
        }
        end
    }

    fn disk_and_saver(&mut self) -> Result<(&Disk, &mut Saver), End> {
        self.system.disk().zip(self.saver.as_mut()).ok_or_else(|| {
            End::failure("the machine has no disk to keep or commit; give it one with --disk")
        })
    }

    pub(super) fn check_disk(&self) -> Result<(), String> {
        self.system.disk().map_or(Ok(()), disks::check).map_err(|error| error.to_string())
    }

    fn is_off(&self) -> bool {
        self.system.off().is_some()
    }
}
