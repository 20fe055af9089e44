//! Sharing independent jobs among the host's processors.

use std::num::NonZero;
use std::sync::Mutex;
use std::{panic, thread};

use nix::sched::{sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;

/// More would only wait for memory.
const MOST_THREADS: usize = 8;

/// Does `work` on each of `jobs`, and gives the results in their order, or the earliest job's
/// failure. Each thread has one `S` as its scratch space.
pub(crate) fn map<J: Send, S: Default, R: Send, E: Send>(
    jobs: impl IntoIterator<Item = J>,
    work: impl Fn(J, &mut S) -> Result<R, E> + Sync,
) -> Result<Vec<R>, E> {
    let jobs = Vec::from_iter(jobs);
    let threads = match jobs.len() {
        0 | 1 => 1,
        more => thread::available_parallelism().map_or(1, NonZero::get).min(more).min(MOST_THREADS),
    };
    let queue = Mutex::new(jobs.into_iter().enumerate());
    let queue = || queue.lock().expect("nothing panics with the lock");
    let worker = || {
        let (mut scratch, mut done) = (S::default(), Vec::new());
        while let Some((place, job)) = { queue().next() } {
            let result = work(job, &mut scratch);
            if result.is_err() {
                queue().by_ref().for_each(drop);
            }
            done.push((place, result));
        }
        done
    };
    let mut done = thread::scope(|scope| {
        // A host that refuses threads only makes it slower.
        let (home, worker) = (sched_getcpu(), &worker);
        let helper = move || {
            _ = home.and_then(leave_processor);
            worker()
        };
        let start = |_| thread::Builder::new().spawn_scoped(scope, helper).ok();
        let others: Vec<_> = (1..threads).filter_map(start).collect();
        others.iter().for_each(|_| thread::yield_now());
        let mut done = worker();
        for other in others {
            done.extend(other.join().unwrap_or_else(|cause| panic::resume_unwind(cause)));
        }
        done
    });
    done.sort_by_key(|(place, _)| *place);
    done.into_iter().map(|(_, result)| result).collect()
}

/// Moves this thread off `processor`, and leaves it free to move again. A scheduler may keep a new
/// thread beside its parent for longer than a whole restore takes.
fn leave_processor(processor: usize) -> nix::Result<()> {
    let this_thread = Pid::from_raw(0);
    let allowed = sched_getaffinity(this_thread)?;
    let mut others = allowed;
    others.unset(processor)?;
    sched_setaffinity(this_thread, &others).and_then(|()| sched_setaffinity(this_thread, &allowed))
}
