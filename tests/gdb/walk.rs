//! The stock kernel, and the manual's walk through it.

use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs};

use serde_json::Value as Json;

use crate::rig::{Gdb, Process};
use crate::support::{Desk, FAILURE, in_checkout};

/// The page's port, which a test cannot count on being free.
const PORT: &str = "1234";

fn shell(desk: &Desk, script: &str) -> Process {
    let own = Path::new(env!("CARGO_BIN_EXE_orrery")).parent().unwrap().to_owned();
    let usual = env::var_os("PATH").unwrap();
    let path = env::join_paths([own].into_iter().chain(env::split_paths(&usual))).unwrap();
    let mut command = Command::new("bash");
    command.args(["-e", "-o", "pipefail", "-c", script]).env("PATH", path);
    command.current_dir(desk.path("")).stdin(Stdio::null());
    Process::start(command)
}

/// The address of one of the kernel's symbols, in hexadecimal.
fn symbol(desk: &Desk, name: &str) -> String {
    desk.exec("", &format!("grep -w {name} /proc/kallsyms")).exits(0)[..16].to_owned()
}

#[test]
fn the_walk_through_goes_as_the_page_says_and_changes_nothing() {
    let page = fs::read_to_string(in_checkout("docs/debugging.md")).unwrap();
    let walk = page.split_once("## A walk through the kernel").unwrap().1;
    let desk = Desk::with_image();
    let (mut gdb, mut debugged, mut port) = (Gdb::start(&desk), None, String::new());
    for block in walk.split("```").skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("sh", script) if script.contains("--gdb") => {
                let run =
                    debugged.insert(shell(&desk, &format!("exec {}", script.replace(PORT, "0"))));
                port = run.port().to_string();
            }
            ("sh", script) => _ = shell(&desk, script).exits(0),
            ("gdb", dialogue) => {
                for exchange in dialogue.split("(gdb) ").skip(1) {
                    let (command, shown) = exchange.split_once('\n').unwrap();
                    gdb.check(&command.replace(PORT, &port), &shown.replace('\n', "…"));
                }
            }
            (language, _) => panic!("a block of `{language}` is not run"),
        }
    }
    assert_eq!(debugged.unwrap().exits(0), "/\nLinux\n");
    let digest = |folder: &str| {
        let stats = fs::read(desk.path(folder).join("stats.json")).unwrap();
        serde_json::from_slice::<Json>(&stats).unwrap()["digest"].as_str().unwrap().to_owned()
    };
    assert_eq!(digest("debugged"), digest("plain"));
    assert_eq!(digest("restored"), digest("plain"));
}

#[test]
fn a_piped_console_gets_its_lines_at_the_same_moments_under_gdb() {
    let desk = Desk::with_image();
    desk.write("lines", "echo one\nsync\n");
    let start = |options: &str| {
        let mut command = desk.command(&format!("run --cpus 2 --out out {options}"));
        command.stdin(fs::File::open(desk.path("lines")).unwrap());
        Process::start(command)
    };
    let address = symbol(&desk, "__riscv_sys_sync");
    let (mut run, mut gdb) = (start("--gdb 0"), Gdb::start(&desk));
    gdb.ask(&format!("target remote :{}", run.port()));
    gdb.ask(&format!("break *0x{address}"));
    gdb.check("continue", "Breakpoint 1");
    for command in ["delete", "stepi 50", "reverse-stepi 20"] {
        gdb.ask(command);
    }
    gdb.check("continue", "exited normally");
    run.exits(0);
    let debugged = desk.repeatable_stats();
    start("").exits(0);
    assert_eq!(debugged, desk.repeatable_stats());
}

#[test]
fn a_kernel_panic_halts_the_run_and_leads_back_to_its_cause() {
    let desk = Desk::with_image();
    let address = symbol(&desk, "sysrq_handle_crash");
    let mut command = desk.command("run --gdb 0 --exec");
    command.arg("echo c > /proc/sysrq-trigger");
    let (mut run, mut gdb) = (Process::start(command), Gdb::start(&desk));
    gdb.ask(&format!("target remote :{}", run.port()));
    gdb.check("continue", "the guest's kernel has panicked … SIGINT");
    gdb.ask(&format!("break *0x{address}"));
    gdb.check("reverse-continue", &format!("Breakpoint 1, 0x{address}"));
    gdb.ask("kill");
    assert!(run.exits(FAILURE).contains("has panicked"));
}
