//! The small guest of `files/guest.c`, which runs in milliseconds.

use std::fs;
use std::process::Command;

use serde_json::Value as Json;

use crate::support::{Check, Scratch};

/// The options that boot it.
pub const MACHINE: &str = "--firmware guest --disk disk --cpus 2 --memory 8M --set quantum=1000";
pub const ROUNDS: usize = 40;

/// Eight blocks that each hold their own number plus two, and one sector more.
fn disk() -> Vec<u8> {
    (0..8 * 4096 + 512).map(|at| (at / 4096 + 2) as u8).collect()
}

/// What the guest prints after its dots.
pub fn answer() -> String {
    let mut blocks: [u64; 8] =
        std::array::from_fn(|block| u64::from_le_bytes([block as u8 + 2; 8]));
    let mut last = 0u64;
    for round in 0..ROUNDS {
        last = last.wrapping_mul(31).wrapping_add(blocks[round % 8]).wrapping_add(round as u64);
        blocks[round % 8] = last;
    }
    format!("{:016x}", blocks.into_iter().fold(0, u64::wrapping_add))
}

impl Scratch {
    /// With the files `guest` and `disk`.
    pub(crate) fn with_small_guest() -> Self {
        let scratch = Self::with_empty_cache();
        scratch.write("guest.c", include_str!("files/guest.c"));
        scratch.write("disk", disk());
        scratch.compile("guest.c");
        scratch
    }

    /// Builds the file `guest` from `source`.
    pub(crate) fn compile(&self, source: &str) {
        (self.host("riscv64-linux-gnu-gcc").arg(source))
            .args("-o guest -O1 -nostdlib -static -fno-pie -mcmodel=medany".split(' '))
            .arg("-Wl,-Ttext=0x80000000,-N,--build-id=none,--no-relax,--no-warn-rwx-segments")
            .succeeds();
    }

    /// The same, with the checkpoint `early`, and `late`, which is a delta on it.
    pub(crate) fn with_checkpoints() -> Self {
        let scratch = Self::with_small_guest();
        let script = "sim.run { instructions = 100000 } checkpoint.save('early')
                      sim.run { instructions = 100000 } checkpoint.save('late', { parent = 'early' })";
        scratch.lua(MACHINE, script).succeeds();
        scratch
    }

    pub(crate) fn command(&self, words: &str) -> Command {
        self.orrery(words.split_whitespace())
    }

    /// A run of `script`.
    pub(crate) fn lua(&self, options: &str, script: &str) -> Command {
        self.write("script.lua", script);
        self.command(&format!("run script.lua {options}"))
    }

    /// Checks that a run with these `options` comes to the right answer.
    #[track_caller]
    pub(crate) fn finishes(&self, options: &str) {
        let output = self.command(&format!("run {options}")).succeeds();
        assert_eq!(output, ".".repeat(ROUNDS) + &answer(), "{options}");
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub(crate) fn rename(&self, from: &str, to: &str) {
        fs::create_dir_all(self.path(to).parent().unwrap()).unwrap();
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    /// `stats.json` from `--out out`.
    pub(crate) fn stats(&self) -> Json {
        serde_json::from_slice(&self.read("out/stats.json")).unwrap()
    }

    pub(crate) fn info(&self, checkpoint: &str) -> Json {
        serde_json::from_str(&self.orrery(["checkpoint", "info", "--json", checkpoint]).succeeds())
            .unwrap()
    }

    /// The names in `folder`, in order.
    pub(crate) fn names(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).into_iter().flatten();
        let mut names =
            Vec::from_iter(entries.map(|e| e.unwrap().file_name().into_string().unwrap()));
        names.sort();
        names
    }
}
