//! A hart's registers, as gdb numbers and names them.

use std::num::NonZeroUsize;

use gdbstub::arch::{Arch, RegId, Registers};
use orrery_cpu::Register;
use orrery_cpu::riscv::csr;
use orrery_machine::CpuId;

use crate::simulation::Simulation;

const PC: usize = 32;
const FIRST_FLOAT: usize = 33;
const FIRST_CSR: usize = 65;
const PRIVILEGE: usize = FIRST_CSR + 4096;
/// `fflags`, `frm` and `fcsr`, which gdb looks for beside the floating-point registers.
const LAST_FLOAT_CSR: u16 = 3;

/// The description says that there is no operating system. For Linux, gdb would step by setting a
/// breakpoint on the next instruction, and so pass over every trap.
const PREAMBLE: &str = "<?xml version=\"1.0\"?>\n<!DOCTYPE target SYSTEM \"gdb-target.dtd\">\n\
    <target version=\"1.0\"><architecture>riscv:rv64</architecture><osabi>none</osabi>\n\
    ";
const FLOAT_TYPE: &str = "<union id=\"riscv_double\"><field name=\"float\" type=\"ieee_single\"/>\
    <field name=\"double\" type=\"ieee_double\"/></union>\n";

pub enum Riscv {}

impl Arch for Riscv {
    type Usize = u64;
    type Registers = General;
    type BreakpointKind = usize;
    type RegId = Numbered;
}

/// The register that gdb means by some number.
#[derive(Debug)]
pub struct Numbered(pub Register);

impl RegId for Numbered {
    fn from_raw_id(number: usize) -> Option<(Self, Option<NonZeroUsize>)> {
        Some((Self(register(number)?), NonZeroUsize::new(size_of::<u64>())))
    }
}

/// The values of the integer registers and the pc, which gdb reads together.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct General(pub Vec<u64>);

impl General {
    pub fn registers() -> impl Iterator<Item = Register> {
        (0..=PC).filter_map(register)
    }
}

impl Registers for General {
    type ProgramCounter = u64;

    fn pc(&self) -> u64 {
        self.0[PC]
    }

    fn gdb_serialize(&self, write: impl FnMut(Option<u8>)) {
        self.0.iter().flat_map(|value| value.to_le_bytes()).map(Some).for_each(write);
    }

    fn gdb_deserialize(&mut self, bytes: &[u8]) -> Result<(), ()> {
        let (words, rest) = bytes.as_chunks();
        self.0 = words.iter().copied().map(u64::from_le_bytes).collect();
        if words.len() == PC + 1 && rest.is_empty() { Ok(()) } else { Err(()) }
    }
}

/// The target description, which lists the registers that the harts have.
pub fn describe(simulation: &Simulation) -> String {
    let all = (0..=PRIVILEGE).filter_map(|number| Some((number, register(number)?)));
    let existing = all.filter(|&(_, register)| simulation.register(CpuId(0), register).is_some());
    let entries: Vec<_> = existing.map(|(number, register)| (number, entry(register))).collect();
    let mut xml = PREAMBLE.to_owned();
    for run in entries.chunk_by(|a, b| a.1.feature == b.1.feature) {
        let feature = run[0].1.feature;
        xml += &format!("<feature name=\"org.gnu.gdb.riscv.{feature}\">\n");
        xml += if feature == "fpu" { FLOAT_TYPE } else { "" };
        for (number, Entry { name, kind, .. }) in run {
            xml += &format!(
                "<reg name=\"{name}\" regnum=\"{number}\" bitsize=\"64\" type=\"{kind}\"{}/>\n",
                // After calling a function, gdb would otherwise try to turn the counters back.
                if feature == "csr" { " save-restore=\"no\"" } else { "" }
            );
        }
        xml += "</feature>\n";
    }
    xml + "</target>\n"
}

struct Entry {
    feature: &'static str,
    name: String,
    kind: &'static str,
}

fn entry(register: Register) -> Entry {
    let (feature, name, kind) = match register {
        Register::X(n) => ("cpu", format!("x{n}"), "int"),
        Register::Pc => ("cpu", "pc".to_owned(), "code_ptr"),
        Register::F(n) => ("fpu", format!("f{n}"), "riscv_double"),
        Register::Csr(number) => {
            let feature = if number <= LAST_FLOAT_CSR { "fpu" } else { "csr" };
            (feature, csr::name(number).expect("it exists"), "int")
        }
        Register::Privilege => ("virtual", "priv".to_owned(), "int"),
    };
    Entry { feature, name, kind }
}

fn register(number: usize) -> Option<Register> {
    Some(match number {
        0..PC => Register::X(number as u8),
        PC => Register::Pc,
        FIRST_FLOAT..FIRST_CSR => Register::F((number - FIRST_FLOAT) as u8),
        FIRST_CSR..PRIVILEGE => Register::Csr((number - FIRST_CSR) as u16),
        PRIVILEGE => Register::Privilege,
        _ => return None,
    })
}
