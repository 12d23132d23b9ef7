//! The functions that every executor has. A plan holds only a function's name.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use datafusion::execution::SessionStateDefaults;
use datafusion::logical_expr::{AggregateUDF, HigherOrderUDF, ScalarUDF, WindowUDF};

pub struct Functions<F>(HashMap<String, Arc<F>>);

pub static SCALAR: LazyLock<Functions<ScalarUDF>> = LazyLock::new(|| {
    let mut functions = SessionStateDefaults::default_scalar_functions();
    functions.extend(crate::matching::functions().map(Arc::new));
    Functions::new(functions, ScalarUDF::name)
});

pub static HIGHER_ORDER: LazyLock<Functions<HigherOrderUDF>> = LazyLock::new(|| {
    let functions = SessionStateDefaults::default_higher_order_functions();
    Functions::new(functions, HigherOrderUDF::name)
});

pub static AGGREGATE: LazyLock<Functions<AggregateUDF>> = LazyLock::new(|| {
    let functions = SessionStateDefaults::default_aggregate_functions();
    Functions::new(functions, AggregateUDF::name)
});

pub static WINDOW: LazyLock<Functions<WindowUDF>> = LazyLock::new(|| {
    let functions = SessionStateDefaults::default_window_functions();
    Functions::new(functions, WindowUDF::name)
});

impl<F: PartialEq> Functions<F> {
    fn new(functions: Vec<Arc<F>>, name: fn(&F) -> &str) -> Self {
        let named = |function: Arc<F>| (name(&function).to_owned(), function);
        Self(functions.into_iter().map(named).collect())
    }

    pub fn get(&self, name: &str) -> Option<Arc<F>> {
        self.0.get(name).cloned()
    }

    /// The name alone does not tell: a session may replace a function, or set its time zone.
    pub fn contains(&self, name: &str, function: &F) -> bool {
        self.0.get(name).is_some_and(|own| **own == *function)
    }
}
