//! What makes two images the same disk, and how that is remembered.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::Duration;

use orrery_devices::disk::{Disk, Identity};

use crate::support::Scratch;
use crate::tools::{KIB, MIB, mixture};

impl Scratch {
    fn identity(&self, name: &str) -> Identity {
        self.open(name).base().identity(Some(&self.path("memory"))).unwrap()
    }

    /// Changes a byte of a file, and leaves its size and time of modification as they were.
    fn tamper(&self, name: &str, byte: u8) {
        let file = File::options().write(true).open(self.path(name)).unwrap();
        let modified = file.metadata().unwrap().modified().unwrap();
        file.write_all_at(&[byte], 100_000).and_then(|()| file.set_modified(modified)).unwrap();
    }
}

/// The bytes that this thread has read from files.
fn bytes_read() -> usize {
    let counts = fs::read_to_string("/proc/thread-self/io").unwrap();
    counts.split_whitespace().nth(1).unwrap().parse().unwrap()
}

#[test]
fn the_identity_is_the_hash_that_the_manual_defines() {
    let mut image = mixture(1, MIB + 700);
    let scratch = Scratch::with_disk(&image);
    image.resize(MIB + 4 * KIB, 0);
    let blocks = (0_u64..).zip(image.chunks(4 * KIB)).filter(|(_, block)| *block != [0; 4 * KIB]);
    let (numbers, blocks): (Vec<_>, Vec<_>) = blocks.map(|(n, it)| (n.to_le_bytes(), it)).unzip();
    let [numbers, blocks] = [numbers.concat(), blocks.concat()].map(|it| blake3::hash(&it));
    let size = (MIB as u64 + 1024).to_le_bytes();
    let expected = blake3::hash(&[&size[..], numbers.as_bytes(), blocks.as_bytes()].concat());
    assert_eq!(scratch.identity("raw").to_string(), expected.to_string());
}

#[test]
fn every_form_of_a_disk_has_one_identity_and_any_other_disk_has_another() {
    let scratch = Scratch::with_disk(&mixture(2, 3 * MIB));
    scratch.shell(
        "cp --sparse=always raw sparse
         qemu-img convert -O qcow2 -c raw packed
         qemu-img create -q -f qcow2 -F qcow2 -b packed chained
         cp raw longer; truncate -s +512 longer
         cp chained changed; qemu-io -c 'write -P 9 2M 512' changed",
    );
    let same = |name| scratch.identity(name) == scratch.identity("raw");
    assert_eq!(["sparse", "packed", "chained"].map(same), [true; 3]);
    assert_eq!(["longer", "changed"].map(same), [false; 2]);
}

#[test]
fn an_identity_is_remembered_until_any_file_of_the_chain_changes() {
    let scratch = Scratch::with_disk(&vec![1; MIB]);
    scratch.shell("qemu-img create -q -f qcow2 -F raw -b raw top; cp raw other");
    let is_remembered = |name| {
        let (disk, before) = (scratch.open(name), bytes_read());
        disk.base().identity(Some(&scratch.path("memory"))).unwrap();
        bytes_read() - before < KIB
    };
    // A file that has just been written could be written again without a change in its times.
    let first = scratch.identity("top");
    scratch.tamper("raw", 1);
    scratch.identity("top");
    assert!(!is_remembered("top"));
    thread::sleep(Duration::from_millis(3100));
    assert_eq!([is_remembered("top"), is_remembered("top")], [false, true]);

    scratch.shell("sed -i 's/^......../00000000/' memory/*");
    assert_eq!(scratch.identity("top"), first);
    scratch.tamper("raw", 2);
    assert_ne!(scratch.identity("top"), first);

    scratch.identity("other");
    let memory = scratch.path("memory");
    scratch.open("other").base().link(&scratch.path("linked"), Some(&memory)).unwrap();
    assert!(is_remembered("linked"));
    assert_eq!(scratch.open("other").base().identity(Some(&scratch.path("raw/x"))).unwrap(), first);
}

#[test]
fn a_base_that_is_written_while_open_is_noticed_and_one_that_is_renamed_is_not() {
    let scratch = Scratch::with_disk(&vec![1; MIB]);
    scratch.shell("touch -d 2001-01-01 raw; qemu-img create -q -f qcow2 -F raw -b raw top");
    let (known, unknown) = (scratch.open("top"), scratch.open("top"));
    let first = known.base().identity(None).unwrap();
    scratch.shell("mv raw old; cp top raw; chmod 600 old; sleep 0.05");
    assert_eq!(known.base().identity(None).unwrap(), first);
    unknown.check(None).unwrap();

    let is_noticed = |disk: &Disk| {
        let refusals = [disk.check(None).unwrap_err(), disk.base().identity(None).unwrap_err()];
        refusals.iter().all(|it| it.to_string().contains("was changed while the machine"))
    };
    scratch.tamper("old", 2);
    assert!(is_noticed(&known));
    scratch.shell("echo | dd of=old conv=notrunc");
    assert!(is_noticed(&unknown));
}
