//! Checks that every engine runs a program as Mipsy does, and finds the place where one does not.

use std::fmt::Write;

use orrery_cpu::riscv::decode::decode;
use orrery_cpu::riscv::disassemble::{Disassembly, FLOAT_REGISTERS, INTEGER_REGISTERS};
use orrery_machine::{CpuId, PhysAddr};

use crate::machine::{Engine, Halt, Machine, RAM};

/// How many times a run is stopped to be compared. More would leave less to translated code.
const SIGHTINGS: u64 = 8;
const TRACE_LENGTH: u64 = 48;

pub struct Trial<'a> {
    pub image: &'a [u8],
    pub cpus: usize,
    /// The most instructions to run.
    pub limit: u64,
}

impl Trial<'_> {
    /// Mipsy's run, if all the others are like it, and otherwise an account of the difference.
    pub fn run(&self) -> Result<(Halt, Machine), String> {
        let mut reference = self.machine(Engine::Mipsy);
        let halt = reference.run_to(self.limit);
        let length = reference.simulation.instructions();
        let stops: Vec<_> = (1..SIGHTINGS).map(|n| length * n / SIGHTINGS).collect();

        let sightings = |engine| {
            let mut machine = self.machine(engine);
            let stops = stops.iter().chain([&self.limit]);
            stops.map(|&stop| (machine.run_to(stop), machine.observe())).collect::<Vec<_>>()
        };
        let expected = sightings(Engine::Mipsy);
        if expected.last() != Some(&(halt.clone(), reference.observe())) {
            return Err("stopping Mipsy changes its run".into());
        }
        for engine in Engine::ALL.into_iter().filter(|&engine| engine != Engine::Mipsy) {
            let seen = sightings(engine);
            if let Some(first) = seen.iter().zip(&expected).position(|(seen, due)| seen != due) {
                let wrong_by = stops.get(first).copied().unwrap_or(self.limit);
                return Err(self.bisect(engine, &stops[..first], wrong_by));
            }
        }
        Ok((halt, reference))
    }

    fn machine(&self, engine: Engine) -> Machine {
        Machine::new(self.image, self.cpus, engine)
    }

    /// `engine` was right at each of `stops`, and wrong by the count `wrong`.
    fn bisect(&self, engine: Engine, stops: &[u64], mut wrong: u64) -> String {
        let replay = |engine, count| {
            let mut machine = self.machine(engine);
            stops.iter().chain([&count]).for_each(|&stop| _ = machine.run_to(stop));
            machine
        };
        let mut right = stops.last().copied().unwrap_or(0);
        while wrong - right > 1 {
            let middle = right.midpoint(wrong);
            let same = replay(engine, middle).observe() == replay(Engine::Mipsy, middle).observe();
            *(if same { &mut right } else { &mut wrong }) = middle;
        }
        format!(
            "{engine:?} differs from Mipsy after {wrong} instructions. Mipsy's last were:\n{}{}",
            self.trace(wrong),
            self.differences(&replay(engine, wrong), &replay(Engine::Mipsy, wrong)),
        )
    }

    /// The instructions up to the `end`th. One that traps stands for its handler's first, too.
    pub fn trace(&self, end: u64) -> String {
        let (mut machine, mut text) = (self.machine(Engine::Mipsy), String::new());
        for count in end.saturating_sub(TRACE_LENGTH)..end {
            machine.run_to(count);
            let harts =
                CpuId::all(self.cpus).map(|cpu| (cpu, machine.simulation.hart(cpu).clone()));
            let before: Vec<_> = harts.collect();
            machine.run_to(count + 1);
            for (cpu, hart) in before {
                if machine.simulation.hart(cpu).retired() != hart.retired() {
                    let pc = hart.pc();
                    // The test programs map their code at multiples of 2 MiB.
                    let bytes = machine.simulation.ram().read(PhysAddr(RAM + pc.0 % (2 << 20)), 4);
                    let instruction =
                        decode(u32::from_le_bytes(bytes.unwrap().try_into().unwrap()));
                    let (mode, line) = (hart.privilege(), Disassembly { instruction, pc });
                    writeln!(text, "  {cpu} {mode:?} {:#x}: {line}", pc.0).unwrap();
                }
            }
        }
        text
    }

    fn differences(&self, seen: &Machine, due: &Machine) -> String {
        let facts = |machine: &Machine| {
            let mut facts = machine.observe();
            for cpu in CpuId::all(self.cpus) {
                let hart = machine.simulation.hart(cpu);
                facts.push(hart.whereabouts());
                for (n, (x, f)) in (0..).zip(INTEGER_REGISTERS.iter().zip(FLOAT_REGISTERS)) {
                    facts.push(format!("{cpu} {x} = {:#x}", hart.x(n)));
                    facts.push(format!("{cpu} {f} = {:#x}", hart.f(n)));
                }
                let state = hart.architectural_state().into_iter().enumerate();
                facts.extend(state.map(|(n, word)| format!("{cpu} state word {n} = {word:#x}")));
            }
            facts
        };
        let mut pairs: Vec<_> = facts(seen).into_iter().zip(facts(due)).collect();
        let [seen, due] = [seen, due].map(|machine| machine.simulation.ram().bytes().as_chunks().0);
        if let Some(n) = seen.iter().zip(due).position(|(seen, due)| seen != due) {
            let fact =
                |bytes| format!("{:#x}: {:#x}", RAM + 8 * n as u64, u64::from_le_bytes(bytes));
            pairs.push((fact(seen[n]), fact(due[n])));
        }
        let differing = pairs.iter().filter(|(seen, due)| seen != due);
        differing.map(|(seen, due)| format!("got {seen}\nnot {due}\n")).collect()
    }
}
