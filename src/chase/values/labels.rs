//! The labels of a class's unknowns: one per node, or one per group where they can wait for the end.

use std::hint::select_unpredictable;

use super::{ROOT, Segment, Values};
use crate::label;
use crate::rows::prefetch;

impl Values {
    pub fn is_plain_null(&self, root: u32) -> bool {
        !self.is_constant(root) && self.label(root).is_none_or(label::is_plain)
    }

    #[inline]
    pub fn label(&self, root: u32) -> Option<u128> {
        let place = match self.grouped {
            true => self.parent.get(root as usize)? - ROOT,
            false => root.checked_sub(self.first_labelled)?,
        };
        self.labels.get(place as usize).copied()
    }

    /// The labels of `roots` as they are stored, and zero where there is none.
    pub fn label_bytes(&self, roots: &[u32]) -> Vec<[u8; 16]> {
        if !self.grouped {
            return roots
                .iter()
                .map(|&root| self.label(root).unwrap_or(0).to_be_bytes())
                .collect();
        }
        let places: Vec<u32> = roots
            .iter()
            .map(|&root| self.parent[root as usize] - ROOT)
            .collect();
        places
            .iter()
            .map(|&place| self.labels[place as usize].to_be_bytes())
            .collect()
    }

    /// Gives each group the smallest label of its nodes, in a class that was loaded without labels.
    /// `labels` gives those of a segment's rows. No union may follow.
    pub fn label_groups<L: Fn(usize) -> u128>(&mut self, labels: impl Fn(Segment) -> L) {
        let mut groups = 0;
        for parent in &mut self.parent {
            let is_root = *parent >= ROOT;
            *parent = select_unpredictable(is_root, ROOT | groups, *parent);
            groups += u32::from(is_root);
        }
        let (mut least, mut nodes) = (vec![u128::MAX; groups as usize], Vec::new());
        for (index, segment) in self.segments.clone().into_iter().enumerate() {
            let label = labels(segment);
            let end = self
                .segments
                .get(index + 1)
                .map_or(self.len(), |next| next.start);
            for start in (segment.start..end).step_by(512) {
                nodes.clear();
                nodes.extend(start..end.min(start + 512));
                self.find_all(&mut nodes);
                for node in &mut nodes {
                    *node = self.parent[*node as usize] - ROOT;
                    prefetch(&least, *node as usize);
                }
                for (row, &group) in ((start - segment.start) as usize..).zip(&nodes) {
                    let (least, own) = (&mut least[group as usize], label(row));
                    *least = select_unpredictable(own < *least, own, *least);
                }
            }
        }
        (self.labels, self.grouped) = (least, true);
    }
}
