//! The options of `CHASE`.

use serde::{Deserialize, Serialize};

use crate::warnings::WarningKind;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ChaseOptions {
    pub overwrite: bool,
    pub labels: Labels,
    pub on_conflict: OnConflict,
    pub strategy: Strategy,
    /// A codec as DataFusion's `COPY` spells it; Snappy if absent.
    pub compression: Option<String>,
    pub encoding: Encoding,
    /// If absent, that of the result being replaced, or else Parquet.
    pub format: Option<Format>,
    pub max_rounds: Option<u64>,
    /// Redundant rows are removed from the result.
    pub core: bool,
    /// The warnings that stop the chase before it publishes.
    pub fail_on: Vec<WarningKind>,
    /// If absent, whether the result being replaced kept its ids.
    pub keep_ids: Option<bool>,
    /// The location of the result whose ids are kept, if that is not the one being replaced.
    pub ids_from: Option<String>,
    /// If absent, that of the result being replaced.
    pub id_format: Option<IdFormat>,
}

/// How ids and labels are written.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum IdFormat {
    #[default]
    Binary,
    /// Text of 32 lower-case digits.
    Hex,
}

/// Which columns get a companion that holds the labels of their unknowns.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Labels {
    #[default]
    Linked,
    All,
    None,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnConflict {
    #[default]
    Fail,
    Resolve,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Strategy {
    #[default]
    Batched,
    Interleaved,
}

/// What a result's tables are to other engines.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    #[default]
    Parquet,
    Delta,
}

/// Which of Parquet's encodings the files may use.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Encoding {
    /// `PLAIN` and `RLE_DICTIONARY`, which every reader takes.
    #[default]
    Portable,
    /// The `DELTA_*` encodings too.
    Compact,
}
