//! Hashing, comparing and copying values inside a larger buffer. Most values are short, and their
//! lengths too random to branch on, so they are read as a window of fixed size and masked.

use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The bytes of a window.
pub const SHORT: usize = 32;

pub const TINY: usize = 15;

type Words = [u64; SHORT / 8];

/// For each length, the bits of a window that belong to the value.
static MASKS: [Words; SHORT + 1] = {
    let mut masks = [[0; SHORT / 8]; SHORT + 1];
    let mut len = 1;
    while len <= SHORT {
        masks[len] = masks[len - 1];
        masks[len][(len - 1) / 8] |= 0xff << ((len - 1) % 8 * 8);
        len += 1;
    }
    masks
};

/// The first [`SHORT`] bytes of a value, padded with zeros.
#[inline(always)]
pub fn words(data: &[u8], start: usize, len: usize) -> Words {
    #[cold]
    fn padded(tail: &[u8]) -> [u8; SHORT] {
        std::array::from_fn(|at| tail.get(at).copied().unwrap_or(0))
    }
    let (rest, spare) = (&data[start..], &mut None);
    let window = match rest.first_chunk::<SHORT>() {
        Some(window) => window,
        None => spare.insert(padded(rest)),
    };
    let (window, mask) = (window.as_chunks::<8>().0, &MASKS[len.min(SHORT)]);
    std::array::from_fn(|word| u64::from_le_bytes(window[word]) & mask[word])
}

/// The first 16 bytes of a value, padded with zeros, as a little-endian number.
#[inline(always)]
pub fn head(data: &[u8], start: usize, len: usize) -> u128 {
    let [low, high, ..] = words(data, start, len);
    u128::from(high) << 64 | u128::from(low)
}

/// Depends on the value and the seed alone, and is the same on every machine.
#[inline(always)]
pub fn hash(data: &[u8], span: Range<usize>, seed: u64) -> u64 {
    match span.end - span.start {
        len @ ..=SHORT => hash_words(words(data, span.start, len), len, seed),
        _ => xxh3_64_with_seed(&data[span], seed),
    }
}

/// [`hash`] of the eight bytes of `word`.
#[inline(always)]
pub fn hash_word(word: u64, seed: u64) -> u64 {
    hash_words([word, 0, 0, 0], 8, seed)
}

/// A value of up to [`TINY`] bytes as one number, with its length in the last byte.
#[inline(always)]
pub fn tiny(data: &[u8], span: Range<usize>) -> u128 {
    let len = span.end - span.start;
    head(data, span.start, len) | (len as u128) << 120
}

/// [`hash`] of the value that [`tiny`] was given.
#[inline(always)]
pub fn hash_tiny(value: u128, seed: u64) -> u64 {
    let high = (value >> 64) as u64;
    hash_words(
        [value as u64, high << 8 >> 8, 0, 0],
        (high >> 56) as usize,
        seed,
    )
}

/// Digits of pi.
const KEYS: Words = [
    0x243f_6a88_85a3_08d3,
    0x1319_8a2e_0370_7344,
    0xa409_3822_299f_31d0,
    0x082e_fa98_ec4e_6c89,
];
/// An odd number whose multiples spread evenly.
pub const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

#[inline(always)]
fn hash_words([a, b, c, d]: Words, len: usize, seed: u64) -> u64 {
    let halves = fold(a ^ KEYS[0], b ^ KEYS[1]) ^ fold(c ^ KEYS[2], d ^ KEYS[3]);
    fold(halves ^ seed, GOLDEN ^ (len as u64) << 8)
}

/// The hash of some words or ids.
#[inline(always)]
pub fn hash_all<T: Copy + Into<u64>>(words: &[T]) -> u64 {
    (words.iter()).fold(KEYS[0], |hash, &word| fold(hash ^ word.into(), GOLDEN))
}

/// Both halves of a wide product.
#[inline(always)]
fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

#[inline(always)]
pub fn equal(a: &[u8], in_a: Range<usize>, b: &[u8], in_b: Range<usize>) -> bool {
    let len = in_a.end - in_a.start;
    let window = |data, start| <[u8]>::first_chunk::<SHORT>(<[u8]>::get(data, start..)?);
    match (window(a, in_a.start), window(b, in_b.start), MASKS.get(len)) {
        (Some(a), Some(b), Some(mask)) => {
            let word = |bytes: &[u8; SHORT], at: usize| u64::from_le_bytes(bytes.as_chunks().0[at]);
            let differences = (0..SHORT / 8).map(|at| (word(a, at) ^ word(b, at)) & mask[at]);
            differences.fold((len ^ (in_b.end - in_b.start)) as u64, |all, one| all | one) == 0
        }
        _ => a[in_a] == b[in_b],
    }
}

/// How many of their first 16 bytes two values share.
#[inline(always)]
pub fn common_prefix(data: &[u8], a: Range<usize>, b: Range<usize>) -> usize {
    let same = (head(data, a.start, 16) ^ head(data, b.start, 16)).trailing_zeros() as usize / 8;
    same.min(a.end - a.start).min(b.end - b.start)
}

/// Copies the first `len` bytes of `from`, and perhaps more: `to` needs [`SHORT`] bytes to spare.
#[inline(always)]
pub fn copy(to: &mut [u8], from: &[u8], len: usize) {
    match (to.first_chunk_mut::<SHORT>(), from.first_chunk()) {
        (Some(to), Some(from)) if len <= SHORT => *to = *from,
        _ => to[..len].copy_from_slice(&from[..len]),
    }
}

/// Appends the first `len` bytes of `from`.
#[inline(always)]
pub fn push_prefix(out: &mut Vec<u8>, from: &[u8], len: usize) {
    match from.first_chunk::<SHORT>() {
        Some(window) if len <= SHORT => {
            let end = out.len() + len;
            out.extend_from_slice(window);
            out.truncate(end);
        }
        _ => out.extend_from_slice(&from[..len]),
    }
}

/// How many values an [`Appender`] takes between flushes, and the room that it needs for them.
pub const BATCH: usize = 128;
pub const ROOM: usize = (BATCH + 1) * SHORT;

/// Appends many values to a buffer. Short ones gather in a room whose size the compiler knows, which
/// spares each the checks of a growing vector.
pub struct Appender<'a> {
    out: &'a mut Vec<u8>,
    room: &'a mut [u8; ROOM],
    /// The bytes in `out` and in the room.
    flushed: usize,
    waiting: usize,
}

impl<'a> Appender<'a> {
    #[inline(always)]
    pub fn new(out: &'a mut Vec<u8>, room: &'a mut [u8; ROOM]) -> Self {
        Self {
            flushed: out.len(),
            out,
            room,
            waiting: 0,
        }
    }

    /// Adds the `len` bytes from `start`, and returns where they will end.
    #[inline(always)]
    pub fn push(&mut self, data: &[u8], start: usize, len: usize) -> usize {
        match data.get(start..start + SHORT) {
            Some(window) if len <= SHORT => {
                self.room[self.waiting % (BATCH * SHORT)..][..SHORT].copy_from_slice(window);
                self.waiting += len;
            }
            _ => {
                self.flush();
                self.out.extend_from_slice(&data[start..start + len]);
                self.flushed += len;
            }
        }
        self.flushed + self.waiting
    }

    #[inline(always)]
    pub fn flush(&mut self) {
        if self.waiting > 0 {
            self.out.extend_from_slice(&self.room[..self.waiting]);
            self.flushed += std::mem::take(&mut self.waiting);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_the_same_wherever_it_lies() {
        let text: Vec<u8> = (1..=40).collect();
        for len in 0..=text.len() {
            let (alone, inside) = (&text[..len], [&[9; 3], &text[..len], &[7; 40]].concat());
            let span = 3..3 + len;
            assert_eq!(hash(alone, 0..len, 5), hash(&inside, span.clone(), 5));
            if len <= TINY {
                assert_eq!(
                    hash(alone, 0..len, 5),
                    hash_tiny(tiny(&inside, span.clone()), 5)
                );
            }
            assert!(equal(alone, 0..len, &inside, span.clone()));
            assert!(equal(&text, 0..len, &inside, span.clone()));
            assert!(!equal(&inside, span.clone(), &inside, 3..4 + len));
            for at in span.clone() {
                let mut other = inside.clone();
                other[at] ^= 0x80;
                assert!(!equal(&inside, span.clone(), &other, span.clone()));
                assert_ne!(hash(alone, 0..len, 5), hash(&other, span.clone(), 5));
            }
        }
        assert_eq!(hash_word(77, 5), hash(&77_u64.to_le_bytes(), 0..8, 5));
    }
}
