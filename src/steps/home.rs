//! A *home* is some neighbouring shards, with as many ids as one task can hold. It numbers them from
//! zero by arithmetic alone, so that what it knows of them can be arrays.

use std::ops::Range;

use super::grid::Grid;
use crate::index::Idx;
use crate::label::Handle;

/// Its places are in the order of its shards. Messages arrive in that order too, so each batch looks
/// up a stretch of an array that the cache can hold.
pub struct Home {
    grid: Grid,
    pub shards: Range<u32>,
    /// Within a shard, the first place of each sender. A sender's last row of pages leaves some unused.
    starts: Vec<usize>,
    places_per_shard: usize,
}

impl Home {
    /// `counts` has the number of ids that each sender has counted out.
    pub fn new(grid: Grid, shards: Range<u32>, counts: &[u32]) -> Self {
        let (mut starts, mut places_per_shard) = (Vec::new(), 0);
        for &count in counts {
            let rows = count
                .checked_sub(1)
                .map_or(0, |last| grid.row(last) as usize + 1);
            starts.push(places_per_shard);
            places_per_shard += rows << grid.page_bits;
        }
        Self {
            grid,
            shards,
            starts,
            places_per_shard,
        }
    }

    pub fn places(&self) -> usize {
        self.places_per_shard * self.shards.len()
    }

    /// [`Handle::NONE`] for an id of another home.
    #[inline]
    pub fn place(&self, id: u64) -> Handle {
        let (grid, (sender, number)) = (&self.grid, self.grid.split(id));
        let shard = grid.shard_of(id).wrapping_sub(self.shards.start) as usize;
        let own = grid.row(number) << grid.page_bits | number & !(u32::MAX << grid.page_bits);
        let within = self.starts[sender as usize] + own as usize;
        match shard < self.shards.len() {
            true => Handle::new(shard * self.places_per_shard + within),
            false => Handle::NONE,
        }
    }

    pub fn id(&self, place: Handle) -> u64 {
        let (grid, size) = (&self.grid, self.places_per_shard);
        let (shard, within) = ((place.index() / size) as u32, place.index() % size);
        let sender = self.starts.partition_point(|&start| start <= within) - 1;
        let (own, sender) = ((within - self.starts[sender]) as u32, sender as u32);
        let start = grid.page_start(sender, own >> grid.page_bits, self.shards.start + shard);
        grid.id(sender, start | (own & !(u32::MAX << grid.page_bits)))
    }
}

/// Cuts the shards into as few even homes as have at most `capacity` places each.
pub fn homes(grid: Grid, counts: &[u32], capacity: usize) -> Vec<Range<u32>> {
    let (all, in_one) = (grid.shards(), Home::new(grid, 0..1, counts).places());
    let widest = (capacity / in_one.max(1)).clamp(1, all as usize) as u32;
    let width = all.div_ceil(all.div_ceil(widest));
    let starts = (0..all).step_by(width as usize);
    starts.map(|start| start..all.min(start + width)).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_id_has_a_place_of_its_own_in_one_home() {
        let grid = Grid {
            shard_bits: 3,
            page_bits: 2,
            sender_bits: 4,
            waves: 1,
            classes: 1,
        };
        let counts = [100, 0, 7, 64];
        let homes = homes(grid, &counts, 90);
        assert_eq!(homes, [0..3, 3..6, 6..8]);
        let mut found = BTreeSet::new();
        for home in homes.into_iter().map(|it| Home::new(grid, it, &counts)) {
            for (sender, count) in (0..).zip(counts) {
                let ids = (0..count).map(|number| grid.id(sender, number));
                for id in ids.filter(|&id| home.place(id) != Handle::NONE) {
                    assert!(home.place(id).index() < home.places() && found.insert(id));
                    assert_eq!(home.id(home.place(id)), id);
                }
            }
        }
        assert_eq!(found.len(), 171);
    }
}
