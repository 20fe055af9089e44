//! Checkpoints of Debian.

use std::process::Stdio;
use std::time::Duration;
use std::{fs, thread};

use orrery_machine::Random;

use crate::support::{Check, Scratch, scale};

/// Under `make soak` each checkpoint runs to the end, on one model. Otherwise every tenth does, and
/// the others only as far as the next, with Mipsy for no more than their start.
#[test]
fn fifty_checkpoints_of_a_busy_guest_that_is_short_of_memory_run_on_as_it_did() {
    let scratch = Scratch::with_image("base");
    scratch.write("pressure.sh", include_str!("../guest/files/pressure.sh"));
    scratch.write("points.lua", include_str!("files/points.lua"));
    let uninterrupted = scratch.command("run points.lua").succeeds();
    let work = uninterrupted.lines().last().unwrap().parse().unwrap();
    let mut random = Random(3);
    let mut points: [u64; 50] = std::array::from_fn(|_| random.below(work));
    points.sort();
    let points = points.map(|point| point.to_string()).join(" ");
    let saving = scratch.command("run points.lua").env("POINTS", points).succeeds();
    assert!(saving.ends_with(&uninterrupted), "{saving}{uninterrupted}");

    let marks = Vec::from_iter(saving.lines().filter_map(|line| line.split_once('\t')));
    assert_eq!(marks.len(), 51);
    scratch.write(
        "on.lua",
        "local function left() return tonumber(os.getenv 'GOAL') - sim.stats().instructions end
         sim.run { instructions = math.min(left(), tonumber(os.getenv 'FIRST')) }
         sim.mode('positioning', 'embra')
         sim.run { instructions = left() }
         io.write(sim.digest())",
    );
    let run_on = |number: usize| {
        let (goal, digest) = marks[if scale(number % 10 == 9, true) { 50 } else { number + 1 }];
        // Each model restores the checkpoints of both.
        let model = ["embra", "mipsy"][number / 2 % 2];
        let mut command =
            scratch.command(&format!("run on.lua --restore point{number} --model {model}"));
        let found = command.env("GOAL", goal).env("FIRST", scale("5000000", goal)).succeeds();
        assert_eq!(found, digest, "point {number}");
    };
    thread::scope(|scope| {
        scope.spawn(|| (0..50).step_by(2).for_each(run_on));
        (1..50).step_by(2).for_each(run_on);
    });
}

#[test]
fn a_checkpoint_from_the_middle_of_the_boot_or_of_a_command_carries_on() {
    let scratch = Scratch::with_image("base");
    let command = "echo early; seq 200000 | sha1sum; exit 3";
    let run = |options: &str, status| {
        let output = scratch.exec(&format!("--out out {options}"), command).exits(status).stdout;
        (String::from_utf8(output).unwrap(), scratch.stats())
    };
    let (output, whole) = run("", 3);
    scratch.command("run --max-instructions 1500M --save booting").succeeds();
    let (same_output, same) = run("--restore booting", 3);
    assert_eq!(
        (&same_output, &same["totals"], &same["digest"]),
        (&output, &whole["totals"], &whole["digest"])
    );

    assert_eq!(run("--max-instructions 30M --save busy", 0).0, "early\n");
    assert_eq!(scratch.info("busy")["guest"], "in_command");
    let rest = scratch.command("run --restore busy --out out").exits(3).stdout;
    assert_eq!(rest, output.strip_prefix("early\n").unwrap().as_bytes());
    assert_eq!(scratch.stats()["digest"], whole["digest"]);
}

#[test]
fn a_booted_machine_is_small_and_serves_eight_runs_at_once_without_changing() {
    let scratch = Scratch::with_image("base");
    scratch.exec("--save booted", "echo kept >note").succeeds();
    let before = scratch.read("booted");
    assert!(before.len() < 64_000_000, "{}", before.len());
    let start = |number| {
        let command = format!("echo {number} >>note; sync; cat note");
        scratch.exec("--restore booted", &command).stdout(Stdio::piped()).spawn().unwrap()
    };
    for (number, child) in Vec::from_iter((0..8).map(start)).into_iter().enumerate() {
        let output = child.wait_with_output().unwrap();
        assert_eq!(
            (output.status.code(), output.stdout),
            (Some(0), format!("kept\n{number}\n").into())
        );
    }
    assert!(scratch.read("booted") == before);

    let script = "guest.exec 'echo new >>note' checkpoint.save('delta', { parent = 'booted' })";
    scratch.lua("--restore booted --image base", script).succeeds();
    assert!(scratch.read("delta").len() < before.len() / 20);
    scratch.write("keys", "cat note\n");
    let keys = fs::File::open(scratch.path("keys")).unwrap();
    let screen = scratch.command("run --restore delta").stdin(keys).succeeds();
    assert!(
        screen.starts_with("root@orrery:~# ") && screen.contains("kept\r\nnew\r\n"),
        "{screen}"
    );
}

#[test]
fn a_checkpoint_outlasts_its_image_and_a_packed_one_reboots_with_an_empty_cache() {
    let scratch = Scratch::with_own_base();
    scratch.exec("--save booted", "echo kept >note; sync").succeeds();
    scratch.command("image remove --all").succeeds();
    assert_eq!(scratch.exec("--restore booted", "cat note").succeeds(), "kept\n");
    scratch.command("checkpoint pack booted packed").succeeds();
    fs::remove_dir_all(scratch.path("cache")).unwrap();
    let script = "assert(not pcall(guest.exec, 'reboot -f')) io.write((guest.exec 'cat note'))";
    assert_eq!(scratch.lua("--restore packed", script).succeeds(), "kept\n");
    assert_eq!(scratch.names("cache/images"), [""; 0]);
}

#[test]
fn a_kill_among_saves_leaves_a_whole_checkpoint() {
    let scratch = Scratch::with_image("base");
    scratch.exec("--save booted", "true").succeeds();
    let script = "while true do sim.run { instructions = 1000 } checkpoint.save 'booted' end";
    for delay in (0..scale(3, 40)).map(|round| 300 + 130 * round) {
        let mut child = scratch.lua("--restore booted", script).spawn().unwrap();
        thread::sleep(Duration::from_millis(delay));
        assert!(child.try_wait().unwrap().is_none());
        child.kill().and_then(|()| child.wait()).unwrap();
        scratch.command("checkpoint verify booted").succeeds();
    }
}

#[test]
fn a_machine_that_was_saved_after_a_panic_is_known_to_have_panicked() {
    let scratch = Scratch::with_image("base");
    let crash = ["run", "--exec", "echo c >/proc/sysrq-trigger", "--save", "crashed"];
    scratch.orrery(crash).fails(&["has panicked"]);
    scratch.command("run --restore crashed --set timeout.lockup=100ms").fails(&["has panicked"]);
}

#[test]
fn a_copy_that_a_command_under_way_would_never_see_is_refused() {
    let scratch = Scratch::with_image("base");
    scratch.write("input", "given");
    let start = ["run", "--exec", "sleep 1", "--max-instructions", "1000", "--save", "busy"];
    scratch.orrery(start).succeeds();
    scratch.command("run --restore busy --copy input").fails(&["leave out --copy"]);
    let then = ["run", "--restore", "busy", "--copy", "input", "--exec", "cat input"];
    assert_eq!(scratch.orrery(then).output().unwrap().stdout, b"given");
}
