//! Files that have been cut short or changed by accident.

use std::fs::File;
use std::os::unix::fs::FileExt;

use orrery_checkpoint::{Archive, Kind};

use crate::reader::{Parts, at};
use crate::support::{Check, Scratch, scale};

/// Why the checkpoint `name` is refused.
fn refusal(scratch: &Scratch, name: &str) -> String {
    let opened = Archive::open(&scratch.path(name), Kind::Checkpoint);
    opened.and_then(|archive| archive.check()).expect_err("it is refused").to_string()
}

/// Checks that no command takes the checkpoint `name`, and that the guest does not run.
fn is_refused_by_all(scratch: &Scratch, name: &str, message: &str) {
    for words in ["run --restore", "checkpoint verify", "checkpoint info"] {
        let output = scratch.command(&format!("{words} {name}")).exits(125);
        let stderr = String::from_utf8(output.stderr).unwrap();
        assert!(output.stdout.is_empty() && stderr.contains(message), "{words}: {stderr}");
    }
}

#[test]
fn every_truncation_is_refused_by_name() {
    let scratch = Scratch::with_checkpoints();
    let file = File::options().write(true).open(scratch.path("early")).unwrap();
    for length in (0..file.metadata().unwrap().len()).rev() {
        file.set_len(length).unwrap();
        assert!(refusal(&scratch, "early").contains("early is truncated"), "{length}");
        if length % scale(1000, 10) == 0 {
            is_refused_by_all(&scratch, "early", "early is truncated");
        }
    }
}

#[test]
fn every_flipped_bit_is_refused_by_name_in_a_delta_too() {
    let scratch = Scratch::with_checkpoints();
    let file = File::options().write(true).open(scratch.path("early")).unwrap();
    for (offset, byte) in (0..).zip(scratch.read("early")) {
        // Each bit of the header, and one of every other byte unless there is time for all.
        for bit in (0..8).filter(|&bit| scale(offset < 96 || bit == offset % 8, true)) {
            file.write_all_at(&[byte ^ 1 << bit], offset).unwrap();
            assert!(refusal(&scratch, "early").contains("early is damaged"), "{offset}, {bit}");
        }
        if offset % scale(211, 3) == 0 {
            is_refused_by_all(&scratch, "early", "early is damaged");
            is_refused_by_all(&scratch, "late", "early is damaged");
        }
        file.write_all_at(&[byte], offset).unwrap();
    }
    scratch.finishes("--restore late");
}

#[test]
fn damage_is_found_in_each_frame_even_one_that_the_run_has_no_use_for() {
    let scratch = Scratch::with_checkpoints();
    scratch.command("checkpoint pack early early").succeeds();
    let (whole, mut offset) = (scratch.read("early"), 96);
    let mut sets = Vec::new();
    Parts::of(&whole).each_frame(|set, _, stored| {
        let mut damaged = whole.clone();
        damaged[offset] ^= 1;
        scratch.write("early", damaged);
        is_refused_by_all(&scratch, "late", "early is damaged");
        offset += stored.len();
        sets.push(set.to_owned());
    });
    sets.dedup();
    assert_eq!(sets, ["ram", "disk0", "power_on", "disk0.base"]);
}

#[test]
fn what_a_later_release_has_written_says_so_unless_it_can_be_skipped() {
    let scratch = Scratch::with_checkpoints();
    let parts = Parts::of(&scratch.read("early"));
    scratch.write("new", Parts { version: 2, ..parts.clone() }.to_file());
    is_refused_by_all(&scratch, "new", "new is in a newer format (version 2");

    let add_to = |map| {
        let mut parts = parts.clone();
        at(&mut parts.index, map).as_map_mut().unwrap().push(("numa".into(), "2".into()));
        scratch.write("new", parts.to_file());
    };
    for map in ["sections", "sections/machine/parameters"] {
        add_to(map);
        is_refused_by_all(&scratch, "new", "holds `numa`, which this release does not know");
    }
    add_to("notes");
    scratch.finishes("--restore new");

    let mut parts = parts.clone();
    let harts = at(&mut parts.index, "sections/state/simulation/processors/harts");
    let counters = at(&mut harts.as_array_mut().unwrap()[0], "counters");
    counters.as_map_mut().unwrap().push(("l2.miss".into(), 7.into()));
    scratch.write("new", parts.to_file());
    let output = scratch.command("run --restore new").exits(125);
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(message.contains("\"l2.miss\", which may be a later release's"), "{message}");
}

#[test]
fn what_is_not_a_checkpoint_is_called_that() {
    let scratch = Scratch::with_checkpoints();
    scratch.host("mkfifo").arg("pipe").succeeds();
    for name in ["guest", "disk", "pipe", ".", "/dev/zero"] {
        is_refused_by_all(&scratch, name, &format!("{name} is not a checkpoint"));
    }
    is_refused_by_all(&scratch, "nothing", "nothing does not exist");
    scratch.write("longer", [scratch.read("early"), vec![0]].concat());
    is_refused_by_all(&scratch, "longer", "longer is damaged");

    let output = scratch.command("checkpoint verify guest early longer").exits(125);
    assert_eq!(output.stdout, b"early: ok\n");
    assert_eq!(String::from_utf8(output.stderr).unwrap().lines().count(), 2);
}
