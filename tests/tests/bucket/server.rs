//! s3s-fs on loopback, behind a front that records requests and makes chosen ones fail.

use std::ffi::OsStr;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{env, fs, io};

use cachefs::objects::{Keys, S3Options};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{HeaderMap, Method, Request};
use hyper_util::rt::TokioIo;
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::SimpleAuth;
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{Body, HttpResponse, S3Result};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};

use crate::annex::Annex;
use crate::other::{OTHER_CLIENT, Other};

pub const BUCKET: &str = "bucket";
const KEY_ID: &str = "test-key";
const SECRET: &str = "test-secret";

/// What the front does with a request.
#[derive(Clone, Copy)]
pub enum Fault {
    /// Answers with this status and text, and does nothing.
    Answer(u16, &'static str),
    /// Never answers.
    Hang,
    /// Carries it out so much later, even if the client has gone.
    Delay(Duration),
    /// Carries it out, and closes the connection without an answer.
    LoseAnswer,
    /// Carries it out, and sends only the first half of the answer's body.
    CutAnswer,
    /// Drops its conditions. This breaks a signature, so it is for anonymous clients.
    IgnoreConditions,
}

pub const DENY: Fault = Fault::Answer(403, "<Error><Code>AccessDenied</Code></Error>");
pub const BUSY: Fault = Fault::Answer(503, "<Error><Code>SlowDown</Code></Error>");
pub const BREAK: Fault = Fault::Answer(400, "<Error><Code>Broken</Code></Error>");

/// A request of the client under test.
#[derive(Debug, Clone)]
pub struct Seen {
    pub method: Method,
    pub target: String,
    pub range: Option<String>,
    pub headers: HeaderMap,
}

impl Seen {
    /// Whether it is the request that makes an upload or a copy take effect.
    pub fn commits(&self) -> bool {
        match self.method {
            Method::PUT => !self.target.contains("uploadId"),
            Method::POST => self.target.contains("uploadId"),
            _ => false,
        }
    }
}

type Plan = Box<dyn FnMut(&Seen) -> Option<Fault> + Send>;

struct Front {
    service: S3Service,
    annex: Annex,
    plan: Mutex<Plan>,
    seen: Mutex<Vec<Seen>>,
    /// How many delayed requests have been carried out.
    delayed: AtomicUsize,
}

pub struct S3Server {
    /// Another client, whose requests are neither recorded nor made to fail.
    pub other: Other,
    address: SocketAddr,
    front: Arc<Front>,
    runtime: Option<Runtime>,
    root: TempDir,
}

/// Lets in requests with no signature. A wrong signature is still refused.
struct Public;

#[async_trait::async_trait]
impl S3Access for Public {
    async fn check(&self, _: &mut S3AccessContext<'_>) -> S3Result<()> {
        Ok(())
    }
}

impl S3Server {
    /// Serves one empty bucket.
    pub fn start() -> Self {
        let root = TempDir::new().unwrap();
        fs::create_dir(root.path().join(BUCKET)).unwrap();
        let mut service = S3ServiceBuilder::new(s3s_fs::FileSystem::new(root.path()).unwrap());
        service.set_auth(SimpleAuth::from_single(KEY_ID, SECRET));
        service.set_access(Public);
        let front = Arc::new(Front {
            service: service.build(),
            annex: Annex::default(),
            plan: Mutex::new(Box::new(|_| None)),
            seen: Mutex::default(),
            delayed: AtomicUsize::new(0),
        });
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let address = listener.local_addr().unwrap();
        let mut runtime = Builder::new_multi_thread();
        let runtime = runtime.worker_threads(2).enable_all().build().unwrap();
        runtime.spawn(front.clone().serve(listener));
        Self {
            other: Other(address),
            address,
            front,
            runtime: Some(runtime),
            root,
        }
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn options(&self) -> S3Options {
        let mut options = S3Options::new(Some(Keys::new(KEY_ID, SECRET, None)));
        options.endpoint = Some(self.endpoint());
        options
    }

    /// Points `command` at this server, with its keys and no other `AWS_*` or proxy variable.
    /// Its temporary files go when the server does.
    pub fn aim<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        let is_foreign = |variable: &OsStr| {
            let variable = variable.to_string_lossy().to_uppercase();
            variable.starts_with("AWS_") || variable.ends_with("_PROXY")
        };
        for (variable, _) in env::vars_os().filter(|(variable, _)| is_foreign(variable)) {
            command.env_remove(variable);
        }
        command
            .env("TMPDIR", self.root.path())
            .env("AWS_ENDPOINT_URL", self.endpoint())
            .env("AWS_ACCESS_KEY_ID", KEY_ID)
            .env("AWS_SECRET_ACCESS_KEY", SECRET)
    }

    /// From now on, `plan` says what goes wrong.
    pub fn plan(&self, plan: impl FnMut(&Seen) -> Option<Fault> + Send + 'static) {
        *self.front.plan.lock().unwrap() = Box::new(plan);
    }

    pub fn fail(&self, method: Method, fault: Fault) {
        self.plan(move |seen| (seen.method == method).then_some(fault));
    }

    /// The next request that is `chosen` meets the first of `faults`, and so on until none is left.
    pub fn fail_next(&self, faults: &[Fault], chosen: impl Fn(&Seen) -> bool + Send + 'static) {
        let mut faults = Vec::from(faults).into_iter();
        self.plan(move |seen| chosen(seen).then(|| faults.next()).flatten());
    }

    /// An object's headers, ACL and tags, as text. The key needs no escaping.
    pub fn describe(&self, key: &str) -> String {
        let (annex, path) = (&self.front.annex, format!("/{BUCKET}/{key}"));
        self.other.head(key) + &annex.acl(&path) + &annex.tags(&path)
    }

    /// The `TMPDIR` of the programs that are aimed at this server.
    pub fn staging(&self) -> &Path {
        self.root.path()
    }

    /// The files that mounts have left there.
    pub fn unsaved(&self) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.staging()).unwrap();
        let paths = entries.map(|entry| entry.unwrap().path());
        let is_unsaved = |path: &PathBuf| path.to_str().unwrap().contains("/cachefs-unsaved-");
        paths.filter(is_unsaved).collect()
    }

    /// How many requests have been carried out after a [`Fault::Delay`].
    pub fn delayed(&self) -> usize {
        self.front.delayed.load(Ordering::SeqCst)
    }

    pub fn heal(&self) {
        self.plan(|_| None);
    }

    /// The requests since the last call.
    pub fn take_requests(&self) -> Vec<Seen> {
        std::mem::take(&mut self.front.seen.lock().unwrap())
    }

    /// The ranges fetched since the last call.
    pub fn take_ranges(&self) -> Vec<String> {
        let requests = self.take_requests().into_iter();
        requests.filter_map(|seen| seen.range).collect()
    }

    /// Adds empty objects behind the server's back, which is quick.
    pub fn add_empty(&self, prefix: &str, names: &[String]) {
        let directory = self.root.path().join(BUCKET).join(prefix);
        fs::create_dir_all(&directory).unwrap();
        for name in names {
            fs::write(directory.join(name), "").unwrap();
        }
    }

    /// Whether a multipart upload is neither completed nor aborted.
    pub fn has_unfinished_upload(&self) -> bool {
        let mut entries = fs::read_dir(self.root.path()).unwrap();
        entries.any(|entry| {
            entry
                .unwrap()
                .file_name()
                .as_encoded_bytes()
                .starts_with(b".upload")
        })
    }
}

impl Drop for S3Server {
    fn drop(&mut self) {
        self.runtime.take().unwrap().shutdown_background();
    }
}

impl Front {
    async fn serve(self: Arc<Self>, listener: std::net::TcpListener) {
        let listener = TcpListener::from_std(listener).unwrap();
        while let Ok((socket, _)) = listener.accept().await {
            socket.set_nodelay(true).unwrap();
            let front = self.clone();
            let service = service_fn(move |request| front.clone().answer(request));
            tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), service));
        }
    }

    async fn answer(self: Arc<Self>, mut request: Request<Incoming>) -> io::Result<HttpResponse> {
        let range = request.headers().get("range");
        let seen = Seen {
            method: request.method().clone(),
            target: request.uri().to_string(),
            range: range.map(|range| range.to_str().unwrap().to_owned()),
            headers: request.headers().clone(),
        };
        let fault = self.fault_for(&seen);
        match fault {
            Some(Fault::Answer(status, text)) => {
                request
                    .into_body()
                    .collect()
                    .await
                    .map_err(io::Error::other)?;
                let response = hyper::Response::builder().status(status);
                return Ok(response.body(Body::from(text.to_owned())).unwrap());
            }
            Some(Fault::Hang) => std::future::pending().await,
            Some(Fault::Delay(delay)) => {
                let (head, body) = request.into_parts();
                let body = body.collect().await.map_err(io::Error::other)?.to_bytes();
                let late = tokio::spawn(async move {
                    tokio::time::sleep(delay).await;
                    let request = Request::from_parts(head, Body::from(body));
                    let response = self.service.call(request).await;
                    self.delayed.fetch_add(1, Ordering::SeqCst);
                    response.map_err(|_| io::Error::other("no answer"))
                });
                return late.await?;
            }
            Some(Fault::IgnoreConditions) => {
                request.headers_mut().remove("if-match");
                request.headers_mut().remove("if-none-match");
            }
            Some(Fault::LoseAnswer | Fault::CutAnswer) | None => {}
        }
        if let Some(document) = self.annex.document(&seen) {
            return Ok(HttpResponse::new(Body::from(document)));
        }
        let no_answer = || io::Error::other("no answer");
        let response = self.service.call(request.map(Body::from)).await;
        let mut response = response.map_err(|_| no_answer())?;
        if response.status().is_success() {
            self.annex.follow(&seen, response.headers_mut());
        }
        match fault {
            Some(Fault::LoseAnswer) => Err(no_answer()),
            Some(Fault::CutAnswer) => {
                let (mut head, body) = response.into_parts();
                let body = body.collect().await.map_err(io::Error::other)?.to_bytes();
                head.headers.remove("content-length");
                let half = Body::from(body.slice(..body.len() / 2));
                Ok(HttpResponse::from_parts(head, half))
            }
            _ => Ok(response),
        }
    }

    fn fault_for(&self, seen: &Seen) -> Option<Fault> {
        if seen.headers.contains_key(OTHER_CLIENT) {
            return None;
        }
        self.seen.lock().unwrap().push(seen.clone());
        tokio::task::block_in_place(|| self.plan.lock().unwrap()(seen))
    }
}
