//! The manual and the editors' definitions keep up with the program.

use std::fs;

use crate::support::{Desk, in_checkout};

fn read(path: &str) -> String {
    fs::read_to_string(in_checkout(path)).unwrap()
}

#[test]
fn the_table_of_parameters_is_current() {
    let outcome = Desk::new().orrery("config --markdown");
    let table = format!("\n\n{}\n", outcome.exits(0));
    assert!(read("docs/parameters.md").contains(&table), "paste in `orrery config --markdown`");
}

#[test]
fn every_counter_is_described() {
    let page = read("docs/results.md");
    for counter in orrery_machine::Counter::ALL {
        let row = format!("| `{}` | {} |", counter.name(), counter.meaning());
        assert!(page.contains(&row), "docs/results.md lacks {row}");
    }
}

#[test]
fn every_lua_call_is_declared_and_described() {
    let script = "
        for name, object in pairs(_G) do
          for field in pairs(getmetatable(object) and type(object) == 'table' and object or {}) do
            print(name .. '.' .. field)
          end
        end";
    let outcome = Desk::new().script("", script);
    let calls: Vec<_> = outcome.exits(0).lines().collect();
    let (definitions, page) = (read("scripts/orrery.d.lua"), read("docs/lua.md"));
    let declared = definitions.lines().filter_map(|line| line.strip_prefix("function "));
    let mut declared: Vec<_> = declared.map(|line| line.split('(').next().unwrap()).collect();
    declared.sort();
    assert_eq!(declared, calls);
    for call in calls {
        assert!(page.contains(&format!("| `{call}")), "docs/lua.md lacks {call}");
    }
}

#[test]
fn every_option_is_described() {
    let (outcome, page) = (Desk::new().orrery("run --help"), read("docs/running.md"));
    let lines = outcome.exits(0).lines().filter_map(|line| line.split_whitespace().next());
    let options: Vec<_> = lines.filter(|word| word.starts_with("--")).collect();
    assert!(options.contains(&"--exec"));
    for option in options {
        assert!(page.contains(&format!("`{option} ")), "docs/running.md lacks {option}");
    }
}
