//! The folder of `--out`.

use std::fs;
use std::process::Command;

use crate::support::{Desk, FAILURE, Outcome};

#[test]
fn results_depend_on_nothing_but_the_inputs() {
    let files = [(); 2].map(|()| {
        let desk = Desk::with_guest("count");
        let mut command = desk.command("run --cpus 2 --max-instructions 1e5 --out out --firmware");
        assert!(command.arg(desk.path("guest")).output().unwrap().status.success());
        let text = fs::read_to_string(desk.path("out/stats.json")).unwrap();
        let (before, host) = text.split_once("\n  \"host\": {").unwrap();
        [before, host.split_once("\n  }").unwrap().1].concat()
    });
    assert_eq!(files[0], files[1]);
}

#[test]
fn the_digest_follows_the_state_and_not_the_model() {
    let desk = Desk::with_guest("count");
    let digest = |options| {
        desk.orrery(&format!("run --firmware guest --out out {options}")).exits(0);
        desk.stats()["digest"].as_str().unwrap().to_owned()
    };
    let reference = digest("--max-instructions 100000");
    assert_eq!(digest("--max-instructions 100000 --model mipsy"), reference);
    assert_ne!(digest("--max-instructions 100004"), reference);
}

#[test]
fn a_host_that_cannot_run_embra_says_so_and_gets_the_same_results() {
    let desk = Desk::with_guest("count");
    let words = "run --firmware guest --max-instructions 1e5 --out out";
    desk.orrery(words).exits(0);
    let expected = desk.repeatable_stats();

    // Nehalem has neither AVX nor BMI2, and a host of another kind needs no disguise.
    let disguise = cfg!(target_arch = "x86_64").then_some(["qemu-x86_64", "-cpu", "Nehalem"]);
    let mut command = Command::new("env");
    command.args(disguise.iter().flatten()).arg(env!("CARGO_BIN_EXE_orrery"));
    let output = command.args(words.split(' ')).current_dir(desk.path("")).output().unwrap();
    Outcome::from(output).says(0, "mipsy in place of embra");
    assert_eq!(desk.stats()["host"]["model"], "mipsy");
    assert_eq!(desk.repeatable_stats(), expected);
}

#[test]
fn totals_are_the_sums_over_the_processors() {
    let desk = Desk::with_guest("count");
    desk.orrery("run --firmware guest --cpus 3 --max-instructions 1e6 --out out").exits(0);
    let stats = desk.stats();
    let cpus = stats["cpus"].as_array().unwrap();
    for (name, total) in stats["totals"].as_object().unwrap() {
        assert_eq!(*total, cpus.iter().map(|cpu| cpu[name].as_u64().unwrap()).sum::<u64>());
    }
    // The others take a branch and wait.
    let instructions: Vec<_> = cpus.iter().map(|cpu| &cpu["instructions"]).collect();
    assert_eq!(instructions, [999_996, 2, 2]);
    assert_eq!(stats["region"]["name"], "run");
}

#[test]
fn the_console_is_logged_wherever_it_is_shown() {
    let desk = Desk::with_guest("hello STATUS=0");
    for (place, stdout, stderr) in [("auto", "hi\n", ""), ("stderr", "", "hi\n"), ("none", "", "")]
    {
        let words = format!("run --firmware guest --out out --set console.output={place}");
        let outcome = desk.orrery(&words);
        assert_eq!((outcome.exits(0), outcome.stderr.as_str()), (stdout, stderr));
        assert_eq!(fs::read(desk.path("out/console.log")).unwrap(), b"hi\n");
    }
}

#[test]
fn a_folder_that_cannot_be_written_fails_before_the_run() {
    let desk = Desk::with_guest("hello STATUS=0");
    desk.write("taken/stats.json/file", "");
    for out in ["guest/out", "taken"] {
        let outcome = desk.orrery(&format!("run --firmware guest --out {out}"));
        assert_eq!(outcome.says(FAILURE, "give --out another folder").stdout, b"");
    }
}

#[test]
fn a_run_that_fails_to_start_leaves_no_earlier_counts() {
    let desk = Desk::with_guest("hello STATUS=0");
    desk.orrery("run --firmware guest --out out").exits(0);
    desk.orrery("run --firmware none --out out").exits(FAILURE);
    let stats = desk.stats();
    assert_eq!((stats.get("totals"), &stats["end"]["reason"]), (None, &"failure".into()));
}
