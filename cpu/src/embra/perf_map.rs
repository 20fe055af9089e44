//! Names for generated code, in the file where `perf` looks for them.

use std::fs::{File, OpenOptions};
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;

use nix::fcntl::OFlag;
use orrery_machine::VirtAddr;

pub(super) struct PerfMap(File);

impl PerfMap {
    pub fn open() -> Option<Self> {
        let path = format!("/tmp/perf-{}.map", std::process::id());
        // Anyone could have left a link under so predictable a name.
        let no_links = OFlag::O_NOFOLLOW.bits();
        let file = OpenOptions::new().append(true).create(true).custom_flags(no_links).open(&path);
        file.inspect_err(|error| tracing::warn!("cannot write {path}: {error}")).ok().map(Self)
    }

    /// Names the code at the host's `addresses` after the guest address that it was made for.
    pub fn name(&mut self, addresses: Range<u64>, pc: VirtAddr) {
        let line =
            format!("{:x} {:x} guest_{pc}\n", addresses.start, addresses.end - addresses.start);
        // A missing name costs a profile some detail, and the simulation nothing.
        let _ = self.0.write_all(line.as_bytes());
    }
}
