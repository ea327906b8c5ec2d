//! The Unix socket, and HTTP on it: each call is a POST of JSON to a path that names it.

use std::fs::{self, Permissions};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use serde_json::json;
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{sleep, timeout};
use tokio_util::task::TaskTracker;

use crate::api::Driver;
use crate::{Error, Result};

const MEDIA_TYPE: &str = "application/vnd.docker.plugins.v1+json";
const LONGEST_BODY: usize = 64 << 10;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Socket {
    listener: UnixListener,
    path: PathBuf,
}

impl Socket {
    /// Takes the place of a socket that a killed plug-in has left.
    pub async fn bind(path: PathBuf) -> Result<Self> {
        let bind = async {
            let failed = Error::at(&path);
            if let Ok(found) = path.symlink_metadata() {
                if !found.file_type().is_socket() || UnixStream::connect(&path).await.is_ok() {
                    return Err(Error::SocketTaken(path.clone()));
                }
                fs::remove_file(&path).map_err(&failed)?;
            }
            (path.parent().map_or(Ok(()), fs::create_dir_all)).map_err(&failed)?;
            let listener = UnixListener::bind(&path).map_err(&failed)?;
            fs::set_permissions(&path, Permissions::from_mode(0o600)).map_err(&failed)?;
            Ok(listener)
        };
        let listener = bind.await?;
        Ok(Self { listener, path })
    }

    pub async fn serve_until(self, driver: Arc<Driver>, stop: impl Future<Output = ()>) {
        let tasks = TaskTracker::new();
        let accepting = async {
            loop {
                match self.listener.accept().await {
                    Ok((stream, _)) if is_trusted(&stream) => {
                        tasks.spawn(converse(stream, driver.clone(), tasks.clone()));
                    }
                    Ok(_) => {}
                    Err(_) => sleep(Duration::from_millis(100)).await,
                }
            }
        };
        tokio::select! {
            () = stop => {}
            () = accepting => {}
        }
        // Docker tries again while it cannot connect, so the next plug-in gets those calls.
        let _ = fs::remove_file(&self.path);
        drop(self.listener);
        tasks.close();
        tasks.wait().await;
    }
}

/// The socket's mode is set only after it exists.
fn is_trusted(stream: &UnixStream) -> bool {
    let own = rustix::process::geteuid().as_raw();
    (stream.peer_cred()).is_ok_and(|peer| [0, own].contains(&peer.uid()))
}

/// One call, so that a stop never has to wait for an idle connection.
async fn converse(stream: UnixStream, driver: Arc<Driver>, tasks: TaskTracker) {
    let service = service_fn(|request| {
        // A call is carried through even if Docker gives up on it.
        tasks.spawn(answer(request, driver.clone()))
    });
    let mut http = http1::Builder::new();
    http.keep_alive(false).timer(TokioTimer::new());
    http.header_read_timeout(REQUEST_TIMEOUT);
    if let Err(error) = http.serve_connection(TokioIo::new(stream), service).await {
        tracing::debug!("a connection has failed: {error}");
    }
}

async fn answer(request: Request<Incoming>, driver: Arc<Driver>) -> Response<Full<Bytes>> {
    let (head, body) = request.into_parts();
    let outcome = match timeout(REQUEST_TIMEOUT, Limited::new(body, LONGEST_BODY).collect()).await {
        Ok(Ok(body)) => driver.call(head.uri.path(), &body.to_bytes()).await,
        Ok(Err(cause)) => Err(Error::Malformed(cause.to_string())),
        Err(cause) => Err(Error::Malformed(cause.to_string())),
    };
    let (status, body) = match outcome {
        Ok(Some(body)) => (StatusCode::OK, body),
        Ok(None) => (StatusCode::NOT_FOUND, json!({"Err": "no such call"})),
        Err(error) => {
            // Docker asks every driver about every name that it does not know.
            if !matches!(error, Error::NoSuchVolume(_)) {
                tracing::warn!("{}: {error}", head.uri.path());
            }
            let body = json!({"Err": error.to_string()});
            (StatusCode::INTERNAL_SERVER_ERROR, body)
        }
    };
    let mut response = Response::new(body.to_string().into());
    *response.status_mut() = status;
    (response.headers_mut()).insert(CONTENT_TYPE, HeaderValue::from_static(MEDIA_TYPE));
    response
}
