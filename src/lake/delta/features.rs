//! What a table's protocol may demand of its readers.

use deltalake_core::kernel::Protocol;

use super::Log;
use crate::error::Result;

const NEWEST_READER_VERSION: i32 = 3;

/// A table may have the variant features without a variant column, which is refused by itself.
const READER_FEATURES: [&str; 11] = [
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantShredding",
    "variantShredding-preview",
    "variantType",
    "variantType-preview",
];

pub fn check_readable(log: &Log, protocol: &Protocol) -> Result<()> {
    let version = protocol.min_reader_version();
    if version > NEWEST_READER_VERSION {
        return Err(log.unreadable(format!(
            "it needs reader version {version}, and dfchase has version {NEWEST_READER_VERSION}"
        )));
    }
    let features = protocol.reader_features().unwrap_or_default().iter();
    let mut features: Vec<_> = features.map(ToString::to_string).collect();
    features.retain(|feature| !READER_FEATURES.contains(&feature.as_str()));
    if features.is_empty() {
        return Ok(());
    }
    let features = features.join(", ");
    Err(log
        .unreadable(format!("dfchase lacks the table feature {features}"))
        .hint("drop the feature from the table, or read a copy that does not have it"))
}
