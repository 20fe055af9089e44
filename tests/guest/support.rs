//! A scratch folder in which to run the `orrery` command.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use tempfile::TempDir;

pub struct Scratch {
    folder: TempDir,
    /// Whether it has a cache of its own, rather than the user's.
    is_private: bool,
}

/// `usual`, or `in_soak` under `make soak`.
pub fn scale<T>(usual: T, in_soak: T) -> T {
    if std::env::var_os("ORRERY_SOAK").is_some() { in_soak } else { usual }
}

impl Scratch {
    /// For runs of a built-in image, which is built first to keep its progress out of them.
    pub fn with_image(name: &str) -> Self {
        let scratch = Self { is_private: false, ..Self::with_empty_cache() };
        scratch.orrery(["image", "build", name]).succeeds();
        scratch
    }

    pub fn with_empty_cache() -> Self {
        let folder = tempfile::Builder::new().prefix("orrery's guest, ").tempdir().unwrap();
        Self { folder, is_private: true }
    }

    /// For builds, with a cache of its own that holds a copy of `base`.
    pub fn with_own_base() -> Self {
        let shared = Self::with_image("base");
        let base = shared.orrery(["image", "path"]).succeeds();
        let scratch = Self { is_private: true, ..shared };
        fs::create_dir_all(scratch.path("cache/images")).unwrap();
        scratch.host("cp").args(["-r", "--sparse=always", base.trim(), "cache/images"]).succeeds();
        scratch
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: impl AsRef<Path>, contents: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap())
            .and_then(|()| fs::write(path, contents))
            .unwrap();
    }

    /// A program of the host's, to be run here.
    pub fn host(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.folder).stdin(Stdio::null());
        command.envs(self.is_private.then(|| ("ORRERY_CACHE", self.path("cache"))));
        command
    }

    pub fn orrery<'a>(&self, arguments: impl IntoIterator<Item = &'a str>) -> Command {
        let mut command = self.host(env!("CARGO_BIN_EXE_orrery"));
        command.args(arguments);
        command
    }

    /// A run of `script` in the guest, which stops at its first failing command.
    pub fn exec(&self, options: &str, script: &str) -> Command {
        let mut command = self.orrery(["run", "--set", "timeout.exec=10min"]);
        command.args(options.split_whitespace()).arg("--exec").arg(format!("set -e; {script}"));
        command
    }
}

/// Runs a command and checks how it ends.
pub trait Check {
    #[track_caller]
    fn exits(&mut self, status: i32) -> Output;

    /// Gives standard output.
    #[track_caller]
    fn succeeds(&mut self) -> String {
        String::from_utf8(self.exits(0).stdout).unwrap()
    }

    /// Checks for the simulator's own failure, with all of `phrases` in the message.
    #[track_caller]
    fn fails(&mut self, phrases: &[&str]) {
        let message = String::from_utf8(self.exits(125).stderr).unwrap();
        assert!(phrases.iter().all(|phrase| message.contains(phrase)), "{phrases:?}: {message}");
    }
}

impl Check for Command {
    fn exits(&mut self, status: i32) -> Output {
        let output = self.output().unwrap_or_else(|error| panic!("{self:?}: {error}"));
        let [stdout, stderr] = [&output.stdout, &output.stderr].map(|b| String::from_utf8_lossy(b));
        assert_eq!(output.status.code(), Some(status), "{self:?}\n{stdout}\n{stderr}");
        output
    }
}
