//! What keeps loops over many rows from waiting on memory or on a mispredicted branch.

/// How many items ahead of its use a loop asks for memory.
pub const AHEAD: usize = 16;

/// Starts to load `items[index]` into the cache. The index may be out of range.
#[inline(always)]
pub fn prefetch<T>(items: &[T], index: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, and it accepts any address without
    // reading it. Without it, numbering 3 million distinct keys takes 40% longer.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(items.as_ptr().wrapping_add(index).cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (items, index);
}

/// Makes the reads of `values` without a branch between them, so that their cache misses overlap
/// and the work that follows finds them in the cache.
#[inline]
pub fn warm(values: impl Iterator<Item = u32>) {
    std::hint::black_box(values.fold(0, |all, value| all ^ value));
}

/// Replaces `nodes` with their roots in a forest where `parent` gives a root itself. All climb a step
/// at a time, so that their cache misses overlap. `shorten` is offered each node's grandparent.
#[inline(always)]
pub fn climb<T: Copy + Default + PartialEq>(
    nodes: &mut [T],
    parent: impl Fn(T) -> T,
    shorten: impl Fn(T, T),
) {
    const BATCH: usize = 256;
    // Of those still climbing: the place in `nodes`, the node reached, and the two before it.
    let (mut places, mut reached) = ([0_u8; BATCH], [T::default(); BATCH]);
    let [mut above, mut below, mut lowest] = [reached; 3];
    for nodes in nodes.chunks_mut(BATCH) {
        // A loop that does nothing else keeps the most misses in flight.
        (above.iter_mut().zip(&*nodes)).for_each(|(above, &node)| *above = parent(node));
        let mut count = 0;
        for (at, (node, &above)) in nodes.iter_mut().zip(&above).enumerate() {
            let to = count % BATCH;
            (places[to], reached[to], below[to]) = (at as u8, above, *node);
            count += usize::from(std::mem::replace(node, above) != above);
        }
        while count > 0 {
            (above.iter_mut().zip(&reached[..count]))
                .for_each(|(above, &node)| *above = parent(node));
            for at in 0..std::mem::take(&mut count).min(BATCH) {
                let (place, node, child, to) = (places[at], reached[at], below[at], count % BATCH);
                nodes[usize::from(place)] = above[at];
                (places[to], reached[to], below[to], lowest[to]) = (place, above[at], node, child);
                count += usize::from(above[at] != node);
            }

            (lowest.iter().zip(&reached[..count]))
                .for_each(|(&node, &ancestor)| shorten(node, ancestor));
        }
    }
}

/// Appends the items that are marked true, without a branch on the mark.
#[inline(always)]
pub fn extend_where<T: Copy + Default>(
    out: &mut Vec<T>,
    items: impl ExactSizeIterator<Item = (T, bool)>,
) {
    let start = out.len();
    out.resize(start + items.len(), T::default());
    let (space, mut kept) = (&mut out[start..], 0);
    for (item, keep) in items {
        space[kept] = item;
        kept += usize::from(keep);
    }
    out.truncate(start + kept);
}
