//! Running backwards.

use crate::rig::{
    Gdb, MODELS, Process, WORK_DONE, check_unchanged, debug, finish_unchanged, holds,
};
use crate::support::{Desk, FAILURE};

#[test]
fn a_watchpoint_meets_the_same_writes_backwards_as_forwards() {
    let desk = Desk::with_guest("work");
    for model in MODELS {
        let options = format!("--cpus 3 --model {model}");
        let (run, mut gdb) = debug(&desk, &options);
        gdb.ask("watch *(long *) &total");
        let mut writers = Vec::new();
        for _ in 0..3 * 3 {
            gdb.check("continue", "in added ()");
            writers.push(gdb.value("$_thread"));
        }
        // Each thread adds its own number.
        let mut total = 3 * (1 + 2 + 3);
        for writer in writers.into_iter().rev() {
            let change = format!("Old value = {total} New value = {} 0x", total - writer);
            gdb.check("reverse-continue", &format!("Thread {writer} hit … {change}… in add ()"));
            total -= writer;
        }
        gdb.check("reverse-continue", "No more reverse-execution history. … in _start ()");
        finish_unchanged(&desk, &options, (run, gdb));
    }
}

#[test]
fn steps_are_undone_one_by_one_through_a_trap_and_a_load() {
    let desk = Desk::with_guest("work");
    for model in MODELS {
        let options = format!("--cpus 2 --model {model}");
        let (run, mut gdb) = debug(&desk, &options);
        gdb.ask("advance *first");
        let mut past = Vec::new();
        for _ in 0..8 {
            past.push(gdb.ask("info registers pc t0 ra mepc mcause minstret"));
            gdb.ask("stepi");
        }
        for registers in past.into_iter().rev() {
            gdb.ask("reverse-stepi");
            assert_eq!(gdb.ask("info registers pc t0 ra mepc mcause minstret"), registers);
        }
        gdb.ask("advance *off");
        gdb.ask("rwatch *(long *) &total");
        gdb.check("reverse-continue", "read watchpoint … in load ()");
        finish_unchanged(&desk, &options, (run, gdb));
    }
}

#[test]
fn the_selected_thread_is_the_one_that_steps_back() {
    let desk = Desk::with_guest("work");
    for file in ["file guest", "file"] {
        let (run, mut gdb) = debug(&desk, "--cpus 3");
        gdb.ask("advance *add");
        gdb.ask(file);
        for thread in [2, 1, 3, 1] {
            gdb.ask(&format!("thread {thread}"));
            let retired = gdb.value("$minstret");
            gdb.ask("info threads");
            gdb.ask("reverse-stepi");
            assert_eq!([gdb.value("$_thread"), gdb.value("$minstret")], [thread, retired - 1]);
        }
        finish_unchanged(&desk, "--cpus 3", (run, gdb));
    }
}

#[test]
fn calls_are_stepped_over_and_out_of_backwards() {
    let desk = Desk::with_guest("work");
    let (run, mut gdb) = debug(&desk, "");
    // A call is two instructions, of which the second jumps.
    let jump = gdb.value("&returned") + 4;
    for way_back in [&["reverse-nexti"][..], &["reverse-stepi 5", "reverse-finish"]] {
        gdb.ask(&format!("advance *{}", jump + 4));
        way_back.iter().for_each(|command| _ = gdb.ask(command));
        assert_eq!(gdb.value("$pc"), jump);
    }
    finish_unchanged(&desk, "", (run, gdb));
}

#[test]
fn the_past_cannot_be_changed_and_the_user_is_told_why() {
    let desk = Desk::with_guest("work");
    let (mut run, mut gdb) = debug(&desk, "");
    gdb.ask("advance *load");
    gdb.ask("reverse-stepi");
    gdb.check("set $s3 = 1", "the past cannot be changed");
    gdb.check("monitor console.send('x')", "the past cannot be changed");
    gdb.check("set *(long *) &total = 1", "Cannot access memory");
    run.see("the past cannot be changed");
    gdb.check("monitor when", "In the past").check("stepi", "the past cannot be changed");
    gdb.check("monitor when", "In the present");
    finish_unchanged(&desk, "", (run, gdb));
}

#[test]
fn a_change_in_the_present_becomes_part_of_the_history_and_output_is_not_repeated() {
    let desk = Desk::with_guest("work");
    let (mut run, mut gdb) = debug(&desk, "");
    gdb.ask("advance *returned");
    gdb.ask("set *(long *) &total = '@' - '0'");
    gdb.ask("advance *off");
    gdb.check("reverse-continue", "No more reverse-execution history");
    assert_eq!(gdb.value("*(long *) &total"), 0);
    gdb.ask("advance *loaded");
    assert_eq!(gdb.value("$s3 + '0'"), u64::from(b'@'));
    gdb.check("continue", "exited");
    assert_eq!(run.exits(WORK_DONE).matches('@').count(), 1);
}

#[test]
fn leaving_in_the_past_goes_on_from_the_present() {
    let desk = Desk::with_guest("work");
    let (mut run, mut gdb) = debug(&desk, "--cpus 2");
    gdb.ask("advance *load");
    gdb.ask("reverse-continue");
    gdb.ask("detach");
    run.exits(WORK_DONE);
    check_unchanged(&desk, "--cpus 2");

    let (mut run, mut gdb) = debug(&desk, "");
    gdb.ask("advance *load");
    let digest = gdb.ask("monitor sim.digest()");
    gdb.ask("reverse-continue");
    assert_eq!(gdb.ask("kill"), "[Inferior 1 (process 1) killed]\n");
    run.exits(0);
    assert_eq!(desk.stats()["end"]["reason"], "killed");
    assert_eq!(desk.stats()["digest"], digest.trim());
}

#[test]
fn a_checkpoint_of_the_past_comes_to_the_same_end() {
    let desk = Desk::with_guest("work");
    let (run, mut gdb) = debug(&desk, "--cpus 2");
    for command in ["advance *load", "tbreak *add", "reverse-continue"] {
        gdb.ask(command);
    }
    gdb.ask("monitor checkpoint.save('then')");
    let retired = gdb.value("$minstret");
    let thread = gdb.value("$_thread");
    finish_unchanged(&desk, "--cpus 2", (run, gdb));
    let digest = desk.stats()["digest"].clone();

    let mut run = Process::start(desk.command("run --restore then --out out --gdb 0"));
    let mut gdb = Gdb::attach(&desk, run.port());
    gdb.check(&format!("thread {thread}"), "in add ()");
    assert_eq!(gdb.value("$minstret"), retired);
    gdb.check("reverse-stepi", "No more reverse-execution history").check("continue", "exited");
    run.exits(WORK_DONE);
    assert_eq!(desk.stats()["digest"], digest);
}

#[test]
fn a_checkpoint_of_the_past_holds_only_what_the_console_had_shown_by_then() {
    let desk = Desk::with_guest("chatter");
    std::fs::write(desk.path("read.lua"), "io.write(console.read())").unwrap();
    for model in MODELS {
        let (_run, mut gdb) = debug(&desk, &format!("--model {model}"));
        // The first instruction, two rounds of seven, and the three that print a third `y`.
        gdb.ask("stepi 18");
        for expected in ["y\ny\ny", "y\ny\n"] {
            gdb.ask("monitor checkpoint.save('then')");
            let mut restored = Process::start(desk.command("run --restore then read.lua"));
            assert_eq!(restored.exits(0), expected);
            gdb.ask("reverse-stepi");
        }
    }
}

#[test]
fn without_a_history_there_is_no_way_back() {
    let desk = Desk::with_guest("work");
    let (run, mut gdb) = debug(&desk, "--set gdb.history=off");
    gdb.ask("advance *load");
    gdb.check("reverse-continue", "`gdb.history` is off … No more … in load ()");
    finish_unchanged(&desk, "--set gdb.history=off", (run, gdb));
}

#[test]
fn a_run_that_fails_halts_first_and_can_be_looked_back_on() {
    let desk = Desk::with_guest("halt");
    let mut run = Process::start(desk.command("run --firmware guest --gdb 0"));
    let mut gdb = Gdb::attach(&desk, run.port());
    gdb.check("continue", "can never run again … Go backwards … SIGINT");
    gdb.ask("reverse-stepi");
    gdb.check("x/i $pc", "wfi");
    gdb.check("reverse-continue", "No more reverse-execution history");
    gdb.check("continue", "can never run again … SIGINT");
    gdb.check("continue", "exited with code 0175");
    assert!(holds(&run.exits(FAILURE), "can never run again"));
}
