//! ELF executables, which say for themselves where they go.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use object::LittleEndian as Little;
use object::elf::{self, FileHeader64, ProgramHeader64, SectionHeader64};
use object::read::elf::{FileHeader, ProgramHeader, SectionHeader};
use orrery_annotate::Symbols;
use orrery_machine::{PhysAddr, Ram};

use super::error::Problem;
use super::file::field;
use super::program::{HtifWords, Program, Role, Segment};
use super::{flat, map};

pub(super) const MAGIC: &[u8] = b"\x7fELF";

const CLASS: usize = 4;
const BYTE_ORDER: usize = 5;
const MACHINE: usize = 18;
const CLASS_64: u64 = 2;
const BIG_ENDIAN: u64 = 2;
const RISCV: u16 = 243;

/// Only a kernel runs at virtual addresses from here up.
const UPPER_HALF: u64 = 1 << 63;

type Header = FileHeader64<Little>;
type Load = ProgramHeader64<Little>;
type Section = SectionHeader64<Little>;

/// A program at the physical addresses that it names. If those are not in RAM, one that can run
/// anywhere (OpenSBI) or that finds itself before it turns paging on (Linux) is moved to `home`.
pub(super) fn parse(bytes: Vec<u8>, role: Role, home: PhysAddr) -> Result<Program, Problem> {
    let header = header(&bytes)?;
    let all = header.program_headers(Little, &*bytes).map_err(damaged)?;
    let sections = header.section_headers(Little, &*bytes).map_err(damaged)?;
    let loads: Vec<_> = (all.iter())
        .filter(|load| load.p_type(Little) == elf::PT_LOAD && load.p_memsz(Little) > 0)
        .collect();
    let physical = |address: u64| {
        loads.iter().find_map(|load| {
            let offset = address.checked_sub(load.p_vaddr(Little))?;
            (offset < load.p_memsz(Little)).then(|| PhysAddr(load.p_paddr(Little)) + offset)
        })
    };
    let linked_entry = header.e_entry(Little);
    // A kernel that is linked high may give its entry as a physical address.
    let entry = physical(linked_entry).unwrap_or(PhysAddr(linked_entry));

    let mut segments: Vec<_> =
        loads.iter().map(|load| segment(load, bytes.len())).collect::<Result<_, _>>()?;
    segments.sort_by_key(|segment| segment.address);
    if !segments.iter().any(|segment| segment.span().contains(&entry.0)) {
        return Err(damaged(format!("it loads nothing at its entry point, {entry}")));
    }

    let mut shift = 0;
    // `vmlinux` starts with the same header as the `Image` that is made from it.
    let linux = flat::has_linux_header(&bytes[segments[0].contents.clone()]);
    if could_be_ram(entry) {
        if !lives_below_ram(sections, all) {
            drop_headers_below_ram(&mut segments);
        }
    } else if is_linux_program(header, all, &bytes) {
        return Err(Problem::LinuxProgram);
    } else if linux && role == Role::Firmware {
        return Err(Problem::KernelAsFirmware);
    } else if linked_entry >= UPPER_HALF || header.e_type(Little) == elf::ET_DYN {
        shift = home.0.wrapping_sub(segments[0].address.0);
    }
    for segment in &mut segments {
        segment.address = segment.address + shift;
        if segment.size > Ram::MAX_SIZE {
            return Err(damaged(format!("a segment asks for {:#x} bytes of memory", segment.size)));
        }
        if !could_be_ram(segment.address) {
            return Err(Problem::OutsideRam(segment.address));
        }
    }
    if let Some([_, second]) = segments.array_windows().find(|[a, b]| a.span().end > b.address.0) {
        return Err(Problem::Damaged(format!("two of its segments overlap at {}", second.address)));
    }

    let htif = match role {
        Role::Firmware => htif_words(&bytes, |at| physical(at).unwrap_or(PhysAddr(at)) + shift)?,
        Role::Kernel => None,
    };
    Ok(Program { bytes, segments, entry: entry + shift, linux, htif })
}

/// The architecture of the ELF file at `path`, if it is one and is not for this board.
pub(crate) fn foreign_program(path: &Path) -> Option<String> {
    let mut start = [0; size_of::<Header>()];
    File::open(path).ok()?.read_exact(&mut start).ok().filter(|()| start.starts_with(MAGIC))?;
    foreign(&start).ok()?
}

/// The architecture that an ELF header names, unless it is this one.
fn foreign(bytes: &[u8]) -> Result<Option<String>, Problem> {
    let big_endian = field(bytes, BYTE_ORDER, 1)? == BIG_ENDIAN;
    let machine = field(bytes, MACHINE, 2)? as u16;
    Ok(match if big_endian { machine.swap_bytes() } else { machine } {
        RISCV if big_endian => Some("big-endian RISC-V".into()),
        RISCV => (field(bytes, CLASS, 1)? != CLASS_64).then(|| "32-bit RISC-V".into()),
        3 | 62 => Some("x86".into()),
        8 => Some("MIPS".into()),
        20 | 21 => Some("PowerPC".into()),
        40 => Some("32-bit Arm".into()),
        183 => Some("64-bit Arm".into()),
        other => Some(format!("another architecture (ELF machine {other})")),
    })
}

/// The header of a whole executable for this architecture.
fn header(bytes: &[u8]) -> Result<&Header, Problem> {
    if let Some(name) = foreign(bytes)? {
        return Err(Problem::Foreign(name));
    }

    field(bytes, size_of::<Header>() - 1, 1)?;
    let header = Header::parse(bytes).map_err(damaged)?;
    let table_end = |offset: u64, entries: u16, size: usize| {
        offset.saturating_add(u64::from(entries) * size as u64)
    };
    let end = u64::max(
        table_end(header.e_phoff(Little), header.e_phnum(Little), size_of::<Load>()),
        table_end(header.e_shoff(Little), header.e_shnum(Little), size_of::<Section>()),
    );
    match header.e_type(Little) {
        _ if end > bytes.len() as u64 => Err(Problem::short(bytes.len(), end)),
        elf::ET_EXEC | elf::ET_DYN => Ok(header),
        _ => Err(Problem::NotCode("an unlinked object file or a core dump")),
    }
}

fn segment(load: &Load, file_size: usize) -> Result<Segment, Problem> {
    let (address, size) = (PhysAddr(load.p_paddr(Little)), load.p_memsz(Little));
    let contents = match load.file_range(Little) {
        (_, 0) => 0..0,
        (_, stored) if stored > size => {
            return Err(Problem::Damaged(format!("its segment at {address} overflows itself")));
        }
        (offset, stored) => match offset.saturating_add(stored) {
            end if end > file_size as u64 => return Err(Problem::short(file_size, end)),
            end => offset as usize..end as usize,
        },
    };
    Ok(Segment { address, contents, size })
}

/// Whether any of the program's own code or data is linked below RAM.
fn lives_below_ram(sections: &[Section], all: &[Load]) -> bool {
    let interpreter = all.iter().find(|load| load.p_type(Little) == elf::PT_INTERP);
    let is_own = |section: &&Section| {
        section.sh_flags(Little).contains(elf::SHF_ALLOC)
            && [elf::SHT_PROGBITS, elf::SHT_NOBITS].contains(&section.sh_type(Little))
            && section.sh_size(Little) > 0
            && interpreter.is_none_or(|name| name.p_offset(Little) != section.sh_offset(Little))
    };
    sections.iter().filter(is_own).any(|section| section.sh_addr(Little) < map::RAM.0)
}

/// Linking with `-Ttext=0x80000000` leaves the linker's headers and tables in a segment below RAM.
fn drop_headers_below_ram(segments: &mut Vec<Segment>) {
    if let Some(first) = segments.first_mut().filter(|first| first.contents.start == 0) {
        let below = map::RAM.0.saturating_sub(first.address.0).min(first.size);
        first.contents.start = first.contents.end.min(below as usize);
        (first.address, first.size) = (first.address + below, first.size - below);
    }
    segments.retain(|segment| segment.size > 0);
}

fn could_be_ram(address: PhysAddr) -> bool {
    address.0.checked_sub(map::RAM.0).is_some_and(|offset| offset < Ram::MAX_SIZE)
}

/// Such a program has a dynamic linker, or the note in which glibc names its kernel.
fn is_linux_program(header: &Header, all: &[Load], bytes: &[u8]) -> bool {
    all.iter().any(|load| load.p_type(Little) == elf::PT_INTERP)
        || (header.sections(Little, bytes))
            .is_ok_and(|table| table.section_by_name(Little, b".note.ABI-tag").is_some())
}

fn htif_words(bytes: &[u8], place: impl Fn(u64) -> PhysAddr) -> Result<Option<HtifWords>, Problem> {
    let symbols = Symbols::from_elf(bytes).map_err(damaged)?;
    let word = |name| symbols.address(name).map(|address| place(address.0));
    Ok(word("tohost").map(|tohost| HtifWords { tohost, fromhost: word("fromhost") }))
}

fn damaged(error: impl ToString) -> Problem {
    Problem::Damaged(error.to_string())
}
