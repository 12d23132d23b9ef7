//! Compressed files, and files that are none.

use bytes::Bytes;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType as Codec;
use futures::{StreamExt, TryStreamExt, stream};

use super::{Source, csv, json};
use crate::sources::assert_mentions;
use crate::support::Sandbox;

const CODECS: [Codec; 4] = [Codec::GZIP, Codec::BZIP2, Codec::XZ, Codec::ZSTD];

async fn pack(codec: Codec, text: impl AsRef<[u8]>) -> Vec<u8> {
    let text = stream::iter([Ok(Bytes::copy_from_slice(text.as_ref()))]);
    let packed = codec.convert_to_compress_stream(text.boxed()).unwrap();
    packed.try_collect::<Vec<_>>().await.unwrap().concat()
}

#[tokio::test]
async fn every_stream_is_read() {
    let texts = [
        ("CSV", "\u{feff}n\n1\n2\n3\n"),
        ("JSON", "\u{feff}{\"n\":1}\n{\"n\":2}\n{\"n\":3}\n"),
    ];
    for codec in CODECS {
        for (format, text) in texts {
            // Streams may be empty, and may end inside a character or a row.
            let text = text.as_bytes();
            let mut packed = Vec::new();
            for part in [&[], &text[..1], &text[1..8], &[], &text[8..]] {
                packed.extend(pack(codec, part).await);
            }
            let source = Source::new(format, packed).split(3).await;
            assert_eq!(source.rows().await, ["1", "2", "3"], "{codec:?} {format}");
        }
    }
}

#[tokio::test]
async fn padding_between_streams_is_passed_over() {
    let skippable = b"\x50\x2a\x4d\x18\x04\0\0\0size";
    let (first, second) = (
        pack(Codec::ZSTD, "n\n1\n").await,
        pack(Codec::ZSTD, "2\n").await,
    );
    let zstd = [skippable, &first[..], skippable, &second].concat();
    assert_eq!(csv(zstd).rows().await, ["1", "2"]);
    let (first, second) = (
        pack(Codec::XZ, "n\n1\n").await,
        pack(Codec::XZ, "2\n").await,
    );
    let xz = [&first[..], &[0; 4], &second, &[0; 8]].concat();
    assert_eq!(csv(xz).rows().await, ["1", "2"]);
}

#[tokio::test]
async fn a_stream_that_is_cut_short_or_followed_by_text_is_refused() {
    for codec in CODECS {
        let stream = pack(codec, "{\"n\":1}\n").await;
        let (whole, source) = (stream.repeat(2), json("").columns("n INT"));
        let ends = (6..whole.len())
            .step_by(5)
            .chain([stream.len() + 1, whole.len() - 1]);
        for end in ends.filter(|end| *end != stream.len()) {
            source.lake.write("in/data", &whole[..end]);
            source.refuses(&["cut short"]).await;
        }
        source
            .lake
            .write("in/data", [&stream[..], b"{\"n\":2}\n{\"n\":3}\n"].concat());
        source.refuses(&["damaged"]).await;
    }
}

#[tokio::test]
async fn other_containers_are_named() {
    let twice = pack(Codec::GZIP, pack(Codec::GZIP, "n\n1\n").await).await;
    csv(twice).refuses(&["compressed twice"]).await;
    let tar = [&b"a.csv"[..], &[0; 252], b"ustar\0", &[0; 249], b"n\n1\n"].concat();
    csv(pack(Codec::GZIP, tar).await)
        .refuses(&["tar archive"])
        .await;
    json(b"\x04\x22\x4d\x18....").refuses(&["LZ4"]).await;
}

#[cfg(unix)]
#[test]
fn a_pipe_is_not_taken_for_an_empty_file() {
    let sandbox = Sandbox::new();
    let count = |format, location| {
        format!(
            "CREATE EXTERNAL TABLE t (n INT) STORED AS {format} LOCATION '{location}';
             SELECT count(*) FROM t"
        )
    };
    let piped = sandbox.pipe(&["-c", &count("CSV", "/dev/stdin")], "n\n1\n");
    assert_mentions(&piped.failure(1), &["'/dev/stdin' is a pipe"]);
    sandbox.write("in/a.json", "{\"n\":1}");
    sandbox.shell("mkfifo in/b.json").success();
    for location in ["in/b.json", "in/", "in/*.json"] {
        let refusal = sandbox.sql(&count("JSON", location)).failure(1);
        assert_mentions(&refusal, &["b.json' is a pipe"]);
    }
}
