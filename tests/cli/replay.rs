//! Recording a run, and replaying it.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use nix::sys::signal::Signal;
use orrery::system::{Entry, Input, Recorded};
use orrery_checkpoint::{Archive, Kind, LogReader, LogWriter};
use orrery_cpu::Register;
use orrery_machine::state::{decode, encode};
use orrery_machine::{CpuId, Cycles, PhysAddr, Random};
use serde_json::Value as Json;

use crate::pty::Pty;
use crate::support::{Desk, FAILURE, Outcome, USAGE, in_checkout, signal};

const MATCHES: &str = "with the digest of the recorded run";

/// All that must be the same in a run and its replay.
fn outcome(desk: &Desk) -> ([Json; 4], Vec<u8>) {
    let stats = desk.stats();
    let keys = ["digest", "totals", "cpus", "region"];
    (keys.map(|key| stats[key].clone()), fs::read(desk.path("out/console.log")).unwrap())
}

/// A desk with a recording, `r`, of the guest that echoes.
fn with_recording() -> Desk {
    let desk = Desk::with_guest("echo");
    assert_eq!(
        desk.feed("run --firmware guest --record r", "one\n@two\n!").exits(0),
        ">one\n>two\n"
    );
    fs::remove_file(desk.path("guest")).unwrap();
    desk
}

/// Copies the recording `r` to `forged`, with its entries edited and its checksums right.
fn forge(desk: &Desk, edit: impl FnOnce(&mut Vec<Entry>)) {
    let archive = Archive::open(&desk.path("r"), Kind::Recording).unwrap();
    let whole = fs::read(desk.path("r")).unwrap();
    let (start, log) = whole.split_at(archive.length() as usize);
    let mut log = LogReader::new(log, archive.identity());
    let entries = std::iter::from_fn(|| log.next_entry().unwrap());
    let mut entries = entries.map(|bytes| decode(&bytes).unwrap()).collect();
    edit(&mut entries);
    let mut log = LogWriter::new(start.to_vec(), archive.identity());
    entries.iter().for_each(|entry| log.append(&encode(entry)).unwrap());
    desk.write("forged", log.file());
}

#[test]
fn a_shell_typed_at_through_a_terminal_replays_to_the_same_digest() {
    let desk = Desk::with_image();
    let mut pty = Pty::start(&desk, "run --cpus 2 --record r --out out");
    pty.see("# ");
    pty.resize(40, 100);
    // The host's timing decides where each of these lands, in idle time and in busy.
    pty.press("while :; do head -c 99999 /dev/urandom >>f; sync; done &\r");
    for key in "date +%N; echo $((6 * 7))\r".chars() {
        pty.press(&key.to_string());
        pty.see(&key.to_string());
    }
    pty.see("\n42");
    pty.press("kill %1; sleep 0.05; echo $((7 * 7))\r");
    pty.see("\n49");
    pty.press("\x01x");
    assert_eq!(pty.finish().code(), Some(0));
    let recorded = outcome(&desk);

    let replay = desk.orrery("run --replay r --out out");
    assert!(replay.says(0, MATCHES).stdout == recorded.1, "it shows the console");
    assert!(outcome(&desk) == recorded);
    assert_eq!(desk.stats()["end"]["reason"], "replay");
}

#[test]
fn a_replayed_command_has_its_output_its_status_and_its_region() {
    let desk = Desk::with_image();
    desk.orrery("run --exec true --save booted").exits(0);
    desk.write("data", "copied").write("s.lua", "guest.exec 'echo hidden; echo scripted >f'");
    let command = "cat data f; echo said >&2; exit 3";
    desk.exec("s.lua --restore booted --copy data --record r --out out", command).exits(3);
    let recorded = outcome(&desk);
    ["booted", "data"].into_iter().for_each(|name| fs::remove_file(desk.path(name)).unwrap());

    for model in ["embra", "mipsy"] {
        let replay = desk.orrery(&format!("run --replay r --model {model} --out out"));
        assert_eq!(replay.says(3, "said\n").exits(3), "copiedscripted\n");
        assert!(outcome(&desk) == recorded, "{model}");
    }
}

#[test]
fn a_script_can_watch_a_replay_and_branch_off_it_but_cannot_type() {
    let desk = with_recording();
    let script = "
        local resets = 0
        on.pc(0x80000000, function() resets = resets + 1 end)
        console.expect 'one\\n>'
        checkpoint.save 'branch'
        io.stderr:write(resets, ' ', select(2, pcall(console.send, 'x')), '\\n')";
    let outcome = desk.write("s.lua", script).orrery("run s.lua --replay r");
    outcome.says(0, "2 a replay takes its input from the recording alone").says(0, MATCHES);
    assert!(desk.feed("run --restore branch", "other!").exits(0).ends_with("other"));
}

#[test]
fn a_script_outlives_the_end_of_a_replay() {
    let desk = Desk::with_guest("count");
    let script = "print(sim.run { instructions = 100 }, sim.digest())";
    let recorded = desk.script("--record r", script);
    assert_eq!(desk.orrery("run s.lua --replay r").says(0, MATCHES).exits(0), recorded.exits(0));
    let script = "print(sim.run()) print(sim.stats().instructions, (pcall(console.send, 'x')))
        console.expect 'never' print 'unreached'";
    let replay = desk.write("s.lua", script).orrery("run s.lua --replay r");
    assert_eq!(replay.says(0, MATCHES).exits(0), "false\t0\n100\tfalse\n");

    let desk = with_recording();
    let replay = desk.write("s.lua", "io.stderr:write(select(2, sim.run()), ' at the end')");
    replay.orrery("run s.lua --replay r").says(0, "0 at the end").says(0, MATCHES);
}

#[test]
fn a_recording_that_cannot_be_written_fails_the_run_whatever_its_script_does() {
    let desk = Desk::with_guest("echo");
    for rest in ["", "pcall(sim.run, { instructions = 10 }) print 'unreached'"] {
        desk.write("s.lua", format!("console.send(('x'):rep(1 << 20)) {rest}"));
        let mut run = Command::new("sh");
        run.args(["-c", "trap '' XFSZ; ulimit -f 400; exec \"$0\" $1"]).current_dir(desk.path(""));
        run.args([env!("CARGO_BIN_EXE_orrery"), "run s.lua --firmware guest --record r"]);
        let outcome = Outcome::from(run.output().unwrap());
        assert_eq!(outcome.says(FAILURE, "cannot write r").exits(FAILURE), "");
    }
}

#[test]
fn a_run_that_is_refused_leaves_the_earlier_recording() {
    let desk = Desk::with_guest("echo");
    desk.feed("run --firmware guest --record r", "one!").exits(0);
    let earlier = fs::read(desk.path("r")).unwrap();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    desk.orrery(&format!("run --firmware guest --record r --gdb {port}")).says(FAILURE, "listen");
    assert!(fs::read(desk.path("r")).unwrap() == earlier);

    desk.write("raw", [0; 512]);
    for option in ["--save", "--keep-disk", "--commit-disk"] {
        let options = format!("--disk raw --record new {option} ./new");
        desk.script(&options, "sim.time()").says(FAILURE, "another output");
        assert!(!desk.path("new").exists());
    }
}

#[test]
fn a_run_that_is_killed_replays_as_far_as_it_was_recorded() {
    let desk = Desk::with_guest("echo");
    let mut pty = Pty::start(&desk, "run --firmware guest --record r");
    pty.see(">");
    for key in ["a", "b", "c"] {
        pty.press(key);
        pty.see(key);
    }
    signal(&pty.child, Signal::SIGKILL);
    pty.child.wait().unwrap();
    assert_eq!(desk.orrery("run --replay r").says(FAILURE, "is cut short").exits(FAILURE), ">ab");
}

#[test]
fn a_damaged_recording_is_refused_before_anything_runs() {
    let desk = with_recording();
    let whole = fs::read(desk.path("r")).unwrap();
    for at in (0..whole.len()).step_by(whole.len() / 150) {
        let mut damaged = whole.clone();
        damaged[at] ^= 1 << (at % 8);
        let outcome = desk.write("bad", damaged).orrery("run --replay bad");
        assert_eq!(outcome.says(FAILURE, "bad ").exits(FAILURE), "", "byte {at}");
    }
    let longer = [&whole[..], &whole[whole.len() - 100..]].concat();
    desk.write("bad", longer).orrery("run --replay bad").says(FAILURE, "damaged");
}

#[test]
fn what_would_make_a_replay_another_run_is_refused() {
    let desk = with_recording();
    for option in ["--exec true", "--copy r", "--restore r", "--record again"] {
        desk.orrery(&format!("run --replay r {option}")).says(USAGE, "cannot be used with");
    }
    for (option, name) in
        [("--cpus 2", "cpus"), ("--set quantum=500", "quantum"), ("--set clock=2GHz", "clock")]
    {
        let outcome = desk.orrery(&format!("run --replay r {option}"));
        assert!(outcome.status != Some(0) && outcome.stderr.contains(name), "{outcome:?}");
    }
    desk.orrery("run --replay r --cpus 1 --set quantum=10000").says(0, MATCHES);
}

#[test]
fn a_recording_never_takes_the_place_of_another_kind_of_file() {
    let desk = Desk::with_guest("echo");
    desk.write("notes", "mine")
        .orrery("run --firmware guest --record notes")
        .says(FAILURE, "notes");
    assert_eq!(fs::read(desk.path("notes")).unwrap(), b"mine");
}

#[test]
fn a_recording_is_described_and_verified_like_a_checkpoint() {
    let desk = with_recording();
    assert!(desk.orrery("checkpoint info r").exits(0).contains("3 inputs"));
    desk.orrery("checkpoint verify r").exits(0);
    let whole = fs::read(desk.path("r")).unwrap();
    desk.write("r", &whole[..whole.len() - 1])
        .orrery("checkpoint verify r")
        .says(FAILURE, "cut short");
}

#[test]
fn a_replay_that_comes_to_another_end_says_so() {
    let desk = with_recording();
    let stray = Input::Memory { address: PhysAddr(0x8100_0000), bytes: vec![1] };
    forge(&desk, |entries| {
        let moment = entries.last().unwrap().moment;
        entries.insert(entries.len() - 1, Entry { moment, what: Recorded::Input(stray) });
    });
    desk.orrery("run --replay forged").says(FAILURE, "has not repeated itself: its digest is");
    desk.write("s.lua", "pcall(sim.run) sim.exit(0)");
    desk.orrery("run s.lua --replay forged").says(FAILURE, "has not repeated itself");
    forge(&desk, |entries| entries.retain(|entry| !matches!(entry.what, Recorded::Input(_))));
    desk.orrery("run --replay forged").says(FAILURE, "has not repeated itself: it never comes to");
}

#[test]
fn no_forged_entry_crashes_or_hangs_a_replay() {
    let (desk, mut random) = (with_recording(), Random(0));
    for round in 0..100 {
        let mut number = || random.next_u64() >> random.below(64);
        let [place, a, b, c] = [(); 4].map(|()| number());
        forge(&desk, |entries| {
            let place = place as usize % entries.len();
            let (moment, cpu) = (&mut entries[place].moment, CpuId(a as u16 % 2));
            let device =
                ["uart@10000000", "virtio-console@10003000", "none"][a as usize % 3].into();
            let input = match round % 7 {
                0 => return moment.steps = a,
                1 => return moment.time = Cycles(a),
                2 => Input::Register { cpu, register: Register::Csr(b as u16 % 0x400), value: c },
                3 => Input::Register { cpu, register: Register::Privilege, value: c % 5 },
                4 => Input::Register { cpu, register: Register::X(b as u8), value: c },
                5 => Input::Memory {
                    address: PhysAddr(0x8000_0000_u64.wrapping_add(a)),
                    bytes: vec![0; 9],
                },
                _ => Input::Device { device, channel: b as u32 % 6, bytes: b"exec 1 ".to_vec() },
            };
            let entry = Entry { moment: *moment, what: Recorded::Input(input) };
            entries.insert(place, entry);
        });
        let outcome = desk.orrery("run --replay forged --max-instructions 1M");
        assert!(matches!(outcome.status, Some(0 | FAILURE)), "round {round}: {outcome:?}");
        assert!(!outcome.stderr.contains("panicked"), "round {round}: {}", outcome.stderr);
    }
}

/// The file was made by `printf 'one\n@two\n!' | orrery run --firmware ECHO --cpus 2 --record …`.
/// It is never to be made again.
#[test]
fn a_recording_of_format_1_still_replays() {
    let desk = Desk::new();
    desk.write("r", fs::read(in_checkout("tests/cli/echo-1.recording")).unwrap());
    assert_eq!(desk.orrery("run --replay r").says(0, MATCHES).exits(0), ">one\n>two\n");
}
