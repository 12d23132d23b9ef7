//! A stored file as chunks of UTF-8, whatever its compression and encoding.

use std::future::ready;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use async_compression::tokio::bufread::{BzDecoder, GzipDecoder, XzDecoder, ZstdDecoder};
use bytes::Bytes;
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::{ObjectMeta, ObjectStore};
use tokio_util::io::{ReaderStream, StreamReader};

use super::Fault;

/// Enough to see a file's layout, or to finish a line.
const SMALL_READ: u64 = 64 << 10;
const LARGE_READ: u64 = 2 << 20;
const UNPACKED_CHUNK: usize = 256 << 10;
/// Enough to see a file's compression and encoding.
const SIGNATURE: usize = 512;

pub type Chunks = BoxStream<'static, Result<Bytes, Fault>>;

pub struct Text {
    pub chunks: Chunks,
    /// Whether offsets in the text are offsets in the file.
    pub verbatim: bool,
}

/// The whole file. Only its first chunk has been read, and the next is read when it is asked for.
pub async fn whole(
    store: &Arc<dyn ObjectStore>,
    file: &ObjectMeta,
    stated: Option<&'static Encoding>,
) -> Result<Text, Fault> {
    let (mut start, mut chunks) = peek(read(store, file, 0..file.size)).await?;
    let mut verbatim = true;
    if let Some(unpack) = codec(&start) {
        (start, chunks) = peek(unpack(chunks)).await?;
        verbatim = false;
    }
    let encoding = encoding(&start, stated)?;
    if encoding != UTF_8 {
        (chunks, verbatim) = (transcode(chunks, encoding), false);
    }
    Ok(Text { chunks, verbatim })
}

/// The lines that start within `range`. If it may start inside a line, `aligned` is false.
pub fn lines(
    store: &Arc<dyn ObjectStore>,
    file: &ObjectMeta,
    range: Range<u64>,
    aligned: bool,
    line_end: u8,
) -> Chunks {
    let from = range.start - u64::from(!aligned);
    let find = move |bytes: &[u8]| bytes.iter().position(|byte| *byte == line_end);
    let state = (read(store, file, from..range.end), from, aligned);
    let lines = stream::try_unfold(Some(state), move |state| async move {
        let Some((mut chunks, offset, started)) = state else {
            return Ok(None);
        };
        let Some(chunk) = chunks.try_next().await? else {
            return Ok(None);
        };
        let last = ((range.end - 1).saturating_sub(offset) as usize).min(chunk.len());
        let stop = find(&chunk[last..]).map(|at| last + at + 1);
        let start = if started {
            Some(0)
        } else {
            find(&chunk).map(|at| at + 1)
        };
        let kept = chunk.slice(start.unwrap_or(chunk.len())..stop.unwrap_or(chunk.len()));
        let next = (chunks, offset + chunk.len() as u64, start.is_some());
        Ok(Some((kept, stop.is_none().then_some(next))))
    });
    lines.boxed()
}

/// The file from the start of `wanted` to its end, in large reads only within `wanted`.
fn read(store: &Arc<dyn ObjectStore>, file: &ObjectMeta, wanted: Range<u64>) -> Chunks {
    let (store, path, size) = (Arc::clone(store), file.location.clone(), file.size);
    let chunks = stream::try_unfold(wanted.start, move |start| {
        let (store, path) = (Arc::clone(&store), path.clone());
        let large = (wanted.end.saturating_sub(start)).min(LARGE_READ);
        let length = if start == 0 {
            SMALL_READ
        } else {
            large.max(SMALL_READ)
        };
        let range = start..size.min(start + length);
        async move {
            if range.is_empty() {
                return Ok(None);
            }
            let bytes = store.get_ranges(&path, std::slice::from_ref(&range)).await;
            let bytes = bytes.map_err(|error| Fault::new(crate::lake::cause(error)))?;
            match bytes.into_iter().next() {
                Some(bytes) if bytes.len() as u64 == range.end - start => {
                    Ok(Some((bytes, range.end)))
                }
                _ => Err(Fault::new("it became shorter while it was read")),
            }
        }
    });
    chunks.boxed()
}

/// The start of `chunks`, and all of them.
async fn peek(chunks: Chunks) -> Result<(Bytes, Chunks), Fault> {
    let (mut chunks, mut start) = (chunks.fuse(), Vec::new());
    while start.len() < SIGNATURE
        && let Some(chunk) = chunks.try_next().await?
    {
        start.extend_from_slice(&chunk);
    }
    let start = Bytes::from(start);
    let again = stream::once(ready(Ok(start.clone())));
    Ok((start, again.chain(chunks).boxed()))
}

/// What unpacks a file that starts so, if it is compressed.
fn codec(start: &[u8]) -> Option<fn(Chunks) -> Chunks> {
    // Parallel compressors and `cat` write several streams, and a decoder ends after the first
    // unless it is told otherwise. The decoders share no trait that does so.
    macro_rules! every_stream {
        ($decoder:ident) => {
            Some(|packed: Chunks| {
                let mut decoder =
                    $decoder::new(StreamReader::new(packed.map_err(io::Error::other)));
                decoder.multiple_members(true);
                let unpacked = ReaderStream::with_capacity(decoder, UNPACKED_CHUNK);
                unpacked.map_err(damaged).boxed()
            })
        };
    }
    match start {
        [0x1f, 0x8b, ..] => every_stream!(GzipDecoder),
        // The second is a frame that holds no data, with which `pzstd` starts.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            every_stream!(ZstdDecoder)
        }
        [0xfd, b'7', b'z', b'X', b'Z', ..] => every_stream!(XzDecoder),
        // A block follows, or the end of an empty stream.
        [b'B', b'Z', b'h', b'1'..=b'9', b'1' | 0x17, b'A' | 0x72, ..] => every_stream!(BzDecoder),
        _ => None,
    }
}

/// A decoder's error, unless it only passes on the store's.
fn damaged(error: io::Error) -> Fault {
    let damaged = |error| Fault::new(format!("it is damaged or cut short: {error}"));
    error.downcast().unwrap_or_else(damaged)
}

fn encoding(start: &[u8], stated: Option<&'static Encoding>) -> Result<&'static Encoding, Fault> {
    let other = |kind: &str, hint: &str| Err(Fault::new(format!("it is {kind}")).hint(hint));
    let zeros = |parity| {
        let half = start.iter().take(SIGNATURE).skip(parity).step_by(2);
        half.filter(|byte| **byte == 0).count()
    };
    match start {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] | [1..=255, 0, 0, 0, _, _, 0, 0, ..] => {
            other("in the encoding UTF-32", "save it as UTF-8")
        }
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => other(
            "a spreadsheet or a zip archive",
            "save it as CSV, or unpack it",
        ),
        _ if start.get(257..262) == Some(b"ustar") && start.contains(&0) => {
            other("a tar archive", "unpack it")
        }
        [4, 0x22, 0x4d, 0x18, ..] | [0xff, 6, 0, 0, b's', b'N', ..] => other(
            "compressed with LZ4 or Snappy",
            "use gzip, bzip2, xz or zstd",
        ),
        _ if codec(start).is_some() => other("compressed twice", "unpack it once"),
        [b'P', b'A', b'R', b'1', 0x15, ..] => other("a Parquet file", "write STORED AS PARQUET"),
        _ if let Some((marked, _)) = Encoding::for_bom(start) => Ok(marked),
        _ if let Some(stated) = stated => Ok(stated),
        // Without a mark, UTF-16 shows in the zero half of each delimiter and digit.
        _ if zeros(1) * 8 > start.len().min(SIGNATURE) => Ok(UTF_16LE),
        _ if zeros(0) * 8 > start.len().min(SIGNATURE) => Ok(UTF_16BE),
        _ => Ok(UTF_8),
    }
}

fn transcode(chunks: Chunks, encoding: &'static Encoding) -> Chunks {
    let mut decoder = encoding.new_decoder_with_bom_removal();
    let mut line = 1;
    let then_end = chunks.map_ok(Some).chain(stream::once(ready(Ok(None))));
    let decoded = then_end.map(move |chunk| {
        let chunk = chunk?;
        let bytes = chunk.as_deref().unwrap_or_default();
        let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
        let mut text = String::with_capacity(room.unwrap_or_default());
        let (outcome, _) =
            decoder.decode_to_string_without_replacement(bytes, &mut text, chunk.is_none());
        line += text.matches('\n').count();
        if outcome != DecoderResult::InputEmpty {
            let what = format!("line {line} is not valid {}", encoding.name());
            return Err(
                Fault::new(what).hint("check the option encoding, and that the file is whole")
            );
        }
        Ok(text.into())
    });
    decoded.boxed()
}
