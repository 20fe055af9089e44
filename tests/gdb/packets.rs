//! What gdb itself would not send, or not on cue.

use std::io::Write;
use std::net::{Ipv4Addr, Shutdown, TcpStream};

use orrery_machine::Random;

use crate::rig::{WORK_DONE, check_unchanged, next_byte, read_to, run};
use crate::support::Desk;

struct Wire(TcpStream);

impl Wire {
    fn connect(port: u16) -> Self {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(stream)
    }

    fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).unwrap();
    }

    #[track_caller]
    fn reply(&mut self) -> String {
        read_to(&mut self.0, "$");
        read_to(&mut self.0, "#")
    }

    #[track_caller]
    fn ask(&mut self, body: &str) -> String {
        self.send(&packet(body.as_bytes()));
        self.reply()
    }

    /// The first CPU's `minstret`.
    fn retired(&mut self) -> u64 {
        u64::from_str_radix(&self.ask("pb43"), 16).unwrap().swap_bytes()
    }

    /// Waits for the stub to hang up.
    fn drain(mut self) {
        while next_byte(&mut self.0).is_some() {}
    }
}

fn packet(body: &[u8]) -> Vec<u8> {
    let sum = body.iter().map(|&byte| usize::from(byte)).sum::<usize>() % 256;
    [b"$", body, format!("#{sum:02x}").as_bytes()].concat()
}

#[test]
fn garbage_ends_the_connection_and_the_run_goes_on_without_its_breakpoints() {
    let desk = Desk::with_guest("work");
    let long = [b"$m".as_slice(), &[b'0'; 20_000]].concat();
    for garbage in [b"GET / HTTP/1.1\r\n".as_slice(), b"$g#00", &packet(b"Hg-1"), &long] {
        let mut run = run(&desk, "--gdb 0");
        let mut wire = Wire::connect(run.port());
        assert_eq!(wire.ask("Z0,80000010,4"), "OK");
        assert!(wire.ask("s").starts_with("T05"));
        wire.send(garbage);
        assert!(run.exits(WORK_DONE).contains("the connection to gdb is over"));
        check_unchanged(&desk, "");
    }
}

#[test]
fn a_long_run_backwards_or_through_the_past_can_be_interrupted() {
    let desk = Desk::with_guest("count");
    desk.write("s.lua", "sim.run { instructions = 50000000 } gdb.wait() sim.run()");
    let mut run = run(&desk, "s.lua --gdb 0 --set gdb.wait=false");
    let port = run.port();
    run.see("waiting for gdb");
    let mut wire = Wire::connect(port);
    wire.send(&[packet(b"bc"), vec![3]].concat());
    assert!(wire.reply().starts_with("T02"));
    assert!((1..50_000_000).contains(&wire.retired()));
    assert!(wire.ask("bc").contains("replaylog:begin"));
    wire.send(&[packet(b"c"), vec![3]].concat());
    assert!(wire.reply().starts_with("T02"));
    assert!(wire.retired() < 50_000_000);
}

#[test]
fn a_ctrl_c_that_crosses_a_stop_takes_effect_at_the_next_resumption() {
    let desk = Desk::with_guest("count");
    let mut run = run(&desk, "--gdb 0");
    let mut wire = Wire::connect(run.port());
    wire.send(&[3]);
    assert!(wire.ask("c").starts_with("T02"));
    assert!(wire.ask("s").starts_with("T05"));
    assert_eq!(wire.retired(), 1);
}

#[test]
fn a_read_of_any_length_gets_a_reply_that_fits_a_packet() {
    let desk = Desk::with_guest("count");
    let mut run = run(&desk, "--gdb 0");
    let mut wire = Wire::connect(run.port());
    assert_eq!(wire.ask("m80000000,ffffffffffffffff").len(), 16 << 10);
    assert!(wire.ask("mffffffffffffffff,ffff").starts_with('E'));
}

#[test]
fn damaged_packets_never_crash_or_hang_the_run() {
    #[rustfmt::skip]
    const SAMPLES: &[&str] = &[
        "qSupported:multiprocess+;swbreak+", "QStartNoAckMode", "?", "g", "p20", "p1041", "Hgp1.2",
        "Hc1", "Hc-1", "Tp1.1", "P5=0100000000000000", "G0000000000000000", "m80000000,40",
        "M80002000,2:abcd", "X80002000,2:ab", "Z0,80000020,4", "z0,80000020,4", "Z1,80000024,2",
        "Z2,80001000,8", "Z3,ffffffffffffffff,ffffffffffffffff", "Z4,0,ffffffffffffffff", "s", "bs",
        "vCont?", "vCont;s:p1.1;c", "vCont;S05:1", "vCont;c:2", "bc", "qfThreadInfo", "qAttached:1",
        "qThreadExtraInfo,p1.2", "qXfer:features:read:target.xml:0,ffb", "qRcmd,312b31", "D;1",
        "Qqemu.PhyMemMode:1",
    ];
    const SPLINTERS: &[&str] =
        &["", "0", "-1", ",", ":", ";", ".", "p", "}", "*", "$", "\0", "ffffffffffffffff", "é"];
    let rounds = if std::env::var_os("ORRERY_SOAK").is_some() { 20_000 } else { 600 };

    // The script halts as soon as one connection is over, so the next is heard at once.
    let desk = Desk::with_guest("count");
    desk.write("s.lua", "while true do gdb.wait(0) sim.run { cycles = 100 } end");
    let mut run = run(&desk, "s.lua --cpus 2");
    let port = run.port();
    let mut random = Random(3);
    let mut below = |bound: usize| random.below(bound as u64) as usize;
    for _ in 0..rounds {
        let mut wire = Wire::connect(port);
        let mut bytes = packet(b"?");
        for _ in 0..1 + below(6) {
            let mut body = SAMPLES[below(SAMPLES.len())].as_bytes().to_vec();
            for _ in 0..below(3) {
                let start = below(body.len() + 1);
                let end = body.len().min(start + below(3));
                body.splice(start..end, SPLINTERS[below(SPLINTERS.len())].bytes());
            }
            bytes.extend(packet(&body));
        }
        if below(4) == 0 {
            let place = packet(b"?").len() + below(bytes.len() - packet(b"?").len());
            bytes[place] ^= 0x80 | below(0x80) as u8;
        }
        wire.send(&bytes);
        // The stub may have hung up already.
        _ = wire.0.shutdown(Shutdown::Write);
        wire.drain();
        run.see("waiting for gdb");
    }
    let mut wire = Wire::connect(port);
    assert_eq!(wire.ask("qRcmd,362a37"), "O34320a");
    wire.send(&packet(b"k"));
    run.exits(0);
}
