//! The names of everything that a run creates in a location.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

pub const MANIFEST: &str = "_manifest.json";
/// Holds a folder per unfinished run.
pub const STAGING: &str = "_staging";
/// Holds copies of the published files, while a run that keeps ids commits to Delta tables.
pub const BACKUP: &str = "_staging/backup";
/// Inside the folder of a Delta table.
pub const DELTA_LOG: &str = "_delta_log";

/// File systems allow 255 bytes, and a character takes up to four.
const LONGEST_FOLDER: usize = 60;

/// Tells one run from all others. It is part of each file's name, so no name is ever reused.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RunId(String);

impl RunId {
    pub fn random() -> Self {
        Self(uuid::Uuid::new_v4().simple().to_string())
    }

    pub fn parse(text: &str) -> Option<Self> {
        let is_id = text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        is_id.then(|| Self(text.to_owned()))
    }

    /// The run whose staging folder has the file `name`.
    pub fn of_staged(name: &str) -> Option<Self> {
        let below = name.strip_prefix(STAGING)?.strip_prefix('/')?;
        Self::parse(below.split('/').next()?)
    }

    /// The run to which [`Self::part`] gave `name`. Nothing else outside staging is ever deleted.
    pub fn of_part(name: &str) -> Option<Self> {
        let file = name.split_once('/')?.1.strip_prefix("part-")?;
        let (number, run) = file.strip_suffix(".parquet")?.split_once('-')?;
        Self::parse(run).filter(|_| number.parse::<u64>().is_ok() && stays_inside(name))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn staging(&self) -> String {
        format!("{STAGING}/{}", self.0)
    }

    pub fn journal(&self) -> String {
        format!("{}/_journal.json", self.staging())
    }

    pub fn flag(&self) -> String {
        format!("{}/_publishing", self.staging())
    }

    pub fn part(&self, folder: &str, number: usize) -> String {
        format!("{folder}/part-{number:05}-{}.parquet", self.0)
    }
}

/// Where the copy of the file `name` goes.
pub fn backup_file(name: &str) -> String {
    format!("{BACKUP}/{:032x}.parquet", xxh3_128(name.as_bytes()))
}

/// The file that makes a version of the Delta table in `folder`.
#[cfg(feature = "delta")]
pub fn commit_file(folder: &str, version: u64) -> String {
    format!("{folder}/{DELTA_LOG}/{version:020}.json")
}

/// The folder of the Delta table in whose log the file `name` is.
pub fn logged_table(name: &str) -> Option<&str> {
    let (folder, below) = name.split_once('/')?;
    (below.split_once('/')?.0 == DELTA_LOG).then_some(folder)
}

/// Whether `name` is a relative path that cannot lead out of the folder it starts in.
pub fn stays_inside(name: &str) -> bool {
    let odd = |c: char| c.is_control() || matches!(c, '\\' | ':');
    !name.contains(odd) && name.split('/').all(|part| !matches!(part, "" | "." | ".."))
}

/// Gives each table a folder of its own, also where the file system ignores letter case.
#[derive(Default)]
pub struct TableFolders(HashSet<String>);

impl TableFolders {
    /// The table's name if that is safe in a path and a glob, or else a safe likeness with a hash.
    pub fn assign(&mut self, table: &str) -> String {
        let safe = |c: char| c.is_alphanumeric() || matches!(c, '_' | '-');
        let mut folder = table.to_owned();
        let plain = table.starts_with(safe)
            && table.ends_with(safe)
            && table.chars().all(|c| safe(c) || matches!(c, ' ' | '.'))
            && table.len() <= 4 * LONGEST_FOLDER
            && ![MANIFEST, STAGING, DELTA_LOG].contains(&table.to_lowercase().as_str());
        let mut usable = plain;
        while !(usable && self.0.insert(folder.to_lowercase())) {
            let likeness = table.chars().map(|c| if safe(c) { c } else { '_' });
            let likeness: String = likeness.take(LONGEST_FOLDER).collect();
            let hash = xxh3_64(folder.as_bytes()) as u32;
            folder = format!("{}-{hash:08x}", likeness.trim_matches(['_', '-']));
            folder = folder.trim_start_matches('-').to_owned();
            usable = true;
        }
        folder
    }
}
