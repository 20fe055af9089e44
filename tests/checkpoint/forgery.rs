//! Files whose checksums are valid, and whose contents no writer could have made.

use std::fs::File;
use std::process::{Command, Output};

use ciborium::Value;
use orrery_machine::Random;

use crate::reader::{Parts, at, encode, hash, header};
use crate::support::{Check, Scratch, scale};

/// Runs a while, reboots if it gets that far, and uses all of the state.
const EXERCISE: &str = "
    pcall(sim.run, { cycles = 500000, instructions = 500000 })
    pcall(console.send, 'x') pcall(sim.run, { cycles = 1000, instructions = 1000 })
    console.read() sim.stats() sim.time() pcall(checkpoint.save, 'again')";

/// The command, with too little memory and time to hide a runaway.
fn confined(scratch: &Scratch, words: &str) -> Command {
    let mut command = scratch.host("sh");
    command.args(["-c", "ulimit -v 2000000; ulimit -t 60; exec \"$@\"", "sh"]);
    command.arg(env!("CARGO_BIN_EXE_orrery")).args(words.split(' '));
    command
}

/// Every value within `value`, by way of its place among its container's.
fn places(value: &Value, here: &mut Vec<usize>, all: &mut Vec<Vec<usize>>) {
    let children = match value {
        Value::Array(items) => Vec::from_iter(items),
        Value::Map(pairs) => pairs.iter().map(|pair| &pair.1).collect(),
        _ => Vec::new(),
    };
    // The middle of a long row of registers is like its ends, and would take most of the cases.
    let (count, is_row) = (children.len(), value.is_array());
    for (place, child) in children.into_iter().enumerate() {
        if !is_row || place < 3 || place + 1 == count {
            here.push(place);
            all.push(here.clone());
            places(child, here, all);
            here.pop();
        }
    }
}

fn descend<'a>(value: &'a mut Value, way: &[usize]) -> Option<&'a mut Value> {
    way.iter().try_fold(value, |value, &place| match value {
        Value::Array(items) => items.get_mut(place),
        Value::Map(pairs) => Some(&mut pairs.get_mut(place)?.1),
        _ => None,
    })
}

/// Mostly keeps the type, so that the change gets past the decoder.
fn mutate(value: &mut Value, random: &mut Random) {
    let mut pick = |count: usize| random.below(count as u64) as usize;
    match value {
        _ if pick(20) == 0 => *value = [Value::Null, 7.into(), "x".into()][pick(3)].clone(),
        Value::Integer(old) => {
            let (old, power) = (i128::from(*old) as u64, 1 << pick(64));
            let near = [old.wrapping_add(1), old.wrapping_sub(1), old ^ power, power, power - 1];
            *value =
                [&near[..], &[0, 255, 65535, u32::MAX.into(), u64::MAX]].concat()[pick(10)].into();
        }
        Value::Bool(truth) => *truth = !*truth,
        Value::Bytes(bytes) if !bytes.is_empty() && pick(3) > 0 => {
            let place = pick(bytes.len());
            bytes[place] ^= 1 << pick(8);
        }
        Value::Bytes(bytes) => bytes.resize([0, 1, 5000][pick(3)], 0xff),
        Value::Text(text) => {
            let words =
                ["", "1", "3", "128", "256G", "1M", "10GHz", "sv48", "zstd", "ram", "\x1b[H"];
            *text = words[pick(words.len())].to_owned();
        }
        Value::Array(items) if !items.is_empty() && pick(2) == 0 => items.push(items[0].clone()),
        Value::Array(items) => items.truncate(pick(items.len())),
        Value::Map(pairs) if !pairs.is_empty() => drop(pairs.remove(pick(pairs.len()))),
        _ => *value = (1u64 << pick(64)).into(),
    }
}

#[test]
fn a_forged_file_is_refused_or_runs_and_never_crashes() {
    let scratch = Scratch::with_checkpoints();
    scratch.command("checkpoint pack late packed").succeeds();
    scratch.write("exercise.lua", EXERCISE);
    let originals = ["early", "late", "packed"].map(|name| Parts::of(&scratch.read(name)));
    let (mut ran, mut refused) = (0, 0);
    for seed in 0..scale(600, 30_000) {
        let mut random = Random(seed);
        let mut parts = originals[random.below(3) as usize].clone();
        if seed % 8 == 0 {
            let place = random.below(parts.frames.len() as u64) as usize;
            parts.frames[place] = random.next_u64() as u8;
            parts.each_frame(|_, frame, stored| *at(frame, "hash") = hash(stored).into());
        } else {
            let mut all = Vec::new();
            places(&parts.index, &mut Vec::new(), &mut all);
            // The sets are a small part of the index, and the one that is nearest to memory.
            const SETS: usize = 3;
            all.retain(|way| way[0] == SETS || seed % 3 > 0);
            for _ in 0..=random.below(2) {
                let way = &all[random.below(all.len() as u64) as usize];
                descend(&mut parts.index, way).into_iter().for_each(|it| mutate(it, &mut random));
            }
        }
        scratch.write("forged", parts.to_file());
        let words = match seed % 10 {
            0 => "checkpoint info forged",
            1 => "checkpoint pack forged again",
            2..6 => "run exercise.lua --restore forged --out out --model mipsy",
            _ => "run exercise.lua --restore forged --out out --set embra.threshold=1",
        };
        let Output { status, stderr, stdout } = confined(&scratch, words).output().unwrap();
        let stderr = String::from_utf8_lossy(&stderr);
        let is_sound =
            !stderr.contains("panicked") && !stderr.contains('\x1b') && !stdout.contains(&0x1b);
        assert!(status.code().is_some() && is_sound, "seed {seed}: {status}: {stderr}");
        *if status.code() == Some(125) { &mut refused } else { &mut ran } += 1;
    }
    assert!(ran > refused / 4 && refused > ran / 4, "{ran} ran, and {refused} were refused");
}

#[test]
fn a_forged_length_or_place_is_refused_and_takes_no_memory() {
    let scratch = Scratch::with_checkpoints();
    let refuses = |phrase| confined(&scratch, "run --restore forged").fails(&["forged", phrase]);
    let with_index =
        |index: &[u8]| [header(1, 96, index.len() as u64, index), index.into()].concat();

    scratch.write("forged", header(1, 96, u64::MAX, b""));
    refuses("is truncated");
    scratch.write("forged", header(1, 96, (1 << 40) - 96, b""));
    File::options().write(true).open(scratch.path("forged")).unwrap().set_len(1 << 40).unwrap();
    refuses("is too large for this host");

    // A list, a string and a map of 2^62 items, and then lists within lists.
    let huge = |head: u8| [&[head, 0x40][..], &[0; 7]].concat();
    for (key, value) in
        [("sets", huge(0x9b)), ("x", huge(0x5b)), ("notes", huge(0xbb)), ("x", vec![0x81; 100_000])]
    {
        scratch.write("forged", with_index(&[vec![0xa1], encode(&key.into()), value].concat()));
        refuses("is damaged");
    }

    for (path, value) in [
        ("sets/0/frames/0/length", 1 << 60),
        ("sets/0/frames/1/group", 4),
        ("sets/0/frames/1/group", u64::MAX),
        ("sets/0/pages", 1 << 40),
        ("sets/1/pages", 1 << 40),
    ] {
        let mut parts = Parts::of(&scratch.read("early"));
        *at(&mut parts.index, path) = value.into();
        scratch.write("forged", parts.to_file());
        refuses("is damaged");
    }
}

#[test]
fn a_small_file_that_unpacks_to_more_than_the_host_has_is_refused_before_it_does() {
    const GROUPS: u64 = (256 << 30) / (2 << 20);
    let scratch = Scratch::with_checkpoints();
    let mut parts = Parts::of(&scratch.read("early"));
    let mut frame = at(&mut parts.index, "sets/0/frames/0").clone();
    // The frame is nonsense, so that a host that does have the memory spends none either.
    *at(&mut frame, "length") = 0.into();
    *at(&mut frame, "hash") = hash(b"").into();
    let numbered = |group: u64| {
        *at(&mut frame, "group") = group.into();
        frame.clone()
    };
    let mut ram_bytes = 0;
    parts.each_frame(|set, _, stored| ram_bytes += if set == "ram" { stored.len() } else { 0 });
    parts.frames.drain(..ram_bytes);
    *at(&mut parts.index, "sets/0/frames") = Value::Array((0..GROUPS).map(numbered).collect());
    *at(&mut parts.index, "sets/0/pages") = (512 * GROUPS).into();
    *at(&mut parts.index, "sections/machine/parameters/memory") = "256G".into();
    scratch.write("forged", parts.to_file());

    let meminfo = std::fs::read_to_string("/proc/meminfo").unwrap();
    let kib = |name| meminfo.split(name).nth(1)?.split_whitespace().next()?.parse::<u64>().ok();
    let is_huge = kib("MemAvailable:").unwrap() + kib("SwapFree:").unwrap() > 250 << 20;
    let phrase = if is_huge { "forged is" } else { "too large for this host (it needs 262144 MiB" };
    scratch.command("run --restore forged").fails(&[phrase]);
}

#[test]
fn verify_finds_pages_that_are_not_those_that_the_identity_names() {
    let scratch = Scratch::with_checkpoints();
    let mut parts = Parts::of(&scratch.read("early"));
    *at(&mut parts.index, "sets/0/contents") = hash(b"").into();
    scratch.write("forged", parts.to_file());
    scratch.command("checkpoint verify forged").fails(&["not those that it names"]);
}
