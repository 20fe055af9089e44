//! Which files the machine boots: an image's, the user's, or some of each.

use std::path::PathBuf;

use super::End;
use crate::board::Software;
use crate::config::{Config, DEFAULT_IMAGE};
use crate::image::{self, Image};
use crate::terminal::Signals;

/// The software of a resolved configuration, with the identity of its image if it has one. This
/// builds the image, if that has not been done.
pub fn choose(config: &Config, signals: &Signals) -> Result<(Software, Option<String>), End> {
    let Config { firmware, kernel, initrd, disk, append, .. } = config.clone();
    let Some(name) = &config.image else {
        let borrowed =
            || obtain(DEFAULT_IMAGE.into(), signals).map(|image| image.software().firmware);
        let firmware = firmware.map_or_else(borrowed, Ok)?;
        return Ok((Software { firmware, kernel, initrd, disk, append }, None));
    };
    let image = obtain(name.into(), signals)?;
    let own = image.software();
    let software = Software {
        firmware: firmware.unwrap_or(own.firmware),
        kernel: kernel.or(own.kernel),
        initrd: initrd.or(own.initrd),
        disk: disk.or(own.disk),
        append: format!("{} {append}", own.append).trim_end().to_owned(),
    };
    Ok((software, Some(image.identity().to_owned())))
}

/// A signal abandons the build, and the next build clears away what it has left.
fn obtain(name: PathBuf, signals: &Signals) -> Result<Image, End> {
    let outcome = signals.unless_received(|| image::obtain(name)).map_err(|error| {
        End::Failure(format!("cannot start a thread: {error}; raise the limits of `ulimit`"))
    })?;
    outcome.map_err(End::Signal)?.map_err(End::failure)
}
