//! Commands and files, between the host and the guest's agent.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};

use orrery_machine::Random;

use crate::support::{Check, Scratch, scale};

#[test]
fn any_bytes_go_in_by_copy_and_come_out_on_either_stream() {
    let scratch = Scratch::with_image("base");
    let mut random = Random(1);
    let mut noise = |length| (0..length).map(|_| random.next_u64() as u8).collect::<Vec<_>>();
    // The last byte of each is the first of the agent's mark.
    let [out, err] = [scale(3 << 20, 300 << 20), 70_001].map(|n| [noise(n), vec![0xff]].concat());
    scratch.write("out", &out);
    scratch.write("err", &err);
    let command = "cat err >/dev/stderr & cat out; wait; exit 7";
    let output = scratch.exec("--cpus 2 --copy out --copy err", command).exits(7);
    assert!(output.stdout == out, "{} bytes came out of {}", output.stdout.len(), out.len());
    assert!(output.stderr == err, "{} bytes came out of {}", output.stderr.len(), err.len());
}

#[test]
fn a_copied_folder_keeps_its_names_modes_and_links() {
    let scratch = Scratch::with_image("base");
    scratch.write("-a b/$(reboot) 'é'/tool", "#!/bin/sh\necho ran\n");
    scratch.write(OsStr::from_bytes(b"-a b/line\n\xff"), "");
    let set_mode =
        |name, mode| fs::set_permissions(scratch.path(name), Permissions::from_mode(mode));
    set_mode("-a b/$(reboot) 'é'/tool", 0o750).unwrap();
    set_mode("-a b/$(reboot) 'é'", 0o711).unwrap();
    symlink("/etc/hostname", scratch.path("-a b/absolute")).unwrap();
    symlink("../nowhere", scratch.path("-a b/dangling")).unwrap();

    let look = "cd ./-a*; stat -c '%a %U %n' */ */tool; ./*/tool; cat absolute; readlink dangling
                printf %s line* | xxd -p";
    let expected = "711 root $(reboot) 'é'/\n750 root $(reboot) 'é'/tool\nran\norrery\n\
                    ../nowhere\n6c696e650aff\n";
    assert_eq!(scratch.exec("", look).arg("--copy=-a b").succeeds(), expected);
}

#[test]
fn the_agent_outlives_whatever_its_commands_leave_behind() {
    let scratch = Scratch::with_image("base");
    scratch.write("script.lua", include_str!("files/agent.lua"));
    scratch.write("large", vec![1; 1 << 20]);
    scratch.write("small", "fits");
    assert_eq!(scratch.orrery(["run", "script.lua"]).succeeds(), "done\n");
}
