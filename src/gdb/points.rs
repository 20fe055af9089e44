//! Breakpoints and watchpoints, which are hooks and leave the guest's memory alone.

use gdbstub::target::ext::breakpoints::WatchKind;
use orrery_machine::{DataSpan, Hit, HitKind, VirtAddr};

use super::{Reason, thread};
use crate::system::System;

const MOST_POINTS: usize = 10_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Point {
    Software(VirtAddr),
    Hardware(VirtAddr),
    Watch(DataSpan),
}

impl Point {
    pub fn watch(start: u64, length: u64, kind: WatchKind) -> Self {
        let (loads, stores) = (kind != WatchKind::Write, kind != WatchKind::Read);
        Self::Watch(DataSpan { start: VirtAddr(start), length, loads, stores })
    }
}

/// gdb takes out all of its points at each stop and puts them back to go on. Changing a hook
/// empties the TLBs, so only the net change reaches the machine.
#[derive(Default)]
pub struct Points {
    wanted: Vec<Point>,
    installed: Vec<Point>,
}

impl Points {
    /// Says whether there was room. As the protocol asks, adding a point twice is adding it once.
    pub fn add(&mut self, point: Point) -> bool {
        self.remove(point);
        let fits = self.wanted.len() < MOST_POINTS;
        self.wanted.extend(fits.then_some(point));
        fits
    }

    /// Says whether it was there.
    pub fn remove(&mut self, point: Point) -> bool {
        self.wanted.extract_if(.., |kept| *kept == point).count() > 0
    }

    /// Makes the machine's hooks those that gdb wants.
    pub fn install(&mut self, system: &mut System) {
        system.edit_hooks(|hooks| {
            for &point in &self.installed {
                match point {
                    Point::Software(pc) | Point::Hardware(pc) => hooks.remove_pc(pc),
                    Point::Watch(span) => hooks.remove_data(span),
                }
            }
            for &point in &self.wanted {
                match point {
                    Point::Software(pc) | Point::Hardware(pc) => hooks.add_pc(pc),
                    Point::Watch(span) => hooks.add_data(span),
                }
            }
        });
        self.installed.clone_from(&self.wanted);
    }

    /// Takes them all out of the machine.
    pub fn uninstall(mut self, system: &mut System) {
        self.wanted.clear();
        self.install(system);
    }

    /// What gdb is to be told of `hit`, unless the hook is another watcher's.
    pub fn explain(&self, hit: &Hit) -> Option<Reason> {
        let tid = thread(hit.cpu);
        self.installed.iter().find_map(|&point| match (point, hit.kind) {
            (Point::Software(at), HitKind::Pc(pc)) if at == pc => Some(Reason::SwBreak(tid)),
            (Point::Hardware(at), HitKind::Pc(pc)) if at == pc => Some(Reason::HwBreak(tid)),
            (Point::Watch(span), HitKind::Data(access)) if span.meets(&access) => {
                let kind = match (span.loads, span.stores) {
                    (true, true) => WatchKind::ReadWrite,
                    (true, false) => WatchKind::Read,
                    (false, _) => WatchKind::Write,
                };
                // gdb knows the watchpoint by an address within it.
                Some(Reason::Watch { tid, kind, addr: span.start.max(access.start).0 })
            }
            _ => None,
        })
    }
}
