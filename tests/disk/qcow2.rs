//! Reading the qcow2 files that QEMU makes, and those that it would not.

use orrery_devices::disk::Disk;
use orrery_machine::Random;

use crate::support::{Check, Scratch, scale};
use crate::tools::{KIB, MIB, contents, mixture};

const CONVERT: &str = "qemu-img convert -f raw -O qcow2";
const CREATE: &str = "qemu-img create -q -f qcow2";

/// Checks whole reads, reads of odd stretches, and the walk over occupied blocks.
#[track_caller]
fn holds(disk: &Disk, expected: &[u8], label: &str) {
    assert!(contents(disk) == expected, "{label}");
    let mut random = Random(1);
    for _ in 0..50 {
        let start = random.below(expected.len() as u64) as usize;
        let mut read = vec![0xff; (expected.len() - start).min(random.below(70_000) as usize)];
        disk.read(start as u64, &mut read).unwrap();
        assert!(read == expected[start..][..read.len()], "{label} at {start}");
    }
    let mut walked = vec![0; expected.len().next_multiple_of(4 * KIB)];
    let visited = disk.base_blocks(|number, block| {
        walked.as_chunks_mut().0[number as usize] = *block;
        Ok(())
    });
    visited.unwrap();
    assert!(walked.starts_with(expected), "{label}");
}

#[test]
fn every_layout_holds_the_disk_that_it_was_made_from() {
    let image = mixture(1, 5 * MIB + 1536);
    let scratch = Scratch::with_disk(&image);
    let layouts = [
        "",
        "-o compat=0.10",
        "-o cluster_size=512",
        "-o cluster_size=4k,refcount_bits=1,lazy_refcounts=on",
        "-o cluster_size=2M",
        "-o preallocation=metadata",
        "-o extended_l2=on,cluster_size=16k",
        "-c",
        "-c -o compat=0.10,cluster_size=512",
        "-c -o cluster_size=2M",
        "-c -o compression_type=zstd",
        "-c -o compression_type=zstd,cluster_size=2M,extended_l2=on",
    ];
    for layout in layouts {
        scratch.shell(&format!("{CONVERT} {layout} raw image"));
        holds(&scratch.open("image"), &image, layout);
    }
}

#[test]
fn a_chain_shows_each_byte_from_the_topmost_file_that_has_it() {
    let scratch = Scratch::with_disk(&mixture(2, 3 * MIB + 512));
    // The middle file hides the end of the lowest, and the top one is larger than both.
    scratch.shell(&format!(
        "mkdir -p one/two
         {CREATE} -o compat=0.10,cluster_size=4k -F raw -b ../raw one/middle 2M
         qemu-io -c 'write -P 1 1000k 70k' -c 'write -z 8k 100k' -c 'write -c -P 2 1600k 4k' \
             one/middle
         {CREATE} -o extended_l2=on -F qcow2 -b ../middle one/two/upper 4M
         qemu-io -c 'write -P 3 1030k 3k' -c 'write -z 300k 6k' -c 'write -P 4 3584k 512' \
             one/two/upper
         {CREATE} -F qcow2 -b one/two/upper top
         qemu-io -c 'write -P 5 512k 256k' -c 'write -z 576k 64k' -c 'write -z 1280k 128k' top
         qemu-img snapshot -c old top
         qemu-io -c 'write -P 6 512k 1k' top"
    ));
    for name in ["one/middle", "one/two/upper", "top"] {
        holds(&scratch.open(name), &scratch.as_qemu_reads(name), name);
    }
}

#[test]
fn a_vast_and_nearly_empty_disk_is_walked_at_once() {
    let scratch = Scratch::with_empty_cache();
    scratch.shell(&format!("{CREATE} vast 100T; qemu-io -c 'write -P 7 99T 4k' vast"));
    let mut found = Vec::new();
    let visited = scratch.open("vast").base_blocks(|number, block| {
        found.push((number, block[0]));
        Ok(())
    });
    assert_eq!((visited.unwrap(), found), ((), vec![(99 << 28, 7)]));
}

#[test]
fn a_backing_file_that_is_said_to_be_raw_is_never_taken_for_qcow2() {
    let scratch = Scratch::with_disk(&vec![7; MIB]);
    scratch.shell(&format!(
        "{CREATE} -F raw -b raw forged; truncate -s 1M forged; {CREATE} -F raw -b forged top"
    ));
    assert!(contents(&scratch.open("top")) == scratch.read("forged"));
}

#[test]
fn what_is_not_supported_is_refused_by_name() {
    let scratch = Scratch::with_disk(&vec![7; MIB]);
    let patch = |at, bytes| {
        format!("{CREATE} d 1M; printf '{bytes}' | dd of=d bs=1 seek={at} conv=notrunc status=none")
    };
    let secret = "--object secret,id=s,data=x -o encrypt.format=aes,encrypt.key-secret=s";
    let cases = [
        (format!("{CREATE} {secret} d 1M"), "with encryption"),
        (format!("{CREATE} -o data_file=data d 1M"), "with an external data file"),
        ("qemu-img create -q -f qcow d 1M".to_owned(), "with version 1"),
        (patch(7, r"\4"), "with version 4"),
        (patch(78, r"\2"), "with the unknown incompatible feature 9"),
        (patch(79, r"\2"), "it is marked as corrupt"),
        (patch(23, r"\77"), "its clusters are not"),
        (patch(36, r"\177"), "its L1 table does not fit"),
        (format!("{CREATE} d 1M; truncate -s 1k d"), "its L1 table lies past its end"),
        (format!("{CREATE} -u -F vmdk -b raw d 1M"), "a backing file in the format `vmdk`"),
        (format!("{CREATE} -u -F raw -b gone d 1M"), "is backed by gone, which does not exist"),
        (format!("{CREATE} -u -F raw -b /dev/null d 1M"), "which is a pipe, socket or device"),
        (format!("{CREATE} -u -F qcow2 -b raw d 1M"), "raw, which is a damaged qcow2 image"),
        (format!("{CREATE} -u -F qcow2 -b e d 1M; {CREATE} -u -F qcow2 -b ./d e 1M"), "a loop"),
    ];
    for (making, refusal) in cases {
        scratch.shell(&format!("rm -f d; {making}"));
        scratch.spin("--disk d").fails(&["the disk d ", refusal]);
    }
    // The dirty bit concerns writers alone.
    scratch.shell(&patch(79, r"\1"));
    scratch.spin("--disk d").succeeds();
}

#[test]
fn a_chain_may_have_64_files() {
    let scratch = Scratch::with_disk(&vec![7; MIB]);
    scratch.shell(&format!(
        "{CONVERT} raw 1; for n in $(seq 64); do {CREATE} -u -F qcow2 -b $n $((n + 1)) 1M; done"
    ));
    assert!(contents(&scratch.open("64")) == vec![7; MIB]);
    scratch.spin("--disk 65").fails(&["over 64 files"]);
}

#[test]
fn a_truncated_file_never_reads_as_another_disk() {
    let image = mixture(3, 300 * KIB);
    let scratch = Scratch::with_disk(&image);
    for layout in ["", "-c", "-c -o compression_type=zstd"] {
        scratch.shell(&format!("{CONVERT} {layout} -o cluster_size=4k raw whole"));
        let (whole, mut read) = (scratch.read("whole"), vec![0; image.len()]);
        for length in (4..whole.len()).step_by(scale(1009, 13)) {
            scratch.write("cut", &whole[..length]);
            let opened = Disk::open(&scratch.path("cut"));
            let is_read = opened.is_ok_and(|disk| disk.read(0, &mut read).is_ok());
            assert!(!is_read || read == image, "{layout} at {length}");
        }
    }
}

#[test]
fn a_damaged_file_is_refused_or_reads_as_it_does_in_qemu() {
    let scratch = Scratch::with_disk(&mixture(4, 200 * KIB));
    let (mut random, mut refused, mut compared) = (Random(5), 0, 0);
    let layouts =
        ["-o cluster_size=1k", "-c -o cluster_size=1k", "-o extended_l2=on,cluster_size=16k"];
    for layout in layouts.into_iter().chain(["-c -o cluster_size=1k,compression_type=zstd"]) {
        scratch.write("over", mixture(6, 200 * KIB));
        scratch.shell(&format!("{CONVERT} {layout} -F raw -B raw over whole"));
        let whole = scratch.read("whole");
        // The first bytes of the first clusters are the header and the tables.
        let cluster = 1 << whole[23];
        for round in 0..scale(600, 30_000) {
            let mut damaged = whole.clone();
            for _ in 0..=random.below(3) {
                let at = random.below(7) * cluster + random.below(160);
                damaged[at as usize] ^= [1 << random.below(8), 0xff][random.below(2) as usize];
            }
            scratch.write("damaged", damaged);
            let read = Disk::open(&scratch.path("damaged")).ok().and_then(|disk| {
                let mut bytes = vec![0; disk.size().min(MIB as u64) as usize];
                disk.base().identity(None).and_then(|_| disk.read(0, &mut bytes)).ok()?;
                Some(bytes)
            });
            let mut qemu = scratch.host("qemu-img");
            qemu.args(["convert", "damaged", "seen"]);
            match read {
                None => refused += 1,
                Some(bytes) if round % 15 == 0 && qemu.output().unwrap().status.success() => {
                    assert!(scratch.read("seen").starts_with(&bytes), "{layout}, round {round}");
                    compared += 1;
                }
                Some(_) => {}
            }
        }
    }
    assert!(refused > 200 && compared > 20, "{refused} refused, {compared} compared");
}
