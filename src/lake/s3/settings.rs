//! A bucket's settings: a statement's options, else `AWS_*` variables, else the profile.

use std::collections::HashMap;
use std::time::Duration;

use aws_config::profile::ProfileSet;
use aws_runtime::env_config::property::PropertiesKey;
use aws_types::os_shim_internal::{Env, Fs};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key, resolve_bucket_region};
use object_store::{BackoffConfig, ClientConfigKey, ClientOptions, RetryConfig};
use url::Url;

use super::credentials::Chain;
use super::transport::Connector;
use crate::error::{Error, Result};

const ALLOW_HTTP: Key = Key::Client(ClientConfigKey::AllowHttp);
const CREDENTIALS: [Key; 3] = [Key::AccessKeyId, Key::SecretAccessKey, Key::Token];
const DEFAULT_REGION: &str = "us-east-1";
const DEFAULT_ATTEMPTS: usize = 11;
/// How long the first answer from a host may take.
pub const FIRST_CONTACT: Duration = Duration::from_secs(8);

/// The `aws.*` options of one statement. Not `Debug`, as they hold secrets.
#[derive(Default)]
pub struct Options {
    values: HashMap<Key, String>,
    profile: Option<String>,
}

impl Options {
    pub fn parse(options: Vec<(String, String)>) -> Result<Self> {
        let mut parsed = Self::default();
        for (name, value) in options {
            let key = match name.trim_start_matches("aws.") {
                "profile" => {
                    parsed.profile = Some(value);
                    continue;
                }
                "nosign" => Key::SkipSignature,
                "oss.endpoint" | "cos.endpoint" => Key::Endpoint,
                other => other.parse().map_err(|_| {
                    Error::new(format!("unknown option '{name}'")).hint(
                        "the usual ones are aws.access_key_id, aws.secret_access_key, \
                         aws.session_token, aws.region, aws.endpoint and aws.profile",
                    )
                })?,
            };
            parsed.values.insert(key, value);
        }
        Ok(parsed)
    }
}

/// What an error may say about a bucket's settings.
#[derive(Debug, Clone)]
pub struct Settings {
    pub bucket: String,
    pub endpoint: Option<String>,
    pub region: String,
    pub anonymous: bool,
}

pub async fn resolve(bucket: &str, options: &Options) -> Result<(AmazonS3Builder, Settings)> {
    let mut values = combine(options);
    let has_keys = check_keys(&values)?;
    let mut anonymous = values.get(&Key::SkipSignature).is_some_and(|v| is_true(v));
    let mut region = (values.remove(&Key::Region)).or(values.remove(&Key::DefaultRegion));
    let mut endpoint = (values.remove(&Key::S3Endpoint)).or(values.remove(&Key::Endpoint));
    if !has_keys || region.is_none() || endpoint.is_none() {
        let profiles = load_profiles(options.profile.clone()).await?;
        region = region.or_else(|| profiles.get("region").map(str::to_owned));
        endpoint = endpoint.or_else(|| profile_endpoint(&profiles));
    }
    let endpoint = endpoint
        .map(|text| check_endpoint(&text, &values))
        .transpose()?;
    let region = match region {
        Some(region) => check_region(region)?,
        None if endpoint.is_some() => DEFAULT_REGION.to_owned(),
        None => ask_amazon_for_region(bucket).await,
    };
    let mut builder = AmazonS3Builder::new()
        // A request may carry a part over a slow line, or copy a whole file.
        .with_client_options(ClientOptions::new().with_timeout(Duration::from_secs(120)))
        .with_http_connector(Connector)
        .with_retry(retries());
    for (key, value) in values {
        builder = builder.with_config(key, value);
    }
    if let Some(endpoint) = &endpoint {
        builder = (builder.with_endpoint(endpoint)).with_allow_http(endpoint.starts_with("http:"));
    }
    if !has_keys {
        // Always a provider of ours: object_store's own ignores AWS_EC2_METADATA_DISABLED.
        let chain = Chain::new(options.profile.as_deref(), &region).await;
        anonymous = anonymous || !chain.has_credentials().await?;
        builder = builder
            .with_credentials(chain)
            .with_skip_signature(anonymous);
    }
    let builder = builder.with_bucket_name(bucket).with_region(&region);
    let settings = Settings {
        bucket: bucket.to_owned(),
        endpoint,
        region,
        anonymous,
    };
    Ok((builder, settings))
}

/// The options over the environment. Keys from the two are never mixed.
fn combine(options: &Options) -> HashMap<Key, String> {
    let variables = std::env::vars_os().filter_map(|(name, value)| {
        let name = name.to_str().filter(|name| name.starts_with("AWS_"))?;
        Some((name.to_lowercase().parse().ok()?, value.into_string().ok()?))
    });
    let mut values: HashMap<Key, String> = variables.collect();
    let stated = |key| options.values.contains_key(key);
    if options.profile.is_some() || CREDENTIALS.iter().any(stated) {
        values.retain(|key, _| !CREDENTIALS.contains(key));
    }
    if stated(&Key::Endpoint) {
        values.remove(&Key::S3Endpoint);
    }
    values.extend(options.values.clone());
    for value in values.values_mut() {
        *value = value.trim().to_owned();
    }
    values.retain(|_, value| !value.is_empty());
    values
}

fn is_true(value: &str) -> bool {
    matches!(
        value.to_lowercase().as_str(),
        "1" | "true" | "on" | "yes" | "y"
    )
}

/// Whether there is a pair of static keys.
fn check_keys(values: &HashMap<Key, String>) -> Result<bool> {
    let named = |key: &Key| {
        let name = key.as_ref().trim_start_matches("aws_");
        format!("AWS_{} or the option 'aws.{name}'", name.to_uppercase())
    };
    let garbled = |key: &&Key| {
        (values.get(key)).is_some_and(|value| !value.chars().all(|c| matches!(c, ' '..='~')))
    };
    if let Some(key) = CREDENTIALS.iter().find(garbled) {
        let name = named(key);
        return Err(Error::new(format!(
            "{name} holds a character that no key has"
        )));
    }
    let [id, secret, _] = CREDENTIALS.map(|key| values.contains_key(&key));
    if id != secret {
        let missing = named(&CREDENTIALS[usize::from(id)]);
        return Err(Error::new("only one half of an access key is set")
            .hint(format!("set {missing}, in the same way as the other half")));
    }
    Ok(id)
}

fn check_endpoint(text: &str, values: &HashMap<Key, String>) -> Result<String> {
    let is_plain = |url: &Url| {
        matches!(url.scheme(), "http" | "https")
            && url.username().is_empty()
            && (url.password().or(url.query()).or(url.fragment())).is_none()
    };
    let url = Url::parse(text).ok().filter(is_plain).ok_or_else(|| {
        Error::new("the S3 endpoint is not a URL such as https://host:9000")
            .hint("check AWS_ENDPOINT_URL or the option 'aws.endpoint'")
    })?;
    if url.scheme() == "http" && values.get(&ALLOW_HTTP).is_some_and(|v| !is_true(v)) {
        return Err(
            Error::new(format!("the S3 endpoint {url} is not encrypted"))
                .hint("use https, or set AWS_ALLOW_HTTP or the option 'aws.allow_http' to true"),
        );
    }
    Ok(url.as_str().trim_end_matches('/').to_owned())
}

fn check_region(region: String) -> Result<String> {
    if region
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
    {
        return Ok(region);
    }
    Err(Error::new("the S3 region is not a name such as eu-west-1")
        .hint("check AWS_REGION or the option 'aws.region'"))
}

/// If Amazon does not say, the first request explains why.
async fn ask_amazon_for_region(bucket: &str) -> String {
    let options = ClientOptions::new().with_timeout(FIRST_CONTACT / 2);
    let region = resolve_bucket_region(bucket, &options).await;
    region.unwrap_or_else(|_| DEFAULT_REGION.to_owned())
}

async fn load_profiles(name: Option<String>) -> Result<ProfileSet> {
    let (fs, env, files) = (Fs::real(), Env::real(), Default::default());
    let profiles = aws_config::profile::load(&fs, &env, &files, name.map(Into::into)).await;
    let profiles = profiles.map_err(|error| {
        let cause = super::faults::causes(&error);
        Error::new(format!("cannot read the AWS profiles: {cause}"))
    })?;
    let name = profiles.selected_profile();
    if !matches!(name, "" | "default") && profiles.get_profile(name).is_none() {
        return Err(Error::new(format!("there is no AWS profile '{name}'"))
            .hint("check AWS_PROFILE or the option 'aws.profile'"));
    }
    Ok(profiles)
}

fn profile_endpoint(profiles: &ProfileSet) -> Option<String> {
    let for_s3 = || {
        let key = PropertiesKey::builder()
            .section_key("services")
            .section_name(profiles.get("services")?)
            .property_name("s3")
            .sub_property_name("endpoint_url");
        profiles.other_sections().get(&key.build().ok()?).cloned()
    };
    for_s3().or_else(|| profiles.get("endpoint_url").map(str::to_owned))
}

fn retries() -> RetryConfig {
    let attempts = std::env::var("AWS_MAX_ATTEMPTS").ok();
    let attempts = attempts.and_then(|text| text.parse().ok());
    RetryConfig {
        backoff: BackoffConfig {
            max_backoff: Duration::from_secs(2),
            ..BackoffConfig::default()
        },
        max_retries: attempts.unwrap_or(DEFAULT_ATTEMPTS).saturating_sub(1),
        // A request is signed once, and is good for five minutes. The last try may take two of them.
        retry_timeout: Duration::from_secs(170),
    }
}
