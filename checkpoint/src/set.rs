//! Sets of pages, and how they are read.
//!
//! A set maps some page numbers to contents. It is a stack of layers, one from each file of a chain
//! of deltas, and the top layer that mentions a page decides it. Pages come in groups that have
//! nothing to do with each other, so each thread takes whole groups through all of the layers.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use orrery_machine::{PAGE_SIZE, Page, Ram};

use crate::encoder::{self, BATCH};
use crate::frame::{self, Frame, GROUP, GROUP_BYTES, Mask};
use crate::{Error, Fault, Hash, Recipe, Visitor, host, parallel};

/// Numbered pages, compressed. A clone shares them.
#[derive(Clone)]
pub struct Set {
    pub(crate) pages: u64,
    pub(crate) contents: Hash,
    pub(crate) ancillary: bool,
    /// The top one first. Each has its frames in order of their groups.
    pub(crate) layers: Vec<Arc<[Stored]>>,
    /// The file to blame for a fault of the whole.
    pub(crate) path: PathBuf,
}

/// A frame, and where its bytes are.
pub(crate) struct Stored {
    pub frame: Frame,
    place: Place,
    /// Whether its bytes have ever been found to match its hash.
    checked: AtomicBool,
}

enum Place {
    File(Arc<Source>, u64),
    Memory(Vec<u8>),
}

/// An open file, which stays the same one whatever happens to its path.
pub(crate) struct Source {
    pub file: File,
    pub path: PathBuf,
}

/// A thread's buffers.
#[derive(Default)]
pub(crate) struct Scratch {
    compressed: Vec<u8>,
    decoded: Vec<u8>,
}

impl Stored {
    pub fn in_file(frame: Frame, source: Arc<Source>, offset: u64) -> Self {
        Self { frame, place: Place::File(source, offset), checked: false.into() }
    }

    fn in_memory(frame: Frame, bytes: Vec<u8>) -> Self {
        Self { frame, place: Place::Memory(bytes), checked: true.into() }
    }

    /// Its bytes, checked anew if they come from a file.
    pub fn bytes<'a>(&'a self, buffer: &'a mut Vec<u8>) -> Result<&'a [u8], Error> {
        let (Source { file, path }, offset) = match &self.place {
            Place::Memory(bytes) => return Ok(bytes),
            Place::File(source, offset) => (&**source, *offset),
        };
        let length = self.frame.length as usize;
        if buffer.len() < length {
            *buffer = vec![0; length];
        }
        let bytes = &mut buffer[..length];
        file.read_exact_at(bytes, offset).map_err(|error| Fault::from(error).of(path))?;
        if Hash::of(bytes) != self.frame.hash {
            let how = format_args!("the frame at byte {offset} fails its checksum");
            return Err(Fault::damaged(how).of(path));
        }
        self.checked.store(true, Ordering::Relaxed);
        Ok(bytes)
    }

    pub fn is_checked(&self) -> bool {
        self.checked.load(Ordering::Relaxed)
    }
}

impl Set {
    /// A set in memory, of the pages that `feed` gives in order.
    pub fn pack(recipe: Recipe, feed: impl FnOnce(Visitor) -> io::Result<()>) -> io::Result<Self> {
        let mut frames = Vec::new();
        let contents = encoder::encode(recipe, None, feed, &mut |frame, mut bytes| {
            bytes.shrink_to_fit();
            frames.push(Stored::in_memory(frame, bytes));
            Ok(())
        })?;
        let Recipe { pages, ancillary, .. } = recipe;
        Ok(Self { pages, contents, ancillary, layers: vec![frames.into()], path: PathBuf::new() })
    }

    /// The bound on the numbers of its pages.
    pub fn pages(&self) -> u64 {
        self.pages
    }

    /// The bytes of the pages that it has.
    pub fn bytes(&self) -> u64 {
        self.groups().values().map(|present| present.count() as u64 * PAGE_SIZE).sum()
    }

    /// The same set, still compressed, but in memory and no longer in need of its files.
    pub fn detach(&self) -> Result<Self, Error> {
        let stored = self.layers.iter().flat_map(|layer| layer.iter());
        self.afford(stored.map(|stored| stored.frame.length).sum())?;
        let copy = |stored: &Stored, (): &mut ()| {
            let mut bytes = Vec::new();
            if let Place::Memory(own) = &stored.place {
                bytes.clone_from(own);
            } else {
                stored.bytes(&mut bytes)?;
            }
            Ok(Stored::in_memory(stored.frame.clone(), bytes))
        };
        let layers = self.layers.iter().map(|layer| Ok(parallel::map(&**layer, copy)?.into()));
        Ok(Self { layers: layers.collect::<Result<_, _>>()?, ..self.clone() })
    }

    /// Refuses the set if the file system of `folder` has no room for its pages.
    pub fn check_space(&self, folder: &Path) -> Result<(), Error> {
        host::afford_space(self.bytes(), folder).map_err(|fault| fault.of(&self.path))
    }

    /// Puts the pages into `ram`, which is all zeros.
    pub fn load(&self, ram: &mut Ram) -> Result<(), Error> {
        let fits = self.pages == ram.pages() as u64;
        Fault::unless(fits, "its pages are for another size of memory")
            .map_err(|fault| fault.of(&self.path))?;
        let groups = self.groups();
        // Under huge pages, the host pays for all of a group however little it holds.
        self.afford((groups.len() * GROUP_BYTES) as u64)?;
        for (&group, present) in &groups {
            for page in present.iter() {
                let address = ram.base() + (group * GROUP as u64 + page as u64) * PAGE_SIZE;
                ram.modify(address, PAGE_SIZE).expect("the set's pages are in RAM");
            }
        }
        let places = (0..).zip(ram.direct_bytes().as_chunks_mut().0.chunks_mut(GROUP));
        let jobs = places.filter(|(group, _)| groups.contains_key(group));
        parallel::map(jobs, |(group, pages), scratch| self.read_group(group, pages, scratch))?;
        Ok(())
    }

    /// Passes each page to `visitor`, in order and with its number.
    pub fn visit(&self, visitor: Visitor) -> io::Result<()> {
        for batch in Vec::from_iter(self.groups().into_keys()).chunks(BATCH) {
            let read = |&group, buffers: &mut _| self.gather(group, buffers);
            for (group, (present, pages)) in batch.iter().zip(parallel::map(batch, read)?) {
                let numbers = present.iter().map(|page| group * GROUP as u64 + page as u64);
                numbers.zip(&pages).try_for_each(|(number, page)| visitor(number, page))?;
            }
        }
        Ok(())
    }

    /// Decodes every page, and checks that they are those that the index names.
    pub(crate) fn verify(&self) -> Result<(), Error> {
        let summaries = parallel::map(self.groups().into_keys(), |group, buffers| {
            let (present, pages) = self.gather(group, buffers)?;
            Ok(frame::summary(group, present, &pages))
        })?;
        let same = Hash::of(&summaries.concat()) == self.contents;
        Fault::unless(same, "its pages are not those that it names").map_err(|f| f.of(&self.path))
    }

    /// The pages that it has, by group.
    pub(crate) fn groups(&self) -> BTreeMap<u64, Mask> {
        let mut groups = BTreeMap::new();
        for Stored { frame, .. } in self.layers.iter().rev().flat_map(|layer| layer.iter()) {
            let present = groups.entry(frame.group).or_insert(Mask::NONE);
            *present = present.with(frame.held).without(frame.dropped);
        }
        groups.retain(|_, present| *present != Mask::NONE);
        groups
    }

    /// Puts each page of `group` at its place in `pages`, and says which those are.
    pub(crate) fn read_group(
        &self,
        group: u64,
        pages: &mut [Page],
        Scratch { compressed, decoded }: &mut Scratch,
    ) -> Result<Mask, Error> {
        let (mut present, mut decided) = (Mask::NONE, Mask::NONE);
        for layer in &self.layers {
            let Ok(at) = layer.binary_search_by_key(&group, |stored| stored.frame.group) else {
                continue;
            };
            let frame @ Frame { held, dropped, .. } = &layer[at].frame;
            let wanted = held.without(decided);
            (present, decided) = (present.with(wanted), decided.with(*held).with(*dropped));
            let Some(first) = wanted.iter().next() else { continue };

            let (bytes, count) = (layer[at].bytes(compressed)?, held.count());
            let decode = |to: &mut _| frame.decode(bytes, to).map_err(|fault| fault.of(&self.path));
            if wanted == *held && held.iter().next_back() == Some(first + count - 1) {
                decode(&mut pages[first..first + count])?;
                continue;
            }
            let decoded = frame::room(decoded, count);
            decode(decoded)?;
            for (place, page) in held.iter().zip(&*decoded) {
                if wanted.contains(place) {
                    pages[place].copy_from_slice(page);
                }
            }
        }
        Ok(present)
    }

    /// The pages of `group`, without gaps.
    fn gather(
        &self,
        group: u64,
        (scratch, buffer): &mut (Scratch, Vec<u8>),
    ) -> Result<(Mask, Vec<Page>), Error> {
        let pages = frame::room(buffer, GROUP);
        let present = self.read_group(group, pages, scratch)?;
        Ok((present, present.iter().map(|place| pages[place]).collect()))
    }

    fn afford(&self, bytes: u64) -> Result<(), Error> {
        host::afford_memory(bytes).map_err(|fault| fault.of(&self.path))
    }
}
