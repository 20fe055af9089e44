//! Memory that is written through one mapping and executed through another.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::io;
use std::num::NonZeroUsize;
use std::ptr::NonNull;

use nix::sys::mman::{self, MRemapFlags, MapFlags, ProtFlags};

pub(super) const HUGE_PAGE: usize = 2 << 20;

/// Pages that this value alone has mapped.
struct Mapping {
    start: NonNull<c_void>,
    size: usize,
}

impl Mapping {
    /// Address space for `size` bytes, with the first place in it at which a huge page can start.
    fn reserve(size: usize) -> io::Result<(Self, NonNull<c_void>)> {
        let size = NonZeroUsize::MIN.saturating_add(size + HUGE_PAGE - 1);
        let flags = MapFlags::MAP_PRIVATE | MapFlags::MAP_NORESERVE;
        // SAFETY: the mapping goes where there was nothing, and has room for the offset.
        unsafe {
            let start = mman::mmap_anonymous(None, size, ProtFlags::PROT_NONE, flags)?;
            let aligned = start.byte_add(start.addr().get().wrapping_neg() % HUGE_PAGE);
            Ok((Self { start, size: size.get() }, aligned))
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: every reference into the pages borrows their owner.
        let _ = unsafe { mman::munmap(self.start, self.size) };
    }
}

/// The memory is anonymous, not a file's, because only then does `perf` look up names for it.
pub(super) struct Executable {
    writable: NonNull<c_void>,
    executable: NonNull<c_void>,
    size: usize,
    _mappings: [Mapping; 2],
}

// SAFETY: a mapping belongs to the process, not to a thread.
unsafe impl Send for Executable {}

impl Executable {
    pub fn new(size: usize) -> io::Result<Self> {
        let length = NonZeroUsize::new(size).ok_or(io::ErrorKind::InvalidInput)?;
        let ((first, writable), (second, executable)) =
            (Mapping::reserve(size)?, Mapping::reserve(size)?);
        let shared = MapFlags::MAP_SHARED | MapFlags::MAP_NORESERVE | MapFlags::MAP_FIXED;
        let there = MRemapFlags::MREMAP_MAYMOVE | MRemapFlags::MREMAP_FIXED;
        // SAFETY: both mappings go into space just reserved. Remapping none of a shared mapping
        // leaves it as it is, and maps its pages a second time.
        unsafe {
            mman::mmap_anonymous(Some(writable.addr()), length, ProtFlags::PROT_READ, shared)?;
            mman::mremap(writable, 0, size, there, Some(executable))?;
            mman::mprotect(writable, size, ProtFlags::PROT_READ | ProtFlags::PROT_WRITE)?;
            mman::mprotect(executable, size, ProtFlags::PROT_READ | ProtFlags::PROT_EXEC)?;
        }
        Ok(Self { writable, executable, size, _mappings: [first, second] })
    }

    /// Asks for the `index`th stretch of [`HUGE_PAGE`] bytes to become one page. That only makes
    /// it faster, so a host that will not is no error.
    pub fn make_huge(&mut self, index: usize) {
        const MADV_COLLAPSE: i32 = 25;
        if (index + 1) * HUGE_PAGE <= self.size {
            for start in [self.writable, self.executable] {
                let stretch = start.as_ptr().wrapping_byte_add(index * HUGE_PAGE);
                // SAFETY: the stretch is mapped, and keeps its contents.
                unsafe { nix::libc::madvise(stretch, HUGE_PAGE, MADV_COLLAPSE) };
            }
        }
    }

    /// The address at which the first byte can be executed.
    #[inline]
    pub fn address(&self) -> u64 {
        self.executable.as_ptr() as u64
    }

    #[inline]
    pub fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the pages are mapped, and the other mapping cannot change them.
        unsafe { std::slice::from_raw_parts_mut(self.writable.as_ptr().cast(), self.size) }
    }
}
