//! A machine's folder of pools, and the programs as they run there.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;

use jbod_tests::{Mount, MountPoint, Process, fails, program, succeeds};
use tempfile::TempDir;

pub struct Machine {
    folder: TempDir,
    pub variables: Vec<(&'static str, String)>,
}

impl Machine {
    /// It has the passphrase files `secret` and `other`.
    pub fn new() -> Self {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("secret"), "open sesame\n").unwrap();
        fs::write(folder.path().join("other"), "open barley\n").unwrap();
        Self {
            folder,
            variables: Vec::new(),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Runs in the machine's folder, with no `AWS_*` or proxy variable but its own.
    fn command(&self, name: &str, words: &str) -> Command {
        let mut command = program(name);
        for (variable, _) in std::env::vars_os() {
            let upper = variable.to_string_lossy().to_uppercase();
            if upper.starts_with("AWS_") || upper.ends_with("_PROXY") {
                command.env_remove(variable);
            }
        }
        command
            .envs(self.variables.clone())
            .env("JBOD_CONFIG_DIR", self.path("pools"));
        command
            .current_dir(self.folder.path())
            .args(words.split_whitespace());
        command
    }

    /// `words` may end in `< FILE`.
    pub fn jbodadm(&self, words: &str) -> Command {
        let (words, input) = words.split_once(" < ").unwrap_or((words, "/dev/null"));
        let mut command = self.command("jbodadm", words);
        command.stdin(File::open(self.path(input)).unwrap());
        command
    }

    #[track_caller]
    pub fn run(&self, words: &str) -> String {
        succeeds(&mut self.jbodadm(words))
    }

    #[track_caller]
    pub fn refuses(&self, words: &str, cause: &str) {
        let message = fails(&mut self.jbodadm(words));
        assert!(message.contains(cause), "{words}: {message}");
    }

    /// Sends to the file `name`, and returns its bytes.
    #[track_caller]
    pub fn send(&self, words: &str, name: &str) -> Vec<u8> {
        let output = File::create(self.path(name)).unwrap();
        succeeds(self.jbodadm(&format!("send {words}")).stdout(output));
        fs::read(self.path(name)).unwrap()
    }

    #[track_caller]
    pub fn mount(&self, volume: &str) -> Mount {
        let point = MountPoint::create();
        let mut process = Process::start(
            self.command("cachefs", &format!("mount {volume}"))
                .arg(point.path()),
        );
        process.wait_for("the file system is mounted", |_| point.is_mounted());
        Mount { process, point }
    }
}

pub fn contains(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}
