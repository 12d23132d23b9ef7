//! HTTP for S3, on which every dropped connection is tried again.
//!
//! object_store repeats only some interrupted requests, and no listing whose answer breaks off.
//! All that we send can be repeated: the one conditional write is checked when it fails.

use async_trait::async_trait;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};

#[derive(Debug)]
pub struct Connector;

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = ReqwestConnector::default().connect(options)?;
        Ok(HttpClient::new(Repeatable(client)))
    }
}

#[derive(Debug)]
struct Repeatable(HttpClient);

#[async_trait]
impl HttpService for Repeatable {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let is_download = request.method() == "GET" && request.uri().query().is_none();
        let repeat = |error| HttpError::new(HttpErrorKind::Request, error);
        let response = self.0.execute(request).await.map_err(repeat)?;
        if is_download {
            // object_store resumes these where they broke off.
            return Ok(response);
        }
        let (head, body) = response.into_parts();
        let body = body.bytes().await.map_err(repeat)?;
        Ok(HttpResponse::from_parts(head, body.into()))
    }
}
