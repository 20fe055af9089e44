//! A checkpoint finds its own disk, and takes no other.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use crate::support::{Check, Scratch};
use crate::tools::{MIB, mixture};

impl Scratch {
    fn restore(&self, options: &str) -> Command {
        let mut command = self.orrery(["run", "--max-instructions", "1", "--restore"]);
        command.args(options.split_whitespace());
        command
    }

    /// The file that a restored machine has for its disk, from this folder.
    #[track_caller]
    fn found(&self, options: &str) -> String {
        self.restore(&format!("{options} --out out")).succeeds();
        let stats: serde_json::Value =
            serde_json::from_slice(&self.read("out/stats.json")).unwrap();
        let path = self.path(stats["host"]["files"]["disk"].as_str().unwrap());
        let from_here = path.strip_prefix(self.path("").canonicalize().unwrap());
        from_here.unwrap().display().to_string()
    }
}

#[test]
fn the_disk_is_sought_where_it_has_moved_along_then_beside_and_then_at_its_old_path() {
    let scratch = Scratch::with_disk(&mixture(1, MIB));
    scratch.write("other", mixture(2, MIB));
    scratch.shell("mkdir -p old/saved old/disks; cp raw old/disks/d");
    scratch.spin("--disk old/disks/d --save old/saved/c").succeeds();
    scratch.shell("cp -r old new; qemu-img convert -O qcow2 raw new/saved/d");
    for place in ["new/disks/d", "new/saved/d", "old/disks/d"] {
        assert_eq!(scratch.found("new/saved/c"), place);
        scratch.shell(&format!("cp other {place}"));
    }
    scratch.shell("rm old/disks/d; truncate -s 2M new/saved/d");
    scratch.restore("new/saved/c").fails(&[
        "new/disks/d has other contents",
        "new/saved/d has 2097152 bytes, not 1048576",
        "old/disks/d does not exist",
        "give it with --disk",
    ]);
    assert_eq!(scratch.found("new/saved/c --disk raw"), "raw");
}

#[test]
fn a_disk_that_the_user_gives_is_the_only_one_tried() {
    let scratch = Scratch::with_disk(&mixture(1, MIB));
    scratch.write("other", mixture(2, MIB));
    scratch.spin("--disk raw --save c").succeeds();
    scratch.restore("c --disk other").fails(&["other has other contents", "leave out --disk"]);
    scratch.restore("c --disk gone").fails(&["gone does not exist"]);
}

#[test]
fn odd_bytes_in_a_disks_path_are_kept_and_never_reach_the_terminal() {
    let scratch = Scratch::with_disk(&mixture(1, MIB));
    let folder = OsStr::from_bytes(b"odd \xff\x1b[2J");
    scratch.host("mkdir").arg(folder).succeeds();
    scratch.host("mv").arg("raw").arg(folder).succeeds();
    scratch.shell("ln -s odd*/raw link");
    scratch.spin("--disk link --save c --keep-disk kept").succeeds();
    scratch.shell("rm link");
    scratch.restore("c").succeeds();
    scratch.spin("--disk kept").succeeds();
    scratch.shell("rm -r odd*");
    for mut run in [scratch.restore("c"), scratch.spin("--disk kept")] {
        let told = run.exits(125).stderr;
        assert!(told.windows(3).any(|it| it == b"odd") && !told.contains(&0x1b));
    }
}

#[test]
fn an_image_that_is_rebuilt_neither_replaces_a_checkpoints_disk_nor_takes_it_away() {
    let scratch = Scratch::with_own_base();
    scratch.orrery(["run", "--max-instructions", "1", "--save", "c"]).succeeds();
    assert_eq!(scratch.shell("stat -c %h cache/disks/*/disk"), "2\n");
    // This is what a new build from newer packages comes to.
    scratch
        .shell("cd cache/images/*; cp disk new; echo newer | dd of=new conv=notrunc; mv new disk");
    assert!(scratch.found("c").starts_with("cache/disks/"));
    scratch.restore("c --image base").fails(&["--image base has other contents"]);

    scratch.shell("ln cache/disks/*/disk original");
    scratch.orrery(["image", "remove", "--kept"]).succeeds();
    scratch.restore("c").fails(&["today's image base has other contents"]);
    scratch.shell(
        "cd cache/images; cp -r * 0123456789abcdef; mv ../../original 0123456789abcdef/disk",
    );
    assert_eq!(scratch.found("c"), "cache/images/0123456789abcdef/disk");
}

#[test]
fn a_cache_that_cannot_be_written_costs_only_time() {
    let scratch = Scratch::with_disk(&mixture(1, MIB));
    scratch.write("cache", "no folder");
    scratch.spin("--disk raw --save c --keep-disk kept").succeeds();
    assert_eq!(scratch.found("c"), "raw");
    scratch.spin("--disk kept").succeeds();
}

#[test]
fn a_base_that_has_changed_during_the_run_gets_no_checkpoint() {
    let scratch = Scratch::with_disk(&mixture(1, MIB));
    scratch.shell("touch -d 2001-01-01 raw");
    scratch
        .write("s.lua", "sim.time() io.open('raw', 'r+'):write('!'):close() checkpoint.save('c')");
    scratch.spin("s.lua --disk raw").fails(&["s.lua:1", "raw was changed while"]);
    assert!(!scratch.path("c").exists());
}

#[test]
fn no_run_both_continues_an_overlay_and_has_a_checkpoint_depend_on_it() {
    let scratch = Scratch::with_disk(&mixture(1, MIB));
    scratch.spin("--disk raw --keep-disk a").succeeds();
    scratch.spin("--disk a --keep-disk a --save c").fails(&["a checkpoint would lose its disk"]);
    scratch.write("s.lua", "checkpoint.save('c') disk.keep('a')");
    scratch.spin("s.lua --disk a").fails(&["needs that file as it is"]);
    scratch.restore("c --keep-disk a").fails(&["needs that file as it is"]);
    scratch.restore("c --keep-disk b").succeeds();
    scratch.restore("c --keep-disk d --save d").fails(&["another output"]);
    assert!(!scratch.path("d").exists());
}

#[test]
fn a_disk_that_came_inside_a_checkpoint_can_be_committed_but_not_kept() {
    let image = mixture(1, MIB);
    let scratch = Scratch::with_disk(&image);
    scratch.spin("--disk raw --save c").succeeds();
    scratch.orrery(["checkpoint", "pack", "c", "packed"]).succeeds();
    scratch.shell("rm raw");
    scratch.restore("packed --keep-disk kept").fails(&["commit it instead"]);
    scratch.restore("packed --commit-disk whole").succeeds();
    assert!(scratch.read("whole") == image);
}
