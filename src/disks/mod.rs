//! Disks as files that outlast a run: how one is saved, how a checkpoint names one, and how that is
//! found again.
//!
//! A disk is known by its identity alone. Paths and names only say where to look.
//! `docs/disks.md` is the manual.

mod output;
mod reference;

use std::path::{self, Path, PathBuf};
use std::{fs, io};

use orrery_devices::disk::{Base, Disk, Identity, Spill, printable};

pub use self::output::{Kind, Output, Saver};
pub use self::reference::{Given, Reference, find, refer};
use crate::config::Config;
use crate::image::{self, cache_root};
use crate::terminal::say;

/// Readies a disk that has just been opened for a run.
pub fn prepare(disk: &mut Disk, config: &Config) -> Result<(), String> {
    if let Some(folder) = &config.disk_spill {
        fs::create_dir_all(folder).and_then(|()| tempfile::tempfile_in(folder)).map_err(
            |error| {
                format!(
                    "cannot write in {}: {error}; set `disk.spill` to another",
                    folder.display()
                )
            },
        )?;
    }
    disk.set_spill(spill(config));
    for overlay in disk.base().chain() {
        let Some((base, then)) = overlay.kept_on() else { continue };
        let now = identity(base).map_err(|error| error.to_string())?;
        if now != then {
            return Err(format!(
                "the overlay {} was kept on the disk {then:.16}, but {} now has other contents \
                 ({now:.16}); put the old file back, or say where it is with `qemu-img rebase -u`",
                printable(overlay.path()),
                printable(base.path())
            ));
        }
    }
    Ok(())
}

/// Where the guest's writes are to be held.
pub fn spill(config: &Config) -> Spill {
    let usual = || cache_root().into_iter().chain(Spill::default().folders).collect();
    let folders = config.disk_spill.clone().map_or_else(usual, |folder| vec![folder]);
    Spill { memory: config.disk_memory, folders }
}

/// The identity of `base`, which the user's cache remembers if it can.
pub fn identity(base: &Base) -> io::Result<Identity> {
    base.identity(memory().as_deref())
}

/// Fails if the disk's base has changed under the guest, or its digest has been taken wrongly.
pub fn check(disk: &Disk) -> io::Result<()> {
    disk.check(memory().as_deref())
}

/// If `disk` is a cached image's, makes it outlast that image. A failure is only a warning, since
/// whatever names the disk is good for as long as the image stays.
pub fn pin(disk: &Disk) {
    for base in disk.base().chain() {
        pin_base(base);
    }
}

/// Like [`pin`] for one file, and gives the place where it is now kept.
fn pin_base(base: &Base) -> Option<PathBuf> {
    image::keep_disk(base).unwrap_or_else(|error| {
        say(format_args!("the image's disk will be lost if the image is removed: {error}"));
        None
    })
}

/// The folder in which identities are remembered.
pub fn memory() -> Option<PathBuf> {
    Some(cache_root().ok()?.join("identities"))
}

/// The one name of the file at `path`, which need not exist.
pub fn real_path(path: &Path) -> PathBuf {
    let absolute = path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let in_real_folder =
        || Some(absolute.parent()?.canonicalize().ok()?.join(absolute.file_name()?));
    absolute.canonicalize().ok().or_else(in_real_folder).unwrap_or_else(|| absolute.clone())
}

/// The real folder of the file at `path`.
fn folder_of(path: &Path) -> PathBuf {
    let mut folder = real_path(path);
    folder.pop();
    folder
}
