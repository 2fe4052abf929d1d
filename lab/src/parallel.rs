//! Independent jobs on every CPU, with results that do not depend on which ran when.

use std::num::NonZero;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

pub fn workers() -> usize {
    thread::available_parallelism().map_or(1, NonZero::get)
}

/// Returns the results of jobs 0 to `count` in order, up to the first for which `is_last` holds.
pub fn run_until<T: Send>(
    count: usize,
    job: impl Fn(usize) -> T + Sync,
    is_last: impl Fn(&T) -> bool + Sync,
) -> Vec<T> {
    run_on(workers(), count, job, is_last)
}

pub fn run_on<T: Send>(
    workers: usize,
    count: usize,
    job: impl Fn(usize) -> T + Sync,
    is_last: impl Fn(&T) -> bool + Sync,
) -> Vec<T> {
    let (next, end) = (AtomicUsize::new(0), AtomicUsize::new(count));
    let work = || {
        let indices =
            std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|&index| index < end.load(Relaxed));
        let results = indices.map(|index| (index, job(index)));
        results
            .inspect(|(index, result)| _ = is_last(result).then(|| end.fetch_min(index + 1, Relaxed)))
            .collect::<Vec<_>>()
    };
    let mut results: Vec<(usize, T)> = thread::scope(|scope| {
        let threads: Vec<_> = (0..workers.min(count)).map(|_| scope.spawn(work)).collect();
        threads
            .into_iter()
            .flat_map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });
    results.sort_by_key(|&(index, _)| index);
    results.into_iter().take(end.into_inner()).map(|(_, result)| result).collect()
}
