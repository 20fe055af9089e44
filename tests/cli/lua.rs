//! Scripts that drive bare-metal guests.

use crate::support::{Desk, FAILURE};

#[test]
fn the_machine_runs_exactly_as_far_as_it_is_asked() {
    let script = "
        machine.configure { clock = '100MHz' }
        sim.run { instructions = 1e3 }; print(sim.stats().instructions)
        sim.run { cycles = 234 }; print(sim.stats(0).cycles)
        sim.run { seconds = 1 / 1000 }; print(sim.time())
        sim.run { seconds = 1, instructions = 6 }; print(sim.stats().instructions)";
    let outcome = Desk::with_guest("count").script("", script);
    assert_eq!(outcome.exits(0), "1000\n1234\n0.00101234\t101234\n101240\n");
}

#[test]
fn the_time_goes_on_from_where_it_was_when_a_restore_changes_the_clock() {
    let desk = Desk::with_guest("count");
    desk.script("--set clock=100MHz --save c", "sim.run { cycles = 100 }").exits(0);
    desk.write("s.lua", "sim.run { cycles = 101 } print(('%.10f %d'):format(sim.time()))");
    let restored = desk.orrery("run s.lua --restore c --set clock=2GHz");
    assert_eq!(restored.exits(0), "0.0000010505 201\n");
}

#[test]
fn switching_models_at_any_instruction_changes_nothing() {
    let desk = Desk::with_guest("count");
    let script = "
        for step = 1, 400 do
          local model = step % 2 == 0 and 'embra' or 'mipsy'
          sim.mode('positioning', model)
          sim.run { instructions = step }
          assert(model == 'embra' or select(2, sim.mode()) == 'mipsy')
        end
        io.write(sim.digest())";
    let switched = desk.script("--cpus 2", script);
    desk.orrery("run --firmware guest --cpus 2 --max-instructions 80200 --out out").exits(0);
    assert_eq!(switched.exits(0), desk.stats()["digest"]);
}

#[test]
fn a_script_outlives_its_guest_and_passes_on_its_status() {
    let script = "print(sim.run()); print(sim.run { cycles = 5 }); io.write(console.read())";
    let outcome = Desk::with_guest("hello STATUS=3").script("", script);
    assert_eq!(outcome.exits(3), "false\t3\nfalse\t3\nhi\n");
}

#[test]
fn a_script_converses_with_the_console() {
    let script = r"
        console.expect '>'
        console.send 'a.b%\r\nc d'
        print(console.expect '%\nc')
        sim.run { seconds = 1 }
        print(console.read(), console.read())
        console.send '@'
        print(console.expect '>')";
    assert_eq!(Desk::with_guest("echo").script("", script).exits(0), "a.b%\nc\n d\t\n>\n");
}

#[test]
fn nothing_catches_the_end_of_the_run() {
    let desk = Desk::with_guest("count");
    for (script, status) in [
        ("pcall(sim.exit, 3)", 3),
        ("xpcall(function() sim.exit() end, tostring)", 0),
        ("coroutine.resume(coroutine.create(sim.exit), 4)", 4),
        ("os.exit(false)", 1),
        ("os.exit(5)", 5),
        ("while true do pcall(sim.run) end", 0),
    ] {
        let script = format!("sim.run {{ instructions = 9 }} {script} io.write 'too far'");
        assert_eq!(desk.script("--out out --max-instructions 99", &script).exits(status), "");
        assert_eq!(desk.stats()["end"]["status"], status);
    }
}

#[test]
fn a_script_reads_the_parameters_that_have_won() {
    let script = "
        machine.configure { cpus = 2, memory = 2 ^ 24, ['embra.perf_map'] = false }
        pcall(machine.configure, { paging = 'sv48', quantum = 0 })
        for _, name in ipairs { 'cpus', 'memory', 'embra.perf_map', 'paging', 'timeout.exec' } do
          print(machine.get(name))
        end";
    let outcome = Desk::new().script("--cpus 3", script);
    assert_eq!(outcome.exits(0), "3\n16777216\nfalse\nsv39\nnil\n");
}

#[test]
fn a_script_that_only_configures_runs_nothing_and_says_so() {
    let desk = Desk::with_guest("count");
    desk.script("--out out", "machine.configure { cpus = 2 }").says(0, "console.interact()");
    assert_eq!(desk.stats()["cpus"][1]["instructions"], 0);
}

#[test]
fn tables_are_traversed_in_order_of_key() {
    let script = "
        for _, start in ipairs { pairs, function(t) return next, t end } do
          local t = { 'x', [-1] = 0, [2.5] = 0, b = 0, a = 0, c = 0, [true] = 0 }
          for key in start(t) do
            io.write(tostring(key), ' ')
            t[key], t.b = nil, nil
          end
          print(next(t))
        end
        for key in pairs(setmetatable({}, { __pairs = function() return ipairs { 9 } end })) do
          print(key)
        end";
    let in_order = "-1 1 2.5 a c true nil\n";
    assert_eq!(Desk::new().script("", script).exits(0), [in_order, in_order, "1\n"].concat());
}

#[test]
fn sorting_keeps_equal_elements_in_their_order() {
    let script = "
        local list = {}
        for n = 1, 1001 do list[n] = n end
        table.sort(list, function(a, b) return a % 3 < b % 3 end)
        print(table.concat(list, ' '))";
    let mut expected: Vec<_> = (1..=1001).collect();
    expected.sort_by_key(|n| n % 3);
    let expected: Vec<_> = expected.iter().map(i32::to_string).collect();
    assert_eq!(Desk::new().script("", script).exits(0), expected.join(" ") + "\n");
}

#[test]
fn random_numbers_follow_the_seed() {
    let draw = |options, start| {
        let script = format!("{start} print(math.random(1 << 60))");
        Desk::new().script(options, &script).exits(0).to_owned()
    };
    assert_eq!(draw("", ""), draw("", ""));
    assert_ne!(draw("", ""), draw("--set seed=1", ""));
    assert_eq!(draw("--set seed=1", ""), draw("", "machine.configure { seed = 1 }"));
}

#[test]
fn a_script_and_its_modules_work_however_they_are_saved() {
    let encodings: [fn(String) -> Vec<u8>; 4] = [
        |text| format!("#!/usr/bin/env -S orrery run\n{text}").into(),
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for encode in encodings {
        let desk = Desk::new();
        desk.write("study/part.lua", encode("return [[é\nb]]".into()));
        desk.write(
            "study/s.lua",
            encode("print((require 'part'), dofile 'study/part.lua')".into()),
        );
        assert_eq!(desk.orrery("run study/s.lua").exits(0), "é\nb\té\nb\n");
    }
}

#[test]
fn callbacks_see_each_execution_and_leave_the_run_as_it_was() {
    // The guest's loop of four instructions starts after seven others, at its ninth word.
    let script = "
        local seen, first, second = {}
        first = on.pc('0x80000020', function(cpu)
          seen[#seen + 1] = ('%d:%x@%d'):format(cpu.id, cpu.pc, sim.stats(0).instructions)
          if #seen == 3 then
            first:remove()
            second = on.pc(0x80000020, function() seen[#seen + 1] = 'second' second.remove() end)
            sim.mode('positioning', 'mipsy')
          end
        end)
        sim.run { instructions = 1000 }
        print(table.concat(seen, ' '), select(2, sim.mode()))
        print(sim.digest())";
    let desk = Desk::with_guest("count");
    let digest = desk.script("", "sim.run { instructions = 1000 } print(sim.digest())");
    let seen = "0:80000020@6 0:80000020@10 0:80000020@14 second\tmipsy";
    assert_eq!(desk.script("", script).exits(0), format!("{seen}\n{}", digest.exits(0)));
}

#[test]
fn a_callback_can_end_the_run_but_cannot_run_the_machine() {
    let desk = Desk::with_guest("count");
    let with =
        |body| format!("on.pc(0x80000020, function()\n{body}\nend)\npcall(sim.run) sim.run()");
    desk.script("", &with("sim.exit(7)")).exits(7);
    desk.script("", &with("sim.run()"))
        .says(FAILURE, "s.lua:2: sim.run is for a script's main body");
}

#[test]
fn an_instruction_whose_page_comes_on_demand_is_called_back_once() {
    let script =
        "on.pc(0x1000, function() print(sim.stats()['exceptions.page_fault']) end) sim.run()";
    assert_eq!(Desk::with_guest("demand").script("", script).exits(0), "1\n");
}
