//! S3 and compatible stores, which cost nothing until a location names one.

mod credentials;
mod faults;
mod settings;
mod store;
mod transport;

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry};
use object_store::ObjectStore;
use url::Url;

use crate::error::{Error, Result};
use store::S3Store;

/// DataFusion's registry, which also opens any bucket with this process's AWS settings.
#[derive(Debug, Default)]
pub struct Registry(DefaultObjectStoreRegistry);

impl ObjectStoreRegistry for Registry {
    fn register_store(
        &self,
        url: &Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.0.register_store(url, store)
    }

    fn deregister_store(&self, url: &Url) -> datafusion::error::Result<Arc<dyn ObjectStore>> {
        self.0.deregister_store(url)
    }

    fn get_store(&self, url: &Url) -> datafusion::error::Result<Arc<dyn ObjectStore>> {
        Ok(find_or_open(&self.0, url)?)
    }
}

/// The registered store for `url` or else, for a bucket, a new one, which is registered.
pub fn find_or_open(registry: &dyn ObjectStoreRegistry, url: &Url) -> Result<Arc<dyn ObjectStore>> {
    registry.get_store(url).or_else(|_| {
        let store = Arc::new(S3Store::new(bucket(url)?, settings::Options::default()));
        registry.register_store(url, store.clone());
        Ok(store)
    })
}

/// Takes the `aws.*` keys out of a statement's `options`, and makes them the settings of `url`'s
/// bucket, unless the store refuses them.
pub async fn configure(
    registry: &dyn ObjectStoreRegistry,
    url: &Url,
    options: &mut HashMap<String, String>,
) -> Result<()> {
    let ours: Vec<_> = options
        .extract_if(|key, _| key.starts_with("aws."))
        .collect();
    let Some((key, _)) = ours.first() else {
        return Ok(());
    };
    let bucket = bucket(url)
        .map_err(|_| Error::new(format!("the option '{key}' needs an s3:// location")))?;
    let store = S3Store::new(bucket, settings::Options::parse(ours)?);
    store.connect().await?;
    registry.register_store(url, Arc::new(store));
    Ok(())
}

fn bucket(url: &Url) -> Result<&str> {
    let scheme = url.scheme();
    let bucket = url.host_str().filter(|_| matches!(scheme, "s3" | "s3a"));
    bucket.ok_or_else(|| {
        Error::new(format!(
            "locations that start with {scheme}:// are not supported"
        ))
        .hint("use a local path or s3://bucket/path")
    })
}
