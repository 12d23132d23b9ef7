//! Matches a file's header to a table's columns.

use arrow::datatypes::Schema;

use super::Dialect;
use super::layout::Layout;
use crate::lake::text::{Fault, Loss, Scan, Window, excerpt};

const BY_POSITION: &str =
    "to take the cells by position, add OPTIONS (has_header false, skip_rows 1)";
const IF_DATA: &str = "add OPTIONS (has_header false), or has_header true if it is one";
const CREATE_AGAIN: &str = "create the table again, so that it has the columns of every file";

/// Where `name` is among `names`: spelled exactly or, if that is unambiguous, in another case.
pub fn position(names: &[String], name: &str) -> Option<usize> {
    names.iter().position(|other| other == name).or_else(|| {
        let name = name.trim().to_lowercase();
        let mut alike = (0..names.len()).filter(|index| names[*index].to_lowercase() == name);
        alike.next().filter(|_| alike.next().is_none())
    })
}

/// A distinct name for each of a file's columns.
pub fn column_names(layout: &Layout) -> Vec<String> {
    let mut names = Vec::new();
    for index in 0..layout.width {
        let given = layout.header.get(index).filter(|name| !name.is_empty());
        let mut name = given
            .cloned()
            .unwrap_or_else(|| format!("column_{}", index + 1));
        while names.contains(&name) {
            name = format!("{name}_{}", index + 1);
        }
        names.push(name);
    }
    names
}

/// Where each of `columns` is among `names`. No name serves two columns.
pub fn positions(names: &[String], columns: &[String]) -> Vec<Option<usize>> {
    let find = |column: &String| {
        let found = position(names, column);
        found.filter(|at| names[*at] == *column || !columns.contains(&names[*at]))
    };
    columns.iter().map(find).collect()
}

/// For each of the table's columns, the cell of a row that holds it, if this file has one.
pub fn bind(
    layout: &Layout,
    scan: &Scan,
    columns: &[String],
    dialect: &Dialect,
    window: &mut Window,
) -> Result<Vec<Option<usize>>, Fault> {
    if layout.header.is_empty() {
        return Ok(in_order(columns, layout));
    }
    let names = column_names(layout);
    let found = positions(&names, columns);
    if scan.typing.inferred {
        return bind_inferred(layout, &names, found, dialect, window);
    }
    let all_known = found.iter().flatten().count() == names.len();
    if found.contains(&None) && !(all_known && dialect.truncated_rows) {
        let cells = by_position(layout, &found, &scan.schema, columns, dialect)?;
        window.warn(Loss::Header, "", || renaming(&names, columns, &cells));
        return Ok(cells);
    }
    let repeated = |at: &&usize| layout.header[**at + 1..].contains(&names[**at]);
    match found.iter().flatten().find(repeated) {
        Some(at) => {
            let name = excerpt(&names[*at]);
            Err(Fault::new(format!("its header has {name} twice")).hint(BY_POSITION))
        }
        None => Ok(found),
    }
}

fn in_order(columns: &[String], layout: &Layout) -> Vec<Option<usize>> {
    Vec::from_iter((0..columns.len()).map(|index| (index < layout.width).then_some(index)))
}

/// The table has the columns of every file, unless this one was added or changed since.
fn bind_inferred(
    layout: &Layout,
    names: &[String],
    found: Vec<Option<usize>>,
    dialect: &Dialect,
    window: &mut Window,
) -> Result<Vec<Option<usize>>, Fault> {
    for new in (0..names.len()).filter(|at| !found.contains(&Some(*at))) {
        let what = format!("the table has no column \"{}\"", names[new]);
        if found.contains(&None) {
            let header = excerpt(&names.join(", "));
            return Err(
                Fault::new(format!("its header is {header}, and {what}")).hint(CREATE_AGAIN)
            );
        }
        window.warn(Loss::Column, &names[new], || {
            Fault::new(format!("{what}, so its values are not read")).hint(CREATE_AGAIN)
        });
    }
    if !dialect.header_stated && layout.header.iter().any(|name| is_number_or_date(name)) {
        window.warn(Loss::Header, "", || {
            let first = excerpt(&layout.header.join(", "));
            Fault::new(format!(
                "its first row, {first}, is taken for a header but may be data"
            ))
            .hint(IF_DATA)
        });
    }
    Ok(found)
}

fn is_number_or_date(cell: &str) -> bool {
    cell.contains(|c: char| c.is_ascii_digit())
        && cell
            .chars()
            .all(|c| c.is_ascii_digit() || "+-.,:/ ".contains(c))
}

/// Declared columns that the header does not name take its place, if nothing speaks against it.
fn by_position(
    layout: &Layout,
    found: &[Option<usize>],
    schema: &Schema,
    columns: &[String],
    dialect: &Dialect,
) -> Result<Vec<Option<usize>>, Fault> {
    let names = column_names(layout);
    let renamed = positions(&names, &dialect.renamed);
    let in_place = |found: &[Option<usize>]| {
        (found.iter().enumerate()).all(|(index, at)| at.is_none_or(|at| at == index))
    };
    let follows_first = renamed.len() == columns.len() && !renamed.contains(&None);
    if follows_first && !in_place(&renamed) {
        return Ok(renamed);
    }
    let fits =
        names.len() == columns.len() || dialect.truncated_rows && names.len() < columns.len();
    if !(fits || follows_first) || !in_place(found) || !in_place(&renamed) {
        let header = excerpt(&names.join(", "));
        let column = &columns[found.iter().take_while(|at| at.is_some()).count()];
        let what = format!("its header, {header}, has no column \"{column}\"");
        return Err(Fault::new(what).hint(match fits {
            true => BY_POSITION,
            false => "check the declared columns, and the options delimiter and skip_rows",
        }));
    }
    if !dialect.header_stated && looks_like_data(&layout.header, schema) {
        let first = excerpt(&layout.header.join(", "));
        let what = format!("its first row, {first}, looks like data, not a header");
        return Err(Fault::new(what).hint(IF_DATA));
    }
    Ok(in_order(columns, layout))
}

fn renaming(names: &[String], columns: &[String], cells: &[Option<usize>]) -> Fault {
    let pairs = columns.iter().zip(cells).filter_map(|(column, cell)| {
        let name = &names[(*cell)?];
        (name.to_lowercase() != column.to_lowercase())
            .then(|| format!("{} as \"{column}\"", excerpt(name)))
    });
    let pairs = pairs.collect::<Vec<_>>().join(", ");
    Fault::new(format!(
        "its header has other names, so it is read by position: {pairs}"
    ))
    .hint(
        "declare the header's names, or ask for this with OPTIONS (has_header false, skip_rows 1); \
         if that row is data, has_header false alone keeps it",
    )
}

fn looks_like_data(header: &[String], schema: &Schema) -> bool {
    let typed = header.iter().zip(schema.fields()).filter(|(cell, field)| {
        !cell.is_empty() && (field.data_type().is_numeric() || field.data_type().is_temporal())
    });
    let mut cells = typed
        .map(|(cell, _)| cell.trim_start_matches('-'))
        .peekable();
    cells.peek().is_some() && cells.all(|cell| cell.starts_with(|c: char| c.is_ascii_digit()))
}
