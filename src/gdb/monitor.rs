//! `monitor`: a few words of the stub's own, and otherwise Lua.

use super::Debuggee;
use crate::session::End;

const HELP: &str = "\
monitor LUA        evaluates an expression or a statement, beside the script's globals:
                     monitor sim.stats().instructions
                     monitor sim.mode(\"positioning\", \"mipsy\")
                     monitor checkpoint.save(\"here\")
monitor physical   makes gdb read and write physical addresses
monitor virtual    makes it go through the selected CPU's page tables again
monitor when       tells where the machine is in time
";

/// Carries out `command`, and gives its output. An error ends the run.
pub fn obey(command: &[u8], on: &mut dyn Debuggee, physical: &mut bool) -> Result<String, End> {
    Ok(match command.trim_ascii() {
        b"" | b"help" => HELP.to_owned(),
        word @ (b"physical" | b"virtual") => {
            *physical = word == b"physical";
            format!("Addresses in memory are now {}.\n", word.escape_ascii())
        }
        b"when" => {
            let simulation = on.system().simulation();
            let (instructions, cycles) = (simulation.instructions(), simulation.now().0);
            let tense = if on.system().is_in_past() { "past" } else { "present" };
            format!("In the {tense}, after {instructions} instructions, at cycle {cycles}.\n")
        }
        lua => match on.evaluate(lua) {
            Err(End::Failure(cause)) => cause + "\n",
            other => other?,
        },
    })
}
