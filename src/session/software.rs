//! Which files the machine boots: an image's, the user's, or some of each.

use super::End;
use crate::board::Software;
use crate::config::Config;

/// The software of a resolved configuration.
pub fn choose(config: &Config) -> Result<Software, End> {
    let Config { firmware, kernel, initrd, disk, append, .. } = config.clone();
    match firmware.filter(|_| config.image.is_none()) {
        Some(firmware) => Ok(Software { firmware, kernel, initrd, disk, append }),
        None => Err(End::failure("there are no images yet; give --firmware")),
    }
}
