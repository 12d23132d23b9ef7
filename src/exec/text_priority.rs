//! Notices dates and numbers in a `PRIORITY` that is text, where '9' outranks '10'.

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::DataType;

const NAMES: &str = "january february march april may june july august september october november \
                     december monday tuesday wednesday thursday friday saturday sunday";

/// Whether `priorities` are text, and one of them looks like a date or a number.
pub fn looks_misread(priorities: &ArrayRef) -> bool {
    let is_misread = |text: Option<&str>| text.is_some_and(is_date_or_number);
    match priorities.data_type() {
        DataType::Utf8 => priorities.as_string::<i32>().iter().any(is_misread),
        DataType::LargeUtf8 => priorities.as_string::<i64>().iter().any(is_misread),
        DataType::Utf8View => priorities.as_string_view().iter().any(is_misread),
        _ => false,
    }
}

/// It has a digit, and no word that a date would not have.
fn is_date_or_number(text: &str) -> bool {
    let is_of_date = |word: &str| {
        let abbreviates = |name: &str| {
            word.len() >= 3
                && (name.get(..word.len())).is_some_and(|it| it.eq_ignore_ascii_case(word))
        };
        matches!(
            word,
            "" | "T" | "Z" | "AM" | "PM" | "am" | "pm" | "UTC" | "GMT"
        ) || NAMES.split(' ').any(abbreviates)
    };
    text.bytes().any(|byte| byte.is_ascii_digit())
        && text.split(|c: char| !c.is_alphabetic()).all(is_of_date)
}
