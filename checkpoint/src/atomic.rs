//! Writing a file so that its path holds either all of the old contents or all of the new.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, AtFlags, OFlag};
use tempfile::TempPath;

/// How the name of a file that is not yet whole starts, for as long as it needs one.
pub const DRAFT_PREFIX: &str = ".orrery-draft-";

/// A file that appears at its path only when it is committed, and is discarded if it is dropped.
///
/// Until then it has no name, where the file system allows that, so even a kill leaves nothing.
#[derive(Debug)]
pub struct AtomicFile {
    file: File,
    draft: Option<TempPath>,
    target: PathBuf,
}

impl AtomicFile {
    /// Starts an empty file that is to replace `path`, or what `path` is a symbolic link to.
    pub fn create(path: &Path) -> io::Result<Self> {
        Self::start(path, unnamed)
    }

    fn start(path: &Path, unnamed: fn(&Path) -> Option<File>) -> io::Result<Self> {
        let old = match fs::metadata(path) {
            Ok(old) if old.is_dir() => return Err(io::Error::other("it is a folder")),
            Ok(old) if !old.is_file() => return Err(io::Error::other("it is not a regular file")),
            Ok(old) if old.permissions().readonly() => {
                return Err(io::Error::new(io::ErrorKind::PermissionDenied, "it is read-only"));
            }
            Ok(old) => Some(old),
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => return Err(error),
        };
        let target = if old.is_some() { path.canonicalize() } else { std::path::absolute(path) }?;
        if target.file_name().is_none() || target.as_os_str().as_encoded_bytes().ends_with(b"/") {
            return Err(io::Error::other("it names a folder"));
        }
        let (file, draft) = match unnamed(folder(&target)) {
            Some(file) => (file, None),
            None => {
                let create = |name: &Path| options().create_new(true).open(name);
                let (file, draft) = drafts().make_in(folder(&target), create)?.into_parts();
                (file, Some(draft))
            }
        };
        if let Some(old) = old {
            // Some file systems have no permissions to keep.
            let _ = file.set_permissions(Permissions::from_mode(old.permissions().mode() & 0o777));
        }
        Ok(Self { file, draft, target })
    }

    /// The file, open for reading and writing.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Makes the contents durable, puts them at the path, and gives the file, which is still open.
    pub fn commit(self) -> io::Result<File> {
        self.file.sync_all()?;
        let folder = folder(&self.target).to_owned();
        let file = self.publish()?;
        // The file is in place, so a folder that cannot be synchronised is no failure.
        let _ = File::open(folder).and_then(|folder| folder.sync_all());
        Ok(file)
    }

    /// Like [`AtomicFile::commit`], for a file that need not survive the loss of power.
    pub fn publish(self) -> io::Result<File> {
        let Self { file, draft, target } = self;
        let link = |name: &Path| {
            let follow = AtFlags::AT_SYMLINK_FOLLOW;
            Ok(nix::unistd::linkat(AT_FDCWD, &handle(&file), AT_FDCWD, name, follow)?)
        };
        let draft = match draft {
            Some(draft) => draft,
            None if link(&target).is_ok() => return Ok(file),
            // A link cannot replace a file, so for an instant there is a second name.
            None => drafts().make_in(folder(&target), link)?.into_temp_path(),
        };
        draft.persist(&target)?;
        Ok(file)
    }
}

fn unnamed(folder: &Path) -> Option<File> {
    let file = options().custom_flags(OFlag::O_TMPFILE.bits()).open(folder).ok()?;
    handle(&file).exists().then_some(file)
}

/// The path through which a file without a name can be given one.
fn handle(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

fn options() -> OpenOptions {
    File::options().read(true).write(true).clone()
}

fn drafts() -> tempfile::Builder<'static, 'static> {
    tempfile::Builder::new().prefix(DRAFT_PREFIX).clone()
}

fn folder(target: &Path) -> &Path {
    target.parent().expect("an absolute path with a file name has a parent")
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    const WAYS: [fn(&Path) -> Option<File>; 2] = [unnamed, |_| None];

    #[test]
    fn the_old_contents_stay_until_the_commit_and_nothing_else_is_left() {
        for way in WAYS {
            let folder = tempfile::tempdir().unwrap();
            let path = folder.path().join("a file");
            for (text, commit, then) in
                [("one", true, "one"), ("two", false, "one"), ("3", true, "3")]
            {
                let before = fs::read(&path).ok();
                let file = AtomicFile::start(&path, way).unwrap();
                file.file().write_all(text.as_bytes()).unwrap();
                assert_eq!(fs::read(&path).ok(), before);
                if commit {
                    file.commit().unwrap();
                } else {
                    drop(file);
                }
                assert_eq!(fs::read_to_string(&path).unwrap(), then);
                assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
            }
        }
    }

    #[test]
    fn a_link_is_written_through_and_permissions_are_kept() {
        let folder = tempfile::tempdir().unwrap();
        let (real, link) = (folder.path().join("real"), folder.path().join("link"));
        fs::write(&real, "old").unwrap();
        fs::set_permissions(&real, Permissions::from_mode(0o600)).unwrap();
        std::os::unix::fs::symlink("real", &link).unwrap();
        AtomicFile::create(&link).unwrap().commit().unwrap();
        let new = fs::metadata(&real).unwrap();
        assert_eq!((link.is_symlink(), new.len(), new.permissions().mode()), (true, 0, 0o100600));
    }

    #[test]
    fn only_a_writable_regular_file_is_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let at = |name| folder.path().join(name);
        fs::write(at("kept"), "").unwrap();
        fs::set_permissions(at("kept"), Permissions::from_mode(0o444)).unwrap();
        nix::unistd::mkfifo(&at("pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();
        for name in [".", "kept", "pipe", "new/", "missing/file"] {
            assert!(AtomicFile::create(&at(name)).is_err(), "{name}");
        }
    }
}
