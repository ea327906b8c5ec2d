//! Paths as people type them, and the two kinds of refusal.

use std::io::Write;
use std::os::unix::fs::symlink;
use std::process::Command;

use jbod_tests::closed_pipe;

use crate::*;

const USAGE: &str = "Usage: CachingFileSystem rootdir mountdir numberOfBlocks fOld fNew\n";

fn refusal(command: &mut Command) -> (String, String) {
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{command:?}");
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (text(output.stdout), text(output.stderr))
}

#[test]
fn each_mistake_prints_the_usage_alone_and_mounts_nothing() {
    let (root, point) = (TempDir::new().unwrap(), MountPoint::create());
    symlink(point.path(), root.path().join("mnt")).unwrap();
    File::create(root.path().join("file"))
        .and_then(|mut file| file.write_all(b"x"))
        .unwrap();
    let mistakes = "|. mnt 10 0.3|. mnt 10 0.3 0.3 x|none mnt 10 0.3 0.3|. none 10 0.3 0.3|\
        file mnt 10 0.3 0.3|. mnt 0 0.3 0.3|. mnt -4 0.3 0.3|. mnt 2.5 0.4 0.4|. mnt 10x 0.3 0.3|\
        . mnt 10 1.1 0.3|. mnt 10 0.3 -0.1|. mnt 10 nan 0.3|. mnt 10 0.09 0.3|. mnt 10 0.3 0|\
        . mnt 10 0.5 0.51";
    for arguments in mistakes.split('|') {
        let mut command = program("CachingFileSystem");
        command
            .current_dir(&root)
            .args(arguments.split_whitespace());
        let (stdout, stderr) = refusal(&mut command);
        assert_eq!(stdout, USAGE, "{arguments}");
        assert_eq!(stderr.lines().count(), 1, "{stderr}");
        assert!(!point.is_mounted() && !root.path().join(LOG).exists());
    }
}

#[test]
fn any_other_failure_is_a_system_error() {
    let (root, point) = (TempDir::new().unwrap(), MountPoint::create());
    fs::create_dir(root.path().join(LOG)).unwrap();
    for place in [point.path(), &root.path().join(LOG)] {
        let mut command = program("CachingFileSystem");
        command.args([
            root.path(),
            place,
            "9".as_ref(),
            ".5".as_ref(),
            ".5".as_ref(),
        ]);
        let (stdout, stderr) = refusal(&mut command);
        assert!(stdout.is_empty() && stderr.starts_with("System Error: "));
        assert!(!point.is_mounted());
    }
}

#[test]
fn paths_may_be_relative_with_spaces_other_scripts_and_slashes() {
    if !has_fuse() {
        return;
    }
    let point = MountPoint::named("мой диск");
    let home = point.path().parent().unwrap();
    fs::create_dir(home.join("写 真")).unwrap();
    fs::write(home.join("写 真/é"), "shown").unwrap();
    let mut command = program("CachingFileSystem");
    command.args(["写 真//", "./мой диск/", "10", "0.5", "0.5"]);
    succeeds(
        command
            .current_dir(home)
            .stdout(closed_pipe())
            .stderr(closed_pipe()),
    );
    assert_eq!(fs::read(point.path().join("é")).unwrap(), b"shown");
    point.unmount();
}

#[test]
fn output_into_a_closed_pipe_ends_quietly() {
    for (argument, code, complaints) in [("--help", 0, 0), ("--version", 0, 0), ("alone", 1, 1)] {
        let mut command = program("CachingFileSystem");
        let output = command
            .arg(argument)
            .stdout(closed_pipe())
            .output()
            .unwrap();
        let lines = String::from_utf8_lossy(&output.stderr).lines().count();
        assert_eq!((output.status.code(), lines), (Some(code), complaints));
    }
}
