//! The programs that make these tests' inputs and check their outputs.

use std::fs;
use std::process::Command;

use tempfile::TempDir;

/// Links code without a C library at the start of RAM.
pub const BARE: &str = "-nostdlib -static -Wl,-Ttext=0x80000000";

/// Runs a shell command in a folder whose file `in` holds `input`, and gives its output. A command
/// that fails or warns fails the test.
#[track_caller]
pub fn shell(command: &str, input: &[u8]) -> Vec<u8> {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("in"), input).unwrap();
    let output = Command::new("sh").args(["-ec", command]).current_dir(&folder).output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && errors.is_empty(), "`{command}`: {errors}");
    output.stdout
}

/// What the cross compiler makes of `source`, which starts at `_start`.
#[track_caller]
pub fn assemble(flags: &str, source: &str) -> Vec<u8> {
    let source = format!(".option norelax\n.globl _start\n_start:\n{source}\n");
    shell(&format!("riscv64-linux-gnu-gcc -x assembler in {flags}; cat a.out"), source.as_bytes())
}

/// The OpenSBI that comes with QEMU, for registers of this width.
pub fn opensbi(bits: u32) -> Vec<u8> {
    let path = format!("/usr/share/qemu/opensbi-riscv{bits}-generic-fw_dynamic.bin");
    fs::read(&path).unwrap_or_else(|error| panic!("{path} comes with QEMU: {error}"))
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    shell("gzip -1 <in", bytes)
}

/// An archive of one file.
pub fn cpio(contents: &[u8]) -> Vec<u8> {
    shell("echo in | cpio --quiet -o -H newc", contents)
}

/// `bytes` with these parts replaced.
pub fn patched(bytes: &[u8], patches: &[(usize, &[u8])]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for &(offset, patch) in patches {
        bytes[offset..][..patch.len()].copy_from_slice(patch);
    }
    bytes
}

/// An 8 KiB Linux `Image` that takes `size` bytes of memory, with the headers of the kernel's
/// `boot-image-header.rst` and of a PE file with one section.
pub fn image(size: u64) -> Vec<u8> {
    let patches: [(usize, &[u8]); 7] = [
        (0x00, b"MZ"),
        (0x08, &0x20_0000_u64.to_le_bytes()),
        (0x10, &size.to_le_bytes()),
        (0x30, b"RISCV\0\0\0RSC\x05\x40\0\0\0"),
        (0x40, b"PE\0\0\x64\x50\x01\0"),
        (0x68, b"\0\x10\0\0\0\x10\0\0"),
        (0x1ffc, b"last"),
    ];
    patched(&[0; 0x2000], &patches)
}

/// A kernel linked as Linux is: at the top of the address space, with physical addresses from 0.
pub fn vmlinux() -> Vec<u8> {
    let script = "SECTIONS { . = 0xffffffff80000000; .text : AT(0) { *(.text) } \
                  . = ALIGN(0x4000); .data : AT(0x4000) { *(.data) } }";
    let flags = format!("-nostdlib -static -Wl,--build-id=none -T $(echo '{script}' >ld; echo ld)");
    assemble(&flags, "j .; .org 0x38; .ascii \"RSC\\005\"; .data; .ascii \"data\"")
}
