//! Writing a file: the frames as they come, then the index, and the header last.

use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use orrery_machine::state;
use serde::Serialize;

use crate::archive::LONGEST_CHAIN;
use crate::frame::Frame;
use crate::header::Header;
use crate::index::{Index, Layer, Parent};
use crate::{Archive, Codec, Fault, Hash, Kind, Recipe, Set, Visitor, encoder};

/// A file in the making. Its errors are whole sentences.
pub struct Writer<'a> {
    file: &'a File,
    path: &'a Path,
    parent: Option<&'a Archive>,
    index: Index,
    offset: u64,
}

/// A file that has been written.
#[derive(Clone, Copy, Debug)]
pub struct Written {
    /// See [`Archive::identity`].
    pub identity: Hash,
    /// See [`Archive::length`].
    pub length: u64,
}

impl<'a> Writer<'a> {
    /// Writes from the start of `file`, which is going to be at `path`.
    pub fn new(file: &'a File, path: &'a Path) -> Self {
        Self { file, path, parent: None, index: Index::default(), offset: Header::SIZE as u64 }
    }

    /// Leaves out the pages that `parent` has. It must come before any set is added.
    pub fn rest_on(&mut self, parent: &'a Archive) -> io::Result<()> {
        if parent.chain().count() > LONGEST_CHAIN {
            return Err(Fault::LongChain(LONGEST_CHAIN - 1).of(parent.path()).into());
        }
        parent.check()?;
        let way = way(self.path, parent.path()).map_err(|error| self.unwritable(error))?;
        let path = way.into_os_string().into_vec().into();
        self.index.parent = Some(Parent { identity: parent.identity(), path });
        self.parent = Some(parent);
        Ok(())
    }

    /// Takes the sections and notes of `other`.
    pub fn copy_plain_data(&mut self, other: &Archive) {
        self.index.sections.clone_from(&other.index().sections);
        self.index.notes.clone_from(&other.index().notes);
    }

    /// Adds a part of the state.
    pub fn section(&mut self, name: &str, value: &impl Serialize) {
        self.index.sections.insert(name.to_owned(), state::encode(value).into());
    }

    /// Adds something that is no part of the identity, and that a reader may skip.
    pub fn note(&mut self, name: &str, value: &impl Serialize) {
        self.index.notes.insert(name.to_owned(), state::encode(value).into());
    }

    /// Adds the set of pages that `feed` gives in order.
    pub fn pages(
        &mut self,
        name: &str,
        recipe: Recipe,
        feed: impl FnOnce(Visitor) -> io::Result<()>,
    ) -> io::Result<()> {
        let Recipe { pages, ancillary, .. } = recipe;
        let (under, mut frames) = (self.inheritable(name, pages), Vec::new());
        let contents = encoder::encode(recipe, under, feed, &mut |frame, bytes| {
            frames.push(frame);
            self.append(&bytes)
        })?;
        let (name, delta) = (name.to_owned(), under.is_some());
        self.index.sets.push(Layer { name, pages, contents, ancillary, delta, frames });
        Ok(())
    }

    /// Adds `set`, as it is if that can be done, and otherwise compressed anew with `codec`.
    pub fn set(&mut self, name: &str, set: &Set, codec: Codec) -> io::Result<()> {
        let Set { pages, contents, ancillary, .. } = *set;
        let delta = self.inheritable(name, pages).is_some_and(|under| under.contents == contents);
        let mut frames: Vec<Frame> = Vec::new();
        match &set.layers[..] {
            _ if delta => {}
            [only] => {
                let mut buffer = Vec::new();
                for stored in only.iter() {
                    self.append(stored.bytes(&mut buffer)?)?;
                    frames.push(stored.frame.clone());
                }
            }
            _ => return self.pages(name, Recipe { pages, codec, ancillary }, |to| set.visit(to)),
        }
        let name = name.to_owned();
        self.index.sets.push(Layer { name, pages, contents, ancillary, delta, frames });
        Ok(())
    }

    /// Completes a file of this `kind`. The file's own position has not moved.
    pub fn finish(mut self, kind: Kind) -> io::Result<Written> {
        let index = state::encode(&self.index);
        let (index_offset, index_length) = (self.offset, index.len() as u64);
        self.append(&index)?;
        let header = Header { index_offset, index_length, index_hash: Hash::of(&index) };
        self.file
            .write_all_at(&header.to_bytes(kind), 0)
            .map_err(|error| self.unwritable(error))?;
        Ok(Written { identity: self.index.identity(), length: self.offset })
    }

    fn inheritable(&self, name: &str, pages: u64) -> Option<&'a Set> {
        self.parent?.find_set(name).filter(|set| set.pages == pages)
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, self.offset).map_err(|error| self.unwritable(error))?;
        self.offset += bytes.len() as u64;
        Ok(())
    }

    fn unwritable(&self, error: io::Error) -> io::Error {
        Fault::Unwritable(error).of(self.path).into()
    }
}

/// The way to `parent` from the real folder of `child`, which need not exist yet.
fn way(child: &Path, parent: &Path) -> io::Result<PathBuf> {
    let mut folder = child.canonicalize().or_else(|_| std::path::absolute(child))?;
    folder.pop();
    Ok(relative(&parent.canonicalize()?, &folder.canonicalize()?))
}

/// The way from `folder` to `path`, both of which are real.
pub fn relative(path: &Path, folder: &Path) -> PathBuf {
    let shared = path.iter().zip(folder).take_while(|(a, b)| a == b).count();
    folder.iter().skip(shared).map(|_| "..".as_ref()).chain(path.iter().skip(shared)).collect()
}
