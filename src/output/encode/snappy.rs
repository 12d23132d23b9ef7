//! Snappy at three levels of effort. Ids, hashes and packed numbers take a full search most of its
//! time and gain little from it, so a column uses the least effort that nearly did as well lately.

use parquet::errors::{ParquetError, Result};
use snap::raw::{Encoder, max_compress_len};

use super::packing::push_varint;
use crate::rows::bytes::push_prefix;

/// How many pages follow the one on which all efforts were tried.
const TRUSTED_PAGES: usize = 47;
/// A shorter page says little about the next.
const SHORTEST_TRIAL: usize = 4096;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
enum Effort {
    None,
    Skim,
    #[default]
    Full,
}

#[derive(Clone, Default)]
pub struct Snappy {
    effort: Effort,
    trusted: usize,
}

impl Snappy {
    /// Compresses `page` into `buffer`, or returns `None` if it should follow [`literal_head`] as it is.
    pub fn compress<'a>(
        &mut self,
        page: &[u8],
        buffer: &'a mut Vec<u8>,
    ) -> Result<Option<&'a [u8]>> {
        let is_short = page.len() < SHORTEST_TRIAL;
        let is_trial = !is_short && self.trusted == 0;
        self.trusted = if is_trial {
            TRUSTED_PAGES
        } else {
            self.trusted.saturating_sub(1)
        };
        let effort = if is_short || is_trial {
            Effort::Full
        } else {
            self.effort
        };
        if effort == Effort::None {
            return Ok(None);
        }
        buffer.clear();
        if effort == Effort::Skim {
            skim(page, buffer);
            return Ok(Some(buffer));
        }
        buffer.resize(max_compress_len(page.len()), 0);
        let len = Encoder::new()
            .compress(page, buffer)
            .map_err(|error| ParquetError::External(error.into()))?;
        if is_trial {
            buffer.truncate(len);
            self.effort = if page.len() * 7 <= len * 8 {
                Effort::None
            } else {
                skim(page, buffer);
                if (buffer.len() - len) * 6 <= len * 7 {
                    Effort::Skim
                } else {
                    Effort::Full
                }
            };
        }
        Ok(Some(&buffer[..len]))
    }
}

/// What makes a Snappy stream of `len` bytes that follow it, which costs readers one copy.
pub fn literal_head(len: usize) -> Vec<u8> {
    let mut head = Vec::new();
    push_varint(&mut head, len as u64);
    push_literal_tag(&mut head, len);
    head
}

/// Looks for repeats at every fourth byte only. That finds the long ones, such as the domain of an
/// e-mail address, which soon have been seen at every alignment.
fn skim(page: &[u8], out: &mut Vec<u8>) {
    const TABLE_BITS: u32 = 12;
    const SIX_BYTES: u32 = 16;
    let word = |at: usize| Some(u64::from_le_bytes(*page.get(at..)?.first_chunk()?));
    let mut table = [0_u32; 1 << TABLE_BITS];
    push_varint(out, page.len() as u64);
    let (mut done, mut at) = (0, 1);
    while let Some(own) = word(at) {
        let place = (own << SIX_BYTES).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - TABLE_BITS);
        let earlier = std::mem::replace(&mut table[place as usize], at as u32) as usize;
        let distance = at - earlier;
        if distance > u16::MAX.into()
            || word(earlier).is_none_or(|other| (other ^ own) << SIX_BYTES != 0)
        {
            at += 4;
            continue;
        }
        let differences = |at: usize| Some(word(at)? ^ word(at.checked_sub(distance)?)?);
        let before = at
            .checked_sub(8)
            .and_then(differences)
            .map_or(0, u64::leading_zeros);
        let (start, mut end) = (done.max(at - before as usize / 8), at + 6);
        while let Some(same) = differences(end).map(u64::trailing_zeros) {
            end += same as usize / 8;
            if same < u64::BITS {
                break;
            }
        }
        push_literal(out, &page[done..], start - done);
        done = start;
        while done < end {
            let len = (end - done).min(64);
            out.extend_from_slice(&[
                (len as u8 - 1) << 2 | 2,
                distance as u8,
                (distance >> 8) as u8,
            ]);
            done += len;
        }
        at = end;
    }
    push_literal(out, &page[done..], page.len() - done);
}

/// Appends the first `len` bytes of `from`.
#[inline(always)]
fn push_literal(out: &mut Vec<u8>, from: &[u8], len: usize) {
    if len > 0 {
        push_literal_tag(out, len);
        push_prefix(out, from, len);
    }
}

#[inline(always)]
fn push_literal_tag(out: &mut Vec<u8>, len: usize) {
    if len <= 60 {
        out.push((len as u8 - 1) << 2);
    } else {
        out.push(63 << 2);
        out.extend_from_slice(&(len as u32 - 1).to_le_bytes());
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;
    use snap::raw::Decoder;

    use super::*;

    #[test]
    fn a_skimmed_page_decompresses() {
        let mut rng = StdRng::seed_from_u64(0);
        for case in 0..300 {
            let mut page: Vec<u8> = Vec::new();
            for _ in 0..if case == 0 { 3000 } else { case / 4 } {
                let len = rng.random_range(0..150);
                if page.is_empty() || rng.random() {
                    page.extend(
                        (0..len / (1 + case % 9)).map(|_| rng.random::<u8>() >> (case % 8)),
                    );
                } else {
                    let start = rng.random_range(0..page.len());
                    (start..start + len).for_each(|at| page.push(page[at]));
                }
            }
            let mut out = Vec::new();
            skim(&page, &mut out);
            assert_eq!(Decoder::new().decompress_vec(&out).unwrap(), page);
        }
    }

    #[test]
    fn the_effort_follows_the_content() {
        let mut rng = StdRng::seed_from_u64(0);
        let mut effort = |value: fn(u64) -> String| {
            let page: String = (0..5000).map(|_| value(rng.random())).collect();
            let mut snappy = Snappy::default();
            snappy.compress(page.as_bytes(), &mut Vec::new()).unwrap();
            snappy.effort
        };
        assert_eq!(effort(|n| format!("{n:x}")), Effort::None);
        assert_eq!(effort(|n| format!("{n:x}@example.org")), Effort::Skim);
        assert_eq!(effort(|n| format!("{:x} ", n % 300 * 7919)), Effort::Full);
    }
}
