//! Writing out a disk as the guest has left it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::ptr;

use orrery_machine::ZERO_PAGE;

use super::base::Survey;
use super::qcow2::{Backing, Writer};
use super::{BLOCK, Base, Disk, Identity, format};

/// The image that is to back a new one.
pub struct Backer<'a> {
    /// The disk's base, or one of the chain under that.
    pub base: &'a Base,
    /// Its identity.
    pub identity: Identity,
    /// Its path: absolute, or from the new image's folder.
    pub name: PathBuf,
}

impl Disk {
    /// The format for which a raw image of this disk would be taken, if that is any but raw.
    ///
    /// Such an image must never be made. A guest that writes a qcow2 header onto its disk can name
    /// any file of the host's as the backing file, and would be shown it in the next run.
    pub fn disguise(&self) -> io::Result<Option<&'static str>> {
        Ok(format::disguise(&self.block(0)?))
    }

    /// Makes the empty `file` a sparse raw image of the disk. See [`Disk::disguise`] first.
    pub fn write_raw(&self, file: &File) -> io::Result<()> {
        self.clusters_unlike(None, |number, cluster| {
            let blocks = (number * Writer::CLUSTER..).step_by(BLOCK as usize);
            let blocks = blocks.zip(cluster.as_chunks().0);
            let mut occupied = blocks.filter(|(_, block)| **block != ZERO_PAGE);
            occupied.try_for_each(|(offset, block)| file.write_all_at(block, offset))
        })?;
        file.set_len(self.size())
    }

    /// Makes the empty `file` a qcow2 image of the disk, which leaves what it can to `backer`.
    pub fn write_qcow2(&self, file: &File, backer: Option<Backer>) -> io::Result<()> {
        let base = backer.as_ref().map(|backer| backer.base);
        let backing = backer.map(|Backer { base, identity, name }| Backing {
            name,
            format: Some(base.format()),
            identity: Some(identity),
        });
        let mut writer = Writer::new(file, self.size(), backing)?;
        self.clusters_unlike(base, |number, cluster| writer.put(number, cluster))?;
        writer.finish()
    }

    /// Visits, in order, the clusters that differ from those of `under`, or else from zeros.
    fn clusters_unlike(
        &self,
        under: Option<&Base>,
        mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        const CLUSTER: u64 = Writer::CLUSTER;
        // Only the files above `under` can differ from it, unless a short one hides its end.
        let is_even = self.base.chain().all(|image| image.size() == self.size());
        let is_above = |image: &&Base| !is_even || under.is_none_or(|it| !ptr::eq(*image, it));
        let mut survey = Survey::new(self.base.chain().take_while(is_above));
        let written = self.overlay.slots(0..self.size().div_ceil(BLOCK));
        let mut written = written.map(|(number, _)| number * BLOCK).peekable();

        let (mut cluster, mut original) = (vec![0; CLUSTER as usize], vec![0; CLUSTER as usize]);
        let mut offset = 0;
        loop {
            while written.next_if(|&block| block < offset).is_some() {}
            let next = survey.next(offset)?.into_iter().chain(written.peek().copied()).min();
            let Some(next) = next.filter(|&next| next < self.size()) else { return Ok(()) };
            offset = next / CLUSTER * CLUSTER;
            self.read(offset, &mut cluster)?;
            under.map(|under| under.read(offset, &mut original)).transpose()?;
            if cluster != original {
                visit(offset / CLUSTER, &cluster)?;
            }
            offset += CLUSTER;
        }
    }
}
