//! Where images are kept, and how one gets there whole or not at all.
//!
//! `images/KEY` appears by one rename, and never changes. Whoever builds or removes it holds the
//! lock on `locks/KEY` and works in `work/KEY`. The system releases a lock when its holder dies, so
//! a work folder whose lock is free is rubbish.

use std::fs::{self, File, TryLockError};
use std::path::{self, Path, PathBuf};
use std::{env, io};

use tempfile::TempDir;

use super::error::Context;
use super::recipe::KEY_LENGTH;
use super::{Image, ImageError};

/// The user's cache of images.
pub struct Cache {
    root: PathBuf,
}

/// The sole right to build or remove the image of one key.
pub struct Claim<'a> {
    cache: &'a Cache,
    key: &'a str,
    /// Has a name of its own, as the tools of a killed build may still be writing to theirs.
    work: TempDir,
    _lock: File,
}

/// The folder of the user's cache, which the environment names. It need not exist yet.
pub fn cache_root() -> Result<PathBuf, ImageError> {
    let variable = |name| env::var_os(name).filter(|v| !v.is_empty()).map(PathBuf::from);
    let root = variable("ORRERY_CACHE")
        .or_else(|| Some(variable("XDG_CACHE_HOME")?.join("orrery")))
        .or_else(|| Some(env::home_dir()?.join(".cache/orrery")))
        .ok_or(ImageError::NoCache)?;
    path::absolute(&root).cannot("find", &root)
}

impl Cache {
    /// The cache that the environment names. It need not exist yet.
    pub fn locate() -> Result<Self, ImageError> {
        Ok(Self { root: cache_root()? })
    }

    /// The image of `key`, if it has been built.
    pub fn find(&self, key: &str) -> Option<Image> {
        Image::open(&self.folder(key))
    }

    /// The keys of all that has been built, in order.
    pub fn keys(&self) -> Vec<String> {
        keys_in(&self.root.join("images"))
    }

    /// Waits for the right to change `key`'s image; `on_wait` is called first if another has it.
    pub fn claim<'a>(
        &'a self,
        key: &'a str,
        on_wait: impl FnOnce(),
    ) -> Result<Claim<'a>, ImageError> {
        self.sweep();
        let (lock, path) = self.lock_file(key)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                on_wait();
                lock.lock().cannot("lock", &path)?;
            }
            other => other.map_err(io::Error::from).cannot("lock", &path)?,
        }
        let work = self.root.join("work").join(key);
        let work = fs::create_dir_all(&work)
            .and_then(|()| TempDir::new_in(&work))
            .cannot("create", &work)?;
        Ok(Claim { cache: self, key, work, _lock: lock })
    }

    /// Removes what killed builds have left. What resists is tried again the next time.
    pub fn sweep(&self) {
        let work = self.root.join("work");
        for key in keys_in(&work) {
            if let Ok((lock, _)) = self.lock_file(&key)
                && lock.try_lock().is_ok()
            {
                _ = fs::remove_dir_all(work.join(key));
            }
        }
    }

    fn folder(&self, key: &str) -> PathBuf {
        self.root.join("images").join(key)
    }

    fn lock_file(&self, key: &str) -> Result<(File, PathBuf), ImageError> {
        let locks = self.root.join("locks");
        fs::create_dir_all(&locks).cannot("create", &locks)?;
        let path = locks.join(key);
        Ok((File::create(&path).cannot("create", &path)?, path))
    }
}

impl Claim<'_> {
    /// A folder that lasts as long as the claim.
    pub fn work(&self) -> &Path {
        self.work.path()
    }

    /// Makes `built`, which is in the work folder, the image of this key.
    pub fn publish(self, built: &Path) -> Result<Image, ImageError> {
        // Otherwise a power cut could leave the rename done and the contents not.
        for name in names_in(built) {
            let path = built.join(name);
            File::open(&path).and_then(|file| file.sync_all()).cannot("write", &path)?;
        }
        self.remove()?;
        let (images, folder) = (self.cache.root.join("images"), self.cache.folder(self.key));
        fs::create_dir_all(&images).cannot("create", &images)?;
        fs::rename(built, &folder).cannot("create", &folder)?;
        Image::open(&folder).ok_or(io::ErrorKind::NotFound.into()).cannot("read", &folder)
    }

    /// Takes whatever is stored under this key out of the cache.
    pub fn remove(&self) -> Result<(), ImageError> {
        let folder = self.cache.folder(self.key);
        match fs::rename(&folder, self.work().join("removed")) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other.cannot("remove", &folder),
        }
    }
}

/// The user may have put the cache where there are `images` or `work` that are not its own.
fn keys_in(folder: &Path) -> Vec<String> {
    let mut names = names_in(folder);
    names.retain(|name| name.len() == KEY_LENGTH && name.bytes().all(|c| c.is_ascii_hexdigit()));
    names
}

/// The names in `folder`, in order; none if it cannot be read.
pub fn names_in(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut names: Vec<_> = entries.filter_map(|e| e.file_name().into_string().ok()).collect();
    names.sort();
    names
}
