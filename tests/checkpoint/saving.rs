//! What a save writes, and what it leaves alone.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;

use crate::small::MACHINE;
use crate::support::{Check, Scratch};

#[test]
fn one_state_has_one_file_whichever_model_ran_and_however_it_was_reached() {
    let scratch = Scratch::with_checkpoints();
    for options in [
        format!("{MACHINE} --max-instructions 250000 --save a"),
        format!("{MACHINE} --max-instructions 250000 --save b --model mipsy"),
        "--restore late --max-instructions 50000 --save c".to_owned(),
    ] {
        scratch.command(&format!("run {options}")).succeeds();
    }
    assert!(scratch.read("a") == scratch.read("b") && scratch.read("a") == scratch.read("c"));
}

#[test]
fn saving_from_a_callback_changes_nothing_and_each_of_its_checkpoints_runs_on() {
    let scratch = Scratch::with_small_guest();
    let symbols = scratch.host("riscv64-linux-gnu-nm").arg("guest").succeeds();
    let transfer = symbols.lines().find_map(|line| line.strip_suffix(" t transfer")).unwrap();
    let finish = "sim.run {} print(sim.digest(), sim.stats().cycles)";
    let plain = scratch.lua(MACHINE, finish).succeeds();
    let saving =
        format!("N = 0 on.pc(0x{transfer}, function() N = N + 1 checkpoint.save('at' .. N) end)");
    assert_eq!(scratch.lua(MACHINE, &format!("{saving} {finish}")).succeeds(), plain);
    // The last two are on either side of the reboot.
    for number in [1, 2, 41, 82, 83] {
        assert_eq!(scratch.lua(&format!("--restore at{number}"), finish).succeeds(), plain);
    }
}

#[test]
fn memory_that_is_not_in_use_takes_no_room() {
    let scratch = Scratch::with_small_guest();
    let size = |memory| {
        let words = format!("run --firmware guest --memory {memory} --max-instructions 0 --save a");
        scratch.command(&words).succeeds();
        scratch.read("a").len()
    };
    let (small, large) = (size("8M"), size("10G"));
    assert!(large < small + 500, "{small} and {large}");
}

#[test]
fn a_full_disk_or_a_kill_at_any_point_of_a_save_leaves_the_earlier_checkpoint_and_nothing_else() {
    let scratch = Scratch::with_checkpoints();
    let (names, earlier) = (scratch.names(""), scratch.read("early"));
    // At its limit of size, a write fails if this signal is ignored, and otherwise is fatal.
    for (trap, is_fatal) in [("--ignore-signal=XFSZ", false), ("--default-signal=XFSZ", true)] {
        for limit in (0..earlier.len()).step_by(400) {
            let mut command = scratch.host("env");
            command.args([trap, "prlimit", "--core=0", &format!("--fsize={limit}")]);
            command.arg(env!("CARGO_BIN_EXE_orrery")).args(["run", "--model", "mipsy"]);
            command.args(MACHINE.split(' ')).args([
                "--max-instructions",
                "200000",
                "--save",
                "early",
            ]);
            if is_fatal {
                assert!(command.output().unwrap().status.signal().is_some());
            } else {
                command.fails(&["early cannot be written", "make room"]);
            }
            assert!(scratch.read("early") == earlier, "{limit}");
            assert_eq!(
                scratch
                    .names("")
                    .iter()
                    .filter(|name| !names.contains(name) && *name != "cache")
                    .count(),
                0
            );
        }
    }
    scratch.finishes("--restore late");
}

#[test]
fn a_path_that_will_not_do_is_refused_before_the_run_and_nothing_is_lost() {
    let scratch = Scratch::with_checkpoints();
    for (path, phrase) in [
        ("disk", "disk exists, and is not a checkpoint"),
        ("guest", "guest exists, and is not a checkpoint"),
        (".", "it is a folder"),
        ("no/such", "cannot write no/such"),
        ("early", "early is the parent of a delta"),
    ] {
        let mut command = scratch.command(&format!("run --restore late --save {path}"));
        command.fails(&[phrase]);
        assert_eq!(command.exits(125).stdout, b"");
    }
    scratch.finishes("--restore late --firmware guest");
}

#[test]
fn a_run_replaces_its_own_checkpoint_unless_it_fails() {
    let scratch = Scratch::with_checkpoints();
    scratch.command("run --restore early --max-instructions 7 --save early").succeeds();
    let failing = "sim.run { instructions = 5 } error 'no'";
    scratch.lua("--restore early --save early", failing).fails(&["early is left as it was"]);
    scratch.lua("--restore early --save new", failing).exits(125);
    let counts = ["early", "new"].map(|name| scratch.info(name)["instructions"].clone());
    assert_eq!(counts, [100_007, 100_012]);
}

#[test]
fn a_path_may_hold_any_bytes() {
    let scratch = Scratch::with_small_guest();
    let script = "checkpoint.save('a \\xff') sim.run { instructions = 99 }
                  print(checkpoint.save('b \\xfe', { parent = 'a \\xff' }))";
    let identity = scratch.lua(MACHINE, script).succeeds();
    scratch.command("run --out out --restore").arg(OsStr::from_bytes(b"b \xfe")).succeeds();
    assert_eq!(scratch.stats()["checkpoint"], identity.trim());
}

#[test]
fn a_mistake_in_a_call_is_named() {
    let scratch = Scratch::with_checkpoints();
    for (arguments, phrase) in [
        ("", "the path must be a string"),
        ("''", "the path is empty"),
        ("'a', { parnet = 'early' }", "parent"),
        ("'a', { parent = {} }", "parent must be a string"),
        ("'a', { parent = 'missing' }", "missing does not exist"),
        ("'a', { standalone = 'maybe' }", "standalone must be true or false"),
        ("'a', { standalone = true, parent = 'early' }", "leave one out"),
    ] {
        scratch.lua(MACHINE, &format!("checkpoint.save({arguments})")).fails(&[phrase]);
    }
}
