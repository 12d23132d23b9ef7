//! Shares out the independent steps of one large Saturation Set. Its classes are such.

use parking_lot::Mutex;

/// Does `work` for each item on up to `threads` threads, and returns the results in order.
pub fn map<T: Send, R: Send>(
    threads: usize,
    items: Vec<T>,
    work: impl Fn(T) -> R + Sync,
) -> Vec<R> {
    let helpers = threads.min(items.len()).saturating_sub(1);
    if helpers == 0 {
        return items.into_iter().map(work).collect();
    }
    let (waiting, done) = (
        Mutex::new(items.into_iter().enumerate()),
        Mutex::new(Vec::new()),
    );
    let next = || waiting.lock().next();
    let run = || {
        while let Some((index, item)) = next() {
            let result = work(item);
            done.lock().push((index, result));
        }
    };
    std::thread::scope(|scope| {
        // If the system refuses a thread, the others do its share.
        (0..helpers).for_each(|_| _ = std::thread::Builder::new().spawn_scoped(scope, run));
        run();
    });
    let mut done = done.into_inner();
    done.sort_unstable_by_key(|&(index, _)| index);
    done.into_iter().map(|(_, result)| result).collect()
}

/// Does each task with the class that it names. Those of one class are done in order.
pub fn by_class<C: Send, T: Send, R: Send>(
    threads: usize,
    classes: &mut [C],
    tasks: impl Iterator<Item = (usize, T)>,
    work: impl Fn(&mut C, T) -> R + Sync,
) -> Vec<R> {
    if threads == 1 {
        return tasks
            .map(|(class, task)| work(&mut classes[class], task))
            .collect();
    }
    let mut shares: Vec<_> = classes
        .iter_mut()
        .map(|class| (class, Vec::new()))
        .collect();
    tasks.for_each(|(class, task)| shares[class].1.push(task));
    shares.retain(|(_, tasks)| !tasks.is_empty());
    let done = map(threads, shares, |(class, tasks)| {
        Vec::from_iter(tasks.into_iter().map(|task| work(class, task)))
    });
    done.into_iter().flatten().collect()
}
