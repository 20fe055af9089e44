//! What a restored run is, and what its user may and may not change.

use std::fs;

use crate::small::{MACHINE, ROUNDS, answer};
use crate::support::{Check, Scratch};

#[test]
fn a_restored_machine_needs_no_boot_file_even_to_reboot_and_ends_as_an_uninterrupted_one() {
    let scratch = Scratch::with_checkpoints();
    scratch.finishes(&format!("{MACHINE} --out out"));
    let whole = scratch.stats();
    fs::remove_file(scratch.path("guest")).unwrap();
    for (name, before) in [("early", 100_000), ("late", 200_000)] {
        for model in ["embra", "mipsy"] {
            scratch.finishes(&format!("--restore {name} --model {model} --out out"));
            let stats = scratch.stats();
            assert_eq!(stats["digest"], whole["digest"]);
            let [after, all] = [&stats, &whole].map(|it| it["totals"]["instructions"].as_u64());
            assert_eq!(after.unwrap() + before, all.unwrap());
        }
    }
}

#[test]
fn results_and_scripts_see_the_checkpoints_parameters_and_count_from_the_restore() {
    let scratch = Scratch::with_small_guest();
    let options = "--set seed=7 --set clock=2GHz --set paging=sv48 --set rtc.epoch=5 --append x";
    let first = format!("run {MACHINE} {options} --max-instructions 9000 --save a --out out");
    scratch.command(&first).succeeds();
    let (saved, info) = (scratch.stats(), scratch.info("a"));
    assert_eq!((&info["instructions"], &info["config"]["seed"]), (&9000.into(), &7.into()));

    scratch.command("run --restore a --max-instructions 500 --out out").succeeds();
    let stats = scratch.stats();
    assert_eq!(stats["config"], saved["config"]);
    assert_eq!(stats["checkpoint"], info["identity"]);
    assert_eq!(stats["totals"]["instructions"], 500);
    assert_eq!(stats["region"]["name"], "restore");
    assert_eq!(stats["region"]["start_cycle"], saved["region"]["cycles"]);
    assert!(saved["checkpoint"].is_null());

    let show = "print(machine.get 'cpus', machine.get 'clock', math.random(1e9))";
    let cold = scratch.lua(&format!("{MACHINE} {options}"), show).succeeds();
    assert!(cold.starts_with("2\t2000000000\t"));
    assert_eq!(scratch.lua("--restore a", show).succeeds(), cold);
    assert_eq!(scratch.lua("", &format!("checkpoint.restore 'a' {show}")).succeeds(), cold);
}

#[test]
fn a_conflicting_value_is_explained_and_an_equal_one_is_fine() {
    let scratch = Scratch::with_checkpoints();
    scratch.write("other", [0x13, 0, 0, 0]);
    fs::copy(scratch.path("guest"), scratch.path("same")).unwrap();
    scratch.finishes(&format!("--restore early {MACHINE} --set seed=0"));
    scratch.finishes("--restore early --firmware same --memory 8192K");
    for (options, phrase) in [
        ("--cpus 4", "early has `cpus` = 2, but the command line gives 4"),
        ("--memory 1G", "`memory` = 8M, but the command line gives 1G"),
        ("--machine smp4", "`cpus` = 2, but the preset gives 4"),
        ("--set paging=sv48", "`paging` = sv39"),
        ("--set seed=1", "`seed` = 0"),
        ("--set rtc.epoch=1", "`rtc.epoch` = 1767225600"),
        ("--append quiet", "`append` = \"\""),
        ("--firmware other", "was made with another firmware"),
        ("--kernel other", "was made with no kernel"),
        ("--initrd other", "was made with no initrd"),
        ("--image base", "was made with no image"),
        ("--disk other", "needs the disk"),
    ] {
        scratch.command(&format!("run --restore early {options}")).fails(&[phrase]);
    }
    let (configure, restore) = ("machine.configure { cpus = 3 }", "checkpoint.restore 'early'");
    for script in [format!("{configure} {restore}"), format!("{restore} {configure} sim.time()")] {
        scratch.lua("", &script).fails(&["`cpus` = 2, but the script gives 3"]);
    }
    scratch.lua(MACHINE, &format!("sim.time() {restore}")).fails(&["must come before"]);
    scratch.lua("--restore late", restore).fails(&["already starts from late"]);
}

#[test]
fn the_clock_and_the_quantum_may_change() {
    let scratch = Scratch::with_checkpoints();
    let cycles = |options| {
        scratch.finishes(&format!("--restore early --out out {options}"));
        scratch.stats()["region"]["cycles"].as_f64().unwrap()
    };
    // The guest waits for its timer most of the time.
    let ratio = cycles("--set clock=4GHz") / cycles("");
    assert!((3.5..4.1).contains(&ratio), "{ratio}");
    assert_ne!(cycles("--set quantum=100"), cycles(""));
}

#[test]
fn a_script_goes_on_reading_the_console_where_it_had_left_off() {
    let scratch = Scratch::with_small_guest();
    let script = "console.expect '...' sim.run { instructions = 100000 } checkpoint.save 'a'";
    scratch.lua(MACHINE, script).succeeds();
    let rest = scratch.lua("--restore a", "sim.run {} io.write(console.read())").succeeds();
    assert_eq!(rest, ".".repeat(ROUNDS - 3) + &answer());
}

#[test]
fn a_checkpoint_moves_with_its_disk_and_never_takes_another_of_the_same_name() {
    let scratch = Scratch::with_checkpoints();
    scratch.rename("early", "far/away/early");
    scratch.finishes("--restore far/away/early");
    scratch.rename("disk", "far/renamed");
    let mut other = scratch.read("far/renamed");
    other[5000] ^= 1;
    scratch.write("disk", other);
    for words in ["run --restore", "checkpoint verify"] {
        scratch.command(&format!("{words} far/away/early")).fails(&["has other contents"]);
    }
    scratch.finishes("--restore far/away/early --disk far/renamed");
    scratch.rename("far/renamed", "far/away/disk");
    scratch.finishes("--restore far/away/early");
}

#[test]
fn a_standalone_checkpoint_needs_no_other_file_and_nor_do_those_that_come_of_it() {
    let scratch = Scratch::with_checkpoints();
    scratch.finishes("--restore late --out out");
    let (expected, identity) = (scratch.stats(), scratch.info("late")["identity"].clone());
    scratch.command("checkpoint pack late packed").succeeds();
    let script =
        "sim.run { instructions = 200000 } checkpoint.save('alone', { standalone = true })";
    scratch.lua(MACHINE, script).succeeds();
    assert_eq!(scratch.read("alone"), scratch.read("packed"));
    assert_eq!(scratch.info("late")["standalone"], false);

    for name in ["guest", "disk", "early", "late"] {
        fs::remove_file(scratch.path(name)).unwrap();
    }
    scratch.command("run --restore packed --max-instructions 0 --save child").succeeds();
    scratch.finishes("--restore packed");
    fs::remove_file(scratch.path("packed")).unwrap();
    scratch.finishes("--restore child --out out");
    let info = scratch.info("child");
    assert_eq!((&info["identity"], &info["standalone"]), (&identity, &true.into()));
    assert_eq!(scratch.stats()["digest"], expected["digest"]);
}

#[test]
fn a_checkpoint_or_a_recording_given_as_anything_else_is_named_with_its_option() {
    let scratch = Scratch::with_checkpoints();
    scratch.finishes("--restore late --record taped");
    for place in ["", "--firmware", "--firmware guest --kernel", "--firmware guest --disk"] {
        let run = |file| scratch.command(&format!("run --max-instructions 1 {place} {file}"));
        run("early").fails(&["early is a checkpoint", "--restore"]);
        run("taped").fails(&["taped is a recording", "--replay"]);
    }
}
