//! Shares out synchronous work among threads that last as long as that work.

use parking_lot::Mutex;

use crate::error::Result;
use crate::index::{Idx, IndexVec};

/// Does `work` for each item on up to `threads` threads. Each thread has a state of its own, and
/// all those are returned. The first error stops the work.
pub fn fold<T: Send, S: Default + Send>(
    threads: usize,
    items: Vec<T>,
    work: impl Fn(&mut S, T) -> Result<()> + Sync,
) -> Result<Vec<S>> {
    let helpers = threads.min(items.len()).saturating_sub(1);
    let (waiting, done) = (Mutex::new(items.into_iter()), Mutex::new(Vec::new()));
    let next = || waiting.lock().next();
    let run = || {
        let mut state = S::default();
        let outcome = std::iter::from_fn(next).try_for_each(|item| work(&mut state, item));
        if outcome.is_err() {
            *waiting.lock() = Vec::new().into_iter();
        }
        done.lock().push(outcome.map(|()| state));
    };
    if helpers == 0 {
        run();
    } else {
        std::thread::scope(|scope| {
            // If the system refuses a thread, the others do its share.
            (0..helpers).for_each(|_| _ = std::thread::Builder::new().spawn_scoped(scope, run));
            run();
        });
    }
    done.into_inner().into_iter().collect()
}

pub fn for_each<T: Send>(
    threads: usize,
    items: Vec<T>,
    work: impl Fn(T) -> Result<()> + Sync,
) -> Result<()> {
    fold(threads, items, |(): &mut (), item| work(item)).map(drop)
}

/// The results of `work`, in the order of the items.
pub fn map<T: Send, R: Send>(
    threads: usize,
    items: Vec<T>,
    work: impl Fn(T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let numbered = items.into_iter().enumerate().collect();
    let shares = fold(threads, numbered, |done: &mut Vec<_>, (index, item)| {
        work(item).map(|result| done.push((index, result)))
    })?;
    let mut done: Vec<(usize, R)> = shares.into_iter().flatten().collect();
    done.sort_unstable_by_key(|&(index, _)| index);
    Ok(done.into_iter().map(|(_, result)| result).collect())
}

/// Does each task with the owner that it names. Those of one owner are done in order.
pub fn by_owner<I: Idx, O: Send, T: Send>(
    threads: usize,
    owners: &mut IndexVec<I, O>,
    mut tasks: impl Iterator<Item = (I, T)>,
    work: impl Fn(&mut O, T) -> Result<()> + Sync,
) -> Result<()> {
    if threads == 1 {
        return tasks.try_for_each(|(owner, task)| work(&mut owners[owner], task));
    }
    let mut shares: Vec<_> = owners.iter_mut().map(|it| (it, Vec::new())).collect();
    tasks.for_each(|(owner, task)| shares[owner.index()].1.push(task));
    shares.retain(|(_, tasks)| !tasks.is_empty());
    for_each(threads, shares, |(owner, tasks)| {
        tasks.into_iter().try_for_each(|task| work(owner, task))
    })
}

/// Visits each shard with the positions of the items that `places` puts in it. Shards that another
/// thread holds are left for last.
pub fn visit_shards<S>(
    shards: &[Mutex<S>],
    places: impl Iterator<Item = (u32, usize)>,
    mut visit: impl FnMut(usize, &mut S, &[u32]),
) {
    let mut positions = vec![Vec::new(); shards.len()];
    places.for_each(|(position, shard)| positions[shard].push(position));
    let mut busy = Vec::new();
    for (shard, own) in positions.iter().enumerate() {
        match shards[shard].try_lock() {
            _ if own.is_empty() => {}
            Some(mut locked) => visit(shard, &mut locked, own),
            None => busy.push(shard),
        }
    }
    for shard in busy {
        visit(shard, &mut shards[shard].lock(), &positions[shard]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::Error;

    #[test]
    fn results_keep_their_order_and_an_error_ends_the_work() {
        let doubled = map(3, (0..100).collect(), |item| Ok(item * 2)).unwrap();
        assert_eq!(doubled, Vec::from_iter((0..200).step_by(2)));
        let failed = for_each(1, vec![1, 2], |item| match item {
            1 => Err(Error::new("first")),
            _ => panic!("the work went on"),
        });
        assert_eq!(failed.unwrap_err().to_string(), "first");
    }
}
