//! `IMPORT CHASEBENCH`: a folder with `schema/`, `dependencies/` and `data/`.

mod rules;
mod schema;

use datafusion::execution::SessionState;

use super::folder::Folder;
use super::script::{Imported, Place, Relation};
use super::sources::{self, DataFile};
use crate::error::{Error, Result};
use crate::sql::{decode, quote_name, quote_text};

/// Each kind of dependency file, the statement for its rules, and how their names start.
const RULE_FILES: [(&str, &str, &str); 3] = [
    ("st-tgds.txt", "MAPPING", "st_tgd"),
    ("t-tgds.txt", "DEPENDENCY", "tgd"),
    ("t-egds.txt", "DEPENDENCY", "egd"),
];

pub async fn chasebench(
    state: &SessionState,
    folder: &str,
    data: Option<&str>,
) -> Result<Imported> {
    let scenario = Folder::open(state, folder).await?;
    let schemas = Folder::open(state, &scenario.path("schema")).await?;
    let dependencies = Folder::open(state, &scenario.path("dependencies")).await?;
    let sources = relations(&scenario, &schemas, "s-schema.txt").await?;
    let targets = relations(&scenario, &schemas, "t-schema.txt").await?;
    refuse_others(&schemas, &["s-schema.txt", "t-schema.txt"])?;
    refuse_others(&dependencies, &RULE_FILES.map(|(kind, ..)| kind))?;

    let mut imported = Imported::default();
    let file = |relation: &Relation| DataFile {
        name: format!("{}.csv", relation.name),
        delimiter: ",".to_owned(),
        numbered: false,
    };
    let sources: Vec<_> = sources
        .iter()
        .map(|source| (source, file(source)))
        .collect();
    let data = data_folder(state, &scenario, data).await?;
    sources::declare(state, &sources, &[data], &mut imported).await?;
    for target in &targets {
        let (name, columns) = (quote_name(&target.name), target.columns());
        imported.push(
            &target.place,
            &format!("CREATE TARGET TABLE {name} ({columns})"),
        );
    }
    for (kind, statement, prefix) in RULE_FILES {
        let mut found = Vec::new();
        for (start, text) in texts(&dependencies, kind).await? {
            found.extend(rules::split(start, &text)?);
        }
        if found.is_empty() && statement == "MAPPING" {
            let warning = format!("'{}' has no source-to-target tgds", dependencies.name);
            imported.warnings.push(warning);
        }
        for (number, (place, rule)) in (1..).zip(found) {
            imported.push(
                &place,
                &format!("CREATE {statement} {prefix}_{number} AS {rule}"),
            );
        }
    }
    Ok(imported)
}

fn is_of_kind(file: &str, kind: &str) -> bool {
    let file = file.to_lowercase();
    let stem = file.strip_suffix(kind);
    stem.is_some_and(|stem| stem.is_empty() || stem.ends_with(['.', '-', '_']))
}

/// The first line and the text of each file of one kind.
async fn texts(folder: &Folder, kind: &str) -> Result<Vec<(Place, String)>> {
    let mut texts = Vec::new();
    for name in folder.files.keys().filter(|name| is_of_kind(name, kind)) {
        let path = folder.path(name);
        let text = decode(&path, &folder.read(name).await?)?;
        let file = path.into();
        texts.push((
            Place { file, line: 1 },
            text.replace("\r\n", "\n").replace('\r', "\n"),
        ));
    }
    Ok(texts)
}

async fn relations(scenario: &Folder, schemas: &Folder, kind: &str) -> Result<Vec<Relation>> {
    let texts = texts(schemas, kind).await?;
    if texts.is_empty() {
        let hint = match &scenario.subfolders[..] {
            subfolders @ [_, ..] if schemas.files.is_empty() => format!(
                "name the folder that holds schema/ and dependencies/; this one holds {}",
                subfolders.join(", ")
            ),
            _ => "name the folder that holds schema/ and dependencies/".to_owned(),
        };
        let name = &scenario.name;
        return Err(Error::new(format!("'{name}' has no file schema/*.{kind}")).hint(hint));
    }
    let mut relations = Vec::new();
    for (start, text) in texts {
        relations.extend(schema::parse(&start, &text)?);
    }
    Ok(relations)
}

/// A text file of an unknown kind may hold definitions, which must not be passed over.
fn refuse_others(folder: &Folder, kinds: &[&str]) -> Result<()> {
    let unknown = |file: &&String| {
        let lower = file.to_lowercase();
        lower.ends_with(".txt")
            && !lower.starts_with("readme")
            && !kinds.iter().any(|kind| is_of_kind(file, kind))
    };
    match folder.files.keys().find(unknown) {
        None => Ok(()),
        Some(file) => Err(
            Error::new(format!("'{}' is not supported", folder.path(file))).hint(format!(
                "the files of this folder end in .{}",
                kinds.join(" or .")
            )),
        ),
    }
}

/// A folder that holds only subfolders has one for each size of the data.
async fn data_folder(
    state: &SessionState,
    scenario: &Folder,
    data: Option<&str>,
) -> Result<Folder> {
    let folder = match data {
        Some(data) => Folder::open_data(state, data).await?,
        None => Folder::open(state, &scenario.path("data")).await?,
    };
    let is_data = |file: &String| {
        [".csv", ".parquet"]
            .iter()
            .any(|end| file.to_lowercase().ends_with(end))
    };
    match &folder.subfolders[..] {
        _ if folder.files.keys().any(is_data) => Ok(folder),
        [] => Ok(folder),
        [only] => Folder::open(state, &folder.path(only)).await,
        sizes => {
            let message = format!(
                "'{}' holds several sizes: {}",
                folder.name,
                sizes.join(", ")
            );
            let first = quote_text(&folder.path(&sizes[0]));
            Err(Error::new(message).hint(format!("choose one, as in DATA {first}")))
        }
    }
}
