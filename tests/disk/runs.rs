//! Linux writes to its disk.

use crate::support::{Check, Scratch};

impl Scratch {
    fn results(&self, folder: &str) -> serde_json::Value {
        let stats = self.read(&format!("{folder}/stats.json"));
        let stats: serde_json::Value = serde_json::from_slice(&stats).unwrap();
        assert!(stats["digest"].is_string());
        ["digest", "totals", "end"].map(|key| stats[key].clone()).into()
    }
}

#[test]
fn what_a_command_wrote_is_kept_from_run_to_run_and_outlasts_the_image() {
    let scratch = Scratch::with_own_base();
    let first = scratch.exec("--keep-disk a --out kept", "echo one >f").exits(0);
    assert_eq!(String::from_utf8_lossy(&first.stderr), "");
    scratch.exec("--out plain", "echo one >f").succeeds();
    assert_eq!(scratch.results("kept"), scratch.results("plain"));

    scratch.exec("--disk a --keep-disk a --commit-disk whole", "echo two >>f; exit 3").exits(3);
    assert_eq!(scratch.exec("--disk a", "cat f").succeeds(), "one\ntwo\n");
    let host = "PATH=$PATH:/sbin; e2fsck -fp whole >&2; debugfs -R 'cat root/f' whole";
    assert_eq!(scratch.shell(host), "one\ntwo\n");

    scratch.orrery(["image", "remove", "--all"]).succeeds();
    scratch.write("spin", 0x6f_u32.to_le_bytes());
    scratch.spin("--disk a").succeeds();
    scratch.shell("qemu-img check -q a");
    let list = scratch.orrery(["image"]).succeeds();
    let row = list.lines().find(|row| row.ends_with("kept       base")).expect(&list);
    scratch.orrery(["image", "remove", &row[..16]]).succeeds();
    scratch.spin("--disk a").fails(&["which does not exist"]);
}

#[test]
fn a_script_saves_the_disk_as_it_is_at_the_call() {
    let scratch = Scratch::with_own_base();
    scratch.write(
        "s.lua",
        "guest.exec('echo one >f')
         local before = sim.digest()
         disk.keep('unsynced', { sync = false })
         assert(sim.digest() == before)
         os.execute('rm -r cache/images')
         disk.keep('first')
         guest.exec('echo two >f')
         disk.commit('second.qcow2')",
    );
    let shared = Scratch::with_image("base");
    assert_eq!(scratch.orrery(["run", "s.lua"]).exits(0).stderr, b"");
    for (name, holds) in [("unsynced", ""), ("first", "one\n"), ("second.qcow2", "two\n")] {
        let mut run = shared.exec("", "cat f || true");
        assert_eq!(run.arg("--disk").arg(scratch.path(name)).succeeds(), holds);
    }
}

#[test]
fn the_user_is_told_when_the_guest_cannot_sync() {
    let scratch = Scratch::with_image("base");
    let options = "--max-instructions 1M --commit-disk new.qcow2";
    let told = String::from_utf8(scratch.exec(options, "yes >f").exits(0).stderr).unwrap();
    assert!(told.contains("cannot sync its disk, since its agent is busy"), "{told}");
    scratch.shell("qemu-img check -q new.qcow2");
}

#[test]
fn the_overlay_stays_within_its_memory_and_the_guest_cannot_tell() {
    let scratch = Scratch::with_image("base");
    scratch.write(
        "s.lua",
        "local function mebibytes()
           return io.open('/proc/self/status'):read('a'):match('RssAnon:%s*(%d+)') // 1024
         end
         local write = 'dd if=/bin/busybox of=seed bs=1M count=1 conv=sync; cat seed seed >two; '
           .. 'for n in $(seq %d); do dd if=two of=f bs=2M seek=$n oflag=direct conv=notrunc; done'
         assert(select(2, guest.exec(write:format(4))) == 0)
         local before = mebibytes()
         assert(select(2, guest.exec(write:format(50))) == 0)
         print(mebibytes() - before)",
    );
    let growth = |memory| {
        let mut run = scratch.orrery(["run", "s.lua", "--out", memory, "--set"]);
        run.arg(format!("disk.memory={memory}")).succeeds().trim().parse::<i32>().unwrap()
    };
    let (bounded, unbounded) = (growth("4M"), growth("1G"));
    assert!(bounded + 60 < unbounded, "{bounded} and {unbounded} MiB");
    assert_eq!(scratch.results("4M"), scratch.results("1G"));
}

#[test]
fn a_full_host_disk_ends_the_run() {
    let scratch = Scratch::with_image("base");
    let options = "--set disk.memory=0 --set disk.spill=spill";
    let run = scratch.exec(options, "cp /bin/busybox f; cp f g; sync; echo survived");
    let output = scratch.with_little_room(&run).exits(125);
    let told = String::from_utf8(output.stderr).unwrap();
    assert!(told.contains("cannot be stored in spill") && output.stdout.is_empty(), "{told}");
}

#[test]
fn a_write_that_is_lost_fails_the_run_in_a_protected_call_and_in_the_last_sync() {
    let scratch = Scratch::with_image("base");
    for rest in ["", "pcall(guest.exec, 'sync')"] {
        let write =
            "guest.exec 'cat /bin/busybox /bin/busybox >f' os.execute 'rmdir spill; >spill'";
        scratch.write("s.lua", format!("{write} {rest}"));
        scratch.shell("rm -f spill; : >whole.qcow2");
        let options = "--set disk.memory=1M --set disk.spill=spill --commit-disk whole.qcow2";
        let mut run = scratch.orrery(["run", "s.lua"]);
        run.args(options.split(' ')).fails(&["cannot be stored in spill", "is left as it was"]);
    }
}

#[test]
fn a_replay_syncs_and_keeps_the_same_disk_as_its_recorded_run() {
    let scratch = Scratch::with_image("base");
    scratch.exec("--record r --keep-disk recorded", "echo one >f").succeeds();
    scratch.orrery(["run", "--replay", "r", "--keep-disk", "replayed"]).exits(0);
    assert!(scratch.read("recorded") == scratch.read("replayed"));
}
