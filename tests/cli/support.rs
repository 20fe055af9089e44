//! A scratch folder in which to build guests and run the command.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value as Json;
use tempfile::TempDir;

pub const FAILURE: i32 = 125;
pub const USAGE: i32 = 2;

pub struct Desk(TempDir);

/// How a run has ended.
#[derive(Debug)]
pub struct Outcome {
    pub status: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

pub fn in_checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn signal(child: &Child, signal: Signal) {
    kill(Pid::from_raw(child.id() as i32), signal).unwrap();
}

impl Desk {
    pub fn new() -> Self {
        Self(tempfile::Builder::new().prefix("orrery desk ").tempdir().unwrap())
    }

    /// A desk on which the file `guest` is built from `guests/NAME.S`. Definitions may follow the
    /// name.
    pub fn with_guest(name_and_definitions: &str) -> Self {
        let (desk, mut words) = (Self::new(), name_and_definitions.split(' '));
        let status = Command::new("riscv64-linux-gnu-gcc")
            .arg(in_checkout(&format!("tests/cli/guests/{}.S", words.next().unwrap())))
            .args(words.map(|definition| format!("-D{definition}")))
            .args(["-nostdlib", "-static", "-o", "guest"])
            .arg("-Wl,-Ttext=0x80000000,-N,--build-id=none,--no-relax,--no-warn-rwx-segments")
            .current_dir(desk.path(""))
            .status()
            .expect("the cross compiler is missing; `make test` installs it");
        assert!(status.success());
        desk
    }

    /// A desk for runs of the `base` image, which is built first to keep its progress out of them.
    pub fn with_image() -> Self {
        let desk = Self::new();
        desk.orrery("image build").exits(0);
        desk
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> &Self {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), contents).unwrap();
        self
    }

    /// The command with these `words`, its outputs on pipes and no input.
    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new("env");
        // The tests themselves may have been started with signals ignored.
        command.args(["--default-signal", env!("CARGO_BIN_EXE_orrery")]);
        command.args(words.split_whitespace()).current_dir(self.path(""));
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn orrery(&self, words: &str) -> Outcome {
        self.command(words).output().unwrap().into()
    }

    /// Runs the command with `input` on a pipe.
    pub fn feed(&self, words: &str, input: &str) -> Outcome {
        let (reader, mut writer) = std::io::pipe().unwrap();
        writer.write_all(input.as_bytes()).unwrap();
        drop(writer);
        self.command(words).stdin(reader).output().unwrap().into()
    }

    /// Runs `command` in the guest.
    pub fn exec(&self, options: &str, command: &str) -> Outcome {
        self.command(&format!("run {options} --exec")).arg(command).output().unwrap().into()
    }

    /// Runs `script`, as the file `s.lua`, on the desk's guest.
    pub fn script(&self, options: &str, script: &str) -> Outcome {
        self.write("s.lua", script).orrery(&format!("run s.lua --firmware guest {options}"))
    }

    /// `stats.json` from `--out out`.
    pub fn stats(&self) -> Json {
        serde_json::from_slice(&fs::read(self.path("out/stats.json")).unwrap()).unwrap()
    }

    /// The same, without the part that may differ between runs.
    pub fn repeatable_stats(&self) -> Json {
        let mut stats = self.stats();
        stats.as_object_mut().unwrap().remove("host").unwrap();
        stats
    }
}

impl Default for Desk {
    fn default() -> Self {
        Self::new()
    }
}

impl From<Output> for Outcome {
    fn from(Output { status, stdout, stderr }: Output) -> Self {
        Self { status: status.code(), stdout, stderr: String::from_utf8_lossy(&stderr).into() }
    }
}

impl Outcome {
    /// Checks the status, and gives standard output.
    #[track_caller]
    pub fn exits(&self, status: i32) -> &str {
        let stdout = str::from_utf8(&self.stdout).unwrap();
        assert_eq!(self.status, Some(status), "\n{stdout}\n{}", self.stderr);
        stdout
    }

    /// Checks the status, and that standard error holds `message`.
    #[track_caller]
    pub fn says(&self, status: i32, message: &str) -> &Self {
        self.exits(status);
        assert!(self.stderr.contains(message), "no `{message}` in:\n{}", self.stderr);
        self
    }
}
