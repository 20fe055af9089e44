//! A machine's harts, with the models that can run them.

use orrery_machine::{CpuId, Cycles, Hooks, MemoryPort, Platform, VirtAddr};

use crate::embra::Embra;
use crate::mipsy::Mipsy;
use crate::model::{EmbraOptions, Model, NoStall};
use crate::riscv::cpu::Cpu;
use crate::riscv::hart::{Activity, Entry, Hart, NO_RESERVATION, Paging};
use crate::riscv::mmu::Mmu;

/// The harts of one machine. They run one at a time, for turns that the caller decides.
///
/// A model keeps only caches, so any turn can be run by any model.
pub struct Processors {
    harts: Vec<Hart>,
    mmu: Mmu,
    hooks: Hooks,
    mipsy: Mipsy,
    /// On a host that cannot run it, the reason. Mipsy stands in.
    embra: Result<Embra, String>,
    /// The hart whose turn came last, and so the only one that can hold a reservation.
    latest: CpuId,
    /// [`orrery_machine::Timebase::offset`] when the harts' timers were last armed.
    time_offset: u64,
}

impl Processors {
    /// A hart for each of the platform's processors, about to start at `entry`.
    pub fn new(platform: &Platform, entry: Entry, paging: Paging, embra: EmbraOptions) -> Self {
        Self {
            harts: CpuId::all(platform.cpus()).map(|id| Hart::new(id, paging, entry)).collect(),
            mmu: Mmu::new(&platform.ram, platform.cpus()),
            hooks: Hooks::default(),
            mipsy: Mipsy::new(),
            embra: Embra::new(embra, &platform.ram),
            latest: CpuId(0),
            time_offset: platform.timebase.offset(),
        }
    }

    /// Why this host cannot run `model`, if it cannot.
    pub fn unavailable(&self, model: Model) -> Option<&str> {
        self.embra.as_ref().err().filter(|_| model == Model::Embra).map(String::as_str)
    }

    /// The harts, in order.
    pub fn harts(&self) -> &[Hart] {
        &self.harts
    }

    /// Changes the hooks.
    pub fn edit_hooks(&mut self, edit: impl FnOnce(&mut Hooks)) {
        edit(&mut self.hooks);
        self.mmu.flush();
    }

    /// Returns every hart to its power-on state at the moment `now`.
    pub fn reset(&mut self, entry: Entry, now: Cycles) {
        self.harts.iter_mut().for_each(|hart| hart.reset(entry, now));
    }

    /// When each hart that is idle should go on, if the platform stays as it is at `now`.
    pub fn wake_times(
        &mut self,
        platform: &Platform,
        now: Cycles,
    ) -> impl Iterator<Item = (CpuId, Cycles)> {
        let offset = platform.timebase.offset();
        if std::mem::replace(&mut self.time_offset, offset) != offset {
            self.harts.iter_mut().for_each(|hart| hart.arm_timer(&platform.timebase, now));
        }
        (self.harts.iter_mut().filter(|hart| hart.activity != Activity::Running))
            .map(move |hart| (hart.id, hart.wake_time(platform, now)))
    }

    /// Gives `cpu` the next turn, waking it at the moment `start` if it is idle.
    pub fn begin_turn(&mut self, cpu: CpuId, start: Cycles) {
        if cpu != self.latest {
            self.break_reservation();
            self.latest = cpu;
        }
        self.harts[cpu.index()].wake(start);
    }

    /// To be called when anything but the running hart may have written to RAM. That is coarser
    /// than the architecture requires, but costs stores nothing, and a constrained loop still
    /// succeeds at its next try, which has a turn to itself.
    pub fn break_reservation(&mut self) {
        self.harts[self.latest.index()].reservation = NO_RESERVATION;
    }

    /// Runs the hart whose turn it is until its clock reaches `until`, or it goes idle, touches a
    /// device or comes to a hook. Gives the address of that hook.
    ///
    /// Only Mipsy takes its timing from `port`; Embra's memory is always instant.
    pub fn run<P: MemoryPort>(
        &mut self,
        model: Model,
        platform: &mut Platform,
        port: &mut P,
        until: Cycles,
    ) -> Option<VirtAddr> {
        self.mmu.settle(&mut platform.ram);
        let (hart, mmu, hooks) = (&mut self.harts[self.latest.index()], &mut self.mmu, &self.hooks);
        if let (Model::Embra, Ok(embra)) = (model, &mut self.embra) {
            let mut port = NoStall;
            let mut cpu = Cpu::new(hart, mmu, platform, hooks, &mut port, until);
            embra.run(&mut cpu);
            cpu.hook()
        } else {
            let mut cpu = Cpu::new(hart, mmu, platform, hooks, port, until);
            self.mipsy.run(&mut cpu);
            cpu.hook()
        }
    }
}
