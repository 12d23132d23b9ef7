//! What the pass keeps in buckets. Throughout, an *id* is one of the earlier result, and a *label*
//! stands for a value of the new one.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use super::buckets::Record;

/// In the place of an id or a label. No invented value has its first bit set.
pub const NONE: u128 = u128::MAX;

macro_rules! records {
    ($($(#[$doc:meta])* $name:ident by $key:ident { $($fields:tt)* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Immutable, IntoBytes, TryFromBytes)]
        #[repr(C, packed)]
        pub struct $name { $($fields)* }

        impl Record for $name {
            fn key(&self) -> u128 {
                self.$key
            }
        }
    )*};
}

records! {
    /// An anchor, by its hash, and the id or label that it determines in one of the two results.
    Anchored by anchor {
        pub anchor: u128,
        pub holder: u128,
        pub kind: u32,
        /// Its key had an id that was merged, and has the id that this went into instead.
        pub inherited: bool,
    }

    /// One anchor that an id and a value share; or, without a label, just that the id was there.
    Pair by id {
        pub id: u128,
        pub label: u128,
        pub kind: u32,
        pub inherited: bool,
    }

    /// All that an id and a value share; or, without an id, just that the value is there.
    Share by label {
        pub label: u128,
        pub id: u128,
        /// Higher for more anchors.
        pub score: u64,
        pub kind: u32,
        pub offered: bool,
    }

    /// An id, and what has become of it so far.
    Earlier by id {
        pub id: u128,
        pub kind: u32,
        pub fate: Fate,
    }

    /// A value, and what it has been given so far.
    Value by label {
        pub label: u128,
        pub id: u128,
        /// The id with which it shares most anchors, offered or not, and their score.
        pub nearest: u128,
        pub score: u64,
        pub kind: u32,
    }

    Rename by from {
        pub from: u128,
        pub to: u128,
        pub kind: u32,
    }

    /// A row of `_retired_ids`.
    Retired by current {
        pub id: u128,
        pub current: u128,
        pub generation: i64,
    }

    /// A row of `_id_changes`.
    Changed by subject {
        /// The id that was merged or removed, or else the new one.
        pub subject: u128,
        pub other: u128,
        pub kind: u32,
        pub change: Change,
    }
}

#[derive(Clone, Copy, PartialEq, Immutable, IntoBytes, TryFromBytes)]
#[repr(u8)]
pub enum Fate {
    /// No value has claimed it. If that stays so, it is removed.
    Open,
    /// It was offered to a value, which took or retired it.
    Offered,
    /// It stays with the value whose label it came from.
    Stays,
    /// An earlier run retired it.
    Retired,
}

#[derive(Clone, Copy, Immutable, IntoBytes, TryFromBytes)]
#[repr(u8)]
pub enum Change {
    Added,
    Merged,
    Split,
    Removed,
}

impl Pair {
    /// For an anchor of the new result, until it meets an id.
    pub fn first(new: Anchored) -> Self {
        Self {
            id: NONE,
            label: new.holder,
            kind: new.kind,
            inherited: false,
        }
    }

    pub fn alone(id: u128, kind: u32) -> Self {
        Self {
            id,
            label: NONE,
            kind,
            inherited: false,
        }
    }
}

impl Share {
    pub fn alone(label: u128, kind: u32) -> Self {
        Self {
            label,
            id: NONE,
            score: 0,
            kind,
            offered: false,
        }
    }
}
