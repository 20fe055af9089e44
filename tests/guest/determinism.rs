//! A run depends on its inputs alone: not on the model, nor on where it changes, nor on the folder.

use std::{fs, thread};

use serde_json::Value;

use crate::support::{Check, Scratch, scale};

#[test]
fn embra_mipsy_and_switching_between_them_reach_the_same_state() {
    let scratch = Scratch::with_image("base");
    scratch.write("pressure.sh", include_str!("files/pressure.sh"));
    scratch.write("script.lua", include_str!("files/switching.lua"));
    let run = |plan: &str| {
        let mut command = scratch.orrery(["run", "script.lua", "--set", "boot.cache=off"]);
        command.env("PLAN", plan).env("ROUNDS", scale("1", "10")).succeeds()
    };
    let embra = run("embra");
    let plans = scale(&["mipsy", "1"][..], &["mipsy", "1", "2", "3", "4"]);
    thread::scope(|scope| {
        for plan in plans {
            scope.spawn(|| assert_eq!(run(plan), embra, "plan {}", *plan));
        }
    });
}

#[test]
fn two_runs_give_the_same_results_apart_from_the_hosts() {
    let command = "head -c 500000 /dev/urandom >noise; gzip <noise | sha1sum; sync; date";
    let run = |options| {
        let scratch = Scratch::with_image("base");
        let output = scratch
            .exec(&format!("--cpus 2 --set boot.cache=off --out out {options}"), command)
            .succeeds();
        let stats = fs::read(scratch.path("out/stats.json")).unwrap();
        let mut stats: Value = serde_json::from_slice(&stats).unwrap();
        stats.as_object_mut().unwrap().remove("host").unwrap();
        (output, stats)
    };
    let (first, second, reseeded) = (run(""), run(""), run("--set seed=1"));
    assert_eq!(first, second);
    assert_ne!(first.0, reseeded.0);
    assert_ne!(first.1["digest"], reseeded.1["digest"]);
}
