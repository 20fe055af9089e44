//! The guest's writes, in memory and in the file that they spill to.

use std::fs;

use orrery_devices::disk::{Disk, Spill};
use orrery_machine::{Random, Undo};

use crate::support::{Scratch, scale};
use crate::tools::{KIB, MIB, contents, mixture, scribble};

/// More than one table of the index, and no whole number of blocks.
const SIZE: usize = 5 * MIB + 1536;

fn spilling(scratch: &Scratch, memory: u64, folders: &[&str]) -> Disk {
    let mut disk = scratch.open("raw");
    let folders = folders.iter().map(|folder| scratch.path(folder)).collect();
    disk.set_spill(Spill { memory, folders });
    disk
}

/// What the files that this process has open in `folder` were called.
fn open_in(scratch: &Scratch, folder: &str) -> Vec<String> {
    let files = fs::read_dir("/proc/self/fd").unwrap().flatten();
    let files = files.flat_map(|file| fs::read_link(file.path()));
    let files = files.filter(|file| file.starts_with(scratch.path(folder)));
    files.map(|file| file.display().to_string()).collect()
}

#[test]
fn a_disk_matches_a_plain_array_however_little_of_it_stays_in_memory() {
    let image = mixture(1, SIZE);
    let scratch = Scratch::with_disk(&image);
    for memory in [0, 400 << 10, 64 << 20] {
        let (mut disk, mut model) = (spilling(&scratch, memory, &["spill"]), image.clone());
        let mut random = Random(memory);
        for _ in 0..scale(60, 3000) {
            scribble(&mut random, &mut disk, &mut model);
            let start = random.below(SIZE as u64) as usize;
            let mut read = vec![0xff; (SIZE - start).min(random.below(200 << 10) as usize)];
            disk.read(start as u64, &mut read).unwrap();
            assert!(read == model[start..][..read.len()]);
        }
        // A block that holds what the base does is no change.
        model[..2 * MIB].copy_from_slice(&image[..2 * MIB]);
        disk.write(0, &image[..2 * MIB]).unwrap();
        assert!(contents(&disk) == model);

        let blocks = (0_u64..).zip(model.chunks(4 * KIB).zip(image.chunks(4 * KIB)));
        let changed: Vec<_> = blocks.filter(|(_, (now, then))| now != then).collect();
        assert!(disk.changed_blocks().unwrap().iter().eq(changed.iter().map(|it| &it.0)));
        let (mut fed, mut due) = (Vec::new(), Vec::new());
        disk.differences(&mut |bytes| fed.extend_from_slice(bytes));
        for (number, (block, _)) in changed {
            due.extend([&number.to_le_bytes(), block, &[0; 4 * KIB][block.len()..]].concat());
        }
        assert!(fed == due);
    }
    assert!(scratch.read("raw") == image);
}

#[test]
fn only_what_memory_cannot_hold_goes_to_a_file_and_that_has_no_name() {
    let scratch = Scratch::with_disk(&vec![1; MIB]);
    let mut disk = spilling(&scratch, 8 << 10, &["raw/is no folder", "spill"]);
    disk.write(0, &[2; 8 * KIB]).unwrap();
    disk.write(0, &[3; 8 * KIB]).unwrap();
    disk.write(64 << 10, &[0; 64 * KIB]).unwrap();
    assert_eq!(open_in(&scratch, "spill"), [""; 0]);
    disk.write(8 << 10, &[4; 512]).unwrap();
    assert!(matches!(&open_in(&scratch, "spill")[..], [file] if file.ends_with("(deleted)")));
    assert_eq!(scratch.shell("ls -A spill"), "");
}

#[test]
fn a_folder_in_memory_is_the_last_resort() {
    let scratch = Scratch::with_disk(&vec![1; MIB]);
    assert_eq!(scratch.shell("stat -fc %T /dev/shm"), "tmpfs\n");
    let real = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let real = real.path().canonicalize().unwrap();
    let mut disk = spilling(&scratch, 0, &["/dev/shm", real.to_str().unwrap()]);
    disk.write(0, &[2; 512]).unwrap();
    assert_eq!(open_in(&scratch, real.to_str().unwrap()).len(), 1);
}

#[test]
fn an_undo_record_puts_back_spilled_blocks_too() {
    let mut model = mixture(2, SIZE);
    let scratch = Scratch::with_disk(&model);
    let (mut disk, mut random) = (spilling(&scratch, 100 << 10, &["spill"]), Random(3));
    (0..30).for_each(|_| scribble(&mut random, &mut disk, &mut model));
    let (before, changed) = (model.clone(), disk.changed_blocks().unwrap());
    disk.swap_undo(Some(Undo::new(u64::MAX)));
    (0..30).for_each(|_| scribble(&mut random, &mut disk, &mut model));
    assert!(contents(&disk) == model && model != before);
    let undo = disk.swap_undo(None).unwrap();
    disk.undo(&undo).unwrap();
    assert!(contents(&disk) == before && disk.changed_blocks().unwrap() == changed);
}

#[test]
fn a_digest_that_could_not_read_the_base_is_disowned_even_if_that_comes_back() {
    let scratch = Scratch::with_disk(&vec![1; MIB]);
    let mut disk = scratch.open("raw");
    disk.write(8 << 10, &[2; 4 * KIB]).unwrap();
    disk.base().identity(None).unwrap();
    scratch.write("raw", b"");
    disk.differences(&mut |_| {});
    scratch.write("raw", vec![1; MIB]);
    assert!(disk.check(None).unwrap_err().to_string().contains("shrunk"));
}
