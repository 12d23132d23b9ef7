//! A statement reads one version of a table, however often it plans a scan of it, and the next
//! statement looks at the log again.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::TableReference;
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use parking_lot::{Mutex, RwLock};
use tokio::sync::OnceCell;
use url::Url;

use super::snapshot::Snapshot;
use super::table::DeltaTable;
use crate::error::Result;
use crate::lake::Location;

/// By the table's URL and the version that was asked for.
type Loaded = HashMap<(Url, Option<u64>), Arc<OnceCell<Arc<Snapshot>>>>;

/// An extension of the session's configuration, so the states and frames that a statement makes
/// keep it. It is `None` between statements.
struct Snapshots(Option<Mutex<Loaded>>);

pub struct Held(Arc<RwLock<SessionState>>);

/// Starts a statement, which lasts until the returned value is dropped.
pub fn hold_snapshots(context: &SessionContext) -> Held {
    let held = Held(context.state_ref());
    held.set(Some(Mutex::default()));
    held
}

impl Held {
    fn set(&self, loaded: Option<Mutex<Loaded>>) {
        (self.0.write().config_mut()).set_extension(Arc::new(Snapshots(loaded)));
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.set(None);
    }
}

/// The given version, or else the one that was the newest when this statement first asked.
pub async fn snapshot(
    state: &dyn Session,
    location: &Location,
    version: Option<u64>,
) -> Result<Arc<Snapshot>> {
    let held = state.config().get_extension::<Snapshots>();
    let cell = match held.as_ref().and_then(|held| held.0.as_ref()) {
        Some(loaded) => {
            let key = (location.url().clone(), version);
            Arc::clone(loaded.lock().entry(key).or_default())
        }
        None => Arc::default(),
    };
    let load = || async { Snapshot::load(state, location, version).await.map(Arc::new) };
    cell.get_or_try_init(load).await.cloned()
}

/// If `name` is a Delta table whose columns have changed, registers it again with the new ones.
/// A table that cannot be read is left as it is: it may be dropped, and a scan reports the fault.
pub async fn refresh(state: &SessionState, name: &TableReference) {
    let renew = async {
        let schema = state.schema_for_ref(name.clone()).ok();
        let schema = schema.filter(|schema| schema.table_exist(name.table()))?;
        let registered = schema.table(name.table()).await.ok()??;
        let table = registered.downcast_ref::<DeltaTable>()?;
        let changed = Arc::new(table.with_new_columns(state).await.ok()??);
        schema.deregister_table(name.table()).ok()?;
        schema.register_table(name.table().to_owned(), changed).ok()
    };
    Box::pin(renew).await;
}
