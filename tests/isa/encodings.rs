//! The decoder and the disassembler, against GNU objdump.

use orrery_cpu::riscv::decode::decode;
use orrery_cpu::riscv::disassemble::{Disassembly, INTEGER_REGISTERS};
use orrery_cpu::riscv::instruction::{Instruction, Op};
use orrery_machine::VirtAddr;

use crate::dice::{Dice, seeds};
use crate::tools::objdump;

/// What each compressed instruction stands for, from the specification. `$n` is its nth operand.
const EXPANSIONS: &str = "
    c.addi4spn addi $0 $1 $2; c.addi16sp addi $0 $0 $1; c.li addi $0 zero $1; c.lui lui $0 $1;
    c.lw lw $0 $1 $2; c.ld ld $0 $1 $2; c.fld fld $0 $1 $2;
    c.sw sw $0 $1 $2; c.sd sd $0 $1 $2; c.fsd fsd $0 $1 $2;
    c.lwsp lw $0 $1 $2; c.ldsp ld $0 $1 $2; c.fldsp fld $0 $1 $2;
    c.swsp sw $0 $1 $2; c.sdsp sd $0 $1 $2; c.fsdsp fsd $0 $1 $2;
    c.addi addi $0 $0 $1; c.addiw addiw $0 $0 $1; c.andi andi $0 $0 $1;
    c.slli slli $0 $0 $1; c.srli srli $0 $0 $1; c.srai srai $0 $0 $1;
    c.slli64 slli $0 $0 0; c.srli64 srli $0 $0 0; c.srai64 srai $0 $0 0;
    c.add add $0 $0 $1; c.sub sub $0 $0 $1; c.addw addw $0 $0 $1; c.subw subw $0 $0 $1;
    c.and and $0 $0 $1; c.or or $0 $0 $1; c.xor xor $0 $0 $1; c.mv add $0 zero $1;
    c.j jal zero $0; c.jr jalr zero 0 $0; c.jalr jalr ra 0 $0;
    c.beqz beq $0 zero $1; c.bnez bne $0 zero $1; c.ebreak ebreak; c.unimp illegal";

/// What objdump knows and Orrery does not implement: the hypervisor's and the debugger's
/// instructions, and those of superseded specifications.
const FOREIGN: &[&str] = &["dret", "hret", "uret", "sfence.vm"];

#[test]
fn every_compressed_encoding_reads_as_in_objdump() {
    compare((0..1 << 16).filter(|bits| bits & 3 != 3).collect());
}

/// All values of the fields that choose an operation, with the registers seeded or zero.
#[test]
fn every_kind_of_32_bit_encoding_reads_as_in_objdump() {
    const REGISTERS: u32 = 0x000f_8f80;
    const CHOSEN_BY_UPPER_BITS: [u32; 8] = [0x0f, 0x13, 0x1b, 0x2f, 0x33, 0x3b, 0x53, 0x73];
    for seed in seeds(1) {
        let mut dice = Dice::new(seed);
        let mut encodings = Vec::new();
        // The opcodes that end in five ones belong to longer instructions.
        for opcode in (3..128).step_by(4).filter(|opcode| opcode & 0x1f != 0x1f) {
            let every = CHOSEN_BY_UPPER_BITS.contains(&opcode);
            for n in 0..if every { 1 << 15 } else { 1 << 11 } {
                let upper = if every { n >> 3 } else { dice.below(1 << 12) as u32 };
                let fixed = upper << 20 | (n & 7) << 12 | opcode;
                encodings.push(fixed | dice.bits() as u32 & REGISTERS);
                if matches!(opcode, 0x0f | 0x73) && n & 7 < 3 {
                    encodings.extend([fixed, fixed | 1 << 7, fixed | 1 << 15]);
                }
            }
        }
        compare(encodings);
    }
}

fn compare(encodings: Vec<u32>) {
    let source: String = encodings.iter().map(|bits| format!(".insn {bits:#x}\n")).collect();
    let listing = objdump(&source);
    assert_eq!(listing.len(), encodings.len());
    let mut faults = Vec::new();
    for (bits, (pc, theirs)) in encodings.into_iter().zip(listing) {
        let instruction = decode(bits);
        assert_eq!(instruction.len, if bits & 3 == 3 { 4 } else { 2 }, "{bits:#x}");
        let ours = Disassembly { instruction, pc: VirtAddr(pc) }.to_string();
        if !agree(bits, instruction, &words(&ours), &expected(bits, &theirs)) {
            faults.push(format!("{bits:#010x} is `{ours}`, but `{theirs}` to objdump"));
        }
    }
    assert!(
        faults.is_empty(),
        "{} differ:\n{}",
        faults.len(),
        faults[..faults.len().min(30)].join("\n")
    );
}

fn agree(bits: u32, instruction: Instruction, ours: &[String], theirs: &[String]) -> bool {
    let is_csr = ours[0].starts_with("csr") && ours.len() == theirs.len();
    match instruction.op {
        // The specification reserves the other fields of a fence, and says to ignore them.
        Op::Fence | Op::FenceI if theirs == ["illegal"] => {
            let kind = if instruction.op == Op::Fence { 0x000f } else { 0x100f };
            bits & 0x707f == kind && (instruction.rd, instruction.rs1) == (0, 0)
        }
        // Only the registers that Orrery has are named.
        _ if is_csr && ours[2] == (bits >> 20).to_string() => {
            [0, 1, 3].iter().all(|&n| ours[n] == theirs[n])
        }
        _ => ours == theirs,
    }
}

/// objdump's reading, in Orrery's terms.
fn expected(bits: u32, text: &str) -> Vec<String> {
    let text = text.split('#').next().unwrap();
    // A target is written as `1f4 <symbol+0x1f4>`.
    let text = match text.split_once(" <") {
        Some((text, _)) => {
            text.rsplit_once([',', '\t']).map(|(a, b)| format!("{a},0x{b}")).unwrap()
        }
        None => text.to_owned(),
    };
    let mut found = words(&text);
    if found[0].starts_with("c.") {
        let names_it = |rule: &&str| rule.split_whitespace().next() == Some(&found[0]);
        let rule = words(EXPANSIONS.split(';').find(names_it).expect("every form has a rule"));
        let operand = |word: &String| match word.strip_prefix('$') {
            Some(n) => found[1 + n.parse::<usize>().unwrap()].clone(),
            None => word.clone(),
        };
        found = rule[1..].iter().map(operand).collect();
    }
    let register = |low: u32| INTEGER_REGISTERS[(bits >> low & 31) as usize];
    let (rd, rs1, rs2) = (register(7), register(15), register(20));
    match (found[0].as_str(), bits) {
        // Older versions of objdump lack Zicond, and accept `c.addi16sp sp, 0`.
        _ if bits & 0xfe00_707f == 0x0e00_5033 => words(&format!("czero.eqz {rd} {rs1} {rs2}")),
        _ if bits & 0xfe00_707f == 0x0e00_7033 => words(&format!("czero.nez {rd} {rs1} {rs2}")),
        (_, 0x6101) => words("illegal"),
        ("unimp", _) => words("csrrw zero cycle zero"),
        ("fence", _) => found.iter().map(|word| word.replace("unknown", "0")).collect(),
        (name, _) if name.starts_with('.') && is_exact_conversion(bits) => exact_conversion(bits),
        (name, _) if name.starts_with('.') || FOREIGN.contains(&name) => words("illegal"),
        // This is how objdump shows a reserved rounding mode.
        _ if found.last().unwrap() == "unknown" => words("illegal"),
        _ => found,
    }
}

/// `fcvt.d.s`, `fcvt.d.w` and `fcvt.d.wu` accept any valid rounding mode, but objdump only one.
fn is_exact_conversion(bits: u32) -> bool {
    let valid_mode = !matches!(bits >> 12 & 7, 5 | 6);
    valid_mode && bits & 0x7f == 0x53 && matches!(bits >> 20, 0x420 | 0xd20 | 0xd21)
}

fn exact_conversion(bits: u32) -> Vec<String> {
    let mode = ["", "rtz", "rdn", "rup", "rmm", "", "", ""][(bits >> 12 & 7) as usize];
    let (_, plain) = &objdump(&format!(".insn {:#x}\n", bits & !0x7000))[0];
    words(&format!("{plain} {mode}"))
}

/// The mnemonic and the operands, with numbers in decimal.
fn words(text: &str) -> Vec<String> {
    let decimal = |word: &str| match word.strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16).unwrap().to_string(),
        None => word.to_owned(),
    };
    let words = text.split([' ', '\t', '\n', ',', '(', ')']);
    words.filter(|word| !word.is_empty()).map(decimal).collect()
}
