//! Fetches, loads and stores, from the virtual address to RAM or a device.

use orrery_machine::{Access, MemoryPort, PAGE_BITS, PAGE_SIZE, PhysAddr, Reference, VirtAddr};

use super::cpu::Cpu;
use super::hart::NO_RESERVATION;
use super::pause::Use;
use super::trap::Exception;

/// The bytes of an access that lie in one page.
#[derive(Clone, Copy)]
struct Part {
    virt: VirtAddr,
    phys: PhysAddr,
    size: u64,
}

/// The page from which instructions are coming, or its part between two hooks, which spares most
/// fetches the TLB. It is forgotten whenever the view may have changed or lost something.
#[derive(Clone, Copy, Default)]
pub(super) struct CodePage {
    start: VirtAddr,
    /// Where it is in RAM.
    offset: usize,
    /// At how many of its bytes a whole word starts; 0 for no page.
    words: u64,
}

impl CodePage {
    #[inline(always)]
    fn locate(self, pc: VirtAddr) -> Option<usize> {
        let distance = pc.0.wrapping_sub(self.start.0);
        (distance < self.words).then(|| self.offset + distance as usize)
    }
}

/// Keeps only the bits that belong to the instruction that `word` starts with.
#[inline(always)]
pub(crate) fn first_instruction(word: u32) -> u32 {
    if word & 3 == 3 { word } else { word & 0xffff }
}

impl<P: MemoryPort> Cpu<'_, P> {
    /// The bits of the next instruction. `None` means that there is none to execute: the hart has
    /// taken an exception, or paused at a hook.
    #[inline(always)]
    pub fn fetch(&mut self) -> Option<u32> {
        let pc = self.hart.pc();
        let Some(offset) = self.code.locate(pc).or_else(|| self.enter_page(pc)) else {
            return self.fetch_slowly(pc);
        };
        let word = self.platform.ram.bytes()[offset..][..4].try_into().expect("it has four bytes");
        let bits = first_instruction(u32::from_le_bytes(word));
        self.charge(Access::Fetch, self.physical(offset), if bits & 3 == 3 { 4 } else { 2 });
        Some(bits)
    }

    #[inline]
    fn enter_page(&mut self, pc: VirtAddr) -> Option<usize> {
        let page = self.mmu.tlb().fetch_page(pc)?;
        let mut span = 0..PAGE_SIZE - 3;
        if self.hooks.has_any_pc() {
            span = self.unhooked_span(pc, span);
        }
        let (start, offset) = (pc.page() + span.start, (page << PAGE_BITS) + span.start as usize);
        self.code = CodePage { start, offset, words: span.end.saturating_sub(span.start) };
        self.code.locate(pc)
    }

    /// The `SIZE` bytes at `address`, zero-extended.
    #[inline(always)]
    pub fn load<const SIZE: usize>(&mut self, address: VirtAddr) -> Result<u64, Exception> {
        let ram = &self.platform.ram;
        let Some(offset) = self.mmu.tlb().data(address, SIZE as u64, Access::Load, ram) else {
            return self.load_slowly(address, SIZE as u64);
        };
        let mut value = [0; 8];
        value[..SIZE].copy_from_slice(&ram.bytes()[offset..offset + SIZE]);
        self.charge(Access::Load, self.physical(offset), SIZE as u64);
        Ok(u64::from_le_bytes(value))
    }

    /// Stores the low `SIZE` bytes of `value`.
    #[inline(always)]
    pub fn store<const SIZE: usize>(&mut self, at: VirtAddr, value: u64) -> Result<(), Exception> {
        let ram = &mut self.platform.ram;
        let Some(offset) = self.mmu.tlb().data(at, SIZE as u64, Access::Store, ram) else {
            return self.store_slowly(at, SIZE as u64, value);
        };
        ram.direct_bytes()[offset..offset + SIZE].copy_from_slice(&value.to_le_bytes()[..SIZE]);
        self.charge(Access::Store, self.physical(offset), SIZE as u64);
        Ok(())
    }

    /// Translates an access within one page that only RAM can serve.
    pub fn locate(
        &mut self,
        at: VirtAddr,
        size: u64,
        access: Access,
    ) -> Result<PhysAddr, Exception> {
        let part = self.translate(at, size, access)?;
        self.require_ram(part, access).map(|part| part.phys)
    }

    /// Reads up to 8 bytes at an address that [`Cpu::locate`] gave.
    pub fn read_located(&mut self, address: PhysAddr, size: u64, access: Access) -> u64 {
        self.charge(access, address, size);
        self.peek(address, size)
    }

    fn peek(&self, address: PhysAddr, size: u64) -> u64 {
        let bytes = self.platform.ram.read(address, size).expect("the address was located");
        bytes.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
    }

    /// Writes at an address that [`Cpu::locate`] gave.
    pub fn write_located(&mut self, address: PhysAddr, data: &[u8]) {
        let ram = &mut self.platform.ram;
        ram.write(address, data).expect("the address was located");
        let start = (address.0 - ram.base().0) as usize;
        if self.platform.report_store(self.hart.clock, start..start + data.len()) {
            self.end_turn();
        }
        self.mmu.settle(&mut self.platform.ram);
        self.code = CodePage::default();
        self.charge(Access::Store, address, data.len() as u64);
    }

    #[inline(never)]
    fn fetch_slowly(&mut self, pc: VirtAddr) -> Option<u32> {
        if self.pauses_at_pc() {
            return None;
        }
        self.fetch_parts(pc).map_err(|exception| self.raise(exception, 0)).ok()
    }

    /// Each half of an instruction is translated by itself, as it may lie in a page or a protected
    /// region of its own.
    fn fetch_parts(&mut self, pc: VirtAddr) -> Result<u32, Exception> {
        let first = self.locate(pc, 2, Access::Fetch)?;
        let low = self.peek(first, 2) as u32;
        if low & 3 != 3 {
            return Ok(self.read_located(first, 2, Access::Fetch) as u32);
        }
        let second = self.locate(pc + 2, 2, Access::Fetch)?;
        if second.page_offset() != 0 {
            return Ok(self.read_located(first, 4, Access::Fetch) as u32);
        }
        let halves = [first, second].map(|half| self.read_located(half, 2, Access::Fetch) as u32);
        Ok(halves[1] << 16 | halves[0])
    }

    #[inline(never)]
    fn load_slowly(&mut self, address: VirtAddr, size: u64) -> Result<u64, Exception> {
        self.announce(address, size, Use::Load)?;
        let (first, second) = self.translate_parts(address, size, Access::Load)?;
        if self.require_ram(first, Access::Load).is_err() {
            self.end_turn();
            return (self.platform.read(self.hart.clock, first.phys, size))
                .map_err(|_| Exception::access_fault(Access::Load, address));
        }
        let low = self.read_located(first.phys, first.size, Access::Load);
        Ok(second.map_or(low, |part| {
            low | self.read_located(part.phys, part.size, Access::Load) << (8 * first.size)
        }))
    }

    #[inline(never)]
    fn store_slowly(&mut self, address: VirtAddr, size: u64, value: u64) -> Result<(), Exception> {
        self.announce(address, size, Use::Store)?;
        let (first, second) = self.translate_parts(address, size, Access::Store)?;
        if self.require_ram(first, Access::Store).is_err() {
            // The device may write to RAM, reserved or not.
            self.hart.reservation = NO_RESERVATION;
            self.end_turn();
            return (self.platform.write(self.hart.clock, first.phys, size, value))
                .map_err(|_| Exception::access_fault(Access::Store, address));
        }
        let bytes = value.to_le_bytes();
        let (low, high) = bytes[..size as usize].split_at(first.size as usize);
        self.write_located(first.phys, low);
        if let Some(second) = second {
            self.write_located(second.phys, high);
        }
        Ok(())
    }

    /// Translates both pages of an access that straddles two, before either is touched. Such an
    /// access is misaligned, which no device accepts.
    #[inline]
    fn translate_parts(
        &mut self,
        address: VirtAddr,
        size: u64,
        access: Access,
    ) -> Result<(Part, Option<Part>), Exception> {
        let room = PAGE_SIZE - address.page_offset();
        let first = self.translate(address, size.min(room), access)?;
        if size <= room {
            return Ok((first, None));
        }
        self.require_ram(first, access)?;
        let second = self.translate(address + room, size - room, access)?;
        Ok((first, Some(self.require_ram(second, access)?)))
    }

    #[inline]
    fn translate(&mut self, virt: VirtAddr, size: u64, access: Access) -> Result<Part, Exception> {
        let (ram, tlb) = (&self.platform.ram, self.mmu.tlb());
        let hit = match access {
            Access::Fetch => {
                tlb.fetch_page(virt).map(|page| page << PAGE_BITS | virt.page_offset() as usize)
            }
            Access::Load => tlb.data(virt, size, access, ram),
            Access::Store => {
                tlb.data(virt, size, access, ram).or_else(|| tlb.watched_store(virt, ram))
            }
        };
        let phys = match hit {
            Some(offset) => self.physical(offset),
            None => {
                let cache = !self.is_hooked_page(virt, access);
                self.code = CodePage::default();
                let ram = &mut self.platform.ram;
                let phys = self.mmu.translate(self.hart, ram, (virt, size, access), cache)?;
                if access == Access::Fetch {
                    self.mark_hooks(virt);
                }
                phys
            }
        };
        Ok(Part { virt, phys, size })
    }

    /// Whether `access` would be allowed at `address`, whatever lies there.
    pub fn check(&mut self, address: VirtAddr, size: u64, access: Access) -> Result<(), Exception> {
        self.translate(address, size, access).map(drop)
    }

    fn require_ram(&self, part: Part, access: Access) -> Result<Part, Exception> {
        let located = self.platform.ram.locate(part.phys, part.size);
        located.map(|_| part).map_err(|_| Exception::access_fault(access, part.virt))
    }

    #[inline(always)]
    fn physical(&self, ram_offset: usize) -> PhysAddr {
        self.platform.ram.base() + ram_offset as u64
    }

    #[inline(always)]
    fn charge(&mut self, access: Access, address: PhysAddr, size: u64) {
        let reference = Reference { cpu: self.hart.id, access, address, size };
        let stall = self.port.stall(reference, self.hart.clock);
        self.hart.stall(stall);
    }
}
