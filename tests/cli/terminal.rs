//! Runs on a terminal.

use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::Signal;
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;

use crate::pty::Pty;
use crate::support::{Desk, FAILURE, signal};

const RUN: &str = "run --firmware guest --out out";

fn at_prompt(desk: &Desk) -> Pty {
    let mut pty = Pty::start(desk, RUN);
    assert!(pty.see(">").contains("Ctrl-A x"));
    assert!(pty.is_raw());
    pty
}

#[test]
fn every_key_but_the_escape_reaches_the_guest() {
    let desk = Desk::with_guest("echo");
    let mut pty = at_prompt(&desk);
    pty.press("a\x03\x1a\x04\x13\r\x01\x01é.");
    assert_eq!(pty.see("."), "a\x03\x1a\x04\x13\r\x01é");
    pty.press("\x01h");
    pty.see("x quits");
    pty.press("!");
    assert_eq!(pty.finish().code(), Some(0));
    assert_eq!(desk.stats()["end"]["reason"], "power_off");
}

#[test]
fn the_escape_key_quits_a_guest_that_is_busy_or_asleep() {
    for guest in ["count", "echo", "sleep TIMES=1 SECONDS=100000"] {
        let desk = Desk::with_guest(guest);
        let mut pty = at_prompt(&desk);
        pty.press("\x01x");
        assert_eq!(pty.finish().code(), Some(0));
        let stats = desk.stats();
        assert_eq!(stats["end"]["reason"], "quit");
        // Idle time passes no faster than the host's.
        let [guest, host] = ["region", "host"].map(|part| stats[part]["seconds"].as_f64().unwrap());
        assert!(guest <= host + 0.01 || stats["totals"]["cycles.idle"] == 0, "{stats:#}");
    }
}

#[test]
fn a_sleeping_guest_wakes_without_a_key() {
    let desk = Desk::with_guest("sleep TIMES=1 SECONDS=1");
    let mut pty = Pty::start(&desk, RUN);
    pty.see(">z");
    assert_eq!(pty.finish().code(), Some(0));
}

#[test]
fn a_signal_restores_the_terminal() {
    let desk = Desk::with_guest("echo");
    for sent in [Signal::SIGTERM, Signal::SIGHUP, Signal::SIGINT] {
        let mut pty = at_prompt(&desk);
        signal(&pty.child, sent);
        assert_eq!(pty.finish().signal(), Some(sent as i32));
        assert_eq!(desk.stats()["end"]["reason"], "signal");
    }
}

#[test]
fn a_crash_restores_the_terminal() {
    let desk = Desk::with_guest("count");
    for sent in [Signal::SIGSEGV, Signal::SIGABRT, Signal::SIGILL, Signal::SIGUSR1] {
        let mut pty = at_prompt(&desk);
        signal(&pty.child, sent);
        assert_eq!(pty.finish().signal(), Some(sent as i32));
    }
}

#[test]
fn a_failure_restores_the_terminal() {
    // An illegal instruction, and then no trap handler.
    let desk = Desk::new();
    let mut pty = Pty::start(desk.write("guest", [0xff; 64]), RUN);
    pty.see("cannot run its trap handler");
    assert_eq!(pty.finish().code(), Some(FAILURE));
}

#[test]
fn a_suspended_run_gives_the_terminal_back_until_it_goes_on() {
    let desk = Desk::with_guest("echo");
    let mut pty = at_prompt(&desk);
    pty.press("\x01z");
    waitpid(Pid::from_raw(pty.child.id() as i32), Some(WaitPidFlag::WUNTRACED)).unwrap();
    assert!(pty.is_restored());
    signal(&pty.child, Signal::SIGCONT);
    // Without a line end, only a raw terminal passes this on.
    pty.press("!");
    assert_eq!(pty.finish().code(), Some(0));
}

#[test]
fn a_script_hands_over_at_the_prompt() {
    let desk = Desk::with_guest("echo");
    desk.write("s.lua", "console.send 'hidden\\n$'; console.expect '$'; console.interact()");
    let mut pty = Pty::start(&desk, &format!("{RUN} s.lua"));
    assert!(!pty.see("$").contains("hidden"));
    pty.press("!\r");
    assert_eq!(pty.finish().code(), Some(0));
}

#[test]
fn the_escape_key_saves_a_checkpoint_between_the_keys_around_it() {
    let desk = Desk::with_guest("echo");
    desk.write("checkpoint-1", "mine");
    let mut pty = at_prompt(&desk);
    pty.press("ab\x01scd");
    pty.see("--restore checkpoint-2");
    pty.see("cd");
    pty.press("\x01x");
    assert_eq!(pty.finish().code(), Some(0));
    assert_eq!(std::fs::read(desk.path("checkpoint-1")).unwrap(), b"mine");
    assert_eq!(desk.feed("run --restore checkpoint-2", "e!").exits(0), ">abe");
}
