//! What reading and writing each register does.

use orrery_machine::{Cycles, Platform, Timebase};

use super::number::*;
use super::{FFLAGS_MASK, counter, envcfg, interrupt, is_read_only, satp, status};
use crate::riscv::hart::{Hart, Paging, Privilege};

const fn extension(letter: u8) -> u64 {
    1 << (letter - b'A')
}

const MXL_64: u64 = 2 << 62;
const ISA: u64 = MXL_64
    | extension(b'I')
    | extension(b'M')
    | extension(b'A')
    | extension(b'F')
    | extension(b'D')
    | extension(b'C')
    | extension(b'S')
    | extension(b'U');

/// Every exception but an environment call from machine mode.
const DELEGABLE_EXCEPTIONS: u64 = 0xb3ff;
const FRM_MASK: u64 = 7;
const FRM_SHIFT: u32 = 5;
const COUNTER_ENABLES: u64 = u32::MAX as u64;

/// Who writes a register.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Writer {
    Instruction,
    /// Something outside the machine, between two instructions.
    Outside,
}

impl Hart {
    /// Whether the current mode may use register `number`, should it exist.
    pub(crate) fn may_access_csr(&self, number: u16, writing: bool) -> bool {
        if (number >> 8 & 3) > self.privilege as u16 || (writing && is_read_only(number)) {
            return false;
        }
        let (csr, machine) = (&self.csr, self.privilege == Privilege::Machine);
        match number {
            FFLAGS | FRM | FCSR => csr.float_enabled(),
            SATP => machine || csr.mstatus & status::TVM == 0,
            STIMECMP => machine || (self.has_timer() && csr.mcounteren & counter::TIME != 0),
            CYCLE..=HPMCOUNTER31 => {
                self.granted(csr.mcounteren, csr.scounteren, 1 << (number - CYCLE))
            }
            _ => true,
        }
    }

    /// Whether each mode above the current one has some of `field` set in its register.
    pub(crate) fn granted(&self, by_machine: u64, by_supervisor: u64, field: u64) -> bool {
        match self.privilege {
            Privilege::Machine => true,
            Privilege::Supervisor => by_machine & field != 0,
            Privilege::User => by_machine & field != 0 && by_supervisor & field != 0,
        }
    }

    /// Reads register `number` from within an instruction, if it exists.
    pub(crate) fn read_csr(&self, number: u16, platform: &mut Platform) -> Option<u64> {
        match number {
            TIME => Some(platform.timebase.read(self.clock)),
            _ => self.peek_csr(number, platform),
        }
    }

    /// The value of register `number`, if it exists.
    pub(crate) fn peek_csr(&self, number: u16, platform: &Platform) -> Option<u64> {
        let csr = &self.csr;
        Some(match number {
            FFLAGS => csr.fflags,
            FRM => csr.frm,
            FCSR => csr.frm << FRM_SHIFT | csr.fflags,
            CYCLE | MCYCLE => csr.mcycle.read(self.clock.0),
            INSTRET | MINSTRET => csr.minstret.read(self.retired()),
            TIME => platform.timebase.peek(self.clock),

            SSTATUS => csr.mstatus & status::SUPERVISOR_VISIBLE,
            SIE => csr.mie & csr.mideleg,
            SIP => self.pending_interrupts(platform) & csr.mideleg,
            STVEC => csr.supervisor.tvec,
            SSCRATCH => csr.supervisor.scratch,
            SEPC => csr.supervisor.epc,
            SCAUSE => csr.supervisor.cause,
            STVAL => csr.supervisor.tval,
            SCOUNTEREN => csr.scounteren,
            SENVCFG => csr.senvcfg,
            STIMECMP => csr.stimecmp,
            SATP => csr.satp,

            MSTATUS => csr.mstatus,
            MISA => ISA,
            MEDELEG => csr.medeleg,
            MIDELEG => csr.mideleg,
            MIE => csr.mie,
            MIP => self.pending_interrupts(platform),
            MTVEC => csr.machine.tvec,
            MSCRATCH => csr.machine.scratch,
            MEPC => csr.machine.epc,
            MCAUSE => csr.machine.cause,
            MTVAL => csr.machine.tval,
            MCOUNTEREN => csr.mcounteren,
            MCOUNTINHIBIT => csr.mcountinhibit(),
            MENVCFG => csr.menvcfg,
            MHARTID => self.id.0.into(),
            PMPCFG0..=PMPCFG15 if number.is_multiple_of(2) => self.pmp.config(number - PMPCFG0),
            PMPADDR0..=PMPADDR63 => self.pmp.address(number - PMPADDR0),

            // No vendor, no event counters and no debug triggers.
            MVENDORID | MARCHID | MIMPID | MCONFIGPTR => 0,
            HPMCOUNTER3..=HPMCOUNTER31 | MHPMCOUNTER3..=MHPMCOUNTER31 => 0,
            MHPMEVENT3..=MHPMEVENT31 | TSELECT | TDATA1..=TDATA3 => 0,
            _ => return None,
        })
    }

    /// The value that setting or clearing bits starts from, given the value `read`. In `mip` that
    /// leaves out the input lines, or the instruction would latch them.
    pub(crate) fn csr_before_update(&self, number: u16, read: u64) -> u64 {
        if number == MIP { self.csr.mip } else { read }
    }

    /// Writes register `number`, keeping its fields legal.
    pub(crate) fn write_csr(&mut self, number: u16, value: u64, by: Writer, timebase: &Timebase) {
        // A write to a counter takes effect after the writing instruction has been counted.
        let uncounted = u64::from(by == Writer::Instruction);
        let (cycles, retired) = (self.clock.0 + uncounted, self.retired() + uncounted);
        let timer_bit = if self.has_timer() { interrupt::STI } else { 0 };
        let csr = &mut self.csr;
        match number {
            FFLAGS => csr.fflags = value & FFLAGS_MASK,
            FRM => csr.frm = value & FRM_MASK,
            FCSR => (csr.frm, csr.fflags) = (value >> FRM_SHIFT & FRM_MASK, value & FFLAGS_MASK),
            MCYCLE => csr.mcycle.write(cycles, value),
            MINSTRET => csr.minstret.write(retired, value),

            SSTATUS => write_status(&mut csr.mstatus, value, status::SUPERVISOR_WRITABLE),
            SIE => write_fields(&mut csr.mie, value, csr.mideleg),
            SIP => write_fields(&mut csr.mip, value, csr.mideleg & interrupt::SSI),
            STVEC => write_vector(&mut csr.supervisor.tvec, value),
            SSCRATCH => csr.supervisor.scratch = value,
            SEPC => csr.supervisor.epc = value & !1,
            SCAUSE => csr.supervisor.cause = value,
            STVAL => csr.supervisor.tval = value,
            SCOUNTEREN => csr.scounteren = value & COUNTER_ENABLES,
            SENVCFG => write_envcfg(&mut csr.senvcfg, value, envcfg::SUPERVISOR_WRITABLE),
            STIMECMP => csr.stimecmp = value,
            SATP => match value >> satp::MODE_SHIFT {
                satp::BARE | satp::SV39 => csr.satp = value,
                satp::SV48 if self.paging >= Paging::Sv48 => csr.satp = value,
                _ => {}
            },

            MSTATUS => write_status(&mut csr.mstatus, value, status::MACHINE_WRITABLE),
            MEDELEG => csr.medeleg = value & DELEGABLE_EXCEPTIONS,
            MIDELEG => csr.mideleg = value & interrupt::SUPERVISOR,
            MIE => csr.mie = value & interrupt::ALL,
            MIP => write_fields(&mut csr.mip, value, interrupt::SUPERVISOR & !timer_bit),
            MTVEC => write_vector(&mut csr.machine.tvec, value),
            MSCRATCH => csr.machine.scratch = value,
            MEPC => csr.machine.epc = value & !1,
            MCAUSE => csr.machine.cause = value,
            MTVAL => csr.machine.tval = value,
            MCOUNTEREN => csr.mcounteren = value & COUNTER_ENABLES,
            MCOUNTINHIBIT => {
                csr.mcycle.set_stopped(cycles, value & counter::CYCLE != 0);
                csr.minstret.set_stopped(retired, value & counter::INSTRET != 0);
            }
            MENVCFG => write_envcfg(&mut csr.menvcfg, value, envcfg::MACHINE_WRITABLE),
            PMPCFG0..=PMPCFG15 => self.pmp.set_config(number - PMPCFG0, value),
            PMPADDR0..=PMPADDR63 => self.pmp.set_address(number - PMPADDR0, value),
            // The rest are constants.
            _ => {}
        }
        match number {
            FFLAGS | FRM | FCSR if self.csr.float_enabled() => self.csr.mark_float_dirty(),
            STIMECMP | MENVCFG => self.arm_timer(timebase, self.clock),
            _ => {}
        }
    }

    /// Works out when the supervisor's timer goes off. To be called when `time` is set, too.
    pub(crate) fn arm_timer(&mut self, timebase: &Timebase, now: Cycles) {
        self.timer_deadline = Cycles::NEVER;
        if self.has_timer() {
            self.csr.mip &= !interrupt::STI;
            self.timer_deadline = timebase.deadline(now, self.csr.stimecmp);
        }
    }

    fn has_timer(&self) -> bool {
        self.csr.menvcfg & envcfg::STCE != 0
    }
}

fn write_fields(register: &mut u64, value: u64, fields: u64) {
    *register = *register & !fields | value & fields;
}

fn write_status(mstatus: &mut u64, value: u64, writable: u64) {
    const RESERVED_MODE: u64 = 2 << status::MPP_SHIFT;
    let refused = if value & status::MPP == RESERVED_MODE { status::MPP } else { 0 };
    write_fields(mstatus, value, writable & !refused);
    let dirty = *mstatus & status::FS == status::FS;
    write_fields(mstatus, if dirty { status::SD } else { 0 }, status::SD);
}

fn write_vector(tvec: &mut u64, value: u64) {
    const RESERVED_MODES: u64 = 2;
    if value & RESERVED_MODES == 0 {
        *tvec = value;
    }
}

fn write_envcfg(register: &mut u64, value: u64, writable: u64) {
    let refused = if value & envcfg::CBIE == envcfg::CBIE_RESERVED { envcfg::CBIE } else { 0 };
    write_fields(register, value, writable & !refused);
}
