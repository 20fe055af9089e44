//! Keeping and committing a disk, with no operating system on it.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;

use orrery_devices::disk::{Backer, Disk};
use orrery_machine::Random;

use crate::support::{Check, Scratch, scale};
use crate::tools::{KIB, MIB, contents, mixture, scribble};

impl Scratch {
    fn create(&self, name: &str) -> File {
        File::create(self.path(name)).unwrap()
    }

    /// Keeps `disk` on the file at `depth` in its chain.
    fn keep(&self, disk: &Disk, depth: usize, name: &str) {
        let base = disk.base().chain().nth(depth).unwrap();
        let identity = base.identity(None).unwrap();
        let backer = Backer { base, identity, name: base.path().file_name().unwrap().into() };
        disk.write_qcow2(&self.create(name), Some(backer)).unwrap();
    }

    /// The overlay `kept` on `raw`, with one change, and what it holds.
    fn with_overlay() -> (Self, Vec<u8>) {
        let scratch = Self::with_disk(&mixture(1, MIB));
        let mut disk = scratch.open("raw");
        disk.write(300 << 10, &[9; KIB]).unwrap();
        scratch.keep(&disk, 0, "kept");
        (scratch, contents(&disk))
    }

    fn backing_of(&self, name: &str) -> String {
        let info = self.shell(&format!("qemu-img info --output=json {name}"));
        let info: serde_json::Value = serde_json::from_str(&info).unwrap();
        info["backing-filename"].as_str().unwrap().to_owned()
    }
}

#[test]
fn qemu_finds_the_guests_disk_in_every_kind_of_output() {
    for seed in 0..scale(4, 60) {
        let scratch = Scratch::with_disk(&mixture(seed, 3 * MIB + 1536));
        let size = ["", "2M", "4M"][seed as usize % 3];
        scratch.shell(&format!(
            "qemu-img create -q -f qcow2 -F raw -b raw middle {size}
             qemu-io -c 'write -P 1 1000k 70k' -c 'write -z 128k 256k' middle
             qemu-img create -q -f qcow2 -F qcow2 -b middle top {}",
            3 * MIB + 1536
        ));
        let (mut disk, mut model) = (scratch.open("top"), scratch.as_qemu_reads("top"));
        let mut random = Random(seed);
        (0..4 * seed).for_each(|_| scribble(&mut random, &mut disk, &mut model));

        disk.write_raw(&scratch.create("out")).unwrap();
        assert!(scratch.read("out") == model);
        disk.write_qcow2(&scratch.create("out"), None).unwrap();
        assert!(scratch.as_qemu_reads("out") == model);
        for depth in 0..3 {
            scratch.keep(&disk, depth, "out");
            assert!(scratch.as_qemu_reads("out") == model, "seed {seed}, depth {depth}");
            assert!(contents(&scratch.open("out")) == model);
        }
    }
}

#[test]
fn outputs_take_room_only_for_what_they_must_hold() {
    let scratch = Scratch::with_disk(&vec![1; MIB]);
    scratch.shell("truncate -s 5T raw");
    let mut disk = scratch.open("raw");
    disk.write(0, &vec![1; MIB]).unwrap();
    for place in [1 << 30, 2 << 30, (5 << 40) - 512] {
        disk.write(place, &[2; 512]).unwrap();
    }
    scratch.keep(&disk, 0, "kept");
    disk.write_raw(&scratch.create("whole")).unwrap();
    let room = |name| scratch.path(name).metadata().unwrap().blocks() as usize * 512;
    assert!(room("kept") < MIB && room("whole") < MIB + 100 * KIB);
    scratch.shell("qemu-img check -q kept; qemu-img compare -q kept whole");
    scratch.shell("qemu-io -c 'read -P 2 2G 512' -c 'write 3G 1M' kept; qemu-img check -q kept");
}

#[test]
fn the_overlay_of_the_first_release_still_opens_and_knows_its_base() {
    let scratch = Scratch::with_disk(&[b'b'; 128 * KIB]);
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/disk/kept-1.qcow2.gz");
    scratch.write("kept", scratch.host("gzip").args(["-dc", fixture]).exits(0).stdout);
    scratch.spin("--disk kept --commit-disk out").succeeds();
    let expected = [&[0; 64 * KIB][..], &[b'k'; 512], &[b'b'; 64 * KIB - 512]].concat();
    assert!(scratch.read("out") == expected);

    scratch.write("raw", [b'c'; 128 * KIB]);
    scratch.spin("--disk kept").fails(&["the overlay kept was kept on", "raw now has other"]);
}

#[test]
fn an_overlay_moves_with_a_base_in_its_folder_and_names_any_other_in_full() {
    let (scratch, expected) = Scratch::with_overlay();
    scratch.shell("mkdir a b; mv raw kept a; cp a/kept a/odd:name");
    scratch.spin("--disk a/odd:name --keep-disk a/near").succeeds();
    scratch.spin("--disk a/kept --keep-disk b/far").succeeds();
    scratch.shell("mkdir deeper; mv b deeper");
    assert!(scratch.as_qemu_reads("deeper/b/far") == expected);
    scratch.shell("mv a deeper");
    assert!(scratch.as_qemu_reads("deeper/a/near") == expected);
    scratch.spin("--disk deeper/a/near").succeeds();

    scratch.spin("--disk deeper/b/far").fails(&["a/kept, which does not exist", "rebase -u"]);
    scratch.shell("qemu-img rebase -u -F raw -b ../a/raw deeper/b/far");
    scratch.spin("--disk deeper/b/far").fails(&["now has other contents"]);
    scratch.shell("qemu-img rebase -u -F qcow2 -b ../a/kept deeper/b/far");
    scratch.spin("--disk deeper/b/far").succeeds();
}

#[test]
fn an_overlay_that_is_continued_stays_one_file_on_its_base() {
    let (scratch, expected) = Scratch::with_overlay();
    scratch.write("s.lua", "disk.keep('kept') disk.keep('kept') disk.keep('copy')");
    scratch.spin("--disk kept --keep-disk ./kept").succeeds();
    scratch.spin("s.lua --disk kept --keep-disk kept").succeeds();
    for name in ["kept", "copy"] {
        assert!(scratch.as_qemu_reads(name) == expected && scratch.backing_of(name) == "raw");
    }

    scratch.write("s.lua", "disk.keep('copy') disk.keep('kept')");
    scratch.spin("s.lua --disk kept").fails(&["another overlay needs that file as it is"]);
    assert_eq!(scratch.backing_of("copy"), "kept");
}

#[test]
fn two_runs_cannot_continue_one_overlay() {
    let (scratch, _) = Scratch::with_overlay();
    let pause = "sim.time() print() io.stdout:flush() io.read()";
    let start = |script: &str, options: &str| {
        scratch.write("s.lua", script);
        let mut run = scratch.spin(&format!("s.lua --disk kept {options}"));
        let mut run =
            run.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        BufReader::new(run.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
        run
    };
    let mut late = start(&format!("{pause} disk.keep('kept')"), "");
    let mut first = start(&format!("disk.keep('kept') {pause}"), "--keep-disk kept");
    scratch.spin("--disk kept --keep-disk kept").fails(&["another run is continuing it"]);
    assert_eq!([&mut first, &mut late].map(|run| run.wait().unwrap().code()), [Some(0), Some(125)]);
}

#[test]
fn an_output_that_would_lose_something_is_refused_before_the_run() {
    let (scratch, _) = Scratch::with_overlay();
    scratch
        .shell("echo notes >notes; ln raw twin; ln -s kept link; qemu-img convert -O qcow2 raw q");
    scratch.write("s.lua", "sim.run { instructions = 1 } io.open('ran', 'w')");
    let sums = || scratch.shell("cksum raw kept q notes; ls -A | grep -v cache");
    let before = sums();
    let cases = [
        ("--disk raw --keep-disk raw", "is read from that file"),
        ("--disk raw --commit-disk twin", "is read from that file"),
        ("--disk kept --commit-disk raw", "is read from that file"),
        ("--disk kept --commit-disk link", "is read from that file"),
        ("--disk q --keep-disk q", "is read from that file"),
        ("--disk raw --keep-disk q", "is not a kept overlay"),
        ("--disk raw --keep-disk notes", "is not a kept overlay"),
        ("--disk raw --commit-disk notes", "is not a raw image of this disk's size"),
        ("--disk raw --commit-disk kept", "is not a raw image"),
        ("--disk raw --keep-disk no/such", "No such file"),
        ("--disk raw --commit-disk .", "it is a folder"),
        ("--disk raw --keep-disk x --commit-disk ./x", "another output"),
        ("--disk raw --set disk.spill=notes", "set `disk.spill` to another"),
        ("--keep-disk x", "has no disk"),
    ];
    for (options, refusal) in cases {
        scratch.spin(&format!("s.lua {options}")).fails(&[refusal]);
    }
    assert_eq!(sums(), before);
}

#[test]
fn an_earlier_output_is_replaced_but_not_by_a_run_that_fails() {
    let (scratch, kept) = Scratch::with_overlay();
    scratch.write("s.lua", "sim.time() error('no good')");
    let outputs = "--disk raw --keep-disk kept --commit-disk new.qcow2";
    scratch.spin(&format!("s.lua {outputs}")).fails(&["kept is left as it was", "power cut"]);
    assert!(scratch.as_qemu_reads("kept") == kept);
    assert!(scratch.as_qemu_reads("new.qcow2") == scratch.read("raw"));

    scratch.spin("--disk kept --commit-disk new.qcow2").succeeds();
    scratch.spin("--disk raw --keep-disk kept").succeeds();
    assert!(scratch.as_qemu_reads("kept") == scratch.read("raw"));
    scratch.shell("rm raw");
    assert!(scratch.as_qemu_reads("new.qcow2") == kept);
}

#[test]
fn a_full_disk_leaves_the_earlier_output_whole() {
    let (scratch, _) = Scratch::with_overlay();
    scratch.spin("--disk raw --commit-disk out").succeeds();
    scratch.with_little_room(&scratch.spin("--disk kept --commit-disk out")).fails(&["make room"]);
    assert!(scratch.read("out") == scratch.read("raw"));
    assert_eq!(scratch.shell("ls -A | grep -v cache | xargs"), "kept out raw spin\n");
}

#[test]
fn a_disk_that_starts_like_another_format_is_never_made_a_raw_image() {
    let scratch = Scratch::with_disk(&vec![0; MIB]);
    scratch.shell("qemu-img create -q -f qcow2 -F raw -b spin qcow2 1M");
    scratch.write("VMDK", "# a comment\n \nversion=1\nRW 1 FLAT \"spin\" 0\n");
    for format in ["qcow2", "VMDK"] {
        let mut disk = scratch.open("raw");
        disk.write(0, &scratch.read(format)).unwrap();
        scratch.keep(&disk, 0, "kept");
        scratch.spin("--disk kept --commit-disk out").fails(&[&format!("like a {format} file")]);
        assert!(!scratch.path("out").exists());
        scratch.spin("--disk kept --commit-disk out.qcow2").succeeds();
        assert!(contents(&scratch.open("out.qcow2")) == contents(&disk));
    }
}

#[test]
fn a_run_whose_base_is_changed_under_it_has_no_digest_and_saves_nothing() {
    let scratch = Scratch::with_disk(&vec![1; MIB]);
    scratch.shell("touch -d 2001-01-01 raw");
    let change = "sim.digest() local f = io.open('raw', 'r+') f:write('x') f:close()";
    scratch.write("s.lua", format!("{change} print(pcall(sim.digest))"));
    let output = scratch.spin("s.lua --disk raw --commit-disk new --out out").exits(125);
    for stream in [output.stdout, output.stderr] {
        assert_eq!(String::from_utf8(stream).unwrap().matches("raw was changed while").count(), 1);
    }
    let stats: serde_json::Value = serde_json::from_slice(&scratch.read("out/stats.json")).unwrap();
    assert!(stats["digest"].is_null() && stats["end"]["reason"] == "failure");
    assert!(!scratch.path("new").exists());
}
