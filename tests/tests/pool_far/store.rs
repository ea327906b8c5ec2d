//! An S3 server in memory, on loopback, that honours conditions. It checks no signature.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fmt::Write;
use std::sync::{Arc, Mutex, MutexGuard};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::http::request::Parts;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};

use crate::machine::Machine;

/// Small, so that listings have several pages.
const PAGE: usize = 5;

#[derive(Default)]
pub struct Bucket {
    /// Each with its ETag.
    pub objects: BTreeMap<String, (String, Bytes)>,
    pub requests: u64,
    pub ignores_conditions: bool,
    pub lacks_batch_delete: bool,
    /// So many of the next requests are carried out, and yet answered with 503.
    pub lost_answers: u32,
}

pub struct Store {
    endpoint: String,
    bucket: Arc<Mutex<Bucket>>,
    _runtime: Runtime,
}

impl Store {
    /// Serves the bucket `b`.
    pub fn start() -> Self {
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        let bucket = Arc::<Mutex<Bucket>>::default();
        let served = bucket.clone();
        runtime.spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                socket.set_nodelay(true).unwrap();
                let bucket = served.clone();
                let service = service_fn(move |request| serve(bucket.clone(), request));
                tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), service));
            }
        });
        Self {
            endpoint,
            bucket,
            _runtime: runtime,
        }
    }

    pub fn bucket(&self) -> MutexGuard<'_, Bucket> {
        self.bucket.lock().unwrap()
    }

    pub fn bytes(&self) -> usize {
        self.bucket()
            .objects
            .values()
            .map(|(_, data)| data.len())
            .sum()
    }

    /// A new machine that is aimed at it.
    pub fn machine(&self) -> Machine {
        let mut machine = Machine::new();
        machine.variables = vec![
            ("AWS_ENDPOINT_URL", self.endpoint.clone()),
            ("AWS_ACCESS_KEY_ID", "test-key".into()),
            ("AWS_SECRET_ACCESS_KEY", "test-secret".into()),
        ];
        machine
    }
}

type Answer = Response<Full<Bytes>>;

async fn serve(
    bucket: Arc<Mutex<Bucket>>,
    request: Request<Incoming>,
) -> Result<Answer, Infallible> {
    let (head, body) = request.into_parts();
    let Ok(body) = body.collect().await else {
        return Ok(status(400));
    };
    let mut bucket = bucket.lock().unwrap();
    bucket.requests += 1;
    let answer = bucket.answer(&head, body.to_bytes());
    if bucket.lost_answers > 0 {
        bucket.lost_answers -= 1;
        return Ok(status(503));
    }
    Ok(answer)
}

fn status(status: u16) -> Answer {
    Response::builder()
        .status(status)
        .body(Full::default())
        .unwrap()
}

impl Bucket {
    fn answer(&mut self, request: &Parts, body: Bytes) -> Answer {
        let key = request.uri.path().strip_prefix("/b/").unwrap_or_default();
        let header = |name| request.headers.get(name).map(|it| it.to_str().unwrap());
        let found = self.objects.get(key).cloned();
        let holds = header("if-match")
            .is_none_or(|it| found.as_ref().is_some_and(|(etag, _)| etag == it))
            && (header("if-none-match").is_none() || found.is_none());
        match (request.method.as_str(), found) {
            ("GET", _) if key.is_empty() => {
                Response::new(self.list(request.uri.query().unwrap()).into())
            }
            ("GET", None) => status(404),
            _ if !holds && !self.ignores_conditions => status(412),
            ("GET", Some((etag, data))) => {
                let answer = Response::builder().header("etag", etag);
                let Some(range) = header("range").and_then(|it| it.strip_prefix("bytes=")) else {
                    return answer.body(data.into()).unwrap();
                };
                let (first, last) = range.split_once('-').unwrap();
                let part = data.slice(first.parse::<usize>().unwrap()..=last.parse().unwrap());
                let told = format!("bytes {range}/{}", data.len());
                answer
                    .status(206)
                    .header("content-range", told)
                    .body(part.into())
                    .unwrap()
            }
            ("PUT", _) => {
                let etag = format!("\"{}\"", self.requests);
                self.objects.insert(key.into(), (etag.clone(), body));
                Response::builder()
                    .header("etag", etag)
                    .body(Full::default())
                    .unwrap()
            }
            ("DELETE", _) => {
                self.objects.remove(key);
                status(204)
            }
            ("POST", _) if !self.lacks_batch_delete => {
                for rest in str::from_utf8(&body).unwrap().split("<Key>").skip(1) {
                    self.objects.remove(rest.split_once('<').unwrap().0);
                }
                Response::new("<DeleteResult/>".into())
            }
            _ => status(501),
        }
    }

    fn list(&self, query: &str) -> String {
        let value = |name| {
            let value = query.split('&').find_map(|it| it.strip_prefix(name));
            value.unwrap_or_default().replace("%2F", "/")
        };
        let (prefix, mut text) = (value("prefix="), "<ListBucketResult>".to_owned());
        let all = self.objects.range(value("continuation-token=")..);
        let mut rest = all.filter(|(key, _)| key.starts_with(&prefix));
        for (key, (etag, data)) in rest.by_ref().take(PAGE) {
            let size = data.len();
            write!(
                text,
                "<Contents><Key>{key}</Key><Size>{size}</Size><ETag>{etag}</ETag></Contents>"
            )
            .unwrap();
        }
        let next = rest.next().map_or("", |(key, _)| key);
        format!(
            "{text}<IsTruncated>{}</IsTruncated><NextContinuationToken>{next}</NextContinuationToken></ListBucketResult>",
            !next.is_empty()
        )
    }
}
