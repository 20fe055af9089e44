//! Small programs on the whole machine, under each processor model.

use orrery::simulation::{Limit, Options, Simulation, Stop};
use orrery_cpu::Model;
use orrery_machine::Request;

use crate::block::header;
use crate::driver::{self, BUFFERS, WRITE};
use crate::rig::{DISK, Plan, Rig};
use crate::tools::{BARE, assemble, opensbi};

const HTIF: &str = ".data; .balign 64; tohost: .dword 0; .balign 64; fromhost: .dword 0";

/// Runs until the guest powers off, and gives the console's output and the exit status.
fn run(build: impl Fn() -> Rig) -> (String, u64) {
    let [interpreted, translated] = [Model::Mipsy, Model::Embra].map(|model| {
        let Rig { board, platform, entry, .. } = build();
        let mut simulation =
            Simulation::new(platform, entry, Options { model, ..Options::default() });
        let mut console = Vec::new();
        loop {
            match simulation.run(Limit { instructions: 100_000_000, ..Limit::default() }) {
                Stop::Output(output) if board.is_console(output.device) => {
                    console.extend(output.bytes)
                }
                Stop::Request(Request::Reboot) => simulation.reboot(|ram| board.load(ram).unwrap()),
                Stop::Request(Request::PowerOff { status }) => {
                    return (String::from_utf8(console).unwrap(), status);
                }
                stop => panic!("{stop:?} after {}", console.escape_ascii()),
            }
        }
    });
    assert_eq!(interpreted, translated);
    interpreted
}

fn bare(source: &str) -> Plan {
    Plan::new().with(|spec| spec.cpus = 1).firmware(&assemble(BARE, &format!("{source}\n{HTIF}")))
}

#[test]
fn tohost_gives_the_exit_status_however_it_is_stored() {
    let stores = ["sd t1, (t0)", "sw t1, (t0); sw zero, 4(t0)", "sw t1, (t0)"];
    for (store, end) in
        stores.into_iter().flat_map(|store| ["j .", "j _start", "wfi"].map(|end| (store, end)))
    {
        let plan = bare(&format!("lla t0, tohost; li t1, 2 * 42 + 1; {store}; {end}"));
        assert_eq!(run(|| plan.build()), (String::new(), 42), "{store}; {end}");
    }
}

#[test]
fn a_character_stored_in_halves_is_printed_and_not_taken_for_an_exit() {
    let plan = bare(
        "lla t0, tohost; li t1, 'a'; li t2, 0x01010000; sw t1, (t0); sw t2, 4(t0)
         1: ld t1, fromhost; beqz t1, 1b
         li t1, 1; sd t1, (t0); j .",
    );
    assert_eq!(run(|| plan.build()), ("a".into(), 0));
}

#[test]
fn the_write_and_exit_system_calls_are_served() {
    let plan = bare(
        "lla t0, tohost; lla t1, write; sd t1, (t0)
         1: ld t2, fromhost; beqz t2, 1b
         ld t2, (t1); lla t1, exit; sd t2, 8(t1); sd t1, (t0); j .
         .data; .balign 8
         write: .dword 64, 1, text, 5; exit: .dword 93, 0, 0, 0; text: .ascii \"hello\"",
    );
    assert_eq!(run(|| plan.build()), ("hello".into(), 5));
}

#[test]
fn code_that_the_disk_rewrites_runs_as_rewritten() {
    // `li a0, 2; ret`
    let sector = [&[0x09, 0x45, 0x82, 0x80][..], &[0; 508]].concat();
    // Sums a hot function's results, reads the sector over it, and sums them again.
    let plan = bare(
        "jal sum; li t0, 0x10001050; sw zero, (t0); fence.i; jal sum
         slli s0, s0, 1; addi s0, s0, 1; sd s0, tohost, t0; j .
         sum: mv s2, ra; li s1, 50000
         1: jal function; add s0, s0, a0; addi s1, s1, -1; bnez s1, 1b
         jr s2
         .org 0x200; function: li a0, 1; ret; .org 0x400",
    )
    .disk(&sector);
    let build = || {
        let mut rig = plan.build();
        let [mut ring] = driver::start(&mut rig, DISK);
        let request = [(BUFFERS, 16, 0), (0x8000_0200, 512, WRITE), (BUFFERS + 16, 1, WRITE)];
        rig.poke(BUFFERS, &header(0, 0));
        rig.poke(ring.table, &driver::chain(&request, 0));
        ring.offer(&mut rig, 0);
        rig
    };
    assert_eq!(run(build).1, 50_000 + 2 * 50_000);
}

#[test]
fn opensbi_finds_the_board_starts_a_kernel_reboots_and_powers_off() {
    // The clock keeps its time through a reboot, so it can tell the kernel which boot this is.
    let kernel = assemble(
        "-nostdlib -static -Wl,-Ttext=0x80200000",
        "li a0, '#'; li a7, 1; ecall
         li t0, 0x101000; lw t1, (t0); lw t1, 4(t0); sw zero, 4(t0); sw zero, (t0)
         snez a0, t1; li a1, 0; li a6, 0; li a7, 0x53525354; ecall",
    );
    let plan = Plan::new().firmware(&opensbi(64)).kernel(&kernel);
    let (console, status) = run(|| plan.build());
    let harts = console.lines().filter(|line| line.contains("HART Count") && line.ends_with(": 2"));
    assert_eq!((harts.count(), console.matches('#').count(), status), (2, 2, 0));
}
