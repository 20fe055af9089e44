//! Each wrong input gets one sentence, with the file, the cause and the remedy.

use crate::rig::{MIB, Plan, SPIN, noise};
use crate::tools::*;

#[track_caller]
fn refused(plan: Plan, start: &str) {
    let sentence = plan.refusal();
    assert!(sentence.starts_with(start) && sentence.contains("; "), "{sentence}");
}

#[track_caller]
fn kernel_refused(file: &[u8], cause: &str) {
    refused(Plan::new().kernel(file), &format!("the kernel k {cause}"));
}

#[track_caller]
fn firmware_refused(file: &[u8], cause: &str) {
    refused(Plan::new().firmware(file), &format!("the firmware f {cause}"));
}

#[test]
fn a_path_that_is_not_a_file_with_something_in_it_is_refused_in_every_role() {
    let files = Plan::new();
    let empty = files.file("empty", b"");
    let (folder, pipe) = (empty.parent().unwrap().to_owned(), empty.with_file_name("pipe"));
    nix::unistd::mkfifo(&pipe, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let cases = [
        (empty.with_file_name("missing"), "does not exist"),
        (folder, "is a directory"),
        (pipe, "is a pipe, socket or device"),
        (empty, "is empty"),
    ];
    for (path, cause) in cases {
        for role in ["firmware", "kernel", "initrd", "disk"] {
            let plan = Plan::new().with(|spec| match role {
                "firmware" => spec.software.firmware = path.clone(),
                "kernel" => spec.software.kernel = Some(path.clone()),
                "initrd" => spec.software.initrd = Some(path.clone()),
                _ => spec.software.disk = Some(path.clone()),
            });
            refused(plan, &format!("the {role} {} {cause}", path.display()));
        }
    }
}

#[test]
fn a_program_for_another_architecture_is_named() {
    let riscv = assemble(BARE, "j .");
    let cases = [
        (patched(&riscv, &[(18, &[62, 0])]), "x86"),
        (patched(&riscv, &[(18, &[183, 0])]), "64-bit Arm"),
        (patched(&riscv, &[(5, &[2]), (18, &[0, 243])]), "big-endian RISC-V"),
        (assemble(&format!("{BARE} -march=rv32i -mabi=ilp32"), "j ."), "32-bit RISC-V"),
        (patched(&[0; 1024], &[(0, b"MZ"), (0x1fe, b"\x55\xaa\xeb\x6aHdrS")]), "x86"),
        (patched(&image(MIB), &[(0x38, b"ARM\x64")]), "64-bit Arm"),
        (gzip(&patched(&image(MIB), &[(0x38, b"ARM\x64")])), "64-bit Arm"),
        (patched(&image(MIB), &[(0x44, &[0x32, 0x50])]), "32-bit RISC-V"),
        (patched(&image(MIB), &[(0, &SPIN), (0x0a, &[0x40])]), "32-bit RISC-V"),
        (opensbi(32), "32-bit RISC-V"),
    ];
    for (file, name) in cases {
        kernel_refused(&file, &format!("is for {name}"));
        firmware_refused(&file, &format!("is for {name}"));
    }
}

#[test]
fn a_kernel_that_is_cut_short_anywhere_is_truncated() {
    for whole in [image(MIB), gzip(&image(MIB)), vmlinux()] {
        let cuts = (4..whole.len()).filter(|&cut| cut < 130 || cut % 499 == 0);
        cuts.chain([whole.len() - 1]).for_each(|cut| kernel_refused(&whole[..cut], "is truncated"));
    }
}

#[test]
fn a_flat_opensbi_that_lacks_a_page_or_more_is_truncated() {
    let whole = opensbi(64);
    for cut in [12, 100, 1000, 5000, whole.len() / 2, whole.len() - 4096] {
        firmware_refused(&whole[..cut], "is truncated");
    }
}

#[test]
fn an_opensbi_that_jumps_to_a_fixed_place_is_refused_more_harts_than_fit_before_it() {
    let fw_jump = [&opensbi(64)[..12], &[0; 8192]].concat();
    let on = |cpus| Plan::new().firmware(&fw_jump).with(|spec| spec.cpus = cpus);
    on(96).build();
    refused(on(97), "the firmware f expects the kernel 2 MiB into RAM");
}

#[test]
fn an_initrd_that_is_cut_short_is_truncated() {
    let archive = cpio(&noise(1, 300_000));
    for (command, padding) in
        [("cat in", 512), ("gzip <in", 0), ("zstd -c <in", 0), ("xz -0 <in", 0)]
    {
        let whole = shell(command, &archive);
        for cut in [6, 50, whole.len() / 2, whole.len() - padding - 1] {
            refused(Plan::new().initrd(&whole[..cut]), "the initrd i is truncated");
            refused(
                Plan::new().initrd(&[&archive, &whole[..cut]].concat()),
                "the initrd i is trunc",
            );
        }
    }
}

#[test]
fn a_file_that_is_not_a_program_for_this_role_is_told_what_it_is() {
    let zipped = gzip(&image(MIB));
    kernel_refused(&patched(&zipped, &[(zipped.len() - 8, b"oops")]), "is damaged");
    kernel_refused(&shell("xz <in", &image(MIB)), "is compressed with xz");
    kernel_refused(&gzip(&cpio(b"init")), "is a cpio archive");
    kernel_refused(b"<html><body>404 Not Found</body></html>\n", "is text");
    kernel_refused(b"hello\n", "is text");
    kernel_refused(&[0; 4096], "does not start with a RISC-V instruction");
    kernel_refused(&assemble("-c -o a.out", "j ."), "is an unlinked object file");
    kernel_refused(&assemble(BARE, "j ."), "overlaps the firmware at 0x80000000");
    let low_data = format!("{BARE},--section-start=.rodata=0x1000");
    firmware_refused(&assemble(&low_data, "j .; .section .rodata; .word 1"), "is linked at 0x");
    firmware_refused(&image(MIB), "is a Linux kernel");
    firmware_refused(&vmlinux(), "is a Linux kernel");
    firmware_refused(&assemble("-nostdlib -static", "j ."), "is linked at 0x10000, outside RAM");
    firmware_refused(&assemble(BARE, "nop; tohost: .dword 0"), "has its `tohost` symbol");
    for flags in ["-static", "-pie"] {
        let source = b"int main(void) { return 0; }";
        let program = shell(&format!("riscv64-linux-gnu-gcc -x c in {flags}; cat a.out"), source);
        firmware_refused(&program, "is a Linux program");
    }
}

#[test]
fn a_gzip_bomb_is_not_unpacked_to_its_end() {
    let bomb = shell("head -c 520M /dev/zero | gzip -1", b"");
    kernel_refused(&bomb, "unpacks to more than 512 MiB");
    refused(Plan::new().kernel(&image(MIB)).initrd(&bomb), "64 MiB of memory is too little");
}

#[test]
fn a_disk_that_is_not_a_whole_image_of_a_known_format_is_refused() {
    let ext4 = shell("PATH=$PATH:/sbin; mke2fs -qt ext4 disk 4M >log; cat disk", b"");
    let cases = [
        (patched(&[0; 1024], &[(0, b"KDMV")]), "is a VMDK image"),
        (gzip(&ext4), "is compressed with gzip"),
        (ext4[..ext4.len() - 1].to_vec(), "is truncated"),
        (vec![1; 511], "holds 511 bytes"),
    ];
    for (file, cause) in cases {
        refused(Plan::new().disk(&file), &format!("the disk d {cause}"));
    }
    Plan::new().disk(&ext4).build();
}

#[test]
fn too_little_memory_is_told_how_much_to_give() {
    let sentence =
        Plan::new().firmware(&noise(1, 3 << 20)).with(|spec| spec.memory = MIB).refusal();
    let expected =
        "1 MiB of memory is too little to hold the software; give the machine at least 4 MiB";
    assert_eq!(sentence, expected);
    // The image would fit, but Linux needs more than that.
    let linux = |memory| Plan::new().kernel(&image(30 * MIB)).with(|spec| spec.memory = memory);
    refused(linux(36 * MIB), "36 MiB of memory is too little to boot this kernel");
    refused(linux(64 * MIB).with(|spec| spec.cpus = 128), "64 MiB of memory is too little");
    linux(64 * MIB).build();
    let sparse = patched(&image(30 * MIB), &[(0x1000, b"memblocks_present\0")]);
    refused(linux(64 * MIB).kernel(&sparse), "64 MiB of memory is too little to boot this kernel");
    kernel_refused(&image(u64::MAX), "is damaged");
}

#[test]
fn numbers_out_of_range_are_refused() {
    for cpus in [0, 129] {
        let sentence = Plan::new().with(|spec| spec.cpus = cpus).refusal();
        assert_eq!(sentence, format!("a machine has 1 to 128 CPUs, not {cpus}"));
    }
    assert!(Plan::new().with(|spec| spec.epoch = 1 << 34).refusal().contains("real-time clock"));
    assert!(Plan::new().with(|spec| spec.memory = 0).refusal().contains("4 KiB pages"));
}

#[test]
fn a_command_line_that_linux_would_cut_short_is_refused() {
    let with =
        |line: String| Plan::new().kernel(&image(MIB)).with(|spec| spec.software.append = line);
    with("x".repeat(1023)).build();
    refused(with("x".repeat(1024)), "the kernel's command line has 1024 bytes");
    refused(with("a\0b".into()), "the kernel's command line holds a NUL");
}
