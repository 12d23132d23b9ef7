//! One bucket as an object store that connects when it is first used.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};
use object_store::aws::AmazonS3;
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};
use tokio::sync::OnceCell;

use super::faults::{code, refusal};
use super::settings::{FIRST_CONTACT, Options, Settings, resolve};
use crate::error::Error;

#[derive(Clone)]
pub struct S3Store(Arc<Bucket>);

struct Bucket {
    name: String,
    options: Options,
    connection: OnceCell<Connection>,
}

#[derive(Clone)]
pub struct Connection {
    client: AmazonS3,
    settings: Arc<Settings>,
}

impl S3Store {
    pub fn new(bucket: &str, options: Options) -> Self {
        Self(Arc::new(Bucket {
            name: bucket.to_owned(),
            options,
            connection: OnceCell::new(),
        }))
    }

    pub async fn connect(&self) -> Result<&Connection, Error> {
        let connect = || Connection::open(&self.0.name, &self.0.options).boxed();
        self.0.connection.get_or_try_init(connect).await
    }

    async fn call<T, F>(&self, call: impl FnOnce(AmazonS3) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let Connection { client, settings } = self.connect().await.map_err(refusal)?;
        call(client.clone())
            .await
            .map_err(|e| settings.translate(e))
    }

    fn stream<T: Send + 'static>(
        &self,
        open: impl FnOnce(AmazonS3) -> BoxStream<'static, Result<T>> + Send + 'static,
    ) -> BoxStream<'static, Result<T>> {
        let store = self.clone();
        let items = async move {
            let Connection { client, settings } = store.connect().await.map_err(refusal)?.clone();
            Result::<_>::Ok(open(client).map_err(move |error| settings.translate(error)))
        };
        stream::once(items).try_flatten().boxed()
    }
}

impl Connection {
    /// Tries the settings with a short listing: unlike `HEAD`, its errors say what is wrong.
    async fn open(bucket: &str, options: &Options) -> Result<Self, Error> {
        let (builder, settings) = resolve(bucket, options).await?;
        let client = (builder.build())
            .map_err(|error| Error::new(format!("an AWS_* setting is not valid: {error}")))?;
        let one_key = PaginatedListOptions {
            max_keys: Some(1),
            ..PaginatedListOptions::default()
        };
        let trial = client.list_paginated(Some("_manifest.json"), one_key);
        match tokio::time::timeout(FIRST_CONTACT, trial).await {
            Ok(Ok(_)) => {}
            // A key may be allowed to read objects, or to list one prefix, and nothing else.
            Ok(Err(error)) if code(&error).is_some_and(|code| code == "AccessDenied") => {}
            Ok(Err(error)) => return Err(settings.explain(&error)),
            Err(_) => return Err(settings.unreachable("no usable answer in time")),
        }
        let settings = Arc::new(settings);
        Ok(Self { client, settings })
    }
}

impl fmt::Display for S3Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "s3://{}", self.0.name)
    }
}

impl fmt::Debug for S3Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[async_trait]
impl ObjectStore for S3Store {
    async fn put_opts(&self, path: &Path, bytes: PutPayload, how: PutOptions) -> Result<PutResult> {
        (self.call(|s3| async move { s3.put_opts(path, bytes, how).await })).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        how: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        let start = |s3: AmazonS3| async move { s3.put_multipart_opts(path, how).await };
        let upload = self.call(start).await?;
        let settings = Arc::clone(&self.connect().await.map_err(refusal)?.settings);
        Ok(Box::new(Multipart { upload, settings }))
    }

    async fn get_opts(&self, path: &Path, how: GetOptions) -> Result<GetResult> {
        (self.call(|s3| async move { s3.get_opts(path, how).await })).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.stream(|s3| s3.delete_stream(paths))
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let prefix = prefix.cloned();
        self.stream(move |s3| s3.list(prefix.as_ref()))
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        let (prefix, offset) = (prefix.cloned(), offset.clone());
        self.stream(move |s3| s3.list_with_offset(prefix.as_ref(), &offset))
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        (self.call(|s3| async move { s3.list_with_delimiter(prefix).await })).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, how: CopyOptions) -> Result<()> {
        (self.call(|s3| async move { s3.copy_opts(from, to, how).await })).await
    }
}

struct Multipart {
    upload: Box<dyn MultipartUpload>,
    settings: Arc<Settings>,
}

impl fmt::Debug for Multipart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "an upload to s3://{}", self.settings.bucket)
    }
}

#[async_trait]
impl MultipartUpload for Multipart {
    fn put_part(&mut self, bytes: PutPayload) -> UploadPart {
        let settings = Arc::clone(&self.settings);
        let part = self.upload.put_part(bytes);
        part.map_err(move |error| settings.translate(error)).boxed()
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let outcome = self.upload.complete().await;
        outcome.map_err(|error| self.settings.translate(error))
    }

    async fn abort(&mut self) -> Result<()> {
        let outcome = self.upload.abort().await;
        outcome.map_err(|error| self.settings.translate(error))
    }
}
