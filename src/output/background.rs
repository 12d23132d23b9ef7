//! Work that outlives a failed or cancelled run: aborting uploads and removing files.

use std::sync::LazyLock;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::watch;

/// How long to wait for a store that has stopped answering.
const PATIENCE: Duration = Duration::from_secs(5);

/// The URL of each piece of unfinished work.
static BUSY: LazyLock<watch::Sender<Vec<String>>> = LazyLock::new(watch::Sender::default);

/// Marks work on a URL as unfinished until it is dropped.
pub struct Busy(String);

impl Busy {
    pub fn new(url: impl Into<String>) -> Self {
        let url = url.into();
        BUSY.send_modify(|urls| urls.push(url.clone()));
        Self(url)
    }

    /// Finishes with `work`, in the background. Without a runtime it is left to the next run.
    pub fn until(self, work: impl Future<Output = ()> + Send + 'static) {
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(async move {
                work.await;
                drop(self);
            });
        }
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        BUSY.send_modify(|urls| {
            if let Some(index) = urls.iter().position(|url| *url == self.0) {
                urls.swap_remove(index);
            }
        });
    }
}

/// Waits, for a few seconds at most, until no work on a URL that starts with `prefix` is left.
pub async fn settle_under(prefix: &str) {
    let mut busy = BUSY.subscribe();
    let idle = busy.wait_for(|urls| !urls.iter().any(|url| url.starts_with(prefix)));
    let _ = tokio::time::timeout(PATIENCE, idle).await;
}
