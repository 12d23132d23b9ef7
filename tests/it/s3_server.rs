//! An S3 server on loopback, with one bucket, that can be told to misbehave.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use hyper::body::{Frame, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use s3s::Body;
use s3s::auth::SimpleAuth;
use s3s::service::{S3Service, S3ServiceBuilder};
use tempfile::TempDir;
use tokio::sync::{oneshot, watch};

use crate::support::Sandbox;

pub const BUCKET: &str = "lake";
pub const KEY_ID: &str = "lake-key-id";
pub const SECRET: &str = "lake-secret-value";

/// What happens to a request in place of an ordinary answer.
#[derive(Debug, Clone, Copy)]
pub enum Fault {
    /// An error with this status and S3 code.
    Refuse(u16, &'static str),
    /// The connection closes before the request takes effect.
    Drop,
    /// The request takes effect, and then the connection closes.
    LoseAnswer,
    /// The connection closes in the middle of the answer's body.
    CutAnswer,
    /// A status of 200 with this body, although the request takes no effect.
    Lie(&'static str),
    /// The request waits for [`S3Server::release`].
    Hold,
}

type Rule = Box<dyn FnMut(&str) -> Option<Fault> + Send>;

pub struct S3Server {
    root: TempDir,
    endpoint: String,
    shared: Arc<Shared>,
    /// Dropping it stops the server.
    _running: oneshot::Sender<()>,
}

struct Shared {
    service: S3Service,
    /// The same bucket for requests without a signature, which covers their conditions.
    unsigned: S3Service,
    ignores_conditions: AtomicBool,
    rule: Mutex<Rule>,
    log: Mutex<Vec<String>>,
    held: watch::Sender<usize>,
    /// s3s-fs checks a condition and writes in two steps, where S3 takes one.
    manifests: tokio::sync::Mutex<()>,
}

impl S3Server {
    /// Starts on a thread of its own, so that tests may block.
    pub fn start() -> Self {
        let root = TempDir::new().unwrap();
        fs::create_dir(root.path().join(BUCKET)).unwrap();
        let builder = || S3ServiceBuilder::new(s3s_fs::FileSystem::new(root.path()).unwrap());
        let mut service = builder();
        service.set_auth(SimpleAuth::from_single(KEY_ID, SECRET));
        let shared = Arc::new(Shared {
            service: service.build(),
            unsigned: builder().build(),
            ignores_conditions: AtomicBool::new(false),
            rule: Mutex::new(Box::new(|_| None)),
            log: Mutex::default(),
            held: watch::Sender::new(0),
            manifests: tokio::sync::Mutex::default(),
        });
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        let (running, stopped) = oneshot::channel();
        let served = Arc::clone(&shared);
        std::thread::spawn(move || {
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            runtime.enable_all().build().unwrap().block_on(async {
                tokio::spawn(serve(listener, served));
                stopped.await.ok();
            });
        });
        Self {
            root,
            endpoint,
            shared,
            _running: running,
        }
    }

    pub fn endpoint(&self) -> &str {
        &self.endpoint
    }

    /// The variables that point a child process at this server, and at no other host.
    pub fn environment(&self) -> [(&'static str, &str); 5] {
        [
            ("AWS_ACCESS_KEY_ID", KEY_ID),
            ("AWS_SECRET_ACCESS_KEY", SECRET),
            ("AWS_REGION", "us-east-1"),
            ("AWS_ENDPOINT_URL", &self.endpoint),
            ("AWS_EC2_METADATA_DISABLED", "true"),
        ]
    }

    /// A sandbox whose runs have [`Self::environment`].
    pub fn sandbox(&self) -> Sandbox {
        let variables = self.environment().into_iter();
        variables.fold(Sandbox::new(), |sandbox, (name, value)| {
            sandbox.env(name, value)
        })
    }

    /// Where the server keeps `key`, an object or a prefix.
    pub fn path(&self, key: &str) -> PathBuf {
        self.root.path().join(BUCKET).join(key)
    }

    pub fn put(&self, key: &str, contents: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(key).parent().unwrap()).unwrap();
        fs::write(self.path(key), contents).unwrap();
    }

    /// Asks `rule` about each request from now on, given as `PUT /lake/key?query`.
    pub fn inject(&self, rule: impl FnMut(&str) -> Option<Fault> + Send + 'static) {
        *self.shared.rule.lock().unwrap() = Box::new(rule);
    }

    pub fn heal(&self) {
        self.inject(|_| None);
    }

    /// Takes every later write whatever its condition, as some stores do.
    pub fn ignore_conditions(&self) {
        self.shared.ignores_conditions.store(true, SeqCst);
    }

    /// The requests since the last call, in the form that a rule sees.
    pub fn take_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.shared.log.lock().unwrap())
    }

    /// Waits until a request meets [`Fault::Hold`].
    pub fn wait_until_held(&self) {
        wait_until(|| self.held() > 0);
    }

    pub fn held(&self) -> usize {
        *self.shared.held.borrow()
    }

    pub fn release(&self) {
        self.shared.held.send_replace(0);
    }

    /// How many multipart uploads are neither complete nor aborted.
    pub fn open_uploads(&self) -> usize {
        let names = files_under(self.root.path());
        let is_upload = |name: &&String| name.starts_with(".upload-");
        names.iter().filter(is_upload).count()
    }
}

async fn serve(listener: std::net::TcpListener, shared: Arc<Shared>) {
    let listener = tokio::net::TcpListener::from_std(listener).unwrap();
    while let Ok((socket, _)) = listener.accept().await {
        socket.set_nodelay(true).ok();
        let shared = Arc::clone(&shared);
        let service = service_fn(move |request| answer(Arc::clone(&shared), request));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), service));
    }
}

async fn answer(shared: Arc<Shared>, mut request: Request<Incoming>) -> io::Result<Response<Body>> {
    let line = format!("{} {}", request.method(), request.uri());
    let fault = shared.rule.lock().unwrap()(&line);
    shared.log.lock().unwrap().push(line.clone());
    let closed = || io::Error::from(io::ErrorKind::ConnectionAborted);
    match fault {
        Some(Fault::Drop) => return Err(closed()),
        Some(Fault::Refuse(status, code)) => {
            Body::from(request.into_body()).count().await;
            // Real errors echo parts of the request, which a client must not pass on.
            let body = format!("<Error><Code>{code}</Code><Key>{KEY_ID} {SECRET}</Key></Error>");
            return Ok(Response::builder()
                .status(status)
                .body(body.into())
                .unwrap());
        }
        Some(Fault::Lie(body)) => {
            Body::from(request.into_body()).count().await;
            let response = Response::builder().header("ETag", "\"0\"");
            return Ok(response.body(body.to_owned().into()).unwrap());
        }
        Some(Fault::Hold) => {
            shared.held.send_modify(|held| *held += 1);
            shared
                .held
                .subscribe()
                .wait_for(|held| *held == 0)
                .await
                .ok();
        }
        _ => {}
    }
    let _turn = match line.ends_with("_manifest.json") || line.contains("_delta_log/") {
        true => Some(shared.manifests.lock().await),
        false => None,
    };
    let mut service = &shared.service;
    if shared.ignores_conditions.load(SeqCst) {
        for name in ["if-match", "if-none-match", "authorization"] {
            request.headers_mut().remove(name);
        }
        service = &shared.unsigned;
    }
    let response = service.call(request.map(Body::from)).await;
    let response = response.map_err(|_| closed())?;
    match fault {
        Some(Fault::LoseAnswer) => Err(closed()),
        Some(Fault::CutAnswer) => Ok(response.map(|body| Body::http_body_unsync(Cut::new(body)))),
        _ => Ok(response),
    }
}

/// Half of a body's first chunk, and then an error.
struct Cut(stream::BoxStream<'static, io::Result<Frame<bytes::Bytes>>>);

impl Cut {
    fn new(body: Body) -> Self {
        let half = body.take(1).map(|chunk| {
            let chunk = chunk.map_err(io::Error::other)?;
            Ok(Frame::data(chunk.slice(..chunk.len() / 2)))
        });
        let failure = stream::once(async {
            // Lets the half reach the client.
            tokio::time::sleep(Duration::from_millis(10)).await;
            Err(io::ErrorKind::ConnectionAborted.into())
        });
        Self(half.chain(failure).boxed())
    }
}

impl hyper::body::Body for Cut {
    type Data = bytes::Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: std::pin::Pin<&mut Self>,
        context: &mut std::task::Context<'_>,
    ) -> std::task::Poll<Option<io::Result<Frame<Self::Data>>>> {
        self.0.poll_next_unpin(context)
    }
}

/// The sorted paths of all files below `folder`, relative to it.
pub fn files_under(folder: &Path) -> Vec<String> {
    let mut names = Vec::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name().into_string().unwrap();
        if entry.path().is_dir() {
            let below = files_under(&entry.path());
            names.extend(below.iter().map(|below| format!("{name}/{below}")));
        } else {
            names.push(name);
        }
    }
    names.sort();
    names
}

#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(120), "waited in vain");
        std::thread::sleep(Duration::from_millis(2));
    }
}
