//! Stopping at steps, and pausing at data.

use orrery::simulation::{Limit, Simulation, Stop};
use orrery_cpu::Register;
use orrery_machine::{Counter, CpuId, Cycles, DataSpan, Hit, HitKind, PhysAddr, VirtAddr};

use crate::dice::{Dice, seeds};
use crate::machine::{Engine, Halt, Machine, RAM};
use crate::random::racing_program;
use crate::tools::assemble;

const CPU: CpuId = CpuId(0);
const DATA: u64 = RAM + 0x2000;

/// Makes 50 rounds of every kind of access, on and beside the 8 bytes at [`DATA`].
const ACCESSES: &str = "
    li t0, 1 << 13; csrs mstatus, t0
    lla s0, data; li s1, 50
1:  ld t0, 8(s0); sd t0, 8(s0); sb t0, -1(s0)
    ld t0, (s0)
    sw s1, 4(s0)
    sd s1, -4(s0)
    fld f0, (s0)
    amoadd.d t0, s1, (s0)
    lr.w t0, (s0)
    sc.w t0, s1, (s0)
    cbo.zero (s0)
    addi s1, s1, -1; bnez s1, 1b
2:  j 2b
.org 0x2000
data:
";

fn span(offset: i64, length: u64, loads: bool, stores: bool) -> DataSpan {
    DataSpan { start: VirtAddr(DATA.wrapping_add_signed(offset)), length, loads, stores }
}

#[test]
fn a_data_hook_pauses_before_each_access_that_meets_it_and_changes_nothing() {
    let round = [
        span(0, 8, true, false),
        span(4, 4, false, true),
        span(-4, 8, false, true),
        span(0, 8, true, false),
        span(0, 8, true, true),
        span(0, 4, true, false),
        span(0, 4, false, true),
        span(0, 64, false, true),
    ];
    let image = assemble(ACCESSES);
    for engine in Engine::ALL {
        for (loads, stores) in [(true, false), (false, true), (true, true)] {
            let mut watched = Machine::new(&image, 1, engine);
            // Five instructions to start, and 13 for each of 20 rounds that make the code hot.
            watched.run_to(5 + 13 * 20);
            watched.simulation.edit_hooks(|hooks| hooks.add_data(span(0, 8, loads, stores)));
            let mut seen = Vec::new();
            while let Halt::Other(Stop::Hook(Hit { kind, .. })) = watched.run_to(1000) {
                seen.push(kind);
                if kind == HitKind::Data(round[1]) {
                    let word = watched.simulation.ram().read(PhysAddr(DATA + 4), 4);
                    assert_eq!(word, Ok(&[0; 4][..]), "the store is still to come");
                }
            }
            let met = round.iter().filter(|it| loads && it.loads || stores && it.stores);
            let met: Vec<_> = met.map(|&span| HitKind::Data(span)).collect();
            assert_eq!(seen, met.repeat(30), "{engine:?}");

            let mut unwatched = Machine::new(&image, 1, engine);
            unwatched.run_to(1000);
            assert_eq!(watched.observe(), unwatched.observe(), "{engine:?}");
        }
    }
}

#[test]
fn an_access_that_is_going_to_fault_does_not_pause() {
    // A locked entry makes the page read-only, even to machine mode.
    let image = assemble(
        "
        lla t0, 1f; csrw mtvec, t0
        lla s0, data; srli t0, s0, 2; ori t0, t0, 0x1ff; csrw pmpaddr0, t0
        li t0, 0x99; csrw pmpcfg0, t0
        sd zero, (s0)
    .balign 4
    1:  ld t0, (s0)
    2:  j 2b
    .org 0x2000
    data:",
    );
    let mut machine = Machine::new(&image, 1, Engine::Mipsy);
    machine.simulation.edit_hooks(|hooks| hooks.add_data(span(0, 8, true, true)));
    let load = Hit { cpu: CPU, kind: HitKind::Data(span(0, 8, true, false)) };
    assert_eq!(machine.run_to(100), Halt::Other(Stop::Hook(load)));
    assert_eq!(machine.simulation.register(CPU, Register::Csr(0x342)), Some(7), "mcause");
}

#[test]
fn a_hook_stays_until_each_watcher_has_removed_it() {
    let mut machine = Machine::new(&assemble("1: j 1b"), 1, Engine::Embra);
    let pc = VirtAddr(RAM);
    machine.simulation.edit_hooks(|hooks| (0..2).for_each(|_| hooks.add_pc(pc)));
    machine.simulation.edit_hooks(|hooks| hooks.remove_pc(pc));
    assert!(matches!(machine.run_to(100), Halt::Other(Stop::Hook(_))));
    machine.simulation.edit_hooks(|hooks| hooks.remove_pc(pc));
    assert_eq!(machine.run_to(100), Halt::Limit);
}

#[test]
fn single_steps_stop_on_the_first_instruction_of_each_handler() {
    let image = assemble(
        "
    .option norvc
        lla t0, 1f; csrw mtvec, t0
        ecall
    .org 0x100
    1:  lla t0, 2f; csrw mtvec, t0
        li t0, 1 << 1; csrw mie, t0; csrw mip, t0; csrsi mstatus, 1 << 3
    .org 0x200
    2:  nop; j 2b",
    );
    let (first, second) = ((0..4).map(|n| 4 * n), (0..8).map(|n| 0x100 + 4 * n));
    let expected: Vec<u64> = first.chain(second).chain([0x200, 0x204]).collect();
    for engine in Engine::ALL {
        let mut simulation = Machine::new(&image, 1, engine).simulation;
        let mut step = || {
            let before = Some((CPU, simulation.hart(CPU).steps()));
            assert_eq!(simulation.run(Limit { before, ..Limit::default() }), Stop::Before);
            let (pc, steps) = (simulation.hart(CPU).pc(), simulation.moment().steps + 1);
            assert_eq!(simulation.run(Limit { steps, ..Limit::default() }), Stop::Steps);
            pc.0 - RAM
        };
        assert_eq!(expected.iter().map(|_| step()).collect::<Vec<_>>(), expected, "{engine:?}");
    }
}

#[test]
fn a_new_pc_wakes_a_processor_that_waits_or_cannot_run_its_handler() {
    for stuck in ["1: wfi; j 1b", "unimp"] {
        let image = assemble(&format!("{stuck}\n.org 0x100\n2: addi a5, a5, 1; j 2b"));
        let mut machine = Machine::new(&image, 2, Engine::Embra);
        assert!(matches!(machine.run_to(100), Halt::Other(Stop::Stuck(_))));
        let retired = machine.simulation.instructions();
        machine.simulation.set_register(CpuId(1), Register::Pc, RAM + 0x100);
        assert_eq!(machine.run_to(retired + 100_000), Halt::Limit);
        assert_eq!(machine.simulation.register(CpuId(1), Register::X(15)), Some(50_000));
    }
}

/// Each instruction that a program of two processors starts, found by single steps.
fn trace(image: &[u8]) -> Vec<(u64, CpuId, VirtAddr)> {
    let (mut simulation, mut trace) =
        (Machine::new(image, 2, Engine::Mipsy).simulation, Vec::new());
    let look = |simulation: &Simulation, cpu| {
        let hart = simulation.hart(cpu);
        (cpu, hart.pc(), hart.steps() - hart.counters(Cycles(0))[Counter::Interrupts])
    };
    loop {
        let steps = simulation.moment().steps;
        let before = [CPU, CpuId(1)].map(|cpu| look(&simulation, cpu));
        if let Stop::Request(_) = simulation.run(Limit { steps: steps + 1, ..Limit::default() }) {
            return trace;
        }
        let moved = before.into_iter().filter(|old| old.2 != look(&simulation, old.0).2);
        trace.extend(moved.map(|(cpu, pc, _)| (steps, cpu, pc)));
    }
}

/// The programs map their code at several addresses, call across pages and rewrite themselves.
#[test]
fn hooks_that_come_and_go_in_hot_code_are_met_wherever_single_steps_meet_them() {
    for seed in seeds(8) {
        let (image, mut dice) = (racing_program(seed, 2), Dice::new(seed));
        let trace = trace(&image);
        for engine in [Engine::Mipsy, Engine::Embra, Engine::Eager, Engine::Cramped] {
            let mut simulation = Machine::new(&image, 2, engine).simulation;
            for stretch in trace.chunks(trace.len() / 100) {
                let pcs = [(); 3].map(|()| dice.pick(stretch).2);
                simulation.edit_hooks(|hooks| pcs.iter().for_each(|&pc| hooks.add_pc(pc)));
                let limit = Limit { steps: stretch[stretch.len() - 1].0 + 1, ..Limit::default() };
                let mut seen = Vec::new();
                loop {
                    match simulation.run(limit) {
                        Stop::Hook(Hit { cpu, kind: HitKind::Pc(pc) }) => {
                            seen.push((simulation.moment().steps, cpu, pc));
                        }
                        Stop::Output(_) => {}
                        _ => break,
                    }
                }
                let due = stretch.iter().copied().filter(|step| pcs.contains(&step.2));
                assert!(seen.iter().copied().eq(due), "seed {seed}, {engine:?}, {pcs:?}");
                simulation.edit_hooks(|hooks| pcs.iter().for_each(|&pc| hooks.remove_pc(pc)));
            }
        }
    }
}
