//! Parameters, and the layers in which users give them.

mod kinds;
pub mod listing;
mod parameters;
pub mod quantity;
pub mod suggest;

use std::collections::BTreeMap;
use std::path::Path;

use orrery_cpu::EmbraOptions;
use orrery_machine::Cycles;

pub use self::kinds::{Kind, Switch, Timeout};
pub use self::parameters::{Config, ConsoleOutput, MODELS, MODES, PARAMETERS, Parameter};
use self::parameters::{RESERVED_NAMES, RESERVED_VALUES};
use crate::simulation::Options;

/// The image that runs when no software is named.
pub const DEFAULT_IMAGE: &str = "base";

/// Who gave a value. A later one in this list wins, in whatever order they come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Checkpoint,
    Preset,
    Script,
    Flag,
}

/// A configuration in the making.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    config: Config,
    sources: BTreeMap<&'static str, Source>,
}

impl Settings {
    /// Gives a parameter a value. The value is checked even if a stronger source has given another.
    pub fn set(&mut self, name: &str, value: &str, source: Source) -> Result<(), String> {
        let parameter = Parameter::named(name)?;
        let mut changed = self.config.clone();
        (parameter.set)(&mut changed, value).ok_or_else(|| parameter.refusal(value))?;
        let strongest = self.sources.entry(parameter.name).or_insert(source);
        if source >= *strongest {
            (*strongest, self.config) = (source, changed);
        }
        Ok(())
    }

    /// Who gave the parameter its value, if it is not the default.
    pub fn source(&self, name: &str) -> Option<Source> {
        self.sources.get(name).copied()
    }

    /// The values, with those that depend on others filled in.
    pub fn resolve(&self) -> Config {
        let mut config = self.config.clone();
        if config.firmware.is_none() && config.kernel.is_none() {
            config.image.get_or_insert_with(|| Path::new(DEFAULT_IMAGE).to_owned());
        }
        config
    }
}

impl Config {
    /// The part that concerns the run loop.
    pub fn simulation_options(&self) -> Options {
        let Self { model, paging, code_cache, threshold, perf_map, .. } = *self;
        let embra = EmbraOptions { code_cache, threshold, perf_map };
        Options { model, paging, quantum: Cycles(self.quantum), embra }
    }
}

impl Parameter {
    /// The parameter called `name`, or a sentence that helps to find it.
    pub fn named(name: &str) -> Result<&'static Self, String> {
        if let Some(parameter) = PARAMETERS.iter().find(|parameter| parameter.name == name) {
            return Ok(parameter);
        }
        let (names, group) = (PARAMETERS.iter().map(|known| known.name), format!("{name}."));
        if RESERVED_NAMES.iter().any(|start| group.starts_with(start)) {
            return Err(format!(
                "this release has no parameter `{name}`, since it models no caches, pipelines or \
                 disk timing; leave it out"
            ));
        }
        let members: Vec<_> = names.clone().filter(|known| known.starts_with(&group)).collect();
        let help = match suggest::nearest(name, names) {
            _ if !members.is_empty() => format!("use {}", suggest::alternatives(members)),
            Some(nearest) => format!("did you mean `{nearest}`?"),
            None => "`orrery config` lists them all".to_owned(),
        };
        Err(format!("there is no parameter `{name}`; {help}"))
    }

    fn refusal(&self, value: &str) -> String {
        let (name, allowed) = (self.name, (self.allowed)());
        if RESERVED_VALUES.contains(&(name, &value.to_lowercase())) {
            format!("this release has no {name} `{value}`; use {allowed}")
        } else {
            format!("`{name}` must be {allowed}, not `{value}`")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_win_over_scripts_and_scripts_over_presets_in_any_order() {
        let mut settings = Settings::default();
        let mut cpus_after = |value, source| {
            settings.set("cpus", value, source).unwrap();
            settings.resolve().cpus
        };
        assert_eq!(cpus_after("2", Source::Script), 2);
        assert_eq!(cpus_after("3", Source::Preset), 2);
        assert_eq!(cpus_after("4", Source::Script), 4);
        assert_eq!(cpus_after("5", Source::Flag), 5);
        assert_eq!(cpus_after("6", Source::Script), 5);
        assert!(settings.set("cpus", "0", Source::Preset).is_err());
    }

    #[test]
    fn the_defaults_are_those_of_the_run_loop() {
        assert_eq!(Config::default().simulation_options(), Options::default());
    }

    #[test]
    fn each_default_is_shown_as_it_is_declared() {
        for parameter in PARAMETERS {
            assert_eq!((parameter.show)(&Config::default()), parameter.default);
        }
    }

    #[test]
    fn a_slip_in_a_name_is_answered_with_the_right_name() {
        for (slip, right) in [
            ("cpu", "cpus"),
            ("mem", "memory"),
            ("Memory", "memory"),
            ("memroy", "memory"),
            ("embra.treshold", "embra.threshold"),
            ("code_cache", "embra.code_cache"),
            ("disk", "disk.file"),
        ] {
            let message = Parameter::named(slip).err().unwrap();
            assert!(message.split_once(';').unwrap().1.contains(right), "{message}");
        }
    }
}
