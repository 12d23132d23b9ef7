//! A stored file as chunks of UTF-8, whatever its compression and encoding.

use std::future::ready;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::error::DataFusionError;
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::{ObjectMeta, ObjectStore};

use super::Fault;

/// Enough to see a file's layout, or to finish a line.
const SMALL_READ: u64 = 64 << 10;
const LARGE_READ: u64 = 2 << 20;

pub const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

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
    let compression = compression(&start);
    if compression.is_compressed() {
        let packed = chunks.map_err(|fault| DataFusionError::Execution(fault.what));
        let unpacked = compression.convert_stream(packed.boxed());
        let damaged = |error| Fault::new(format!("it is damaged or cut short: {error}"));
        (start, chunks) = peek(unpacked.map_err(damaged)?.map_err(damaged).boxed()).await?;
    }
    let encoding = encoding(&start, stated)?;
    if encoding != UTF_8 {
        chunks = transcode(chunks, encoding);
    }
    let verbatim = encoding == UTF_8 && !compression.is_compressed();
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
            Ok(bytes.into_iter().next().map(|bytes| (bytes, range.end)))
        }
    });
    chunks.boxed()
}

async fn peek(mut chunks: Chunks) -> Result<(Bytes, Chunks), Fault> {
    let first = chunks.try_next().await?.unwrap_or_default();
    let again = stream::once(ready(Ok(first.clone())));
    Ok((first, again.chain(chunks.fuse()).boxed()))
}

fn compression(start: &[u8]) -> FileCompressionType {
    match start {
        [0x1f, 0x8b, ..] => FileCompressionType::GZIP,
        [0x28, 0xb5, 0x2f, 0xfd, ..] => FileCompressionType::ZSTD,
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => FileCompressionType::XZ,
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', b'&', ..] => FileCompressionType::BZIP2,
        _ => FileCompressionType::UNCOMPRESSED,
    }
}

fn encoding(start: &[u8], stated: Option<&'static Encoding>) -> Result<&'static Encoding, Fault> {
    let other = |kind: &str, hint: &str| Err(Fault::new(format!("it is {kind}")).hint(hint));
    let zeros = |parity| {
        let half = start.iter().take(512).skip(parity).step_by(2);
        half.filter(|byte| **byte == 0).count()
    };
    match start {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] | [1..=255, 0, 0, 0, _, _, 0, 0, ..] => {
            other("in the encoding UTF-32", "save it as UTF-8")
        }
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            other("a spreadsheet or a zip archive", "save it as CSV")
        }
        [b'P', b'A', b'R', b'1', 0x15, ..] => other("a Parquet file", "write STORED AS PARQUET"),
        _ if let Some((marked, _)) = Encoding::for_bom(start) => Ok(marked),
        _ if let Some(stated) = stated => Ok(stated),
        // Without a mark, UTF-16 shows in the zero half of each delimiter and digit.
        _ if zeros(1) * 8 > start.len().min(512) => Ok(UTF_16LE),
        _ if zeros(0) * 8 > start.len().min(512) => Ok(UTF_16BE),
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
