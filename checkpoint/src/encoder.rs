//! Turning a stream of pages into frames, a batch of groups at a time.

use std::io;

use orrery_machine::{PAGE_SIZE, Page, Ram};

use crate::frame::{self, Frame, GROUP, Mask};
use crate::set::Scratch;
use crate::{Codec, Hash, Set, parallel};

/// The groups that are in memory at once, uncompressed.
pub(crate) const BATCH: usize = 16;

/// What takes a set's pages, in order and with their numbers.
pub type Visitor<'a> = &'a mut dyn FnMut(u64, &Page) -> io::Result<()>;

type Sink<'a> = &'a mut dyn FnMut(Frame, Vec<u8>) -> io::Result<()>;

/// How a set is to be stored.
#[derive(Clone, Copy, Debug)]
pub struct Recipe {
    /// The bound on the numbers of its pages.
    pub pages: u64,
    /// How to compress them.
    pub codec: Codec,
    /// Whether it is no part of the file's identity, and a reader may skip it.
    pub ancillary: bool,
}

struct Group {
    number: u64,
    present: Mask,
    pages: Vec<Page>,
}

struct Encoder<'a> {
    codec: Codec,
    parent: Option<&'a Set>,
    sink: Sink<'a>,
    batch: Vec<Group>,
    /// The buffers of earlier batches, which the host has already paid for.
    spare: Vec<Vec<Page>>,
    contents: blake3::Hasher,
}

/// Passes `visitor` the pages of `ram` that are not all zeros.
pub fn visit_ram(ram: &Ram, visitor: Visitor) -> io::Result<()> {
    ram.occupied_pages().try_for_each(|(address, bytes)| {
        visitor((address.0 - ram.base().0) / PAGE_SIZE, &bytes.as_chunks().0[0])
    })
}

/// Passes `sink` the frames by which the pages of `feed` differ from those of `parent`, and gives
/// the hash of the set's contents.
pub(crate) fn encode<'a>(
    recipe: Recipe,
    parent: Option<&'a Set>,
    feed: impl FnOnce(Visitor) -> io::Result<()>,
    sink: Sink<'a>,
) -> io::Result<Hash> {
    let (batch, spare, contents) = Default::default();
    let mut encoder = Encoder { codec: recipe.codec, parent, sink, batch, spare, contents };
    // A group that only the parent has needs a frame too, which drops its pages.
    let mut inherited = parent.map(Set::groups).unwrap_or_default().into_keys().peekable();
    let mut next = 0;
    feed(&mut |number, page| {
        assert!((next..recipe.pages).contains(&number), "pages come in order, within the set");
        next = number + 1;
        let group = number / GROUP as u64;
        while let Some(earlier) = inherited.next_if(|&inherited| inherited <= group) {
            encoder.open(earlier)?;
        }
        let Group { present, pages, .. } = encoder.open(group)?;
        present.insert(number as usize % GROUP);
        pages.extend_from_slice(std::slice::from_ref(page));
        Ok(())
    })?;
    inherited.try_for_each(|group| encoder.open(group).map(drop))?;
    encoder.flush()?;
    Ok(encoder.contents.finalize().into())
}

impl Encoder<'_> {
    /// The group `number`, which is the latest so far.
    fn open(&mut self, number: u64) -> io::Result<&mut Group> {
        if self.batch.last().is_none_or(|group| group.number != number) {
            if self.batch.len() == BATCH {
                self.flush()?;
            }
            let pages = self.spare.pop().unwrap_or_else(|| Vec::with_capacity(GROUP));
            self.batch.push(Group { number, present: Mask::NONE, pages });
        }
        Ok(self.batch.last_mut().expect("it has just been seen to"))
    }

    fn flush(&mut self) -> io::Result<()> {
        let (codec, parent) = (self.codec, self.parent);
        let encoded = parallel::map(&mut self.batch, |group, buffers| {
            let summary = frame::summary(group.number, group.present, &group.pages);
            let (held, dropped) = match parent {
                Some(parent) => group.keep_changes(parent, buffers)?,
                None => (group.present, Mask::NONE),
            };
            let frame = (held.with(dropped) != Mask::NONE)
                .then(|| Frame::encode((group.number, held, dropped), &group.pages, codec));
            io::Result::Ok((summary, frame.transpose()?))
        })?;
        for (summary, frame) in encoded {
            self.contents.update(&summary);
            frame.into_iter().try_for_each(|(frame, bytes)| (self.sink)(frame, bytes))?;
        }
        for Group { mut pages, .. } in self.batch.drain(..) {
            pages.clear();
            self.spare.push(pages);
        }
        Ok(())
    }
}

impl Group {
    /// Lets go of the pages that `parent` has too. Gives those left, and those that only it has.
    fn keep_changes(
        &mut self,
        parent: &Set,
        (scratch, buffer): &mut (Scratch, Vec<u8>),
    ) -> io::Result<(Mask, Mask)> {
        let old = frame::room(buffer, GROUP);
        let inherited = parent.read_group(self.number, old, scratch)?;
        let (mut places, mut held) = (self.present.iter(), Mask::NONE);
        self.pages.retain(|page| {
            let place = places.next().expect("each page has a place");
            let changed = !inherited.contains(place) || old[place] != *page;
            if changed {
                held.insert(place);
            }
            changed
        });
        Ok((held, inherited.without(self.present)))
    }
}
