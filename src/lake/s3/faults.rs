//! Turns a store's errors into messages that name the setting at fault.
//!
//! An error's body can echo keys and tokens, so only its code and region are ever shown.

use std::error::Error as StdError;
use std::iter::successors;

use object_store::Error as StoreError;
use object_store::client::HttpError;

use super::settings::Settings;
use crate::error::Error;

const ENDPOINT: &str = "AWS_ENDPOINT_URL or the option 'aws.endpoint'";
const REGION: &str = "AWS_REGION or the option 'aws.region'";
const KEY_ID: &str = "AWS_ACCESS_KEY_ID or the option 'aws.access_key_id'";
const SECRET: &str = "AWS_SECRET_ACCESS_KEY or the option 'aws.secret_access_key'";
const TOKEN: &str = "AWS_SESSION_TOKEN or the option 'aws.session_token'";

impl Settings {
    /// The same kind of error, with a message that is safe to show.
    pub fn translate(&self, error: StoreError) -> StoreError {
        let no_bucket = code(&error).is_some_and(|code| code == "NoSuchBucket");
        match error {
            StoreError::NotImplemented { .. } => error,
            StoreError::NotFound { path, .. } if !no_bucket => StoreError::NotFound {
                path,
                source: format!("no such object in the bucket '{}'", self.bucket).into(),
            },
            StoreError::Precondition { ref path, .. } => StoreError::Precondition {
                path: path.clone(),
                source: self.explain(&error).into(),
            },
            StoreError::AlreadyExists { ref path, .. } => StoreError::AlreadyExists {
                path: path.clone(),
                source: self.explain(&error).into(),
            },
            _ => refusal(self.explain(&error)),
        }
    }

    pub fn explain(&self, error: &StoreError) -> Error {
        let Self { bucket, region, .. } = self;
        if let Some(ours) = chain(error).find_map(|cause| cause.downcast_ref::<Error>()) {
            return ours.clone();
        }
        if let Some(cause) = chain(error).find(|cause| cause.is::<HttpError>()) {
            let root = chain(cause).last().unwrap_or(cause);
            return self.unreachable(&root.to_string());
        }
        let (text, host) = (error.to_string(), self.host());
        let status = between(&text, "status code: ", ":");
        let code = code(error);
        let answer = code.as_deref().or(status).unwrap_or("an unexpected answer");
        let check = |what: &str, setting: &str| {
            Error::new(format!("{host} {what} ({answer})")).hint(format!("check {setting}"))
        };
        match answer {
            "NoSuchBucket" | "InvalidBucketName" => check(
                &format!("has no bucket '{bucket}'"),
                &format!("the bucket's name, and {ENDPOINT}"),
            ),
            _ if self.anonymous && status.is_some_and(|status| status.starts_with("403")) => check(
                &format!("wants credentials for the bucket '{bucket}', and none were found"),
                "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE",
            ),
            "InvalidAccessKeyId" | "NotSignedUp" => check("does not know the access key", KEY_ID),
            "SignatureDoesNotMatch" => check("does not accept the secret key", SECRET),
            "ExpiredToken" | "InvalidToken" | "InvalidTokenId" => {
                check("does not accept the session token", TOKEN)
            }
            "RequestTimeTooSkewed" => check("has another time of day", "this machine's clock"),
            _ if answer.contains("Region")
                || matches!(answer, "AuthorizationHeaderMalformed" | "PermanentRedirect")
                || text.contains("redirect without LOCATION") =>
            {
                let right = between(&text, "<Region>", "<").map(|right| format!(" but in {right}"));
                let right = right.unwrap_or_default();
                let what = format!("says that the bucket '{bucket}' is not in {region}{right}");
                check(&what, REGION)
            }
            "AccessDenied" | "403 Forbidden" => check(
                &format!("denies access to the bucket '{bucket}'"),
                &format!("the permissions of the key in {KEY_ID}"),
            ),
            "NotImplemented" => check(
                "does not support a request",
                "whether it has conditional writes; if not, set AWS_CONDITIONAL_PUT=disabled",
            ),
            _ if code.is_some() || status.is_some_and(|status| status.starts_with('5')) => {
                Error::new(format!("{host} answered {answer}"))
            }
            _ if chain(error).any(|cause| cause.is::<object_store::path::Error>()) => {
                Error::new(text.clone())
            }
            _ => check("does not answer as an S3 server does", ENDPOINT),
        }
    }

    pub fn unreachable(&self, cause: &str) -> Error {
        let setting = if self.endpoint.is_some() {
            ENDPOINT
        } else {
            REGION
        };
        Error::new(format!("cannot reach {}: {cause}", self.host()))
            .hint(format!("check the network, and {setting}"))
    }

    fn host(&self) -> String {
        match &self.endpoint {
            Some(endpoint) => format!("the endpoint {endpoint}"),
            None => format!("Amazon S3 in {}", self.region),
        }
    }
}

/// Carries one of our errors through object_store.
pub fn refusal(error: Error) -> StoreError {
    StoreError::Generic {
        store: "S3",
        source: Box::new(error),
    }
}

/// S3's name for the fault, such as `NoSuchBucket`.
pub fn code(error: &StoreError) -> Option<String> {
    let text = error.to_string();
    // The second is how object_store reports one key of a bulk delete.
    let code = between(&text, "<Code>", "<").or_else(|| between(&text, "(code: ", ")"));
    code.map(str::to_owned)
}

/// An error and all its causes on one line.
pub fn causes(error: &(dyn StdError + 'static)) -> String {
    Vec::from_iter(chain(error).map(ToString::to_string)).join(": ")
}

fn chain<'a>(
    error: &'a (dyn StdError + 'static),
) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    successors(Some(error), |&error| error.source())
}

fn between<'a>(text: &'a str, before: &str, after: &str) -> Option<&'a str> {
    Some(text.split_once(before)?.1.split_once(after)?.0)
}
