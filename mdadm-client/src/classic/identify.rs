//! Connects to a server and chooses the edition to speak, before anything is sent that could
//! change that server.

use std::time::Duration;

use jbod_member::start_up::await_server;
use jbod_protocol::classic::{Candidates, Edition, probe};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::error::ClassicError;
use super::options::ClassicOptions;
use super::transport::{self, silence, wire_error};
use crate::Error;

pub async fn connect(
    server: &str,
    options: &ClassicOptions,
) -> Result<(Edition, TcpStream), ClassicError> {
    let attempt = || async {
        let stream = transport::connect(server, options.timeout).await?;
        if options.identify {
            return identify(stream, server, options.timeout).await;
        }
        let assumed = options.edition.unwrap_or_default();
        Ok((Candidates::matching(|&it| it == assumed), stream))
    };
    let (found, mut stream) = await_server(options.start_timeout, attempt).await?;
    let server = server.to_owned();
    match (options.edition, found.as_slice()) {
        (None, &[edition]) => Ok((edition, stream)),
        (Some(wanted), editions) if editions.contains(&wanted) => Ok((wanted, stream)),
        (Some(wanted), &[edition, ..]) => {
            let report = probe::report_mismatch(&mut stream, edition.header(), wanted);
            // It is only for the server's log.
            let _ = timeout(options.timeout, report).await;
            Err(ClassicError::WrongEdition {
                server,
                found,
                wanted,
            })
        }
        _ => Err(ClassicError::AmbiguousEdition { server, found }),
    }
}

async fn identify(
    stream: TcpStream,
    server: &str,
    limit: Duration,
) -> Result<(Candidates, TcpStream), Error> {
    let address = stream.peer_addr();
    let reconnect = async { Ok(transport::reconnect(address?).await?) };
    let identified = timeout(limit, probe::identify(stream, reconnect)).await;
    identified
        .unwrap_or_else(|_| Err(silence(limit).into()))
        .map_err(|error| wire_error(server, error))
}
