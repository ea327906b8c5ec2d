//! What the mounting programs share: the log, and going into the background.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::process::{Command, ExitCode, Stdio};
use std::sync::OnceLock;
use std::{env, fs, panic, thread};

/// Set for the copy of the program that stays in the background.
const IN_BACKGROUND: &str = "CACHEFS_IN_BACKGROUND";
/// The syslog facility `daemon` at level `warning`.
const SYSLOG_PRIORITY: u8 = 28;

/// Each line is addressed anew, since the system's log may start after us, or start again.
static SYSLOG: OnceLock<(UnixDatagram, PathBuf)> = OnceLock::new();

/// Starts the log, which `RUST_LOG` filters, and lifts the limit on open files.
pub fn initialise() {
    tune_allocator();
    // fuser warns of every optional request that we leave out, and repeats errors that it returns.
    let log = crate::Log::new("warn,fuser=off");
    log.also(Some("cachefs::notice=info")).start_with(|| Log);
    log_panics();
    jbod_net::listen::raise_file_limit(u64::MAX);
}

/// In the background, standard error leads nowhere.
fn log_panics() {
    let usual = panic::take_hook();
    panic::set_hook(Box::new(move |panic| match SYSLOG.get() {
        Some(_) => {
            let thread = thread::current();
            tell(&format!("thread {} {panic}", thread.name().unwrap_or("?")));
        }
        None => usual(panic),
    }));
}

fn log_to_syslog(address: PathBuf) -> io::Result<()> {
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    let _ = SYSLOG.set((socket, address));
    Ok(())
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
    let _ = Log.write(format!("{}\n", crate::one_line(line)).as_bytes());
}

/// Standard error, or the system's log once in the background.
struct Log;

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        // A log that nobody reads is no reason to stop serving.
        let _ = match SYSLOG.get() {
            Some((socket, address)) => {
                let header = format!("<{SYSLOG_PRIORITY}>cachefs[{}]: ", std::process::id());
                socket
                    .send_to(&[header.as_bytes(), line].concat(), address)
                    .map(drop)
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
        log_to_syslog("/dev/log".into())?;
        rustix::stdio::dup2_stderr(&null)?;
        // The starter may have been killed meanwhile.
        let _ = io::stdout().write_all(b"\n");
        Ok(rustix::stdio::dup2_stdout(&null)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_in_the_background_reaches_the_systems_log() {
        const ADDRESS: &str = "CACHEFS_TEST_SYSLOG";
        // The hook and the log are the whole process's, so the test runs itself again.
        if let Some(address) = env::var_os(ADDRESS) {
            initialise();
            log_to_syslog(address.into()).unwrap();
            let committer = thread::Builder::new().name("committer".into());
            let _ = committer.spawn(|| panic!("out of order")).unwrap().join();
            return;
        }
        let directory = tempfile::tempdir().unwrap();
        let address = directory.path().join("log");
        let syslog = UnixDatagram::bind(&address).unwrap();
        let mut command = Command::new(env::current_exe().unwrap());
        command
            .arg("a_panic_in_the_background")
            .env(ADDRESS, address);
        assert!(command.output().unwrap().status.success());
        syslog.set_nonblocking(true).unwrap();
        let mut line = [0; 1024];
        let len = syslog.recv(&mut line).unwrap();
        let line = String::from_utf8_lossy(&line[..len]);
        for part in ["thread committer panicked at", "daemon.rs", "out of order"] {
            assert!(line.contains(part), "{line}");
        }
    }
}
