//! Which of a column chunk's statistics are true of its values.

use parquet::basic::{ColumnOrder, LogicalType, SortOrder, Type};
use parquet::file::metadata::{ColumnChunkMetaData, FileMetaData, RowGroupMetaData};
use parquet::file::statistics::Statistics;

/// The values of one leaf column in one row group.
pub struct Chunk<'a> {
    file: &'a FileMetaData,
    group: &'a RowGroupMetaData,
    leaf: usize,
}

impl<'a> Chunk<'a> {
    pub fn new(file: &'a FileMetaData, group: &'a RowGroupMetaData, leaf: usize) -> Self {
        Self { file, group, leaf }
    }

    pub fn metadata(&self) -> &'a ColumnChunkMetaData {
        self.group.column(self.leaf)
    }

    pub fn rows(&self) -> u64 {
        self.group.num_rows().max(0) as u64
    }

    /// How many values are NULL. A count that the writer left out is not zero.
    pub fn nulls(&self) -> Option<u64> {
        let column = self.metadata().column_descr();
        if self.rows() == 0 || column.max_def_level() == 0 {
            Some(0)
        } else if column.logical_type_ref() == Some(&LogicalType::Unknown) {
            Some(self.rows())
        } else {
            let nulls = self.statistics()?.null_count_opt();
            nulls.filter(|&nulls| nulls <= self.rows())
        }
    }

    /// The statistics, if they have bounds that hold for every value but NaN.
    pub fn bounds(&self) -> Option<&'a Statistics> {
        let statistics = self.statistics()?;
        let (least, greatest) = (statistics.min_bytes_opt()?, statistics.max_bytes_opt()?);
        let is_nan = |bound: &[u8]| match bound.len() {
            2 => u16::from_le_bytes([bound[0], bound[1]]) & 0x7fff > 0x7c00,
            4 => (bound.try_into()).is_ok_and(|bytes| f32::from_le_bytes(bytes).is_nan()),
            _ => (bound.try_into()).is_ok_and(|bytes| f64::from_le_bytes(bytes).is_nan()),
        };
        let spoiled = self.is_float() && (is_nan(least) || is_nan(greatest));
        let ordered = match statistics.is_min_max_deprecated() {
            true => self.sorts_as_signed(),
            false => self.has_order(),
        };
        (ordered && !spoiled).then_some(statistics)
    }

    /// Whether the writer took bounds, those of pages too, in the order that queries compare by.
    pub fn has_order(&self) -> bool {
        let ordered = match self.file.column_order(self.leaf) {
            ColumnOrder::TYPE_DEFINED_ORDER(order) => order != SortOrder::UNDEFINED,
            ColumnOrder::UNDEFINED => self.sorts_as_signed(),
            _ => false,
        };
        ordered && !self.is_miscounted()
    }

    pub fn is_float(&self) -> bool {
        let column = self.metadata().column_descr();
        matches!(column.physical_type(), Type::FLOAT | Type::DOUBLE)
            || column.logical_type_ref() == Some(&LogicalType::Float16)
    }

    fn statistics(&self) -> Option<&'a Statistics> {
        (self.metadata().statistics()).filter(|_| !self.is_miscounted())
    }

    /// Before the format named an order, writers compared all numbers and bytes as signed.
    fn sorts_as_signed(&self) -> bool {
        let column = self.metadata().column_descr();
        column.physical_type() == Type::BOOLEAN
            || (!self.is_bytes() && column.sort_order() == SortOrder::SIGNED)
    }

    fn is_bytes(&self) -> bool {
        let physical = self.metadata().column_type();
        matches!(physical, Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY)
    }

    /// pyarrow before version 6 counted no NULL in a categorical column (ARROW-12513).
    fn is_miscounted(&self) -> bool {
        let writer = self.file.created_by().unwrap_or_default();
        self.is_bytes()
            && writer
                .split_once(" version ")
                .is_some_and(|(name, number)| {
                    name.starts_with("parquet-cpp") && major_version(number).is_some_and(|n| n < 6)
                })
    }
}

pub fn major_version(version: &str) -> Option<u32> {
    version.split('.').next()?.parse().ok()
}
