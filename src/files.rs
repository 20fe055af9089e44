//! Host files on their way into a guest, listed in an order that depends on their names alone.

use std::fs;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// The most bytes that one copy, or one entry of a recipe's `files`, may hold.
const SIZE_LIMIT: u64 = 2 << 30;

/// Why host files cannot be given to a guest.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FileError {
    /// The host would not give up a file.
    #[error("cannot read {}: {}; check the path and its permissions", .0.display(), .1)]
    Unreadable(PathBuf, io::Error),
    /// A socket, pipe or device was among the files.
    #[error("cannot copy {}: it is not a file, folder or symbolic link; leave it out", .0.display())]
    Special(PathBuf),
    /// The files are too large in all.
    #[error("cannot copy {}: it holds more than {} GiB; copy it in parts", .0.display(), SIZE_LIMIT >> 30)]
    TooLarge(PathBuf),
}

/// A file, folder or symbolic link, with its contents.
#[derive(Clone, Debug)]
pub(crate) struct Entry {
    /// Its path in the guest.
    pub path: PathBuf,
    pub kind: Kind,
}

#[derive(Clone, Debug)]
pub(crate) enum Kind {
    File { mode: u32, contents: Vec<u8> },
    Folder { mode: u32 },
    Symlink { target: PathBuf },
}

/// Reads `source` and all that it holds, as it would appear at `destination`. A folder comes before
/// its contents. Symbolic links are kept as they are, except for `source` itself.
pub(crate) fn read(source: &Path, destination: &Path) -> Result<Vec<Entry>, FileError> {
    // Everything is measured first, so that too much is refused before any of it is in memory.
    let metadata = fs::metadata(source).map_err(unreadable(source))?;
    let mut pending = vec![(source.to_owned(), destination.to_owned(), metadata)];
    let (mut found, mut size) = (Vec::new(), 0);
    while let Some((host, guest, metadata)) = pending.pop() {
        if metadata.is_dir() {
            let children = fs::read_dir(&host).and_then(Iterator::collect::<io::Result<Vec<_>>>);
            let mut children = children.map_err(unreadable(&host))?;
            children.sort_by_key(fs::DirEntry::file_name);
            for child in children.iter().rev() {
                let metadata = child.metadata().map_err(unreadable(&child.path()))?;
                pending.push((child.path(), guest.join(child.file_name()), metadata));
            }
        } else if metadata.is_file() || metadata.is_symlink() {
            size += metadata.len();
        } else {
            return Err(FileError::Special(host));
        }
        if size > SIZE_LIMIT {
            return Err(FileError::TooLarge(source.to_owned()));
        }
        found.push((host, guest, metadata));
    }
    let entry = |(host, path, metadata): (PathBuf, _, _)| {
        Ok(Entry { path, kind: kind(&host, &metadata).map_err(unreadable(&host))? })
    };
    found.into_iter().map(entry).collect()
}

fn kind(path: &Path, metadata: &fs::Metadata) -> io::Result<Kind> {
    let mode = metadata.permissions().mode() & 0o7777;
    Ok(if metadata.is_dir() {
        Kind::Folder { mode }
    } else if metadata.is_symlink() {
        Kind::Symlink { target: fs::read_link(path)? }
    } else {
        Kind::File { mode, contents: fs::read(path)? }
    })
}

fn unreadable(path: &Path) -> impl FnOnce(io::Error) -> FileError {
    move |error| FileError::Unreadable(path.to_owned(), error)
}
