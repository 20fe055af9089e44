//! Branches, jumps, calls and returns.
//!
//! Within a page they are the host's own. Between pages a guard first checks that the target page
//! is still mapped to the code that the jump was linked to.
//!
//! A guest call is a host call, so that the host's predictor serves the guest's returns. It pushes
//! the guest's return address too. A return to any other address is an ordinary indirect jump.

use dynasmrt::DynasmApi;
use orrery_machine::{PAGE_BITS, PAGE_SIZE};

use super::assembler::{Code, Condition, Place, Site, Width};
use super::emitter::Emitter;
use super::frame::Variable;
use super::registers::{RAX, RCX};
use super::routines::probe_jump_cache;
use crate::embra::cache::Target;
use crate::embra::region::{PAGE, Step, within_page};
use crate::embra::request::{Request, Service};
use crate::riscv::instruction::{Instruction, Op, RETURN_ADDRESS};
use crate::riscv::mmu::tlb::layout;

/// The end of a jump between pages: `cmp rax, expected; jne link; jmp target`, or a call likewise.
pub(super) mod far_jump {
    use super::Site;
    use crate::riscv::mmu::tlb::fetch_key;

    const JUMP_BYTES: u32 = 5;
    const CONDITIONAL_JUMP_BYTES: u32 = 6;

    /// No page less its tag gives this: it is neither odd nor a multiple of the page size.
    const NEVER: i32 = 2;

    /// Where the expected value lies.
    pub fn guard(site: Site) -> u32 {
        site.0 - JUMP_BYTES - CONDITIONAL_JUMP_BYTES - 4
    }

    /// A virtual page less its fetch tag, if it is mapped to `page`.
    pub fn expecting(page: Option<usize>) -> [u8; 4] {
        page.map_or(NEVER, |page| -(fetch_key(page) as i32)).to_le_bytes()
    }

    pub fn expected(bytes: [u8; 4]) -> Option<usize> {
        usize::try_from(-i32::from_le_bytes(bytes)).ok().map(|key| key / 2)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Transfer {
    Jump,
    Call,
}

impl Emitter<'_> {
    /// A conditional branch. If it ends its trace, the other way is seen to as well.
    pub fn branch(&mut self, step: Step, ends_trace: bool) {
        let Instruction { op, rs1, rs2, .. } = step.instruction;
        self.compare(rs1, rs2);
        let taken = match op {
            Op::Beq => Condition::EQUAL,
            Op::Bne => !Condition::EQUAL,
            Op::Blt => Condition::LESS,
            Op::Bge => !Condition::LESS,
            Op::Bltu => Condition::BELOW,
            _ => !Condition::BELOW,
        };
        let (target, next) = (step.relative(), i64::from(step.next()));
        if !ends_trace {
            self.go_to_if(taken, target);
        } else if self.comes_next(target) {
            self.go_to_if(!taken, next);
        } else {
            self.go_to_if(taken, target);
            self.go_to(next);
        }
    }

    pub fn jump(&mut self, step: Step) {
        let Instruction { op, rd, rs1, imm, .. } = step.instruction;
        if op == Op::Jal {
            return self.jump_by(step, step.relative());
        }
        self.sum(RAX, self.x(rs1), imm, Width::Bits64);
        if (rd, rs1) == (0, RETURN_ADDRESS) {
            x86!(self.asm; cmp rax, [rsp + 8]);
            self.asm.jump_if(!Condition::EQUAL);
            self.asm.refer_to(self.routines.jump);
            x86!(self.asm; and rax, -(PAGE_SIZE as i32));
            x86!(self.asm; mov M(Variable::PAGE.place()), rax);
            x86!(self.asm; ret 8);
            return;
        }

        let transfer = self.write_link(step, RCX);
        let miss = probe_jump_cache(self.asm);
        let found = self.asm.here();
        match transfer {
            Transfer::Jump => x86!(self.asm; jmp QWORD [rcx + 8]),
            Transfer::Call => x86!(self.asm; call QWORD [rcx + 8]),
        }
        self.out_of_line(|this| {
            this.asm.land(miss);
            this.ask(Request::between_blocks(Service::LookUp, 0));
            this.asm.jump_to(found);
        });
        self.come_back(step, transfer);
    }

    /// A jump whose target is `distance` from the start of the page.
    pub fn jump_by(&mut self, step: Step, distance: i64) {
        let transfer = self.write_link(step, RAX);
        match (transfer, within_page(distance)) {
            (Transfer::Jump, _) if step.instruction.rd == 0 => self.go_to(distance),
            (_, Some(offset)) => {
                let site = self.transfer(transfer);
                self.links.push((Target::at(offset), site));
            }
            (_, None) => {
                let (miss, site) = self.far_transfer(transfer, distance, step.next().into());
                self.out_of_line(|this| this.link_on_miss(miss, site, distance));
            }
        }
        self.come_back(step, transfer);
    }

    /// Ends the trace by going to `distance` from the start of the page.
    pub fn go_to(&mut self, distance: i64) {
        match within_page(distance) {
            _ if self.comes_next(distance) => {}
            Some(offset) => self.links.push((Target::at(offset), self.asm.jump())),
            None => self.go_far(distance, true),
        }
    }

    /// Declines an instruction that runs into the next page unless the half that lies there is as
    /// it was translated. That page is not watched on this one's behalf.
    pub fn check_overhang(&mut self) {
        let overhang = self.region.overhang.expect("the instruction was decoded");
        self.pointer = None;
        x86!(self.asm; mov rax, M(Variable::PAGE.place()));
        x86!(self.asm; add rax, PAGE as i32);
        self.check_mapping(Some(overhang.page));
        self.decline_if(!Condition::EQUAL);
        x86!(self.asm; mov rax, QWORD overhang.host as i64);
        x86!(self.asm; movzx ecx, WORD [rax]);
        x86!(self.asm; cmp ecx, overhang.halfword as i32);
        self.decline_if(!Condition::EQUAL);
    }

    fn comes_next(&self, distance: i64) -> bool {
        within_page(distance).is_some_and(|offset| self.following == Some(Target::at(offset)))
    }

    fn go_to_if(&mut self, condition: Condition, distance: i64) {
        let site = self.asm.jump_if(condition);
        match within_page(distance) {
            Some(offset) => self.links.push((Target::at(offset), site)),
            None => self.out_of_line(|this| {
                this.asm.land(site);
                this.go_far(distance, false);
            }),
        }
    }

    fn go_far(&mut self, distance: i64, in_line: bool) {
        x86!(self.asm; mov rax, M(Variable::PAGE.place()));
        let (miss, site) = self.far_transfer(Transfer::Jump, distance, 0);
        if in_line {
            self.out_of_line(|this| this.link_on_miss(miss, site, distance));
        } else {
            self.link_on_miss(miss, site, distance);
        }
    }

    /// Writes the return address of a jump that has one, by way of `scratch`, and pushes it if the
    /// jump is a call that will return within this page.
    fn write_link(&mut self, step: Step, scratch: u8) -> Transfer {
        if step.instruction.rd == 0 {
            return Transfer::Jump;
        }
        self.sum(scratch, Variable::PAGE.place(), step.next().into(), Width::Bits64);
        self.commit(step.instruction.rd, scratch);
        if !step.is_call() || step.next() >= PAGE {
            return Transfer::Jump;
        }
        x86!(self.asm; push R(scratch));
        Transfer::Call
    }

    fn come_back(&mut self, step: Step, transfer: Transfer) {
        if transfer == Transfer::Call {
            self.go_to(step.next().into());
        }
    }

    fn transfer(&mut self, transfer: Transfer) -> Site {
        match transfer {
            Transfer::Jump => self.asm.jump(),
            Transfer::Call => self.asm.call(),
        }
    }

    /// Goes to another page, given an address `rax_offset` into this one in `rax`. Gives the jump
    /// that is taken if the guard fails, and the one that it guards.
    fn far_transfer(&mut self, transfer: Transfer, distance: i64, rax_offset: i64) -> (Site, Site) {
        let page = distance >> PAGE_BITS << PAGE_BITS;
        x86!(self.asm; add rax, (page - rax_offset) as i32);
        x86!(self.asm; mov M(Variable::PAGE.place()), rax);
        self.check_mapping(None);
        (self.asm.jump_if(!Condition::EQUAL), self.transfer(transfer))
    }

    /// Compares the mapping of the virtual page in `rax` with `page`.
    fn check_mapping(&mut self, page: Option<usize>) {
        self.choose_slot();
        x86!(self.asm; sub rax, [rbx + rcx * 8 + layout::FETCH_TAGS]);
        x86!(self.asm; cmp rax, DWORD i32::from_le_bytes(far_jump::expecting(page)));
    }

    fn link_on_miss(&mut self, miss: Site, site: Site, distance: i64) {
        self.asm.land(miss);
        x86!(self.asm; mov eax, site.0 as i32);
        self.ask(Request::between_blocks(Service::Link, distance.rem_euclid(PAGE.into()) as u16));
        // The guarded jump starts where the guard ends.
        self.asm.jump_to(Code(miss.0));
    }
}
