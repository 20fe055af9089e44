//! The programs that the tests lean on: GNU's assembler and disassembler, and QEMU.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

/// The extensions that Orrery has, as far as every supported assembler knows them.
const ARCHITECTURE: &str = "-march=rv64gc_zba_zbb_zbs_zicbom_zicboz_zihintpause";
const QEMU_CPU: &str = "rv64,h=off,zfa=off,zbc=off,zawrs=off,zicond=on,sv48=on";
/// Only a program that has gone astray comes near this.
const QEMU_SECONDS: &str = "120";

/// Zicond, for assemblers that predate it.
const PRELUDE: &str = "
.macro czero.eqz rd, rs1, rs2; .insn r OP, 5, 7, \\rd, \\rs1, \\rs2; .endm
.macro czero.nez rd, rs1, rs2; .insn r OP, 7, 7, \\rd, \\rs1, \\rs2; .endm
";

/// Assembles a program of one section, and gives its bytes from the start of RAM on.
pub fn assemble(source: &str) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    fs::write(folder.join("program.s"), [PRELUDE, source].concat()).unwrap();
    binutil(folder, "as", &[ARCHITECTURE, "-mno-relax", "-o", "program.o", "program.s"]);
    binutil(folder, "ld", &["-Ttext=0x80000000", "-e0x80000000", "-o", "program", "program.o"]);
    binutil(folder, "objcopy", &["-Obinary", "-j.text", "program", "image"]);
    fs::read(folder.join("image")).unwrap()
}

/// What objdump makes of each instruction of `source`: its address and its text.
pub fn objdump(source: &str) -> Vec<(u64, String)> {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    fs::write(folder.join("program.s"), source).unwrap();
    binutil(folder, "as", &[ARCHITECTURE, "-mpriv-spec=1.12", "-o", "program.o", "program.s"]);
    let listing = binutil(folder, "objdump", &["-dz", "-Mno-aliases", "program.o"]);
    let parse = |line: &str| {
        let (address, rest) = line.trim_start().split_once(":\t")?;
        Some((u64::from_str_radix(address, 16).ok()?, rest.split_once('\t')?.1.to_owned()))
    };
    String::from_utf8(listing).unwrap().lines().filter_map(parse).collect()
}

/// Runs `image` as the firmware of QEMU's `virt` board. Gives the exit status and the UART's output.
pub fn qemu(image: &[u8], cpus: usize) -> (u64, Vec<u8>) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("image"), image).unwrap();
    let mut command = Command::new("timeout");
    command.args([
        QEMU_SECONDS,
        "qemu-system-riscv64",
        "-M",
        "virt",
        "-cpu",
        QEMU_CPU,
        "-m",
        "16M",
    ]);
    command.args(["-smp", &cpus.to_string(), "-bios", "image", "-nodefaults", "-display", "none"]);
    let Output { status, stdout, stderr } =
        command.args(["-serial", "stdio"]).current_dir(&folder).output().unwrap();
    assert!(
        stderr.is_empty(),
        "{}These tests need QEMU 10: sudo apt-get install qemu-system-riscv",
        String::from_utf8_lossy(&stderr)
    );
    (status.code().expect("QEMU exits by itself") as u64, stdout)
}

fn binutil(folder: &Path, name: &str, arguments: &[&str]) -> Vec<u8> {
    let name = format!("riscv64-linux-gnu-{name}");
    let output = Command::new(&name).args(arguments).current_dir(folder).output();
    let output = output.unwrap_or_else(|error| {
        panic!("cannot run {name} ({error}): sudo apt-get install binutils-riscv64-linux-gnu")
    });
    assert!(output.status.success(), "{name}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}
