//! Checkpoints that rest on others.

use std::collections::BTreeMap;
use std::fs::File;

use orrery_checkpoint::{Archive, Codec, Kind, Recipe, Writer};
use orrery_machine::{Page, Random};

use crate::small::MACHINE;
use crate::support::{Check, Scratch, scale};

#[test]
fn every_link_of_a_random_chain_reads_back_as_it_was_written() {
    const PAGES: u64 = 20 * 512 + 7;
    let scratch = Scratch::with_empty_cache();
    for seed in 0..scale(4, 100) {
        let (mut random, mut pages) = (Random(seed), BTreeMap::<u64, u8>::new());
        let mut parent = None;
        for link in 0..5 {
            for _ in 0..12 {
                let (start, length) = (random.below(PAGES), 1 << random.below(11));
                let fill = random.below(4) as u8;
                for number in start..PAGES.min(start + length) {
                    _ = if fill == 3 { pages.remove(&number) } else { pages.insert(number, fill) };
                }
            }
            let page = |number: u64, fill: u8| -> Page { [fill.wrapping_mul(number as u8); _] };
            let path = scratch.path(link.to_string());
            let file = File::create(&path).unwrap();
            let mut writer = Writer::new(&file, &path);
            parent.iter().for_each(|parent| writer.rest_on(parent).unwrap());
            let codec = [Codec::Lz4, Codec::Zstd][link % 2];
            let recipe = Recipe { pages: PAGES, codec, ancillary: false };
            writer
                .pages("set", recipe, |to| pages.iter().try_for_each(|(&n, &f)| to(n, &page(n, f))))
                .unwrap();
            writer.finish(Kind::Checkpoint).unwrap();

            let archive = Archive::open(&path, Kind::Checkpoint).unwrap();
            let mut expected = pages.iter();
            let mut compare = |number, found: &Page| {
                let (&wanted, &fill) = expected.next().unwrap();
                assert!(number == wanted && *found == page(wanted, fill), "seed {seed}");
                Ok(())
            };
            archive.set("set").unwrap().visit(&mut compare).unwrap();
            assert_eq!(expected.next(), None);
            archive.verify().unwrap();
            parent = Some(archive);
        }
    }
}

#[test]
fn any_checkpoint_of_the_same_shape_can_be_a_parent() {
    let scratch = Scratch::with_checkpoints();
    scratch.write("other", [0x6f, 0, 0, 0]);
    let save = |options, name| {
        format!("run --firmware other {options} --max-instructions 9 --save {name}")
    };
    scratch.command(&save("--cpus 2 --memory 8M", "stranger")).succeeds();
    scratch.command(&save("--cpus 2 --memory 9M", "larger")).succeeds();
    let script = |parent| format!("checkpoint.save('child', {{ parent = '{parent}' }})");
    for parent in ["stranger", "late", "early"] {
        scratch.lua("--restore early", &script(parent)).succeeds();
        assert_eq!(scratch.info("child")["identity"], scratch.info("early")["identity"]);
        scratch.finishes("--restore child");
    }
    scratch.command("run --restore stranger --disk disk").fails(&["made with no disk"]);
    scratch.lua(MACHINE, &script("larger")).fails(&["cannot be the parent", "`memory` = 9M"]);
}

#[test]
fn a_delta_survives_a_move_of_both_and_the_packing_of_its_parent() {
    let scratch = Scratch::with_checkpoints();
    scratch.write("tree/deep/file", "");
    scratch.rename("early", "tree/early");
    let script = "checkpoint.save('tree/deep/child', { parent = 'tree/early' })";
    scratch.lua("--restore tree/early", script).succeeds();
    scratch.rename("tree", "moved");
    scratch.finishes("--restore moved/deep/child");
    scratch.host("ln").args(["-s", "moved/deep/child", "link"]).succeeds();
    scratch.finishes("--restore link");

    scratch.rename("moved/deep/child", "flat/child");
    scratch.command("checkpoint pack moved/early flat/early").succeeds();
    std::fs::remove_file(scratch.path("disk")).unwrap();
    scratch.finishes("--restore flat/child");

    // The disk now comes out of the first of the three, and only that one holds it.
    scratch
        .lua("--restore flat/child", "checkpoint.save('last', { parent = 'flat/child' })")
        .succeeds();
    scratch.finishes("--restore last");
    assert!(!scratch.read("last").windows(10).any(|name| name == b"disk0.base"));
    scratch.command("checkpoint pack last last").succeeds();
    std::fs::remove_dir_all(scratch.path("flat")).unwrap();
    scratch.finishes("--restore last");
}

#[test]
fn a_missing_or_replaced_parent_is_explained() {
    let scratch = Scratch::with_checkpoints();
    let identity = scratch.info("early")["identity"].as_str().unwrap().to_owned();
    scratch.lua("--restore late", "checkpoint.save('last', { parent = 'late' })").succeeds();
    scratch.rename("early", "hidden");
    scratch.command("run --restore late").fails(&["late is a delta", "early is missing"]);
    scratch.command("run --restore last").fails(&["last is a delta", "early is missing"]);
    scratch.command(&format!("run {MACHINE} --max-instructions 5 --save early")).succeeds();
    scratch.command("run --restore late").fails(&["early has been replaced", &identity]);

    // This one has its parent's identity, and now its name too.
    scratch.rename("last", "late");
    scratch.command("run --restore late").fails(&["late has been replaced"]);
}

#[test]
fn a_delta_never_takes_the_place_of_an_ancestor() {
    let scratch = Scratch::with_checkpoints();
    scratch.host("ln").args(["-s", "early", "link"]).succeeds();
    for path in ["late", "early", "./early", "link"] {
        let script = format!("checkpoint.save('{path}', {{ parent = 'late' }})");
        scratch.lua(MACHINE, &script).fails(&["is the parent of a delta"]);
    }
    scratch.command("checkpoint pack late early").fails(&["is the parent of a delta"]);
    scratch.finishes("--restore late");
}

#[test]
fn a_chain_is_refused_before_it_is_too_long_to_restore() {
    let scratch = Scratch::with_small_guest();
    let script = "checkpoint.save('0')
                  for n = 1, 300 do
                    sim.run { instructions = 1000 }
                    checkpoint.save(tostring(n), { parent = tostring(n - 1) })
                  end";
    scratch.lua(MACHINE, script).fails(&["256 ends a chain", "orrery checkpoint pack"]);
    scratch.finishes("--restore 256");
}
