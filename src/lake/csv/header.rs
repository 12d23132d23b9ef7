//! Matches a file's header to a table's columns.

use arrow::datatypes::Schema;

use super::layout::Layout;
use super::{Dialect, Fault, excerpt};

const BY_POSITION: &str =
    "to take the cells by position, add OPTIONS (has_header false, skip_rows 1)";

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
    schema: &Schema,
    columns: &[String],
    dialect: &Dialect,
) -> Result<Vec<Option<usize>>, Fault> {
    let in_order = || Vec::from_iter((0..columns.len()).map(|i| (i < layout.width).then_some(i)));
    if layout.header.is_empty() {
        return Ok(in_order());
    }
    let names = column_names(layout);
    let (found, renamed) = (
        positions(&names, columns),
        positions(&names, &dialect.renamed),
    );
    let Some(missing) = found.iter().position(Option::is_none) else {
        let repeated = |at: &&usize| layout.header[**at + 1..].contains(&names[**at]);
        return match found.iter().flatten().find(repeated) {
            Some(at) if !dialect.inferred => {
                let name = excerpt(&names[*at]);
                Err(Fault::new(format!("its header has {name} twice")).hint(BY_POSITION))
            }
            _ => Ok(found),
        };
    };
    let all_known = found.iter().flatten().count() == names.len();
    if all_known && (dialect.inferred || dialect.truncated_rows) {
        return Ok(found);
    }
    if renamed.len() == columns.len() && renamed.iter().all(Option::is_some) {
        return Ok(renamed);
    }
    let in_place = |found: &[Option<usize>]| {
        (found.iter().enumerate()).all(|(index, at)| at.is_none_or(|at| at == index))
    };
    let fits =
        names.len() == columns.len() || dialect.truncated_rows && names.len() < columns.len();
    if dialect.inferred || !fits || !in_place(&found) || !in_place(&renamed) {
        let (header, column) = (excerpt(&names.join(", ")), &columns[missing]);
        let hint = match (dialect.inferred, fits) {
            (true, _) => "create the table again, so that it has the columns of every file",
            (false, true) => BY_POSITION,
            (false, false) => "check the declared columns, and the options delimiter and skip_rows",
        };
        let what = format!("its header, {header}, has no column \"{column}\"");
        return Err(Fault::new(what).hint(hint));
    }
    if !dialect.header_stated && looks_like_data(&layout.header, schema) {
        let first = excerpt(&layout.header.join(", "));
        return Err(Fault::new(format!(
            "its first row, {first}, looks like data, not a header"
        ))
        .hint("add OPTIONS (has_header false), or has_header true if it is one"));
    }
    Ok(in_order())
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
