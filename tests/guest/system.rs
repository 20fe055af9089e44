//! The `base` image as a user finds it.

use std::fs::File;

use crate::support::{Check, Scratch, scale};

#[test]
fn the_console_has_a_shell_that_can_use_every_processor() {
    let scratch = Scratch::with_image("base");
    // Field 39 of a process's `stat` is the processor that it last ran on.
    let survey = "for n in $(seq 0 $(($(nproc) - 1))); do \
                  taskset -c $n cut -d' ' -f39 /proc/self/stat; done | xargs echo ran on\n";
    scratch.write("keys", survey);
    for cpus in scale(&[1, 4, 32][..], &[1, 3, 4, 32, 128]) {
        let mut run = scratch.orrery(["run", "--cpus", &cpus.to_string()]);
        let console = run.stdin(File::open(scratch.path("keys")).unwrap()).succeeds();
        let expected: String = (0..*cpus).map(|cpu| format!(" {cpu}")).collect();
        assert!(console.lines().any(|line| line == format!("ran on{expected}")), "{console}");
    }
}

#[test]
fn a_cross_compiled_dynamic_program_finds_its_libraries() {
    let scratch = Scratch::with_image("base");
    scratch.write("main.cc", include_str!("files/runtimes.cc"));
    let arguments = "-O2 -fopenmp main.cc -latomic -o program".split(' ');
    scratch.host("riscv64-linux-gnu-g++").args(arguments).succeeds();
    let output = scratch.exec("--cpus 4 --copy program", "./program").succeeds();
    assert_eq!(output, "4 threads, sum 500500, count 1000, e 2.71828, caught\n");
}

#[test]
fn the_system_is_stock_and_has_what_programs_expect() {
    let checks = "
        cut -d. -f1 /etc/debian_version
        cat /proc/sys/kernel/tainted /sys/class/misc/hw_random/rng_current
        echo $(id) $PWD $(hostname) $(umask)
        grep SigIgn /proc/self/status
        ping -c 1 localhost >/dev/null
        su nobody -s /bin/sh -c 'touch /tmp/a /var/tmp/a /dev/shm/a; echo allowed >/dev/stdout'";
    let expected = "13\n0\nvirtio_rng.0\nuid=0(root) gid=0(root) /root orrery 0022\n\
                    SigIgn:\t0000000000000000\nallowed\n";
    assert_eq!(Scratch::with_image("base").exec("", checks).succeeds(), expected);
}
