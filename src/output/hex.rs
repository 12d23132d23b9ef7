//! Results under `id_format 'hex'`. Their files and their users have labels as text, and all code
//! that reads a result has them as bytes.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Column, DFSchema, project_schema};
use datafusion::datasource::TableType;
use datafusion::error::Result;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::prelude::Expr;

use crate::label;
use crate::model::LABEL_TYPE;

/// `schema` with text in the place of labels.
pub fn text_schema(schema: &Schema) -> SchemaRef {
    let field = |field: &FieldRef| match field.data_type() {
        &LABEL_TYPE => Arc::new(Field::new(field.name(), DataType::Utf8, true)),
        _ => Arc::clone(field),
    };
    Arc::new(Schema::new(Vec::from_iter(
        schema.fields().iter().map(field),
    )))
}

/// A table that has the [`text_schema`] of `schema`, with `schema` itself.
pub fn as_bytes(table: Arc<dyn TableProvider>, schema: SchemaRef) -> Arc<dyn TableProvider> {
    Arc::new(Respelled { table, schema })
}

/// The reverse of [`as_bytes`].
pub fn as_text(table: &Arc<dyn TableProvider>) -> Arc<dyn TableProvider> {
    match table.downcast_ref::<Respelled>() {
        Some(respelled) => Arc::clone(&respelled.table),
        None => Arc::new(Respelled {
            table: Arc::clone(table),
            schema: text_schema(&table.schema()),
        }),
    }
}

/// `table`, with its labels converted where `schema` has another type for them.
#[derive(Debug)]
struct Respelled {
    table: Arc<dyn TableProvider>,
    schema: SchemaRef,
}

#[async_trait]
impl TableProvider for Respelled {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let input = self.table.scan(state, projection, &[], limit).await?;
        let given = DFSchema::try_from(input.schema())?;
        let wanted = project_schema(&self.schema, projection)?;
        let mut columns = Vec::new();
        for (from, to) in given.fields().iter().zip(wanted.fields()) {
            let mut value = Expr::from(Column::new_unqualified(from.name()));
            if from.data_type() != to.data_type() {
                value = label::respell(value, from.data_type());
            }
            let value = state.create_physical_expr(value, &given)?;
            columns.push((value, to.name().clone()));
        }
        Ok(Arc::new(ProjectionExec::try_new(columns, input)?))
    }
}
