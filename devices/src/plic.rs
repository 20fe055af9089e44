//! The platform-level interrupt controller, with level-triggered gateways.
//!
//! What the specification calls a context is a *target* here: one input of one processor.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use orrery_machine::state::{InvalidState, Plain};
use orrery_machine::{BusError, Context, CpuId, Device};
use serde::{Deserialize, Serialize};

const PRIORITY: u64 = 0x00_0000;
const PENDING: u64 = 0x00_1000;
const ENABLE: u64 = 0x00_2000;
const ENABLE_STRIDE: u64 = 0x80;
const CONTROL: u64 = 0x20_0000;
const CONTROL_STRIDE: u64 = 0x1000;
const THRESHOLD: u64 = 0;
const CLAIM: u64 = 4;

const PRIORITY_MASK: u64 = 7;

/// A set of sources, a bit each.
type Sources = u128;
/// Source 0 means "none".
const ALL_SOURCES: Sources = (1 << (Plic::SOURCES + 1)) - 2;

/// The controller. Target `n * lines.len() + i` is input `lines[i]` of processor `n`.
pub struct Plic {
    lines: Vec<u32>,
    state: State,
}

#[derive(Serialize, Deserialize)]
struct State {
    priority: Vec<u8>,
    /// The sources whose line is high.
    raised: Sources,
    pending: Sources,
    /// The sources whose gateway has passed on a request, and waits for its completion.
    in_service: Sources,
    /// Only the targets that enable something, so that idle ones cost an interrupt nothing.
    enabled: BTreeMap<usize, Sources>,
    threshold: Vec<u8>,
}

enum Register {
    Priority { source: usize },
    Pending { shift: u64 },
    Enable { target: usize, shift: u64 },
    Threshold { target: usize },
    Claim { target: usize },
    Reserved,
}

impl State {
    fn new(targets: usize) -> Self {
        Self {
            priority: vec![0; Plic::PRIORITIES],
            raised: 0,
            pending: 0,
            in_service: 0,
            enabled: BTreeMap::new(),
            threshold: vec![0; targets],
        }
    }

    fn enabled(&self, target: usize) -> Sources {
        self.enabled.get(&target).copied().unwrap_or(0)
    }

    /// The most urgent source that is pending for `target` with a priority above `floor`.
    fn most_urgent(&self, target: usize, floor: u8) -> Option<usize> {
        let mut candidates = self.pending & self.enabled(target);
        std::iter::from_fn(|| {
            let source = (candidates != 0).then(|| candidates.trailing_zeros() as usize)?;
            candidates &= candidates - 1;
            Some(source)
        })
        .filter(|&source| self.priority[source] > floor)
        .min_by_key(|&source| Reverse(self.priority[source]))
    }

    /// Lets each open gateway whose line is high pass on a request. That cannot be taken back.
    fn run_gateways(&mut self) {
        self.pending |= self.raised & !self.in_service;
        self.in_service |= self.raised;
    }
}

impl Plic {
    /// The highest source number.
    pub const SOURCES: u32 = 95;
    const PRIORITIES: usize = Self::SOURCES as usize + 1;
    /// The length of the register range, which has room for 1,024 targets.
    pub const SIZE: u64 = 0x60_0000;

    /// A controller that drives the inputs `lines` of each of `cpus` processors.
    pub fn new(cpus: usize, lines: &[u32]) -> Self {
        Self { lines: lines.to_vec(), state: State::new(cpus * lines.len()) }
    }

    fn decode(&self, offset: u64, size: u64) -> Result<Register, BusError> {
        let split = |base, stride| (((offset - base) / stride) as usize, (offset - base) % stride);
        let targets = self.state.threshold.len();
        let bitmap = size_of::<Sources>() as u64;
        Ok(match offset {
            _ if size != 4 => return Err(BusError),
            PRIORITY..PENDING => match split(PRIORITY, 4).0 {
                source if (1..=Self::SOURCES as usize).contains(&source) => {
                    Register::Priority { source }
                }
                _ => Register::Reserved,
            },
            PENDING..ENABLE => match offset - PENDING {
                byte if byte < bitmap => Register::Pending { shift: 8 * byte },
                _ => Register::Reserved,
            },
            ENABLE..CONTROL => match split(ENABLE, ENABLE_STRIDE) {
                (target, byte) if target < targets && byte < bitmap => {
                    Register::Enable { target, shift: 8 * byte }
                }
                _ => Register::Reserved,
            },
            CONTROL.. => match split(CONTROL, CONTROL_STRIDE) {
                (target, THRESHOLD) if target < targets => Register::Threshold { target },
                (target, CLAIM) if target < targets => Register::Claim { target },
                _ => Register::Reserved,
            },
        })
    }

    fn update(&self, target: usize, context: &mut Context) {
        let level = self.state.most_urgent(target, self.state.threshold[target]).is_some();
        let cpu = CpuId((target / self.lines.len()) as u16);
        context.set_cpu_line(cpu, self.lines[target % self.lines.len()], level);
    }

    fn update_listeners(&self, source: usize, context: &mut Context) {
        for (&target, enabled) in &self.state.enabled {
            if enabled >> source & 1 != 0 {
                self.update(target, context);
            }
        }
    }

    /// The threshold masks the line, but does not affect a claim.
    fn claim(&mut self, target: usize, context: &mut Context) -> usize {
        let Some(source) = self.state.most_urgent(target, 0) else { return 0 };
        self.state.pending &= !(1 << source);
        self.update_listeners(source, context);
        source
    }

    /// The completion of a source that the target does not enable is ignored.
    fn complete(&mut self, target: usize, source: u32, context: &mut Context) {
        let completed = Sources::checked_shl(1, source).unwrap_or(0) & self.state.enabled(target);
        if completed != 0 {
            self.state.in_service &= !completed;
            self.state.run_gateways();
            self.update_listeners(source as usize, context);
        }
    }

    fn set_enabled(&mut self, target: usize, shift: u64, word: u32) {
        let kept = self.state.enabled(target) & !(Sources::from(u32::MAX) << shift);
        match (kept | Sources::from(word) << shift) & ALL_SOURCES {
            0 => self.state.enabled.remove(&target),
            sources => self.state.enabled.insert(target, sources),
        };
    }
}

impl Device for Plic {
    fn kind(&self) -> &'static str {
        "plic"
    }

    fn state(&self) -> Plain {
        Plain::of(&self.state)
    }

    fn set_state(&mut self, state: &Plain) -> Result<(), InvalidState> {
        let state: State = state.read()?;
        let targets = self.state.threshold.len();
        let fits = state.threshold.len() == targets && state.enabled.range(targets..).count() == 0;
        InvalidState::unless(fits, "it is for other processors")?;
        let sources = state.enabled.values().fold(0, |all, sources| all | sources);
        let exist = sources & !ALL_SOURCES == 0 && state.priority.len() == Self::PRIORITIES;
        InvalidState::unless(exist, "it has other sources")?;
        self.state = state;
        Ok(())
    }

    fn read(&mut self, offset: u64, size: u64, context: &mut Context) -> Result<u64, BusError> {
        Ok(match self.decode(offset, size)? {
            Register::Priority { source } => self.state.priority[source].into(),
            Register::Pending { shift } => (self.state.pending >> shift) as u64,
            Register::Enable { target, shift } => (self.state.enabled(target) >> shift) as u64,
            Register::Threshold { target } => self.state.threshold[target].into(),
            Register::Claim { target } => self.claim(target, context) as u64,
            Register::Reserved => 0,
        })
    }

    fn write(
        &mut self,
        offset: u64,
        size: u64,
        value: u64,
        context: &mut Context,
    ) -> Result<(), BusError> {
        match self.decode(offset, size)? {
            Register::Priority { source } => {
                self.state.priority[source] = (value & PRIORITY_MASK) as u8;
                self.update_listeners(source, context);
            }
            Register::Enable { target, shift } => {
                self.set_enabled(target, shift, value as u32);
                self.update(target, context);
            }
            Register::Threshold { target } => {
                self.state.threshold[target] = (value & PRIORITY_MASK) as u8;
                self.update(target, context);
            }
            Register::Claim { target } => self.complete(target, value as u32, context),
            Register::Pending { .. } | Register::Reserved => {}
        }
        Ok(())
    }

    fn reset(&mut self, _context: &mut Context) {
        self.state = State::new(self.state.threshold.len());
    }

    fn interrupt(&mut self, source: u32, level: bool, context: &mut Context) {
        assert!((1..=Self::SOURCES).contains(&source), "the PLIC has no source {source}");
        self.state.raised = self.state.raised & !(1 << source) | Sources::from(level) << source;
        self.state.run_gateways();
        self.update_listeners(source as usize, context);
    }
}
