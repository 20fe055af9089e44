//! Runs without a terminal, and each way in which they end.

use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::Signal;

use crate::support::{Desk, FAILURE, Outcome, signal};

const RUN: &str = "run --firmware guest --out out";

fn read_output(child: &mut Child, expected: &str) {
    let mut output = vec![0; expected.len()];
    child.stdout.as_mut().unwrap().read_exact(&mut output).unwrap();
    assert_eq!(output, expected.as_bytes());
}

#[track_caller]
fn assert_end(desk: &Desk, reason: &str, status: i32) {
    assert_eq!(desk.stats()["end"], serde_json::json!({ "reason": reason, "status": status }));
}

#[test]
fn the_guests_status_is_the_exit_status() {
    for (given, passed_on) in [(0, 0), (7, 7), (256, 255)] {
        let desk = Desk::with_guest(&format!("hello STATUS={given}"));
        assert_eq!(desk.orrery(RUN).exits(passed_on), "hi\n");
        assert_end(&desk, "power_off", passed_on);
    }
}

#[test]
fn a_limit_of_instructions_is_exact() {
    let desk = Desk::with_guest("count");
    for (limit, count) in [("0", 0), ("1", 1), ("4_321_987", 4_321_987), ("2.5k", 2500)] {
        desk.orrery(&format!("{RUN} --cpus 3 --max-instructions {limit}")).exits(0);
        assert_eq!(desk.stats()["totals"]["instructions"], count);
        assert_end(&desk, "max_instructions", 0);
    }
}

#[test]
fn a_standstill_is_a_failure_unless_there_is_a_limit() {
    let desk = Desk::with_guest("halt");
    desk.orrery(RUN).says(FAILURE, "can never run again");
    assert_end(&desk, "failure", FAILURE);
    desk.orrery(&format!("{RUN} --max-instructions 1e9")).says(0, "can never run again");
    assert_end(&desk, "standstill", 0);
}

#[test]
fn idle_time_is_skipped_up_to_the_limit_for_a_hang() {
    let desk = Desk::with_guest("sleep TIMES=4 SECONDS=500");
    assert_eq!(desk.orrery(RUN).exits(0), ">z");
    assert_eq!(desk.stats()["region"]["seconds"].as_f64().unwrap().round(), 2000.0);

    let impatient = format!("{RUN} --set timeout.idle=30min");
    desk.orrery(&impatient).says(FAILURE, "idle for 30min").says(FAILURE, "at a prompt");
    desk.feed(&impatient, "unread\n").says(0, "the input has ended");
    assert_end(&desk, "input_exhausted", 0);
}

#[test]
fn a_limit_of_instructions_outlasts_a_sleep_of_thirty_years() {
    let desk = Desk::with_guest("sleep TIMES=1 SECONDS=1000000000");
    assert_eq!(desk.orrery(&format!("{RUN} --max-instructions 1000")).exits(0), ">z");
}

#[test]
fn piped_input_arrives_whole_and_in_the_same_way_every_time() {
    let desk = Desk::with_guest("echo");
    let text = format!("one\n\x01x{}\nno line end", "long".repeat(1000));
    let runs = [(); 2].map(|()| {
        assert_eq!(desk.feed(RUN, &format!("{text}!")).exits(0), format!(">{text}"));
        desk.repeatable_stats()
    });
    assert_eq!(runs[0], runs[1]);
}

#[test]
fn a_program_can_converse_through_pipes_and_across_a_reboot() {
    let desk = Desk::with_guest("echo");
    let mut child = desk.command(RUN).stdin(Stdio::piped()).spawn().unwrap();
    for (question, answer) in [("", ">"), ("a", "a"), ("@", ">"), ("b", "b"), ("!", "")] {
        child.stdin.as_mut().unwrap().write_all(question.as_bytes()).unwrap();
        read_output(&mut child, answer);
    }
    assert_eq!(child.wait().unwrap().code(), Some(0));
}

#[test]
fn a_pipe_that_stays_silent_does_not_hold_up_the_guest() {
    for (guest, options) in [("sleep TIMES=1 SECONDS=1000", ""), ("halt", "--max-instructions 1e6")]
    {
        let (desk, (reader, _writer)) = (Desk::with_guest(guest), std::io::pipe().unwrap());
        let output = desk.command(&format!("{RUN} {options}")).stdin(reader).output().unwrap();
        Outcome::from(output).exits(0);
    }
}

#[test]
fn a_closed_output_ends_the_run_quietly() {
    let desk = Desk::with_guest("chatter");
    desk.write("s.lua", "while true do pcall(print, 'y') end");
    for script in ["", "s.lua"] {
        let mut child = desk.command(&format!("{RUN} {script}")).spawn().unwrap();
        read_output(&mut child, "y\ny\n");
        child.stdout = None;
        let outcome = Outcome::from(child.wait_with_output().unwrap());
        assert_eq!((outcome.status, outcome.stderr.as_str()), (Some(141), ""));
        assert_end(&desk, "output_closed", 141);
    }
}

#[test]
fn a_signal_ends_the_run_with_its_results_written() {
    let desk = Desk::with_guest("count");
    desk.write("run.lua", "io.write '>' while true do pcall(sim.run) end");
    desk.write("spin.lua", "sim.time() io.write '>' while true do end");
    for (script, sent) in
        [("", Signal::SIGTERM), ("run.lua", Signal::SIGHUP), ("spin.lua", Signal::SIGINT)]
    {
        let mut child = desk.command(&format!("{RUN} {script}")).spawn().unwrap();
        read_output(&mut child, ">");
        signal(&child, sent);
        assert_eq!(child.wait().unwrap().signal(), Some(sent as i32));
        assert_end(&desk, "signal", 128 + sent as i32);
    }
}

#[test]
fn a_run_under_nohup_outlives_a_hangup() {
    let desk = Desk::with_guest("echo");
    let mut child = Command::new("nohup")
        .args([env!("CARGO_BIN_EXE_orrery"), "run", "--firmware", "guest"])
        .current_dir(desk.path(""))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    read_output(&mut child, ">");
    signal(&child, Signal::SIGHUP);
    child.stdin.as_mut().unwrap().write_all(b"!\n").unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(0));
}
