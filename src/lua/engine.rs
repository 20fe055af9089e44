//! Running one script against a set of calls.

use std::cell::{OnceCell, RefCell};
use std::path::Path;

use mlua::chunk::ChunkMode;
use mlua::{HookTriggers, IntoLuaMulti, Lua, LuaString, MultiValue, Table, Value, VmState};

use super::Script;
use super::arguments::{Arguments, as_text};
use crate::config::suggest;
use crate::session::End;
use crate::terminal::{Signals, Stream};

const PRELUDE: &str = include_str!("../../scripts/lib/prelude.lua");
const REPEATABLE: &str = include_str!("../../scripts/lib/repeatable.lua");
/// A bracket marks the frames of a traceback that are not the user's, as in `[C]`.
const OWN_CHUNK: &str = "=[orrery]";
/// The steps of Lua between two looks for a signal.
const HOOK_PERIOD: u32 = 100_000;
const MEMORY_LIMIT: usize = 8 << 30;
const CALLERS_SHOWN: usize = 8;

/// The name, in Lua's registry, of the metatable that makes an unknown counter an error.
pub const COUNTERS_METATABLE: &str = "orrery.counters";

/// A script can catch an [`End::Failure`]. Any other end takes the script with it.
pub type Reply = Result<MultiValue, End>;
pub type Call<S> = fn(&Lua, &mut S, Arguments) -> Reply;

/// What a script finds around it.
pub struct Surroundings<'a, S> {
    /// Each call with its name, which is an object's and a field's.
    pub calls: &'a [(&'static str, Call<S>)],
    /// Objects that it might expect, each with the reason why it is missing.
    pub absent: &'a [(&'static str, &'static str)],
    pub output: Stream,
    pub seed: u64,
    pub signals: Option<Signals>,
}

/// Runs `script` to its end, with each of its calls acting on `state`.
pub fn execute<S>(script: &Script, state: &mut S, around: Surroundings<S>) -> Result<(), End> {
    let lua = Lua::new();
    let (state, ended) = (&RefCell::new(state), &OnceCell::new());
    let signal = || around.signals.as_ref().and_then(Signals::received);
    let outcome = lua.scope(|scope| {
        let calls = lua.create_table()?;
        for &(name, call) in around.calls {
            let function = scope.create_function(move |lua, values| {
                let reply = match state.try_borrow_mut() {
                    Ok(mut state) if ended.get().is_none() => {
                        call(lua, &mut state, Arguments { call: name, values })
                    }
                    _ => Err(End::Failure(format!("{name} cannot be called now"))),
                };
                answer(lua, reply, ended)
            })?;
            calls.set(name, function)?;
        }
        let host = helpers(&lua, script, &around)?;
        host.set("calls", calls)?;
        let is_over = |_: &Lua, ()| Ok(ended.get().is_some() || signal().is_some());
        host.set("is_over", scope.create_function(is_over)?)?;
        let write = |lua: &Lua, text: LuaString| {
            let written = around.output.write(&text.as_bytes()).map_err(End::unwritable);
            answer(lua, written.map(|()| MultiValue::new()), ended)
        };
        host.set("write", scope.create_function(write)?)?;

        lua.set_memory_limit(MEMORY_LIMIT)?;
        if let Some(signals) = around.signals.clone() {
            let often = HookTriggers::new().every_nth_instruction(HOOK_PERIOD);
            lua.set_global_hook(often, move |_, _| match signals.received() {
                Some(_) => Err(mlua::Error::runtime("interrupted")),
                None => Ok(VmState::Continue),
            })?;
        }
        lua.load(REPEATABLE).set_name(OWN_CHUNK).call::<()>(around.seed)?;
        let counters: Table = lua.load(PRELUDE).set_name(OWN_CHUNK).call(host)?;
        lua.set_named_registry_value(COUNTERS_METATABLE, counters)?;
        let chunk = lua.load(&script.text).set_name(format!("@{}", script.name));
        chunk.set_mode(ChunkMode::Text).exec()
    });
    match ended.get() {
        Some(end) => Err(end.clone()),
        None => outcome.map_err(|error| End::Failure(describe(&error, script))),
    }
}

/// Puts `true` before a call's results, or `false` before its error, which the prelude raises so
/// that it is a plain string with the caller's line.
fn answer(lua: &Lua, reply: Reply, ended: &OnceCell<End>) -> mlua::Result<MultiValue> {
    match reply {
        Ok(results) => (true, results).into_lua_multi(lua),
        Err(End::Failure(cause)) => (false, cause).into_lua_multi(lua),
        Err(end) => {
            ended.get_or_init(|| end);
            (false, "the run has ended").into_lua_multi(lua)
        }
    }
}

/// The part of the prelude's `Host` that borrows nothing.
fn helpers<S>(lua: &Lua, script: &Script, around: &Surroundings<S>) -> mlua::Result<Table> {
    let host = lua.create_table()?;
    let folder = Path::new(&script.name).parent().filter(|folder| *folder != "");
    host.set("folder", folder.unwrap_or(Path::new(".")))?;
    host.set("prints_to_stderr", around.output == Stream::Stderr)?;
    host.set("absent", lua.create_table_from(around.absent.iter().copied())?)?;
    let unknown = |_: &Lua, (thing, name, known): (String, Value, Vec<String>)| {
        let known: Vec<_> = known.iter().map(String::as_str).collect();
        let name = as_text(&name).unwrap_or_else(|| name.type_name().to_owned());
        Ok(suggest::unknown(&thing, &name, &known))
    };
    host.set("unknown", lua.create_function(unknown)?)?;
    let source = |lua: &Lua, path: String| match Script::read(Path::new(&path)) {
        Ok(script) => script.text.into_lua_multi(lua),
        Err(cause) => (Value::Nil, cause).into_lua_multi(lua),
    };
    host.set("source", lua.create_function(source)?)?;
    Ok(host)
}

/// An error as a sentence that starts with its file and line, and then the lines that led there.
fn describe(error: &mlua::Error, script: &Script) -> String {
    let text = match error {
        // Lua gives such a character as the number of its first byte.
        mlua::Error::SyntaxError { message, .. } if message.contains("near '<\\") => {
            return format!("{message}; retype any no-break space, curly quote or other non-ASCII");
        }
        mlua::Error::SyntaxError { message, .. } => return message.clone(),
        mlua::Error::MemoryError(_) => {
            let most = MEMORY_LIMIT >> 30;
            return format!("{}: the script needs more than {most} GiB of memory", script.name);
        }
        mlua::Error::RuntimeError(text) => text.clone(),
        other => other.to_string(),
    };
    let (message, traceback) = text.rsplit_once("\nstack traceback:\n").unwrap_or((&text, ""));
    let frames = traceback.lines().filter_map(|frame| frame.trim().split_once(": in "));
    let mut places = frames.map(|frame| frame.0).filter(|place| !place.starts_with('['));
    // `assert` and `error` with a level of 0 give no place of their own.
    let place = places.next().unwrap_or(&script.name);
    let file = place.rsplit_once(':').map_or(place, |parts| parts.0);
    let start = if message.starts_with(file) { String::new() } else { format!("{place}: ") };
    let callers = places.take(CALLERS_SHOWN).map(|place| format!("\n  called from {place}"));
    start + message + &callers.collect::<String>()
}
