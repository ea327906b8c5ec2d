//! Finds the workspace's programs, built from the sources as they are now.

use std::collections::BTreeSet;
use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Mutex, PoisonError};

/// The top of the checkout.
pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// A command that runs one of our programs. `JBOD_BIN_DIR` names a folder of prebuilt ones.
pub fn program(name: &str) -> Command {
    let dir = env::var_os("JBOD_BIN_DIR").map_or_else(|| build(name), PathBuf::from);
    let mut command = Command::new(dir.join(name));
    command.stdin(Stdio::null()).env_remove("RUST_LOG");
    command
}

/// Runs a command that must exit with 0, and returns its standard output.
#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success(),
        "{command:?}: {}\n{stdout}{stderr}",
        output.status
    );
    stdout
}

/// Runs a command that must refuse, without a panic or a signal, and returns its standard error.
#[track_caller]
pub fn fails(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    let refused = !matches!(output.status.code(), None | Some(0 | 101));
    assert!(refused, "{command:?}: {}\n{stderr}", output.status);
    stderr
}

/// An output whose reader has left.
pub fn closed_pipe() -> Stdio {
    std::io::pipe().unwrap().1.into()
}

/// Cargo builds no other package's programs for a test, so the test asks for them.
fn build(name: &str) -> PathBuf {
    static BUILT: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    let this_test = env::current_exe().unwrap();
    let dir = this_test.ancestors().nth(2).unwrap();
    let mut built = BUILT.lock().unwrap_or_else(PoisonError::into_inner);
    if !built.contains(name) {
        let file_name = this_test.file_name().unwrap().to_str().unwrap();
        let (test_name, _hash) = file_name.rsplit_once('-').unwrap();
        let mut cargo = Command::new(env!("CARGO"));
        // Naming a test gives dependencies the features that `cargo test --workspace` gave them.
        cargo.args([
            "build",
            "--quiet",
            "--workspace",
            "--bin",
            name,
            "--test",
            test_name,
        ]);
        cargo.arg("--target-dir").arg(dir.parent().unwrap());
        if dir.ends_with("release") {
            cargo.arg("--release");
        }
        // Build scripts that watch these would run again.
        for (variable, _) in env::vars_os() {
            let text = variable.to_string_lossy();
            if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
                cargo.env_remove(&variable);
            }
        }
        succeeds(cargo.current_dir(repository()));
        built.insert(name.to_owned());
    }
    dir.to_owned()
}
