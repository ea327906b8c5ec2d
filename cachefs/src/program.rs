//! What the mounting programs share: logs, signals, and going into the background.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixDatagram;
use std::process::{Command, ExitCode, Stdio};
use std::sync::OnceLock;
use std::{env, fs};

pub use jbod_cli::stop_signal;

/// Set for the copy of the program that stays in the background.
const IN_BACKGROUND: &str = "CACHEFS_IN_BACKGROUND";
/// The syslog facility `daemon` at level `warning`.
const SYSLOG_PRIORITY: u8 = 28;

static SYSLOG: OnceLock<UnixDatagram> = OnceLock::new();

/// Starts the log, which `RUST_LOG` filters, and lifts the limit on open files.
pub fn initialise() {
    tune_allocator();
    // fuser warns of every optional request that we leave out, and repeats errors that it returns.
    jbod_cli::Log::new("warn,fuser=off").start_with(|| Log);
    jbod_protocol::listen::raise_file_limit(u64::MAX);
}

fn tune_allocator() {
    // Blocks are taken on one thread and freed on another, and each arena would keep its own peak.
    #[cfg(target_env = "gnu")]
    // SAFETY: it only sets a limit of the allocator.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

/// Writes one line to the log, whatever `RUST_LOG` says.
pub fn tell(line: &str) {
    let _ = Log.write(format!("{}\n", jbod_cli::one_line(line)).as_bytes());
}

/// Standard error, or the system's log once in the background.
struct Log;

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        // A log that nobody reads is no reason to stop serving.
        let _ = match SYSLOG.get() {
            Some(socket) => {
                let header = format!("<{SYSLOG_PRIORITY}>cachefs[{}]: ", std::process::id());
                socket.send(&[header.as_bytes(), line].concat()).map(drop)
            }
            None => io::stderr().write_all(line),
        };
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Which copy of the program this is, after [`daemonize`].
pub enum Role {
    /// The one that the user started. It is to exit now, with this code.
    Starter(ExitCode),
    /// The one that goes on. The starter waits until it calls [`Daemon::ready`] or exits.
    Daemon(Daemon),
}

/// A program in the background whose starter still waits, and shares its standard error.
pub struct Daemon(());

/// Runs this program again, with the same arguments, in the background.
pub fn daemonize() -> io::Result<Role> {
    if env::var_os(IN_BACKGROUND).is_some() {
        return Ok(Role::Daemon(Daemon(())));
    }
    let mut command = Command::new(env::current_exe()?);
    command.args(env::args_os().skip(1)).env(IN_BACKGROUND, "1");
    let mut child = command
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()?;
    if child
        .stdout
        .take()
        .is_some_and(|mut pipe| pipe.read_exact(&mut [0]).is_ok())
    {
        return Ok(Role::Starter(ExitCode::SUCCESS));
    }
    let code = child
        .wait()?
        .code()
        .and_then(|code| u8::try_from(code).ok());
    Ok(Role::Starter(
        code.filter(|&code| code != 0)
            .map_or(ExitCode::FAILURE, ExitCode::from),
    ))
}

impl Daemon {
    /// Lets the starter exit with 0, and leaves its terminal and its working directory.
    pub fn ready(self) -> io::Result<()> {
        let null = fs::File::options().write(true).open("/dev/null")?;
        // It fails only for the leader of a process group, which a child is not.
        let _ = rustix::process::setsid();
        env::set_current_dir("/")?;
        let syslog = UnixDatagram::unbound()?;
        if syslog
            .connect("/dev/log")
            .and_then(|()| syslog.set_nonblocking(true))
            .is_ok()
        {
            let _ = SYSLOG.set(syslog);
        }
        rustix::stdio::dup2_stderr(&null)?;
        // The starter may have been killed meanwhile.
        let _ = io::stdout().write_all(b"\n");
        Ok(rustix::stdio::dup2_stdout(&null)?)
    }
}
