//! The serial port, against the 16550's data sheet.

use crate::rig::{Rig, UART, noise};

const DATA: u64 = UART;
const IER: u64 = UART + 1;
const IIR: u64 = UART + 2;
const FCR: u64 = UART + 2;
const LCR: u64 = UART + 3;
const MCR: u64 = UART + 4;
const LSR: u64 = UART + 5;
const MSR: u64 = UART + 6;
const SOURCE: u64 = 10;

const RECEIVED: u64 = 1;
const EMPTY: u64 = 2;
const LOOPBACK: u64 = 0x10;

/// Reads for as long as data is ready.
fn drain(rig: &mut Rig) -> Vec<u8> {
    std::iter::from_fn(|| (rig.read(LSR, 1) & 1 != 0).then(|| rig.read(DATA, 1) as u8)).collect()
}

#[test]
fn a_reset_gives_the_registers_their_documented_values() {
    let mut rig = Rig::new();
    [IER, FCR, LCR, MCR].into_iter().for_each(|register| rig.write(register, 1, 0x1f));
    rig.reset();
    assert_eq!([IER, IIR, LCR, MCR, LSR].map(|register| rig.read(register, 1)), [0, 1, 0, 0, 0x60]);
    assert!(!rig.raised(SOURCE));
}

#[test]
fn the_divisor_latch_hides_the_first_two_registers() {
    let mut rig = Rig::new();
    for (register, value) in [(LCR, 0x83), (DATA, 12), (IER, 3), (LCR, 3), (DATA, 0xff)] {
        rig.write(register, 1, value);
    }
    assert_eq!((rig.sent(), rig.read(IER, 1)), (vec![(0, vec![0xff])], 0));
    rig.write(LCR, 1, 0x83);
    assert_eq!((rig.read(DATA, 1), rig.read(IER, 1)), (12, 3));
}

#[test]
fn enabling_a_pending_cause_raises_the_line_every_time() {
    for (cause, code) in [(RECEIVED, 4), (EMPTY, 2)] {
        let mut rig = Rig::new();
        rig.type_in(b"x");
        for _ in 0..3 {
            assert!(!rig.raised(SOURCE));
            rig.write(IER, 1, cause);
            assert_eq!((rig.raised(SOURCE), rig.read(IIR, 1)), (true, code));
            rig.write(IER, 1, 0);
        }
    }
}

#[test]
fn an_empty_transmitter_is_reported_once_for_each_byte() {
    let mut rig = Rig::new();
    rig.write(IER, 1, EMPTY);
    for _ in 0..2 {
        assert_eq!([rig.read(IIR, 1), rig.read(IIR, 1)], [2, 1]);
        assert!(!rig.raised(SOURCE));
        rig.write(DATA, 1, 0);
        assert!(rig.raised(SOURCE));
    }
}

#[test]
fn causes_come_in_order_of_priority() {
    let mut rig = Rig::new();
    for (register, value) in [(MCR, LOOPBACK), (DATA, 1), (DATA, 2), (IER, 0x0f)] {
        rig.write(register, 1, value);
    }
    // Each cause, and the register whose reading clears it.
    for (code, register) in [(6, LSR), (4, DATA), (2, IER), (0, MSR), (1, IER)] {
        assert_eq!(rig.read(IIR, 1), code);
        rig.read(register, 1);
    }
}

#[test]
fn input_below_the_trigger_level_is_a_timeout() {
    let mut rig = Rig::new();
    rig.write(FCR, 1, 0x81);
    rig.write(IER, 1, RECEIVED);
    rig.type_in(b"1234567");
    assert_eq!(rig.read(IIR, 1), 0xcc);
    rig.type_in(b"8");
    assert_eq!(rig.read(IIR, 1), 0xc4);
}

#[test]
fn loopback_fills_the_fifo_overruns_it_and_sends_nothing() {
    let mut rig = Rig::new();
    rig.write(FCR, 1, 1);
    // The test by which Linux finds the port.
    rig.write(MCR, 1, LOOPBACK | 0x0a);
    assert_eq!(rig.read(MSR, 1) & 0xf0, 0x90);
    (0..17).for_each(|byte| rig.write(DATA, 1, byte));
    assert_eq!(rig.read(LSR, 1), 0x63);
    assert_eq!((drain(&mut rig), rig.sent()), ((0..16).collect(), vec![]));
}

#[test]
fn a_long_paste_arrives_whole_a_fifo_at_a_time() {
    let (mut rig, text) = (Rig::new(), noise(1, 5000));
    rig.write(FCR, 1, 1);
    rig.write(IER, 1, RECEIVED);
    text.chunks(777).for_each(|chunk| rig.type_in(chunk));
    let mut received = Vec::new();
    while rig.raised(SOURCE) {
        let load = drain(&mut rig);
        assert!((1..=16).contains(&load.len()));
        received.extend(load);
        rig.wait(1_000_000);
    }
    assert_eq!(received, text);
}

#[test]
fn early_input_survives_a_reset_and_a_driver_that_clears_the_receiver() {
    let mut rig = Rig::new();
    rig.type_in(b"ls\n");
    rig.reset();
    // As OpenSBI starts the port.
    for (register, value) in [(IER, 0), (LCR, 3), (FCR, 7), (MCR, 0)] {
        rig.write(register, 1, value);
    }
    rig.read(LSR, 1);
    rig.read(DATA, 1);
    rig.write(IER, 1, RECEIVED);
    assert_eq!(drain(&mut rig), b"ls\n");
}
