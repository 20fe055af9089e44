//! Disks as files that outlast a run: how a checkpoint names its disk, and how that is found again.
//!
//! A disk is known by its identity alone. Paths and names only say where to look.
//! `docs/disks.md` is the manual.

mod reference;

use std::io;
use std::path::{self, Path, PathBuf};

use orrery_devices::disk::{Base, Disk, Identity};

pub use self::reference::{Given, Reference, find, refer};
use crate::image::{self, cache_root};
use crate::terminal::say;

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
fn real_path(path: &Path) -> PathBuf {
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
