//! SQL functions that tell whether two texts may be spellings of one name.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{ArrayAccessor, ArrayIter, ArrayRef, AsArray, PrimitiveArray, StringArray};
use arrow::datatypes::{ArrowPrimitiveType, DataType, Float64Type, Int64Type};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::prelude::SessionContext;
use rphonetic::{DoubleMetaphone, Encoder, Soundex};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Function {
    Jaro,
    JaroWinkler,
    DamerauLevenshtein,
    StripAccents,
    NfcNormalize,
    Soundex,
    DoubleMetaphone,
    DoubleMetaphoneAlternate,
}

/// Each function with its name and its number of arguments.
const FUNCTIONS: [(Function, &str, usize); 8] = [
    (Function::Jaro, "jaro_similarity", 2),
    (Function::JaroWinkler, "jaro_winkler_similarity", 2),
    (Function::DamerauLevenshtein, "damerau_levenshtein", 2),
    (Function::StripAccents, "strip_accents", 1),
    (Function::NfcNormalize, "nfc_normalize", 1),
    (Function::Soundex, "soundex", 1),
    (Function::DoubleMetaphone, "double_metaphone", 1),
    (
        Function::DoubleMetaphoneAlternate,
        "double_metaphone_alt",
        1,
    ),
];

pub fn functions() -> impl Iterator<Item = ScalarUDF> {
    FUNCTIONS.into_iter().map(|(function, name, arguments)| {
        ScalarUDF::from(Udf {
            function,
            name,
            signature: Signature::string(arguments, Volatility::Immutable),
        })
    })
}

/// Registers those of the functions whose names `context` does not have yet.
pub fn install(context: &SessionContext) {
    let state = context.state();
    let is_free = |function: &ScalarUDF| !state.scalar_functions().contains_key(function.name());
    (functions().filter(is_free)).for_each(|function| context.register_udf(function));
}

/// Whether `function` is known to give the same for its two arguments in either order.
pub fn is_symmetric(function: &ScalarUDF) -> bool {
    function.inner().is::<Udf>() || *function == *datafusion::functions::string::levenshtein()
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Udf {
    function: Function,
    name: &'static str,
    signature: Signature,
}

impl ScalarUDFImpl for Udf {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(match self.function {
            Function::Jaro | Function::JaroWinkler => DataType::Float64,
            Function::DamerauLevenshtein => DataType::Int64,
            _ => DataType::Utf8,
        })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arrays = call.args.iter().map(|it| it.to_array(call.number_rows));
        let arrays = arrays.collect::<Result<Vec<_>>>()?;
        // The signature gives both arguments one type.
        let (a, b) = (&arrays[0], &arrays[arrays.len() - 1]);
        let function = self.function;
        Ok(ColumnarValue::Array(match a.data_type() {
            DataType::Utf8View => function.apply(a.as_string_view(), b.as_string_view()),
            DataType::LargeUtf8 => function.apply(a.as_string::<i64>(), b.as_string::<i64>()),
            _ => function.apply(a.as_string::<i32>(), b.as_string::<i32>()),
        }))
    }
}

impl Function {
    /// A function of one argument ignores `b`.
    fn apply<'a, A: ArrayAccessor<Item = &'a str>>(self, a: A, b: A) -> ArrayRef {
        let (soundex, metaphone) = (Soundex::default(), DoubleMetaphone::default());
        match self {
            Self::Jaro => compare::<_, Float64Type>(a, b, |a, b| {
                similarity(a, b, |a, b| strsim::generic_jaro(a, b), strsim::jaro)
            }),
            Self::JaroWinkler => compare::<_, Float64Type>(a, b, |a, b| {
                let of_bytes = |a: &Bytes, b: &Bytes| strsim::generic_jaro_winkler(a, b);
                similarity(a, b, of_bytes, strsim::jaro_winkler)
            }),
            Self::DamerauLevenshtein => {
                compare::<_, Int64Type>(a, b, |a, b| strsim::damerau_levenshtein(a, b) as i64)
            }
            Self::StripAccents => rewrite(a, strip_accents),
            Self::NfcNormalize => rewrite(a, |text| match text.is_ascii() {
                true => text.into(),
                false => text.nfc().collect(),
            }),
            Self::Soundex => rewrite(a, |text| soundex.encode(&ascii(text)).into()),
            Self::DoubleMetaphone => rewrite(a, |text| metaphone.encode(&ascii(text)).into()),
            Self::DoubleMetaphoneAlternate => {
                rewrite(a, |text| metaphone.encode_alternate(&ascii(text)).into())
            }
        }
    }
}

fn compare<'a, A: ArrayAccessor<Item = &'a str>, T: ArrowPrimitiveType>(
    a: A,
    b: A,
    measure: impl Fn(&str, &str) -> T::Native,
) -> ArrayRef {
    let pairs = ArrayIter::new(a).zip(ArrayIter::new(b));
    let values = pairs.map(|(a, b)| Some(measure(a?, b?)));
    Arc::new(values.collect::<PrimitiveArray<T>>())
}

fn rewrite<'a>(
    texts: impl ArrayAccessor<Item = &'a str>,
    change: impl Fn(&'a str) -> Cow<'a, str>,
) -> ArrayRef {
    let values = ArrayIter::new(texts).map(|text| text.map(&change));
    Arc::new(values.collect::<StringArray>())
}

/// ASCII text, which is compared faster as bytes than as characters.
struct Bytes<'a>(&'a [u8]);

impl<'a> IntoIterator for &Bytes<'a> {
    type Item = &'a u8;
    type IntoIter = std::slice::Iter<'a, u8>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.iter()
    }
}

fn similarity(
    a: &str,
    b: &str,
    of_bytes: impl Fn(&Bytes, &Bytes) -> f64,
    of_characters: impl Fn(&str, &str) -> f64,
) -> f64 {
    if a == b {
        // As in DuckDB, two empty texts are not alike.
        f64::from(!a.is_empty())
    } else if a.is_ascii() && b.is_ascii() {
        of_bytes(&Bytes(a.as_bytes()), &Bytes(b.as_bytes()))
    } else {
        of_characters(a, b)
    }
}

fn strip_accents(text: &str) -> Cow<'_, str> {
    match text.is_ascii() {
        true => text.into(),
        false => (text.nfd().filter(|&c| !is_combining_mark(c)).nfc()).collect(),
    }
}

/// The phonetic codes are defined for English letters, and their crate panics on others.
fn ascii(text: &str) -> Cow<'_, str> {
    match text.is_ascii() {
        true => text.into(),
        false => (text.to_uppercase().nfd().filter(char::is_ascii)).collect(),
    }
}
