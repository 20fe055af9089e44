//! The numbers and names of the registers that exist.

macro_rules! registers {
    (single { $($single:ident = $number:literal,)* }
     series { $($first:ident ..= $last:ident = $stem:literal $index:literal, $from:literal ..= $to:literal,)* }) => {
        $(pub(crate) const $single: u16 = $number;)*
        $(pub(crate) const $first: u16 = $from; pub(crate) const $last: u16 = $to;)*

        /// The assembler's name for a register, if it is one that exists.
        pub fn name(number: u16) -> Option<String> {
            match number {
                $($single => Some(stringify!($single).to_lowercase()),)*
                $($first..=$last => Some(format!("{}{}", $stem, number - $first + $index)),)*
                _ => None,
            }
        }
    };
}

registers! {
    single {
        FFLAGS = 0x001, FRM = 0x002, FCSR = 0x003,
        SSTATUS = 0x100, SIE = 0x104, STVEC = 0x105, SCOUNTEREN = 0x106, SENVCFG = 0x10a,
        SSCRATCH = 0x140, SEPC = 0x141, SCAUSE = 0x142, STVAL = 0x143, SIP = 0x144,
        STIMECMP = 0x14d, SATP = 0x180,
        MSTATUS = 0x300, MISA = 0x301, MEDELEG = 0x302, MIDELEG = 0x303, MIE = 0x304, MTVEC = 0x305,
        MCOUNTEREN = 0x306, MENVCFG = 0x30a, MCOUNTINHIBIT = 0x320,
        MSCRATCH = 0x340, MEPC = 0x341, MCAUSE = 0x342, MTVAL = 0x343, MIP = 0x344,
        TSELECT = 0x7a0,
        MCYCLE = 0xb00, MINSTRET = 0xb02,
        CYCLE = 0xc00, TIME = 0xc01, INSTRET = 0xc02,
        MVENDORID = 0xf11, MARCHID = 0xf12, MIMPID = 0xf13, MHARTID = 0xf14, MCONFIGPTR = 0xf15,
    }
    series {
        MHPMEVENT3..=MHPMEVENT31 = "mhpmevent" 3, 0x323..=0x33f,
        PMPCFG0..=PMPCFG15 = "pmpcfg" 0, 0x3a0..=0x3af,
        PMPADDR0..=PMPADDR63 = "pmpaddr" 0, 0x3b0..=0x3ef,
        TDATA1..=TDATA3 = "tdata" 1, 0x7a1..=0x7a3,
        MHPMCOUNTER3..=MHPMCOUNTER31 = "mhpmcounter" 3, 0xb03..=0xb1f,
        HPMCOUNTER3..=HPMCOUNTER31 = "hpmcounter" 3, 0xc03..=0xc1f,
    }
}
