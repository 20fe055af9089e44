//! Which files the machine boots: an image's, the user's, or some of each.

use super::End;
use crate::board::Software;
use crate::config::{Config, DEFAULT_IMAGE};
use crate::image;

/// The software of a resolved configuration, with the identity of its image if it has one. This
/// builds the image, if that has not been done.
pub fn choose(config: &Config) -> Result<(Software, Option<String>), End> {
    let Config { firmware, kernel, initrd, disk, append, .. } = config.clone();
    let Some(name) = &config.image else {
        let borrowed = || image::obtain(DEFAULT_IMAGE).map(|image| image.software().firmware);
        let firmware = firmware.map_or_else(borrowed, Ok).map_err(End::failure)?;
        return Ok((Software { firmware, kernel, initrd, disk, append }, None));
    };
    let image = image::obtain(name).map_err(End::failure)?;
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
