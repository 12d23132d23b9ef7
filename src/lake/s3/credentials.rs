//! Credentials from profiles, single sign-on and roles, as the AWS tools find them.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use aws_config::Region;
use aws_config::default_provider::credentials::DefaultCredentialsChain;
use aws_credential_types::Credentials;
use aws_credential_types::provider::ProvideCredentials;
use aws_credential_types::provider::error::CredentialsError;
use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use tokio::sync::Mutex;

use super::faults::{causes, refusal};
use crate::error::{Error, Result};

/// Temporary credentials are renewed this long before they expire.
const MARGIN: Duration = Duration::from_secs(120);

pub struct Chain {
    providers: DefaultCredentialsChain,
    current: Mutex<Option<Credentials>>,
}

impl Chain {
    pub async fn new(profile: Option<&str>, region: &str) -> Arc<Self> {
        let mut builder = DefaultCredentialsChain::builder().region(Region::new(region.to_owned()));
        if let Some(profile) = profile {
            builder = builder.profile_name(profile);
        }
        Arc::new(Self {
            providers: builder.build().await,
            current: Mutex::default(),
        })
    }

    pub async fn has_credentials(&self) -> Result<bool> {
        match self.fresh().await {
            Ok(_) => Ok(true),
            Err(CredentialsError::CredentialsNotLoaded(_)) => Ok(false),
            Err(error) => Err(unavailable(&error)),
        }
    }

    async fn fresh(&self) -> Result<Credentials, CredentialsError> {
        let mut current = self.current.lock().await;
        let lasts = |expiry| SystemTime::now() + MARGIN < expiry;
        match &*current {
            Some(known) if known.expiry().is_none_or(lasts) => Ok(known.clone()),
            _ => Ok(current
                .insert(self.providers.provide_credentials().await?)
                .clone()),
        }
    }
}

impl fmt::Debug for Chain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Chain")
    }
}

#[async_trait]
impl CredentialProvider for Chain {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let fresh = self.fresh().await.map_err(|e| refusal(unavailable(&e)))?;
        Ok(Arc::new(AwsCredential {
            key_id: fresh.access_key_id().to_owned(),
            secret_key: fresh.secret_access_key().to_owned(),
            token: fresh.session_token().map(str::to_owned),
        }))
    }
}

fn unavailable(error: &CredentialsError) -> Error {
    Error::new(format!("cannot get AWS credentials: {}", causes(error)))
        .hint("check the profile that AWS_PROFILE or the option 'aws.profile' names")
}
