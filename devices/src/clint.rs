//! SiFive's core-local interruptor: a software interrupt and a timer for each processor.

use orrery_machine::state::{InvalidState, Plain};
use orrery_machine::{BusError, Context, CpuId, Cycles, Device};
use serde::{Deserialize, Serialize};

const MSIP: u64 = 0x0000;
const MTIMECMP: u64 = 0x4000;
const MTIME: u64 = 0xbff8;
const END: u64 = MTIME + 8;

/// The interruptor. Its event tokens are processor numbers.
pub struct Clint {
    software_line: u32,
    timer_line: u32,
    state: State,
}

#[derive(Serialize, Deserialize)]
struct State {
    msip: Vec<bool>,
    mtimecmp: Vec<u64>,
}

impl State {
    fn new(cpus: usize) -> Self {
        Self { msip: vec![false; cpus], mtimecmp: vec![u64::MAX; cpus] }
    }
}

impl Clint {
    /// The length of the register range.
    pub const SIZE: u64 = 0x1_0000;

    /// An interruptor that drives these two inputs of each of `cpus` processors.
    pub fn new(cpus: usize, software_line: u32, timer_line: u32) -> Self {
        Self { software_line, timer_line, state: State::new(cpus) }
    }

    /// Sets a timer's line from the comparison, and asks for an event when that will next change.
    fn update_timer(&self, cpu: CpuId, context: &mut Context) {
        let now = context.now();
        let timebase = context.timebase();
        let due = timebase.deadline(now, self.state.mtimecmp[cpu.index()]);
        let change = if due > now {
            due
        } else {
            let tick = Cycles(timebase.clock().0.div_ceil(timebase.rate().0));
            // The counter wraps one tick after its largest value.
            timebase.deadline(now, u64::MAX) + tick
        };
        context.set_cpu_line(cpu, self.timer_line, due <= now);
        context.schedule(cpu.0.into(), change);
    }
}

/// The processors whose 32-bit `msip` an access covers, each with its shift within the value.
fn msip_words(offset: u64, size: u64) -> impl Iterator<Item = (usize, u64)> {
    (0..size / 4).map(move |word| (((offset - MSIP) / 4 + word) as usize, 32 * word))
}

/// The 64-bit `register` after a write to all of it or to one half.
fn merge(register: u64, offset: u64, size: u64, value: u64) -> u64 {
    let shift = 8 * (offset % 8);
    let mask = (u64::MAX >> (64 - 8 * size)) << shift;
    register & !mask | value << shift
}

impl Device for Clint {
    fn kind(&self) -> &'static str {
        "clint"
    }

    fn state(&self) -> Plain {
        Plain::of(&self.state)
    }

    fn set_state(&mut self, state: &Plain) -> Result<(), InvalidState> {
        let state: State = state.read()?;
        let cpus = self.state.msip.len();
        let fits = state.msip.len() == cpus && state.mtimecmp.len() == cpus;
        InvalidState::unless(fits, "it is for other processors")?;
        self.state = state;
        Ok(())
    }

    fn read(&mut self, offset: u64, size: u64, context: &mut Context) -> Result<u64, BusError> {
        let shift = 8 * (offset % 8);
        Ok(match offset {
            _ if size < 4 => return Err(BusError),
            MSIP..MTIMECMP => msip_words(offset, size)
                .map(|(cpu, shift)| u64::from(self.state.msip.get(cpu) == Some(&true)) << shift)
                .sum(),
            MTIMECMP..MTIME => {
                let cpu = ((offset - MTIMECMP) / 8) as usize;
                self.state.mtimecmp.get(cpu).map_or(0, |compare| compare >> shift)
            }
            MTIME..END => {
                let now = context.now();
                context.timebase().read(now) >> shift
            }
            _ => 0,
        })
    }

    fn write(
        &mut self,
        offset: u64,
        size: u64,
        value: u64,
        context: &mut Context,
    ) -> Result<(), BusError> {
        match offset {
            _ if size < 4 => return Err(BusError),
            MSIP..MTIMECMP => {
                for (cpu, shift) in msip_words(offset, size) {
                    if let Some(msip) = self.state.msip.get_mut(cpu) {
                        *msip = value >> shift & 1 != 0;
                        context.set_cpu_line(CpuId(cpu as u16), self.software_line, *msip);
                    }
                }
            }
            MTIMECMP..MTIME => {
                let cpu = CpuId(((offset - MTIMECMP) / 8) as u16);
                if let Some(compare) = self.state.mtimecmp.get_mut(cpu.index()) {
                    *compare = merge(*compare, offset, size, value);
                    self.update_timer(cpu, context);
                }
            }
            MTIME..END => {
                let now = context.now();
                let ticks = merge(context.timebase().read(now), offset, size, value);
                context.timebase().write(now, ticks);
                for cpu in CpuId::all(self.state.mtimecmp.len()) {
                    self.update_timer(cpu, context);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn reset(&mut self, context: &mut Context) {
        self.state = State::new(self.state.msip.len());
        let now = context.now();
        context.timebase().write(now, 0);
    }

    fn event(&mut self, token: u32, context: &mut Context) {
        if (token as usize) < self.state.mtimecmp.len() {
            self.update_timer(CpuId(token as u16), context);
        }
    }
}
