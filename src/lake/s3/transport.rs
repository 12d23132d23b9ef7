//! HTTP for S3, on which every passing fault is tried again.
//!
//! object_store repeats only some interrupted requests, no listing whose answer breaks off, and no
//! refusal with a status of 400. It takes most errors in the body of a 200 for success.
//! All that we send can be repeated: the one conditional write is checked when it fails.

use async_trait::async_trait;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};

/// Faults that pass, although their status blames the request.
const PASSING: [&str; 6] = [
    "RequestTimeout",
    "IncompleteBody",
    "OperationAborted",
    "ConditionalRequestConflict",
    "SlowDown",
    "Throttling",
];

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
        let is_get = request.method() == "GET";
        let is_head = request.method() == "HEAD";
        let is_download = is_get && request.uri().query().is_none();
        let expects_xml = is_get || request.method() == "POST";
        let is_conditional = request.headers().contains_key("if-none-match");
        let repeat = |error| HttpError::new(HttpErrorKind::Request, error);
        let response = self.0.execute(request).await.map_err(repeat)?;
        if is_download && response.status().is_success() {
            // object_store resumes these where they broke off.
            return Ok(response);
        }
        let (mut head, body) = response.into_parts();
        let body = body.bytes().await.map_err(repeat)?;
        let text = String::from_utf8_lossy(&body);
        let passes = || (PASSING.iter()).any(|code| text.contains(&format!("<Code>{code}<")));
        // object_store repeats a 408 or a 503, and in the end reports the code in the body.
        let status = match head.status.as_u16() {
            200 if expects_xml && text.trim().is_empty() => {
                let cause = std::io::Error::other("the answer is empty");
                return Err(HttpError::new(HttpErrorKind::Request, cause));
            }
            200 if root_element(&text) == Some("Error") => 503,
            // The answer to a HEAD has no body to tell a timeout by.
            400 if is_head || passes() => 408,
            409 if is_conditional || passes() => 503,
            other => other,
        };
        head.status = status.try_into().unwrap_or(head.status);
        Ok(HttpResponse::from_parts(head, body.into()))
    }
}

fn root_element(xml: &str) -> Option<&str> {
    let tag = (xml.split('<').skip(1)).find(|tag| !tag.starts_with(['?', '!']))?;
    tag.split(|c: char| !c.is_alphanumeric()).next()
}
