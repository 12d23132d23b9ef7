//! Applies a file's recodings wherever a scan's filter or projection reads such a column.

use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, ArrayData, AsArray, PrimitiveArray, RecordBatch, make_array};
use arrow::compute::cast;
use arrow::datatypes::{
    DataType, FieldRef, Int64Type, IntervalDayTime, IntervalDayTimeType, IntervalMonthDayNano,
    IntervalMonthDayNanoType, IntervalUnit, Schema, SchemaRef, TimeUnit,
};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr_adapter::{
    DefaultPhysicalExprAdapterFactory, PhysicalExprAdapter, PhysicalExprAdapterFactory,
};

use super::calendar::{FIRST_DAY_OF_AGREED_ZONES, gregorian_day};
use super::recoding::{Recoding, Recodings, child_types, leaf_count, retype};
use crate::error::Error;

/// An adapter sees only the file's Arrow schema, so the reader adds a [`Note`] to its metadata.
pub const NOTE_KEY: &str = "dfchase.recodings";

/// How messages name the file, and its recodings.
pub type Note = (String, Recodings);

#[derive(Debug)]
pub struct RecodeFactory;

impl PhysicalExprAdapterFactory for RecodeFactory {
    fn create(&self, table: SchemaRef, file: SchemaRef) -> Result<Arc<dyn PhysicalExprAdapter>> {
        let note = file.metadata().get(NOTE_KEY);
        let Some((name, recodings)) = note.and_then(|note| serde_json::from_str::<Note>(note).ok())
        else {
            return DefaultPhysicalExprAdapterFactory.create(table, file);
        };
        let mut fields = retype(&file, &recodings).fields().to_vec();
        // A table that DataFusion made has intervals without months, which no cast gives.
        for field in &mut fields {
            if let Some((_, wanted)) = table.fields().find(field.name())
                && wanted.data_type() == &DataType::Interval(IntervalUnit::DayTime)
                && field.data_type() == &DataType::Interval(IntervalUnit::MonthDayNano)
            {
                *field = Arc::clone(wanted);
            }
        }
        let recoded = Arc::new(Schema::new(fields));
        let stock = DefaultPhysicalExprAdapterFactory.create(table, Arc::clone(&recoded))?;
        let mut leaves = 0..;
        let column = |field: &FieldRef| {
            let leaves = leaves.by_ref().take(leaf_count(field.data_type()));
            let leaves: Vec<_> = leaves.map(|leaf| recodings.get(&leaf).copied()).collect();
            leaves.iter().any(Option::is_some).then(|| {
                Arc::new(RecodedColumn {
                    file: name.clone(),
                    field: Arc::clone(field),
                    leaves,
                })
            })
        };
        let columns = recoded.fields().iter().map(column).collect();
        Ok(Arc::new(Adapter { stock, columns }))
    }
}

#[derive(Debug)]
struct Adapter {
    stock: Arc<dyn PhysicalExprAdapter>,
    /// By their place in the file.
    columns: Vec<Option<Arc<RecodedColumn>>>,
}

impl PhysicalExprAdapter for Adapter {
    fn rewrite(&self, expression: Arc<dyn PhysicalExpr>) -> Result<Arc<dyn PhysicalExpr>> {
        let recode = |node: Arc<dyn PhysicalExpr>| {
            let index = node.downcast_ref::<Column>().map(Column::index);
            let column = index.and_then(|index| self.columns.get(index)?.clone());
            Ok(match column {
                Some(column) => Transformed::yes(Arc::new(Recode(column, [node])) as _),
                None => Transformed::no(node),
            })
        };
        self.stock.rewrite(expression)?.transform_up(recode).data()
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct RecodedColumn {
    file: String,
    /// With the type that it has afterwards.
    field: FieldRef,
    leaves: Vec<Option<Recoding>>,
}

impl RecodedColumn {
    fn recode(
        &self,
        data: &ArrayData,
        to: &DataType,
        mut leaves: &[Option<Recoding>],
    ) -> Result<ArrayData> {
        if leaves.iter().all(Option::is_none) {
            return Ok(data.clone());
        }
        if data.child_data().is_empty() {
            let values = make_array(data.clone());
            return match leaves[0] {
                Some(Recoding::Interval) => self.intervals(&values, to),
                recoding => self.gregorian(&values, recoding == Some(Recoding::JulianInZone)),
            };
        }
        let mut children = Vec::new();
        for (child, to) in data.child_data().iter().zip(child_types(to)) {
            let own;
            (own, leaves) = leaves.split_at(leaf_count(to));
            children.push(self.recode(child, to, own)?);
        }
        let recoded = data.clone().into_builder().data_type(to.clone());
        Ok(recoded.child_data(children).build()?)
    }

    fn intervals(&self, values: &dyn Array, to: &DataType) -> Result<ArrayData> {
        let values = values.as_fixed_size_binary_opt();
        let values = (values.filter(|values| values.value_length() == 12))
            .ok_or_else(|| self.fault("is not a valid interval"))?;
        let intervals = PrimitiveArray::<IntervalMonthDayNanoType>::from_unary(values, |bytes| {
            let part = |index: usize| u32::from_le_bytes(bytes.as_chunks().0[index]);
            let nanoseconds = i64::from(part(2)) * 1_000_000;
            IntervalMonthDayNano::new(part(0) as i32, part(1) as i32, nanoseconds)
        });
        if to == intervals.data_type() {
            return Ok(intervals.into_data());
        }
        let days =
            intervals.try_unary::<_, IntervalDayTimeType, _>(|interval| {
                match i32::try_from(interval.nanoseconds / 1_000_000) {
                    Ok(rest) if interval.months == 0 => {
                        Ok(IntervalDayTime::new(interval.days, rest))
                    }
                    _ => Err(
                        (self.fault("has an interval that the table's type cannot hold"))
                            .hint("make the table with CREATE EXTERNAL TABLE, which keeps months"),
                    ),
                }
            });
        Ok(days?.into_data())
    }

    fn gregorian(&self, values: &dyn Array, in_zone: bool) -> Result<ArrayData> {
        let per_day: i64 = match values.data_type() {
            DataType::Timestamp(TimeUnit::Second, _) => 86_400,
            DataType::Timestamp(TimeUnit::Millisecond, _) | DataType::Date64 => 86_400_000,
            DataType::Timestamp(TimeUnit::Microsecond, _) => 86_400_000_000,
            DataType::Timestamp(TimeUnit::Nanosecond, _) => 86_400_000_000_000,
            _ => 1,
        };
        let numbers = cast(values, &DataType::Int64)?;
        let numbers = numbers.as_primitive::<Int64Type>();
        let moved = numbers.try_unary::<_, Int64Type, _>(|value| {
            let day = value.div_euclid(per_day);
            if in_zone && day < FIRST_DAY_OF_AGREED_ZONES {
                let what = "has a timestamp before 1900 in Spark's legacy calendar, \
                            which can be converted only if the file says that it is in UTC";
                return Err(self.fault(what).hint(
                    "leave the column out, or write the file again from Spark 3 with \
                     spark.sql.parquet.datetimeRebaseModeInWrite and int96RebaseModeInWrite \
                     set to CORRECTED",
                ));
            }
            Ok(value.saturating_add((gregorian_day(day) - day) * per_day))
        })?;
        Ok(cast(&moved, values.data_type())?.into_data())
    }

    fn fault(&self, what: &str) -> Error {
        let (name, file) = (self.field.name(), &self.file);
        Error::new(format!("the column \"{name}\" of {file} {what}"))
    }
}

/// Statistics say nothing about an expression, so nothing is skipped by the stored values.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Recode(Arc<RecodedColumn>, [Arc<dyn PhysicalExpr>; 1]);

impl PhysicalExpr for Recode {
    fn return_field(&self, _: &Schema) -> Result<FieldRef> {
        Ok(Arc::clone(&self.0.field))
    }

    fn evaluate(&self, batch: &RecordBatch) -> Result<ColumnarValue> {
        let Self(column, [input]) = self;
        let stored = input.evaluate(batch)?.into_array(batch.num_rows())?;
        let recoded = column.recode(&stored.to_data(), column.field.data_type(), &column.leaves)?;
        Ok(ColumnarValue::Array(make_array(recoded)))
    }

    fn children(&self) -> Vec<&Arc<dyn PhysicalExpr>> {
        self.1.iter().collect()
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn PhysicalExpr>>,
    ) -> Result<Arc<dyn PhysicalExpr>> {
        Ok(Arc::new(Self(Arc::clone(&self.0), [children.remove(0)])))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for Recode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "recode({})", self.1[0])
    }
}
