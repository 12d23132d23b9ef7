//! Certain answers of a query in SQL.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::catalog::MemoryCatalogProviderList;
use datafusion::common::TableReference;
use datafusion::datasource::empty::EmptyTable;
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;

use super::require_labels;
use super::select::Translator;
use crate::error::{Error, Result};
use crate::model::ColumnType;
use crate::output::ChaseResult;
use crate::query::relation::filter;

pub async fn certain_sql(
    context: &SessionContext,
    result: &ChaseResult,
    query: ast::Query,
) -> Result<DataFrame> {
    let plan = plan_over_declared_columns(context, result, query).await?;
    let (limit, plan) = match &plan {
        LogicalPlan::Limit(limit) => (Some(limit), limit.input.as_ref()),
        other => (None, other),
    };
    let (sort, plan) = match plan {
        LogicalPlan::Sort(sort) => (Some(sort), sort.input.as_ref()),
        other => (None, other),
    };

    let mut translator = Translator::new(context, result);
    let select = translator.select(plan, &[])?;
    for [left, right] in &translator.joined {
        require_labels(result.labels, &[(&left.0, left.1), (&right.0, right.1)]).await?;
    }
    let values = select.cells.into_iter().map(|cell| cell.value);
    let constants = values.clone().map(|value| value.is_not_null());
    let columns = values.zip(plan.schema().iter());
    let columns =
        columns.map(|(value, (table, field))| value.alias_qualified(table.cloned(), field.name()));
    let conditions = select.conditions.into_iter().chain(constants);
    let mut answers = filter(select.from, conditions)?
        .project(columns)?
        .distinct()?;
    if let Some(sort) = sort {
        answers = answers.sort(sort.expr.clone())?;
    }
    if let Some(limit) = limit.cloned() {
        answers = answers.limit_by_expr(limit.skip.map(|n| *n), limit.fetch.map(|n| *n))?;
    }
    Ok(context.execute_logical_plan(answers.build()?).await?)
}

/// Plans the query as if the result's tables were the only ones, and had no companion columns.
async fn plan_over_declared_columns(
    context: &SessionContext,
    result: &ChaseResult,
    query: ast::Query,
) -> Result<LogicalPlan> {
    let state = context.state();
    let config = state.config().clone();
    let state = SessionStateBuilder::new_from_existing(state)
        .with_config(config.with_create_default_catalog_and_schema(true))
        .with_catalog_list(Arc::new(MemoryCatalogProviderList::new()))
        .build();
    let declared = SessionContext::new_with_state(state);
    for table in &result.tables {
        let fields = table.columns.iter().map(|column| match &column.ty {
            ColumnType::Surrogate => Field::new(&column.name, DataType::Null, true),
            ColumnType::Scalar(ty) => Field::new(&column.name, ty.clone(), true),
        });
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let name = TableReference::bare(table.name.as_str());
        declared.register_table(name, Arc::new(EmptyTable::new(schema)))?;
    }
    let statement = Statement::Statement(Box::new(ast::Statement::Query(Box::new(query))));
    let state = declared.state();
    state.statement_to_plan(statement).await.map_err(|error| {
        Error::from(error).hint(
            "CERTAIN reads the declared columns of the result's tables; \
             a name with capital letters needs double quotes",
        )
    })
}
