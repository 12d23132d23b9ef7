//! Reads an Arrow C stream. Arrow's own reader refuses Polars' columns of nothing but NULLs.

use std::ffi::{CStr, c_int};
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions, RecordBatchReader, StructArray};
use arrow::datatypes::{DataType, Schema, SchemaRef};
use arrow::error::ArrowError;
use arrow::ffi::{FFI_ArrowArray, FFI_ArrowSchema, from_ffi_and_data_type};
use arrow::ffi_stream::FFI_ArrowArrayStream;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

pub const CAPSULE_NAME: &CStr = c"arrow_array_stream";

/// Takes the stream out of what `__arrow_c_stream__` returned.
pub fn take(capsule: &Bound<'_, PyCapsule>) -> PyResult<FFI_ArrowArrayStream> {
    let pointer = capsule.pointer_checked(Some(CAPSULE_NAME))?;
    // SAFETY: by Arrow's protocol a capsule of this name holds a stream, which its receiver may move.
    Ok(unsafe { FFI_ArrowArrayStream::from_raw(pointer.as_ptr().cast()) })
}

pub struct Reader {
    stream: FFI_ArrowArrayStream,
    described: FFI_ArrowSchema,
    schema: SchemaRef,
}

impl Reader {
    /// The error is a reason in words.
    pub fn new(mut stream: FFI_ArrowArrayStream) -> Result<Self, String> {
        let (get_schema, mut described) = (stream.get_schema, FFI_ArrowSchema::empty());
        call(&mut stream, get_schema, &mut described)?;
        if described.format() != "+s" {
            return Err("it is one column, not a table".to_owned());
        }
        let schema = Schema::try_from(&described).map_err(|error| error.to_string())?;
        Ok(Self {
            stream,
            described,
            schema: Arc::new(schema),
        })
    }

    fn next_batch(&mut self) -> Result<Option<RecordBatch>, ArrowError> {
        let (get_next, mut array) = (self.stream.get_next, FFI_ArrowArray::empty());
        call(&mut self.stream, get_next, &mut array).map_err(ArrowError::CDataInterface)?;
        if array.is_released() {
            return Ok(None);
        }
        let row = DataType::Struct(self.schema.fields().clone());
        // SAFETY: a stream's arrays have the type that it described.
        let data = unsafe {
            drop_buffers_of_nulls(&mut array, &self.described);
            from_ffi_and_data_type(array, row)?
        };
        let options = RecordBatchOptions::new().with_row_count(Some(data.len()));
        let (_, columns, _) = StructArray::from(data).into_parts();
        RecordBatch::try_new_with_options(self.schema(), columns, &options).map(Some)
    }
}

impl Iterator for Reader {
    type Item = Result<RecordBatch, ArrowError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_batch().transpose()
    }
}

impl RecordBatchReader for Reader {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }
}

/// Calls one of the stream's own functions, which fills `out`.
fn call<T>(
    stream: &mut FFI_ArrowArrayStream,
    function: Option<unsafe extern "C" fn(*mut FFI_ArrowArrayStream, *mut T) -> c_int>,
    out: &mut T,
) -> Result<(), String> {
    let function = stream.release.and(function);
    let function = function.ok_or("its stream has been read already")?;
    // SAFETY: the stream is not released, and its last error is a C string until its next call.
    unsafe {
        let code = function(stream, out);
        if code == 0 {
            return Ok(());
        }
        let reason = stream.get_last_error.map(|get| get(stream));
        Err(match reason.filter(|text| !text.is_null()) {
            Some(text) => CStr::from_ptr(text).to_string_lossy().into_owned(),
            None => format!("its stream failed with the code {code}"),
        })
    }
}

/// An array of the type Null has no buffers, but Polars counts one that is not there.
///
/// # Safety
///
/// `array` must be valid, and `described` its type.
unsafe fn drop_buffers_of_nulls(array: &mut FFI_ArrowArray, described: &FFI_ArrowSchema) {
    if described.format() == "n" {
        array.n_buffers = 0;
    }
    for (index, child) in described.children().enumerate().take(array.num_children()) {
        // SAFETY: a valid array has that many valid children.
        unsafe { drop_buffers_of_nulls(&mut **array.children.add(index), child) };
    }
}
