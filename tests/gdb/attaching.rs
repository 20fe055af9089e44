//! The ways in which gdb comes and goes.

use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::Signal;

use crate::pty::Pty;
use crate::rig::{Gdb, INVITATION, MODELS, Process, WORK_DONE, check_unchanged, debug, run};
use crate::support::{Desk, FAILURE, USAGE, signal};

#[test]
fn gdb_attaches_in_mid_run_again_and_again_and_can_go_back_from_there() {
    let desk = Desk::with_guest("count");
    for model in MODELS {
        let mut run = run(&desk, &format!("--gdb 0 --set gdb.wait=false --model {model}"));
        let port = run.port();
        run.see(">");
        let mut gdb = Gdb::attach(&desk, port);
        let total = gdb.value("*(long *) &total");
        gdb.ask("watch *(long *) &total");
        gdb.check("reverse-continue", &format!("New value = {} 0x", total - 1));
        gdb.ask("detach");

        // This one dies with its watchpoint in place.
        let mut gdb = Gdb::attach(&desk, port);
        gdb.ask("set breakpoint always-inserted on");
        gdb.ask("watch *(long *) &total");
        gdb.check("continue", "New value");
        drop(gdb);
        run.see("the connection to gdb is over");

        let mut gdb = Gdb::attach(&desk, port);
        assert!(gdb.value("*(long *) &total") > total);
        gdb.ask("kill");
        run.exits(0);
    }
}

#[test]
fn ctrl_c_halts_a_busy_guest() {
    let desk = Desk::with_guest("count");
    let (mut run, mut gdb) = debug(&desk, "");
    gdb.tell("continue");
    run.see(">");
    gdb.interrupt();
    assert!(gdb.value("*(long *) &total") > 0);
}

#[test]
fn ctrl_c_is_heard_while_an_idle_guest_waits_for_a_pipe() {
    let desk = Desk::with_guest("echo");
    let (mut run, mut gdb) = debug(&desk, "");
    gdb.tell("continue");
    run.see("waits for standard input");
    gdb.interrupt();
    gdb.tell("stepi");
    gdb.0.see("CPU 0 is idle");
    run.send("a\n");
    gdb.answer();
    gdb.tell("continue");
    run.see("a\n");
    gdb.interrupt();
    gdb.ask("set $pc = off");
    gdb.check("continue", "exited normally");
    run.exits(0);
}

#[test]
fn ctrl_c_is_heard_while_an_idle_guest_waits_for_keys_and_the_keys_are_in_the_history() {
    let desk = Desk::with_guest("echo");
    let mut pty = Pty::start(&desk, "run --firmware guest --gdb 0");
    pty.see(INVITATION);
    let mut gdb = Gdb::attach(&desk, pty.see("\r\n").parse().unwrap());
    gdb.tell("continue");
    pty.see(">");
    pty.press("k");
    pty.see("k");
    gdb.interrupt();
    gdb.check("reverse-continue", "No more reverse-execution history");
    gdb.ask("advance *key + 4");
    assert_eq!(gdb.value("$t2"), u64::from(b'k'));
    pty.press("!");
    gdb.check("continue", "exited normally");
    assert!(pty.finish().success());
}

#[test]
fn a_script_halts_for_gdb_in_its_body_and_in_a_callback() {
    let desk = Desk::with_guest("work");
    let mut gdb = Gdb::start(&desk);
    gdb.ask("file guest");
    let add = gdb.value("&add");
    let script = format!(
        "on.pc({add}, function(cpu) if cpu.id == 1 then gdb.wait(0) end end)
         sim.run {{ instructions = 400000 }}
         gdb.wait()
         sim.run()"
    );
    let mut run = run(desk.write("s.lua", script), "s.lua --cpus 2");
    let mut gdb = Gdb::attach(&desk, run.port());
    gdb.check("thread", "Current thread is 2").check("info symbol $pc", "add in");
    gdb.check("reverse-stepi", "No more reverse-execution history");
    for rounds_left in [2, 1] {
        gdb.check("continue", "gdb.wait … Thread 2 received signal SIGINT … in add ()");
        assert_eq!(gdb.value("$s2"), rounds_left);
    }
    gdb.check("continue", "gdb.wait").check("monitor when", "after 400000 instructions");
    gdb.check("continue", "exited with code 07");
    run.exits(WORK_DONE);
    check_unchanged(&desk, "--cpus 2");
}

#[test]
fn a_probe_of_the_port_does_not_start_the_run_nor_a_second_caller_disturb_the_first() {
    let desk = Desk::with_guest("work");
    let mut run = run(&desk, "--gdb 0");
    let port = run.port();
    drop(TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap());
    let _silent = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap();
    let mut gdb = Gdb::attach(&desk, port);
    let _second = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap();
    run.see("a second connection has been refused");
    gdb.check("monitor when", "after 0 instructions").check("continue", "exited");
}

#[test]
fn a_signal_ends_a_run_that_waits_or_is_halted_with_its_results_written() {
    let desk = Desk::with_guest("work");
    let ends = |run: &mut Process, instructions: u64| {
        signal(&run.child, Signal::SIGTERM);
        assert_eq!(run.finish().0.signal(), Some(Signal::SIGTERM as i32));
        assert_eq!(desk.stats()["end"]["reason"], "signal");
        assert_eq!(desk.stats()["totals"]["instructions"], instructions);
    };
    let mut waiting = run(&desk, "--gdb 0");
    waiting.port();
    ends(&mut waiting, 0);
    let (mut halted, mut gdb) = debug(&desk, "");
    gdb.ask("stepi 5");
    gdb.ask("reverse-stepi");
    ends(&mut halted, 5);
}

#[test]
fn the_limit_of_instructions_holds_under_gdb() {
    let desk = Desk::with_guest("count");
    let (mut run, mut gdb) = debug(&desk, "--max-instructions 1000");
    gdb.ask("stepi 9");
    gdb.ask("reverse-stepi 3");
    gdb.check("continue", "exited normally");
    run.exits(0);
    assert_eq!(desk.stats()["totals"]["instructions"], 1000);
}

#[test]
fn mistakes_are_explained() {
    let desk = Desk::with_guest("work");
    let taken = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let port = taken.local_addr().unwrap().port();
    desk.orrery(&format!("run --firmware guest --gdb {port}")).says(FAILURE, "another program");
    desk.script("", &format!("gdb.wait({port})")).says(FAILURE, "another program");
    desk.script("--gdb 0", &format!("gdb.wait({port})")).says(FAILURE, "already listens");
    desk.script("", "gdb.wait(70000)").says(FAILURE, "from 0 to 65535");
    desk.orrery("run --gdb tcp::1234").says(USAGE, "a port's number alone");
    desk.orrery("run --firmware guest --set gdb.wait=false").says(FAILURE, "only to --gdb");
}

#[test]
fn a_replay_is_debugged_both_ways_but_cannot_be_changed_and_halts_at_its_end() {
    let desk = Desk::with_guest("echo");
    desk.script("--record tape", "console.send('k') console.expect('k') error('boom')")
        .exits(FAILURE);
    let mut run = Process::start(desk.command("run --replay tape --gdb 0"));
    let mut gdb = Gdb::attach(&desk, run.port());
    gdb.check("set $t2 = 1", "from the recording alone");
    gdb.check("continue", "the replay has ended … SIGINT");
    gdb.ask("tbreak *key + 4");
    gdb.ask("reverse-continue");
    assert_eq!(gdb.value("$t2"), u64::from(b'k'));
    gdb.check("continue", "SIGINT").check("continue", "exited normally");
    assert!(run.exits(0).contains("the digest of the recorded run"));
}

#[test]
fn what_gdb_changes_is_recorded_and_where_it_wanders_is_not() {
    let desk = Desk::with_guest("work");
    let (mut run, mut gdb) = debug(&desk, "--record tape");
    for command in ["advance *load", "set *(long *) &total = '@' - '0'", "reverse-continue"] {
        gdb.ask(command);
    }
    gdb.check("continue", "exited");
    run.exits(WORK_DONE);
    assert_eq!(desk.orrery("run --replay tape").exits(WORK_DONE), "@");
}
