//! What goes where in memory, for each format.

use orrery::board::Board;
use orrery_machine::{PhysAddr, Random};

use crate::rig::{MIB, Plan, RAM, Rig, SPIN, noise, rounds};
use crate::tools::*;
use crate::tree::property;

const KERNEL: u64 = RAM + 2 * MIB;

/// Where OpenSBI is told to go next.
fn next_stage(rig: &Rig) -> u64 {
    rig.number(rig.entry.a2 + 16, 8)
}

fn initrd_span(rig: &Rig) -> [u64; 2] {
    ["start", "end"].map(|edge| {
        let cells = property(rig, 'x', &format!("/chosen linux,initrd-{edge}"));
        cells.split(' ').fold(0, |value, cell| value << 32 | u64::from_str_radix(cell, 16).unwrap())
    })
}

#[test]
fn flat_firmware_starts_at_the_bottom_of_ram_with_opensbis_parameters() {
    let rig = Plan::new().kernel(&SPIN).build();
    assert_eq!((rig.entry.pc, rig.peek(RAM, 4)), (PhysAddr(RAM), &SPIN[..]));
    assert_eq!(rig.tree()[..4], [0xd0, 0x0d, 0xfe, 0xed]);
    let parameters = [0, 1, 2, 3, 4, 5].map(|word| rig.number(rig.entry.a2 + 8 * word, 8));
    assert_eq!(parameters, [0x4942_534f, 2, KERNEL, 1, 0, 0]);
}

#[test]
fn a_kernel_is_the_same_flat_gzipped_or_in_an_efi_wrapper() {
    let image = image(MIB);
    let header = patched(&image, &[(4, b"zimg\0\x20\0\0"), (0x18, b"gzip"), (0x38, &[0; 4])]);
    for file in [image.clone(), gzip(&image), [header, gzip(&image)].concat()] {
        let rig = Plan::new().kernel(&file).build();
        assert!(rig.peek(KERNEL, image.len()) == image && next_stage(&rig) == KERNEL);
    }
}

#[test]
fn a_kernel_goes_on_the_first_megapage_after_the_firmware() {
    let rig = Plan::new().firmware(&noise(1, 2 * MIB as usize + 1)).kernel(&SPIN).build();
    assert_eq!((next_stage(&rig), rig.peek(RAM + 4 * MIB, 4)), (RAM + 4 * MIB, &SPIN[..]));
}

#[test]
fn opensbi_is_left_room_for_the_stacks_and_heap_of_many_harts() {
    for (cpus, kernel) in [(96, KERNEL), (97, RAM + 4 * MIB), (128, RAM + 4 * MIB)] {
        let plan = Plan::new().with(|spec| spec.cpus = cpus).firmware(&opensbi(64)).kernel(&SPIN);
        assert_eq!(next_stage(&plan.build()), kernel);
    }
}

#[test]
fn vmlinux_is_moved_from_its_virtual_addresses() {
    for file in [vmlinux(), gzip(&vmlinux())] {
        let rig = Plan::new().kernel(&file).build();
        assert_eq!(next_stage(&rig), KERNEL);
        assert_eq!(
            [rig.peek(KERNEL + 0x38, 4), rig.peek(KERNEL + 0x4000, 4)],
            [b"RSC\x05", b"data"]
        );
    }
}

#[test]
fn an_elf_goes_where_it_is_linked_and_starts_at_its_entry_point() {
    let flags = "-nostdlib -static -Wl,-Ttext=0x80400000,-e,later";
    let elf = assemble(flags, ".ascii \"code\"; .globl later; later: j .");
    let (firmware, kernel) = (Plan::new().firmware(&elf).build(), Plan::new().kernel(&elf).build());
    assert_eq!((firmware.entry.pc.0, next_stage(&kernel)), (0x8040_0004, 0x8040_0004));
    assert_eq!([firmware.peek(0x8040_0000, 4), kernel.peek(0x8040_0000, 4)], [b"code"; 2]);
}

#[test]
fn the_ways_that_people_link_bare_programs_all_load() {
    let at_ram = "-Wl,-Ttext=0x80000000";
    for flags in [
        BARE,
        &format!("-nostdlib -no-pie {at_ram}"),
        &format!("-nostdlib {at_ram}"),
        &format!("{BARE} -s"),
    ] {
        let rig = Plan::new().firmware(&assemble(flags, ".ascii \"code\"")).build();
        assert_eq!((rig.entry.pc.0, rig.peek(RAM, 4)), (RAM, &b"code"[..]), "{flags}");
    }
}

#[test]
fn position_independent_firmware_is_moved_into_ram() {
    let flags = "-nostdlib -static-pie -Wl,--no-dynamic-linker,-Ttext=0x3000";
    let rig = Plan::new().firmware(&assemble(flags, ".ascii \"code\"")).build();
    assert_eq!((rig.entry.pc.0, rig.peek(RAM + 0x3000, 4)), (RAM + 0x3000, &b"code"[..]));
}

#[test]
fn whatever_fits_is_placed_without_overlap_and_the_rest_is_told_what_would_do() {
    let (mut random, mut placed) = (Random(1), 0);
    for round in 0..rounds(40) {
        let kernel = noise(round, 1 + random.below(3 * MIB) as usize);
        let initrd = noise(!round, 1 + random.below(6 * MIB) as usize);
        let memory = [4, 8, 36, 4096][round as usize % 4] * MIB + 4096 * random.below(512);
        let mut plan = Plan::new()
            .kernel(&[&SPIN, &kernel[..]].concat())
            .initrd(&initrd)
            .with(|spec| spec.memory = memory);
        if let Err(error) = Board::new(&plan.spec) {
            let advice = error.to_string().rsplit(' ').nth(1).unwrap().parse::<u64>().unwrap();
            plan.spec.memory = advice * MIB;
        } else {
            placed += 1;
        }
        let rig = plan.build();
        let [start, end] = initrd_span(&rig);
        assert!(rig.peek(start, (end - start) as usize) == initrd, "round {round}");
        assert!(rig.peek(KERNEL + 4, kernel.len()) == kernel && next_stage(&rig) == KERNEL);
        // OpenSBI has the first 2 MiB, and `fw_jump` copies the tree to 34 MiB.
        assert!(start >= KERNEL && end < 1 << 32 && !(start..end).contains(&(RAM + 34 * MIB)));
    }
    assert!((20..rounds(40)).contains(&placed));
}

#[test]
fn the_initrd_keeps_clear_of_the_kernels_bss() {
    let kernel = assemble("-nostdlib -static -Wl,-Ttext=0x83000000", "j .; .bss; .zero 0xff0000");
    let [_, end] = initrd_span(&Plan::new().kernel(&kernel).initrd(&noise(1, 100_000)).build());
    assert!(end <= 0x8300_0000);
}

#[test]
fn an_initrd_may_be_several_archives_each_compressed_its_own_way() {
    let archive = cpio(&noise(1, 300_000));
    let parts = ["cat in", "gzip <in", "zstd -c <in", "zstd -qc --no-check in", "xz -0 <in"];
    let mut initrd = Vec::new();
    for command in parts {
        initrd.extend(shell(command, &archive));
        initrd.resize(initrd.len().next_multiple_of(4), 0);
    }
    let [start, end] = initrd_span(&Plan::new().initrd(&initrd).build());
    assert_eq!(end - start, initrd.len() as u64);
}

#[test]
fn a_file_with_spoilt_headers_loads_or_is_refused_in_one_line() {
    let bare = assemble(BARE, "j .; .data; .balign 8; tohost: .dword 0");
    let samples = [
        bare,
        vmlinux(),
        image(MIB),
        gzip(&image(MIB)),
        cpio(b"x"),
        shell("zstd -c <in", &[0; 999]),
    ];
    let (mut random, plan) = (Random(1), Plan::new());
    let (mut loaded, mut refused) = (0, 0);
    for round in 0..rounds(6000) {
        let mut file = samples[random.below(6) as usize].clone();
        for _ in 0..=random.below(4) {
            // Headers are at the start, and ELF's tables at the end.
            let near = random.below(file.len().min(400) as u64) as usize;
            let at = [near, file.len() - 1 - near][usize::from(random.below(4) == 0)];
            let byte = [0, 0xff, 0x80, random.next_u64() as u8][random.below(4) as usize];
            file[at..].iter_mut().take(1 << random.below(4)).for_each(|spoilt| *spoilt = byte);
        }
        let (mut spec, path) = (plan.spec.clone(), plan.file("spoilt", &file));
        match round % 3 {
            0 => spec.software.firmware = path,
            1 => spec.software.kernel = Some(path),
            _ => spec.software.initrd = Some(path),
        }
        match Board::new(&spec) {
            Ok((board, mut platform)) => {
                let entry = board.load(&mut platform.ram).unwrap();
                assert!(platform.ram.locate(entry.pc, 1).is_ok(), "round {round}");
                loaded += 1;
            }
            Err(error) => {
                assert_eq!(error.to_string().lines().count(), 1, "round {round}");
                refused += 1;
            }
        }
    }
    assert!(loaded > 1000 && refused > 1000);
}
