//! `CachingFileSystem rootdir mountdir numberOfBlocks fOld fNew`. Scripts check its output and its
//! exit codes to the letter, so it parses its own arguments.
#![allow(non_snake_case, reason = "the program's name is given")]

use std::env;
use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use cachefs::classic;
use cachefs::classic::Settings;
use jbod_cli::daemon::{self, Role};

const USAGE: &str = "Usage: CachingFileSystem rootdir mountdir numberOfBlocks fOld fNew";
const HELP: &str = "
Shows rootdir at mountdir, read-only except for rename, and caches numberOfBlocks blocks of file
content under frequency-based replacement. fOld and fNew are the fractions of the cache that form
its old and new sections. Every call is logged to rootdir/.filesystem.log, and any ioctl adds the
cached blocks to that log.

Example:
  CachingFileSystem ./music ./mnt 100 0.33 0.5
  fusermount3 -u ./mnt";

fn main() -> ExitCode {
    let arguments = Vec::from_iter(env::args_os().skip(1));
    if let Some(text) = information(&arguments) {
        let _ = writeln!(io::stdout(), "{text}");
        return ExitCode::SUCCESS;
    }
    let complaint = match Settings::parse(&arguments).map(|settings| run(&settings)) {
        Ok(Ok(code)) => return code,
        Ok(Err(failure)) => format!("System Error: {failure}"),
        Err(mistake) => {
            let _ = writeln!(io::stdout(), "{USAGE}");
            format!("CachingFileSystem: {mistake}")
        }
    };
    let _ = writeln!(io::stderr(), "{complaint}");
    ExitCode::FAILURE
}

fn information(arguments: &[OsString]) -> Option<String> {
    match arguments {
        [only] if only == "--help" => Some(format!("{USAGE}\n{HELP}")),
        [only] if only == "--version" => {
            Some(format!("CachingFileSystem {}", env!("CARGO_PKG_VERSION")))
        }
        _ => None,
    }
}

fn run(settings: &Settings) -> anyhow::Result<ExitCode> {
    let daemon = match daemon::daemonize()? {
        Role::Starter(code) => return Ok(code),
        Role::Daemon(daemon) => daemon,
    };
    daemon::initialise();
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.worker_threads(1).enable_all().build()?;
    let served = runtime.block_on(async {
        let stop = jbod_cli::stop_signal()?;
        let mount = classic::mount(settings).await?;
        if let Err(cause) = daemon.ready() {
            mount.serve_until(async {}).await?;
            return Err(cause.into());
        }
        mount.serve_until(stop).await?;
        Ok(ExitCode::SUCCESS)
    });
    runtime.shutdown_background();
    served
}
