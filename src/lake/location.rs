//! A place in a store as users write it: a file, a folder or a glob, by path or by URL.

use std::fmt;
use std::path::{Path as DiskPath, PathBuf};

use datafusion::datasource::listing::ListingTableUrl;
use glob::Pattern;
use object_store::ObjectStore;
use object_store::path::Path;
use url::Url;

use crate::error::{Error, Result};

const WILDCARDS: [char; 3] = ['*', '?', '['];

#[derive(Debug, Clone, PartialEq)]
pub struct Location {
    /// The file or folder, or the folder in which the glob starts.
    base: ListingTableUrl,
    /// One pattern per path segment below `base`; empty without a glob.
    glob: Vec<Pattern>,
    text: String,
}

impl Location {
    /// Reads a source's location. A local name that exists is never taken for a glob.
    pub fn parse(text: &str) -> Result<Self> {
        let (base, glob) = text.split_at(glob_start(text));
        let mut location = Self::literal(text, base, !glob.is_empty())?;
        let files_of_folders = glob.ends_with('/').then_some("*");
        let segments = glob.split('/').filter(|segment| !segment.is_empty());
        for segment in segments.chain(files_of_folders) {
            let pattern = Pattern::new(segment)
                .map_err(|error| Error::new(format!("'{text}' is not a valid glob: {error}")))?;
            location.glob.push(pattern);
        }
        Ok(location)
    }

    /// Reads the name of a folder, in which wildcards are ordinary characters.
    pub fn folder(text: &str) -> Result<Self> {
        Self::literal(text, text, true)
    }

    fn literal(text: &str, base: &str, folder: bool) -> Result<Self> {
        if text.trim().is_empty() {
            return Err(Error::new("the location is empty").hint("give a path or a URL"));
        }
        let mut url = match scheme(base) {
            Some(_) => remote_url(base)?,
            None => file_url(base)?,
        };
        let folder = folder || disk_path(&url).is_some_and(|path| path.is_dir());
        if (folder || url.path().is_empty()) && !url.path().ends_with('/') {
            url.set_path(&format!("{}/", url.path()));
        }
        let base = ListingTableUrl::try_new(url, None)
            .map_err(|error| Error::new(format!("'{text}' is not a valid location: {error}")))?;
        Ok(Self {
            base,
            glob: Vec::new(),
            text: text.to_owned(),
        })
    }

    pub fn base(&self) -> &ListingTableUrl {
        &self.base
    }

    pub fn url(&self) -> &Url {
        self.base.get_url()
    }

    pub fn path(&self) -> &Path {
        self.base.prefix()
    }

    pub fn is_glob(&self) -> bool {
        !self.glob.is_empty()
    }

    /// The base as a path of this machine, if it is one.
    pub fn on_disk(&self) -> Option<PathBuf> {
        disk_path(self.url())
    }

    /// Whether the glob matches the file at `segments` below the base.
    pub(super) fn matches(&self, segments: &[&str]) -> bool {
        matches(&self.glob, segments, false)
    }

    /// Whether the glob could match a file in the folder at `segments`, or further down.
    pub(super) fn reaches(&self, segments: &[&str]) -> bool {
        matches(&self.glob, segments, true)
    }

    /// Whether the glob's last segment says anything about the names of files.
    pub(super) fn selects_names(&self) -> bool {
        (self.glob.last()).is_some_and(|last| !matches!(last.as_str(), "*" | "**"))
    }

    /// Whether the glob spells out a name that starts as `name` does, such as `_conflicts`.
    pub(super) fn asks_for(&self, name: &str) -> bool {
        let spelled = |pattern: &Pattern| pattern.as_str().chars().next() == name.chars().next();
        (self.glob.iter()).any(|pattern| spelled(pattern) && pattern.matches(name))
    }
}

impl From<&ListingTableUrl> for Location {
    fn from(base: &ListingTableUrl) -> Self {
        let glob = base.get_glob().as_ref().map_or("", Pattern::as_str);
        Self {
            base: base.clone(),
            glob: (glob.split_terminator('/').flat_map(Pattern::new)).collect(),
            text: format!("{base}{glob}"),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "'{}'", self.text)
    }
}

/// How a message names the file at `path`.
pub fn file_name(store: &dyn ObjectStore, path: &Path) -> String {
    let store = store.to_string();
    if store.starts_with("s3://") {
        format!("'{store}/{path}'")
    } else if store.starts_with("LocalFileSystem") && cfg!(unix) {
        format!("'/{path}'")
    } else {
        format!("'{path}'")
    }
}

/// A name's extension in lower case, and the codec if another one follows it, as in `.csv.gz`.
pub(super) fn split_extension(name: &str) -> (String, Option<&'static str>) {
    let (stem, last) = name.rsplit_once('.').unwrap_or_default();
    let codec = match last {
        "gz" => "gzip",
        "bz2" => "bzip2",
        "xz" => "xz",
        "zst" => "zstd",
        _ => return (last.to_lowercase(), None),
    };
    (split_extension(stem).0, Some(codec))
}

/// The format that a file's name suggests.
pub(super) fn format_of(name: &str) -> Option<&'static str> {
    match split_extension(name).0.as_str() {
        "parquet" | "parq" | "pq" => Some("parquet"),
        "csv" | "tsv" => Some("csv"),
        "json" | "jsonl" | "ndjson" => Some("json"),
        "arrow" => Some("arrow"),
        _ => None,
    }
}

/// A Hive partition's folder, `column=value`.
pub(super) fn is_partition(segment: &str) -> bool {
    segment.contains('=')
}

/// As in DataFusion, a glob may pass over the folders of Hive partitions.
fn matches(glob: &[Pattern], segments: &[&str], folder: bool) -> bool {
    let Some((segment, below)) = segments.split_first() else {
        return glob.is_empty() != folder;
    };
    let Some((pattern, rest)) = glob.split_first() else {
        return false;
    };
    if pattern.as_str() == "**" {
        return (rest.is_empty() && !folder)
            || matches(glob, below, folder)
            || matches(rest, segments, folder);
    }
    (pattern.matches(segment) && matches(rest, below, folder))
        || (is_partition(segment) && matches(glob, below, folder))
}

fn scheme(text: &str) -> Option<&str> {
    let (scheme, rest) = text.split_once(':')?;
    let word = scheme.len() > 1
        && scheme
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || c == '+');
    (word && rest.starts_with('/')).then_some(scheme)
}

/// The offset of the first path segment that is a pattern.
fn glob_start(text: &str) -> usize {
    let scheme = scheme(text);
    if matches!(scheme, Some("http" | "https")) {
        return text.len();
    }
    let mut start = 0;
    for (index, segment) in text.split_inclusive('/').enumerate() {
        let end = start + segment.len();
        let literal = match scheme {
            Some(_) => index < 3,
            None => segment.contains(WILDCARDS) && DiskPath::new(&text[..end]).exists(),
        };
        if segment.contains(WILDCARDS) && !literal {
            break;
        }
        start = end;
    }
    start
}

fn remote_url(text: &str) -> Result<Url> {
    let mut authority = text.split('/').skip(2).take(2);
    let host = authority.next().unwrap_or_default();
    // A secret key may hold a slash, which ends the authority early.
    let split_secret = host.contains(':') && text.starts_with("s3") && text.contains('@');
    if (host.contains('@') && host.contains(':')) || split_secret {
        return Err(Error::new("a location must not hold a password or a key")
            .hint("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or use a profile"));
    }
    let escaped = match scheme(text) {
        Some("http" | "https") => text.to_owned(),
        _ => text.replace('#', "%23").replace('?', "%3F"),
    };
    let url = Url::parse(&escaped)
        .map_err(|error| Error::new(format!("'{text}' is not a valid URL: {error}")))?;
    if url.scheme().starts_with("s3") && url.host_str().is_none() {
        return Err(Error::new(format!("'{text}' names no bucket")).hint("write s3://bucket/path"));
    }
    Ok(url)
}

fn file_url(text: &str) -> Result<Url> {
    let invalid = || Error::new(format!("'{text}' is not a valid path"));
    let path = std::path::absolute(if text.is_empty() { "." } else { text });
    let url = Url::from_file_path(path.map_err(|_| invalid())?).map_err(|()| invalid())?;
    let slash = text.ends_with(std::path::is_separator) && !url.path().ends_with('/');
    // Parsing again resolves `..`.
    Url::parse(&format!("{url}{}", if slash { "/" } else { "" })).map_err(|_| invalid())
}

pub fn disk_path(url: &Url) -> Option<PathBuf> {
    (url.scheme() == "file").then(|| url.to_file_path().ok())?
}
