//! The programs of the `server` image, used as they come.

use crate::support::{Check, Scratch, scale};

fn on_server(options: &str, script: &str) -> String {
    Scratch::with_image("server").exec(&format!("--image server {options}"), script).succeeds()
}

#[track_caller]
fn assert_holds(output: &str, phrases: &[&str]) {
    assert!(phrases.iter().all(|phrase| output.contains(phrase)), "{phrases:?}: {output}");
}

#[test]
fn make_and_gcc_build_a_program_that_runs() {
    let script = r#"
        echo '#include <math.h>
              #include <stdio.h>
              int main(int n, char **v) { printf("%.6f\n", 4 * atan(n)); }' >pi.c
        make -s CFLAGS=-O2 LDLIBS=-lm pi
        ./pi
        ldd pi | grep -o 'libm.so.6 => /'"#;
    assert_eq!(on_server("", script), "3.141593\nlibm.so.6 => /\n");
}

#[test]
fn pgbench_completes_and_leaves_the_books_balanced() {
    let each = scale(25, 2500);
    let script = format!(
        "service postgresql start
         pgbench --initialize --quiet
         pgbench --host localhost --client 4 --jobs 2 --transactions {each}
         psql -tAc \"SELECT 'balanced ' || count(*) FROM pgbench_history
                     HAVING sum(delta) = (SELECT sum(abalance) FROM pgbench_accounts)
                        AND sum(delta) = (SELECT sum(bbalance) FROM pgbench_branches)\"
         service postgresql stop"
    );
    let all = 4 * each;
    let phrases = [&format!("processed: {all}/{all}\n")[..], &format!("balanced {all}\n")];
    assert_holds(&on_server("--cpus 4", &script), &phrases);
}

#[test]
fn nginx_serves_ab() {
    let script = "head -c 5000 /dev/zero >/var/www/html/page
                  service nginx start
                  ab -q -n 200 -c 8 http://localhost/page | tr -s ' '";
    let phrases =
        ["Complete requests: 200\n", "Failed requests: 0\n", "transferred: 1000000 bytes"];
    assert_holds(&on_server("--cpus 2", script), &phrases);
}

#[test]
fn stress_ng_verifies_its_stressors_on_four_processors() {
    // Counts of operations, rather than a time, so that each stressor gets through its methods.
    let times = scale(1, 20);
    let stressors = [("cpu", 4 * 80), ("vm", 20_000), ("atomic", 40), ("fork", 400)];
    let runs = stressors.map(|(name, operations)| {
        let operations = operations * times;
        format!("stress-ng --verify --vm-bytes 4M --{name} 4 --{name}-ops {operations} 2>&1")
    });
    let output = on_server("--cpus 4", &runs.join("; "));
    for (name, _) in stressors {
        assert_holds(&output, &[&format!("passed: 4: {name} (4)")]);
    }
}

#[test]
fn the_smaller_tools_work_and_python_has_its_byte_code() {
    let script = "
        python -v -c 'import json' 2>&1 | grep -c 'code object from.*json/__pycache__/decoder'
        python3 -c 'import sqlite3, ssl; print(2 ** 70)'
        sqlite3 :memory: 'SELECT 6 * 7'
        seq 1000 | xz | xz -d | awk '{ sum += $1 } END { print sum }'
        head -c 40000 /dev/zero | lame --quiet -r - - | head -c 2 | xxd -p
        numactl --physcpubind 1 nproc";
    assert_eq!(on_server("--cpus 2", script), "1\n1180591620717411303424\n42\n500500\nfffb\n1\n");
}
