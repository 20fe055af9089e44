//! What gdb means by resuming threads, on a machine whose schedule it cannot change.
//!
//! Every processor always takes its turns. To step one is to run the machine until that one has
//! taken a step. A thread that gdb has not resumed moves too, but no stop is ever reported for it,
//! since gdb would not know what to do with one.

use gdbstub::common::Signal;
use gdbstub::target::ext::base::reverse_exec::ReplayLogPosition;
use orrery_cpu::Activity;
use orrery_machine::{CpuId, Hit};

use super::points::Points;
use super::{Reason, thread};
use crate::simulation::{Limit, Simulation};
use crate::system::{Rewound, Stop, System};

#[derive(Default)]
pub struct Motion {
    pub backwards: bool,
    /// The processor to step, and the steps that it had taken.
    pub step: Option<(CpuId, u64)>,
    /// Whether gdb has resumed only the processors that it has named.
    pub locked: bool,
    pub named: Vec<CpuId>,
    /// The first other one that has come to a breakpoint or a watchpoint.
    pub passed: Option<CpuId>,
    /// The machine's count of steps when the one to step was found to be next.
    turn: Option<u64>,
}

impl Motion {
    pub fn backwards(only: Option<CpuId>) -> Self {
        let (locked, named) = (only.is_some(), Vec::from_iter(only));
        Self { backwards: true, locked, named, ..Self::default() }
    }

    /// Brings `limit` in to where a step may be done.
    pub fn narrow(&self, limit: Limit) -> Limit {
        match self.turn {
            Some(steps) => Limit { steps: limit.steps.min(steps + 1), ..limit },
            None => Limit { before: self.step, ..limit },
        }
    }

    /// Takes note of a stop on the way forwards, and gives the reason to halt there, if any.
    pub fn judge(&mut self, stop: &Stop, on: &Simulation, points: &Points) -> Option<Reason> {
        let steps = on.moment().steps;
        // Input may yet end the turn, and then the step must wait for another.
        self.turn = (*stop == Stop::Before).then_some(steps).or(self.turn.filter(|&t| t == steps));
        match (stop, self.step) {
            (Stop::Hook(hit), _) => self.explain(hit, points),
            (_, Some((cpu, done))) if on.hart(cpu).steps() > done => Some(trap(cpu)),
            _ => None,
        }
    }

    /// Goes backwards, and gives the reason for halting. `shown` is the processor that gdb shows.
    pub fn go_back(
        &mut self,
        system: &mut System,
        (points, shown): (&Points, CpuId),
        interrupted: impl FnMut() -> bool,
    ) -> Result<Reason, String> {
        let step = self.step.map(|(cpu, _)| cpu);
        let rewound = system.run_back(step, |hit| self.explain(hit, points).is_some(), interrupted);
        // The search runs over more than is undone in the end.
        self.passed = None;
        Ok(match rewound? {
            Rewound::Hit(hit) => points.explain(&hit).expect("it was wanted"),
            Rewound::Stepped => trap(step.expect("a step was asked for")),
            Rewound::Start => {
                let tid = Some(thread(step.unwrap_or(self.spokesman(shown, system.simulation()))));
                Reason::ReplayLog { tid, pos: ReplayLogPosition::Begin }
            }
            Rewound::Interrupted => self.interruption(shown, system.simulation()),
        })
    }

    /// The reason for a halt that is no processor's doing. gdb stops for this signal whatever it was
    /// doing, and does not try to pass it on.
    pub fn interruption(&self, preferred: CpuId, simulation: &Simulation) -> Reason {
        let tid = thread(self.spokesman(preferred, simulation));
        Reason::SignalWithThread { tid, signal: Signal::SIGINT }
    }

    /// A resumed processor in whose name to halt: a busy one, and `preferred`, if possible.
    pub fn spokesman(&self, preferred: CpuId, simulation: &Simulation) -> CpuId {
        let resumed = CpuId::all(simulation.platform().cpus()).filter(|&cpu| self.has_resumed(cpu));
        let is_idle = |cpu| simulation.hart(cpu).activity() == Activity::Waiting;
        resumed.min_by_key(|&cpu| (is_idle(cpu), cpu != preferred)).unwrap_or(preferred)
    }

    fn has_resumed(&self, cpu: CpuId) -> bool {
        !self.locked || self.named.contains(&cpu)
    }

    fn explain(&mut self, hit: &Hit, points: &Points) -> Option<Reason> {
        let reason = points.explain(hit)?;
        if !self.has_resumed(hit.cpu) {
            self.passed.get_or_insert(hit.cpu);
            return None;
        }
        Some(reason)
    }
}

/// The reason for the end of a step.
pub fn trap(cpu: CpuId) -> Reason {
    Reason::SignalWithThread { tid: thread(cpu), signal: Signal::SIGTRAP }
}
