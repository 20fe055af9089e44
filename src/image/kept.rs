//! Images' disks that a checkpoint or an overlay needs, and that so outlast their images.
//!
//! `disks/IDENTITY` in the cache holds further names of an image's disk and manifest. It costs no
//! room until the image is removed.

use std::fs;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use orrery_devices::disk::{BLOCK, Base, Disk, Identity};
use tempfile::NamedTempFile;

use super::cache::{Cache, cache_root, names_in};
use super::error::Context;
use super::recipe::KEY_LENGTH;
use super::{ImageError, Manifest, part};
use crate::disks;

/// A disk that is kept.
pub(super) struct Kept {
    /// The start of its identity.
    pub key: String,
    pub folder: PathBuf,
}

impl Kept {
    /// All of them, in order.
    pub fn all() -> Result<Vec<Self>, ImageError> {
        let home = home()?;
        let names = names_in(&home).into_iter();
        let names = names.filter(|name| Identity::try_from(name.clone()).is_ok());
        Ok(names
            .map(|name| Self { key: name[..KEY_LENGTH].into(), folder: home.join(name) })
            .collect())
    }

    /// The recipe of the image that it belonged to, if that is known.
    pub fn recipe(&self) -> Option<String> {
        Some(Manifest::read(&self.folder)?.recipe)
    }

    pub fn remove(&self) -> Result<(), ImageError> {
        fs::remove_dir_all(&self.folder).cannot("remove", &self.folder)
    }
}

/// Keeps `base` and says where, if it is in the cache.
pub fn keep_disk(base: &Base) -> Result<Option<PathBuf>, ImageError> {
    if !is_in_cache(base.path()) {
        return Ok(None);
    }
    let identity = disks::identity(base).cannot("read", base.path())?;
    let folder = home()?.join(identity.to_string());
    let path = folder.join(part::DISK);
    let has_identity = |disk: Disk| disks::identity(disk.base()).is_ok_and(|it| it == identity);
    let is_kept = || base.is_at(&path) || Disk::open(&path).is_ok_and(has_identity);
    if is_kept() {
        return Ok(Some(path));
    }
    fs::create_dir_all(&folder).cannot("create", &folder)?;
    if base.is_at(base.path()) {
        // The manifest only labels the disk in the list.
        let manifest = base.path().with_file_name(part::MANIFEST);
        _ = fs::hard_link(manifest, folder.join(part::MANIFEST));
        _ = base.link(&path, disks::memory().as_deref());
    }
    // The image may have gone since the run began, and some file systems have no links.
    if !is_kept() {
        copy(base, &folder, &path).cannot("write", &path)?;
    }
    Ok(Some(path))
}

/// Whether `path` is, or was, the disk of an image in the cache or a kept one.
pub fn is_in_cache(path: &Path) -> bool {
    let real = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let Ok(cache) = cache_root() else { return false };
    let is_disk_in = |path: &Path, group: &str| {
        path.ends_with(part::DISK)
            && path.ancestors().nth(2).is_some_and(|it| real(it) == real(&cache.join(group)))
    };
    ["images", "disks"].iter().any(|it| is_disk_in(path, it) || is_disk_in(&real(path), it))
}

/// The files in the cache that may hold the disk of `identity`, likeliest first.
pub fn cached_disks(identity: Identity) -> Vec<PathBuf> {
    let (Ok(home), Ok(cache)) = (home(), Cache::locate()) else { return Vec::new() };
    let images = cache.keys().into_iter().filter_map(|key| Some(cache.find(&key)?.disk()));
    [home.join(identity.to_string()).join(part::DISK)].into_iter().chain(images).collect()
}

fn home() -> Result<PathBuf, ImageError> {
    Ok(cache_root()?.join("disks"))
}

fn copy(base: &Base, folder: &Path, path: &Path) -> io::Result<()> {
    let copy = NamedTempFile::new_in(folder)?;
    base.blocks(|number, block| copy.as_file().write_all_at(block, number * BLOCK))?;
    copy.as_file().set_len(base.size())?;
    copy.as_file().sync_all()?;
    Ok(copy.persist(path).map(drop)?)
}
