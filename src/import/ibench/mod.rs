//! `IMPORT IBENCH`: a `MappingScenario` document and the data files beside it.

mod mapping;
mod schema;
mod terms;
mod xml;

use datafusion::execution::SessionState;

use super::folder::Folder;
use super::script::Imported;
use super::sources::{self, DataFile};
use crate::error::Result;
use schema::Schema;
use xml::{Element, XmlFile};

/// Correspondences and transformations restate the mappings, and no connection is ever made.
const SECTIONS: [&str; 6] = [
    "Schemas",
    "Mappings",
    "Data",
    "Correspondences",
    "Transformations",
    "ConnectionInfo",
];

pub async fn ibench(state: &SessionState, xml: &str, data: Option<&str>) -> Result<Imported> {
    let (parent, name) = match xml.rfind(std::path::is_separator) {
        Some(slash) => xml.split_at(slash + 1),
        None => (".", xml),
    };
    let beside = Folder::open(state, parent).await?;
    let file = XmlFile::new(xml, &beside.read(name).await?)?;
    let mut folders = match data {
        Some(data) => vec![Folder::open_data(state, data).await?],
        None => Vec::new(),
    };
    folders.push(beside);

    let document = file.parse()?;
    let root = file.root(&document);
    if root.tag() != "MappingScenario" {
        return Err(root.error(format!(
            "expected <MappingScenario>, found <{}>",
            root.tag()
        )));
    }
    let schemas = root
        .only(&SECTIONS)?
        .one("Schemas")?
        .only(&["SourceSchema", "TargetSchema"])?;
    let target = Schema::read(schemas.one("TargetSchema")?)?;
    let mut source = Schema::read(schemas.one("SourceSchema")?)?;

    let mut imported = Imported::default();
    let files = data_files(root, &source, &target, &mut imported)?;
    source.rename_apart_from(&target, &mut imported);
    let sources: Vec<_> = source.relations.iter().zip(files).collect();
    sources::declare(state, &sources, &folders, &mut imported).await?;
    target.declare_targets(&mut imported)?;
    mapping::declare(root, &source, &target, &mut imported)?;
    Ok(imported)
}

/// The file of each source table. Its `<Path>` is one of the exporting machine, and is not used.
fn data_files(
    root: Element,
    source: &Schema,
    target: &Schema,
    imported: &mut Imported,
) -> Result<Vec<DataFile>> {
    let usual = source.relations.iter().map(|relation| DataFile {
        name: format!("{}.csv", relation.name),
        delimiter: "|".to_owned(),
        numbered: true,
    });
    let mut files: Vec<_> = usual.collect();
    let Some(data) = root.optional("Data")? else {
        return Ok(files);
    };
    let mut described = vec![false; files.len()];
    for instance in data
        .only(&["InstanceFile", "ExchangeData"])?
        .all("InstanceFile")
    {
        let table = instance
            .only(&["Path", "FileName", "ColumnDelim"])?
            .required("name")?;
        let index = match source.find(instance, table) {
            Err(_) if target.find(instance, table).is_ok() => {
                let place = instance.place();
                let warning =
                    format!("{place}: the data of {table} is not read, as it is a target table");
                imported.warnings.push(warning);
                continue;
            }
            found => found?,
        };
        if std::mem::replace(&mut described[index], true) {
            return Err(instance.error(format!(
                "a second <InstanceFile> for {table} is not supported"
            )));
        }
        if let Some(name) = instance.optional("FileName")? {
            let path = name.word()?;
            files[index].name = path
                .rsplit(['/', '\\'])
                .next()
                .unwrap_or_default()
                .to_owned();
        }
        if let Some(delimiter) = instance.optional("ColumnDelim")? {
            files[index].delimiter = delimiter_of(delimiter)?;
        }
    }
    Ok(files)
}

fn delimiter_of(element: Element) -> Result<String> {
    let text = element.text()?;
    match if text.len() == 1 { &text } else { text.trim() } {
        "\\t" => Ok("\t".to_owned()),
        byte if byte.len() == 1 => Ok(byte.to_owned()),
        _ => Err(element.error(format!(
            "the delimiter {text:?} is not supported: it must be one ASCII character"
        ))),
    }
}
