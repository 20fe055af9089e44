//! virtio-blk on a copy-on-write [`Disk`].
//!
//! A request is first accepted, which makes it plain data, and then finished, which moves its
//! bytes. Nothing separates the two here, so the disk is instant; a timing model belongs between.

use std::io;

use orrery_machine::{Context, Ram, Request};

use super::chain::Chain;
use super::{Backend, Malformed, Queue};
use crate::disk::{Disk, SECTOR};

const SEGMENT_MAX: u64 = 1 << 2;

mod kind {
    pub const READ: u32 = 0;
    pub const WRITE: u32 = 1;
    pub const FLUSH: u32 = 4;
    pub const GET_ID: u32 = 8;
}

mod status {
    pub const OK: u8 = 0;
    pub const IO_ERROR: u8 = 1;
    pub const UNSUPPORTED: u8 = 2;
}

const ID_SIZE: usize = 20;

/// The block device. It offers no write cache to flush, since a write is final at once.
pub struct Block {
    disk: Disk,
    id: [u8; ID_SIZE],
}

/// A request that has been accepted. Its chain has lost the header.
struct Transfer {
    kind: u32,
    sector: u64,
    chain: Chain,
}

impl Transfer {
    fn accept(mut chain: Chain, ram: &Ram) -> Result<Self, Malformed> {
        let mut header = [0; 16];
        chain.readable.read(ram, &mut header)?;
        if chain.writable.len() == 0 {
            return Err(Malformed("a disk request has no room for its status"));
        }
        let header = u128::from_le_bytes(header);
        Ok(Self { kind: header as u32, sector: (header >> 64) as u64, chain })
    }
}

impl Block {
    /// A device for `disk`, whose serial number is the first 20 bytes of `serial`.
    pub fn new(disk: Disk, serial: &str) -> Self {
        let id = std::array::from_fn(|index| serial.as_bytes().get(index).copied().unwrap_or(0));
        Self { disk, id }
    }

    /// The data.
    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    /// The data, to be changed behind the guest's back.
    pub fn disk_mut(&mut self) -> &mut Disk {
        &mut self.disk
    }

    fn finish(
        &mut self,
        mut transfer: Transfer,
        queue: &mut Queue,
        context: &mut Context,
    ) -> Result<(), Malformed> {
        let room = transfer.chain.writable.len();
        let status = self.carry_out(&mut transfer, context.ram()).unwrap_or_else(|error| {
            context.request(Request::Abort(error.to_string()));
            status::IO_ERROR
        });

        // The status is the last byte. Zeros before it make the length reported a true one.
        let (ram, rest) = (context.ram(), &mut transfer.chain.writable);
        while let Some((address, len)) = rest.take(rest.len() - 1) {
            ram.modify(address, len)?.fill(0);
        }
        rest.write(ram, &[status])?;
        queue.complete(ram, transfer.chain, room)
    }

    /// Moves the data straight between the disk and RAM, and gives the status.
    fn carry_out(&mut self, transfer: &mut Transfer, ram: &mut Ram) -> io::Result<u8> {
        const CHECKED: &str = "a chain's buffers are in RAM";
        let Chain { readable, writable, .. } = &mut transfer.chain;
        let room = writable.len() - 1;
        match transfer.kind {
            kind::READ => {
                let Some(mut offset) = self.locate(transfer.sector, room) else {
                    return Ok(status::IO_ERROR);
                };
                while let Some((address, len)) = writable.take(writable.len() - 1) {
                    self.disk.read(offset, ram.modify(address, len).expect(CHECKED))?;
                    offset += len;
                }
            }
            kind::WRITE => {
                let Some(mut offset) = self.locate(transfer.sector, readable.len()) else {
                    return Ok(status::IO_ERROR);
                };
                while let Some((address, len)) = readable.take(u64::MAX) {
                    self.disk.write(offset, ram.read(address, len).expect(CHECKED))?;
                    offset += len;
                }
            }
            kind::FLUSH => {}
            kind::GET_ID => {
                writable.write(ram, &self.id[..ID_SIZE.min(room as usize)]).expect(CHECKED);
            }
            _ => return Ok(status::UNSUPPORTED),
        }
        Ok(status::OK)
    }

    /// The offset of `sector`, if `len` bytes from there are whole sectors of the disk.
    fn locate(&self, sector: u64, len: u64) -> Option<u64> {
        let offset = sector.checked_mul(SECTOR)?;
        (len.is_multiple_of(SECTOR) && offset.checked_add(len)? <= self.disk.size())
            .then_some(offset)
    }
}

impl Backend for Block {
    const KIND: &str = "virtio-blk";
    const DEVICE_ID: u32 = 2;
    const FEATURES: u64 = SEGMENT_MAX;
    const QUEUE_SIZE: u16 = 256;

    fn queues(&self) -> usize {
        1
    }

    fn configuration(&self) -> Vec<u8> {
        let capacity = self.disk.size() / SECTOR;
        let size_max = 0_u32;
        // The header and the status take a descriptor each.
        let seg_max = u32::from(Self::QUEUE_SIZE) - 2;
        [&capacity.to_le_bytes()[..], &size_max.to_le_bytes(), &seg_max.to_le_bytes()].concat()
    }

    fn serve(&mut self, queues: &mut [Queue], context: &mut Context) -> Result<(), Malformed> {
        let queue = &mut queues[0];
        while let Some(chain) = queue.pop(context.ram())? {
            let transfer = Transfer::accept(chain, context.ram())?;
            self.finish(transfer, queue, context)?;
        }
        Ok(())
    }

    fn stored_data(&self, sink: &mut dyn FnMut(&[u8])) {
        self.disk.differences(sink);
    }
}
