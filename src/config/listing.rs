//! The parameters, listed for a terminal and for the manual.

use super::{PARAMETERS, Settings, Source};

/// Each parameter with its value under `settings`, its meaning and the values allowed.
pub fn text(settings: &Settings) -> String {
    let config = settings.resolve();
    let entries = PARAMETERS.iter().map(|parameter| {
        let origin = match settings.source(parameter.name) {
            None => "",
            Some(Source::Checkpoint) => "  (from the checkpoint)",
            Some(Source::Preset) => "  (from the preset)",
            Some(Source::Script) => "  (from the script)",
            Some(Source::Flag) => "  (from the command line)",
        };
        let heading = format!("{} = {}{origin}", parameter.name, (parameter.show)(&config));
        let (meaning, allowed) = (parameter.meaning, (parameter.allowed)());
        format!("{}\n    {meaning}\n    Takes {allowed}.\n", heading.trim_end())
    });
    entries.collect()
}

/// The table of `docs/parameters.md`.
pub fn markdown() -> String {
    let rows = PARAMETERS.iter().map(|parameter| {
        let default = match parameter.default {
            "" => "none".to_owned(),
            default => format!("`{default}`"),
        };
        let (name, allowed, meaning) = (parameter.name, (parameter.allowed)(), parameter.meaning);
        format!("| `{name}` | {default} | {allowed} | {meaning} |\n")
    });
    let heading = "| Parameter | Default | Values | Meaning |\n| --- | --- | --- | --- |\n";
    heading.to_owned() + &rows.collect::<String>()
}
