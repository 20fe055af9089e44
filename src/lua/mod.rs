//! Lua scripts: presets, which set parameters, and scripts that drive a run.

mod arguments;
mod calls;
mod engine;
mod machine;
mod script;

use self::engine::{Call, Surroundings, execute};
pub use self::script::Script;
use crate::config::{Settings, Source};
use crate::session::{End, Run};
use crate::terminal::Stream;

/// Runs a script to its end, unless the run ends first.
pub fn drive(script: &Script, run: &mut Run) -> Result<(), End> {
    let surroundings = Surroundings {
        calls: calls::CALLS,
        absent: &[
            ("on", "this release has no annotations"),
            ("checkpoint", "this release has no checkpoints"),
        ],
        output: run.script_output(),
        seed: run.settings().resolve().seed,
        signals: Some(run.signals().clone()),
    };
    execute(script, run, surroundings)
}

/// Runs a preset, which has the `machine` object alone.
pub fn apply_preset(preset: &Script, settings: &mut Settings) -> Result<(), End> {
    const CALLS: &[(&str, Call<Settings>)] = &[
        ("machine.configure", |lua, to, args| machine::configure(lua, to, Source::Preset, args)),
        ("machine.get", |lua, settings, args| machine::get(lua, settings, args)),
    ];
    let why = "a preset only sets parameters; give `orrery run` this file without --machine";
    let surroundings = Surroundings {
        calls: CALLS,
        absent: &["sim", "console", "guest"].map(|object| (object, why)),
        output: Stream::Stderr,
        seed: settings.resolve().seed,
        signals: None,
    };
    execute(preset, settings, surroundings)
}
