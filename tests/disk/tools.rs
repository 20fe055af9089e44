//! Making images, and reading them back.

use std::fs;
use std::process::Command;

use orrery_devices::disk::Disk;
use orrery_machine::Random;

use crate::support::{Check, Scratch};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// `size` bytes in stretches of zeros, of text and of noise, which end at no particular boundary.
pub fn mixture(seed: u64, size: usize) -> Vec<u8> {
    let (mut random, mut bytes) = (Random(seed), Vec::new());
    while bytes.len() < size {
        let mut stretch = vec![0; 1 + random.below(size as u64 / 12) as usize];
        match random.below(3) {
            0 => {}
            1 => stretch.iter_mut().for_each(|byte| *byte = b'a' + random.below(4) as u8),
            _ => random.fill(&mut stretch),
        }
        bytes.extend(stretch);
    }
    bytes.truncate(size);
    bytes
}

/// All that `disk` holds.
pub fn contents(disk: &Disk) -> Vec<u8> {
    let mut bytes = vec![0xff; disk.size() as usize];
    disk.read(0, &mut bytes).unwrap();
    bytes
}

/// Writes zeros or noise to some sectors, of the disk and of its `model` alike.
pub fn scribble(random: &mut Random, disk: &mut Disk, model: &mut [u8]) {
    let start = 512 * random.below(model.len() as u64 / 512) as usize;
    let end = model.len().min(start + 512 * (1 + random.below(300) as usize));
    match random.below(3) {
        0 => model[start..end].fill(0),
        _ => random.fill(&mut model[start..end]),
    }
    disk.write(start as u64, &model[start..end]).unwrap();
}

impl Scratch {
    /// A scratch folder with an empty cache, the image `raw`, and a guest that only spins.
    pub(crate) fn with_disk(raw: &[u8]) -> Self {
        let scratch = Self::with_empty_cache();
        scratch.write("raw", raw);
        scratch.write("spin", 0x6f_u32.to_le_bytes());
        scratch
    }

    /// A short run of the spinning guest.
    pub(crate) fn spin(&self, options: &str) -> Command {
        let mut command = self.orrery(["run", "--firmware", "spin", "--max-instructions", "100"]);
        command.args(options.split_whitespace());
        command
    }

    /// `command`, on a host whose files cannot grow past 200 KiB.
    pub(crate) fn with_little_room(&self, command: &Command) -> Command {
        let mut limited = self.host("sh");
        limited.args(["-c", "trap '' XFSZ; ulimit -f 400; exec \"$@\"", "sh"]);
        limited.arg(command.get_program()).args(command.get_args());
        limited
    }

    /// Runs shell commands, all of which must succeed, and gives their output.
    #[track_caller]
    pub(crate) fn shell(&self, script: &str) -> String {
        self.host("sh").args(["-ec", script]).succeeds()
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    #[track_caller]
    pub(crate) fn open(&self, name: &str) -> Disk {
        Disk::open(&self.path(name)).unwrap_or_else(|error| panic!("{name} {error}"))
    }

    /// The disk that QEMU finds in the qcow2 file `name`, which must pass its check.
    #[track_caller]
    pub(crate) fn as_qemu_reads(&self, name: &str) -> Vec<u8> {
        self.shell(&format!("qemu-img check -q -f qcow2 {name}; qemu-img convert {name} seen"));
        self.read("seen")
    }
}
