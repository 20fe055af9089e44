//! Building and caching, whoever does it and whatever goes on meanwhile.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, Stdio};
use std::thread;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid};

use crate::support::{Check, Scratch};

const NOBODY: u32 = 65534;
const SETTING_UP: &str = "setting it up";

fn count(scratch: &Scratch, folder: &str) -> usize {
    let found = scratch.host("find").args([folder, "-name", "disk"]).succeeds();
    found.lines().count()
}

#[test]
fn of_racing_builds_one_does_the_work_and_all_get_the_image() {
    let scratch = Scratch::with_own_base();
    scratch.write("r.toml", "run = 'echo once >>log'");
    let outputs = thread::scope(|scope| {
        let racers =
            [(); 3].map(|()| scope.spawn(|| scratch.exec("--image r.toml", "cat log").exits(0)));
        racers.map(|racer| racer.join().unwrap())
    });
    assert!(outputs.iter().all(|output| output.stdout == b"once\n"));
    let builders =
        outputs.iter().filter(|o| String::from_utf8_lossy(&o.stderr).contains(SETTING_UP));
    assert_eq!(builders.count(), 1);
}

#[test]
fn a_killed_build_leaves_no_image_and_the_next_clears_up_after_it() {
    let scratch = Scratch::with_own_base();
    scratch.write("r.toml", "run = 'while true; do true; done'");
    let mut build = scratch.orrery(["image", "build", "r.toml"]);
    let mut build = build.stderr(Stdio::piped()).spawn().unwrap();
    let mut progress = BufReader::new(build.stderr.take().unwrap()).lines();
    let has_begun = progress.any(|line| line.unwrap().contains(SETTING_UP));
    build.kill().and_then(|()| build.wait()).unwrap();
    assert!(has_begun);
    scratch.orrery(["image", "info", "r.toml"]).fails(&["not in the cache"]);
    assert_eq!(count(&scratch, "cache/work"), 1);

    scratch.write("r.toml", "run = 'true'");
    scratch.orrery(["image", "build", "r.toml"]).succeeds();
    assert_eq!((count(&scratch, "cache/work"), count(&scratch, "cache/images")), (0, 2));

    // An image can be removed even when its recipe has gone.
    fs::remove_file(scratch.path("r.toml")).unwrap();
    scratch.orrery(["image", "remove", "r.toml"]).succeeds();
    scratch.orrery(["image", "remove", "r.toml"]).fails(&["not in the cache"]);
    assert_eq!(count(&scratch, "cache"), 1);
    scratch.orrery(["image", "remove", "--all"]).succeeds();
    assert_eq!(count(&scratch, "cache"), 0);
}

#[test]
fn a_signal_during_a_build_ends_the_run_with_its_results_written() {
    let scratch = Scratch::with_own_base();
    scratch.write("r.toml", "run = 'while true; do true; done'");
    let mut run = scratch.exec("--image r.toml --out out", "true");
    let mut run = run.stderr(Stdio::piped()).spawn().unwrap();
    let mut progress = BufReader::new(run.stderr.take().unwrap()).lines();
    assert!(progress.any(|line| line.unwrap().contains(SETTING_UP)));
    kill(Pid::from_raw(run.id() as i32), Signal::SIGTERM).unwrap();
    assert_eq!(run.wait().unwrap().signal(), Some(Signal::SIGTERM as i32));
    assert!(fs::read_to_string(scratch.path("out/stats.json")).unwrap().contains("\"signal\""));
}

#[test]
fn the_users_own_files_in_the_caches_folder_are_left_alone() {
    let scratch = Scratch::with_own_base();
    let own = ["cache/work/thesis/draft", "cache/images/holiday/beach"];
    own.iter().for_each(|name| scratch.write(name, "mine"));
    scratch.orrery(["image", "remove", "--all"]).succeeds();
    assert_eq!(count(&scratch, "cache"), 0);
    assert!(own.iter().all(|name| scratch.path(name).exists()));
}

/// A shell command of an ordinary user's, with a strict umask and no `/sbin` on the path.
fn as_ordinary_user(scratch: &Scratch, script: &str) -> Command {
    fs::copy(env!("CARGO_BIN_EXE_orrery"), scratch.path("orrery")).unwrap();
    let mut command = scratch.host("sh");
    command.args(["-ec", &format!("umask 077; {script}")]).env("PATH", "/usr/bin:/bin");
    if Uid::effective().is_root() {
        scratch.host("chown").args(["-R", &NOBODY.to_string(), "."]).succeeds();
        command.uid(NOBODY).gid(NOBODY).env("HOME", scratch.path(""));
    }
    command
}

#[test]
fn packages_make_the_same_image_whoever_builds_it_and_their_files_are_roots() {
    let [mine, theirs] = [(); 2].map(|()| Scratch::with_own_base());
    let recipe = "packages = ['hello', 'mawk', 'original-awk']\nrun = 'hello >greeting'";
    [&mine, &theirs].iter().for_each(|scratch| scratch.write("r.toml", recipe));

    // `awk` is an alternative, in which mawk has the higher priority.
    let look = "cat greeting; readlink /usr/bin/awk; find / -xdev ! -user 0 -o ! -group 0
                grep -rls '^deb ' /etc /var || true";
    let output = mine.exec("--image r.toml", look).succeeds();
    assert_eq!(output, "Hello, world!\n/usr/bin/mawk\n");

    let described = [
        mine.orrery(["image", "info", "r.toml"]).succeeds(),
        as_ordinary_user(&theirs, "./orrery image build r.toml; ./orrery image info r.toml")
            .succeeds(),
    ];
    let [mine, theirs] = described.each_ref().map(|text| text.split_once("identity").unwrap().1);
    assert_eq!(mine, theirs);
    let version =
        |name| mine.lines().find_map(|line| line.trim().strip_prefix(name)).unwrap().trim();
    assert!(
        version("hello ").starts_with("2.") && version("linux-image-riscv64").starts_with("6.")
    );
}

#[test]
fn what_the_host_lacks_is_named_with_the_remedy() {
    let scratch = Scratch::with_empty_cache();
    let build = || scratch.orrery(["image", "build"]);
    build().env("PATH", scratch.path("nothing")).fails(&["apt-get install mmdebstrap"]);
    build().env("ORRERY_MIRROR", "file:///no/mirror").fails(&["/no/mirror", "ORRERY_MIRROR"]);
    scratch.write("file", "");
    build().env("ORRERY_CACHE", "file/cache").fails(&["cannot create", "ORRERY_CACHE"]);
}
