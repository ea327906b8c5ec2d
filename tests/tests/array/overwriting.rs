//! `import` over a volume that is not blank.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::FromRawFd;
use std::os::unix::process::CommandExt;
use std::ptr::null_mut;

use jbod_tests::{noise, succeeds};

use crate::Site;

/// The user's end of a new terminal, and the program's.
fn terminal() -> (File, File) {
    let (mut user, mut program) = (0, 0);
    // SAFETY: the pointers are valid or null, and the new descriptors have no other owner.
    unsafe {
        let made = libc::openpty(&mut user, &mut program, null_mut(), null_mut(), null_mut());
        assert_eq!(made, 0);
        (File::from_raw_fd(user), File::from_raw_fd(program))
    }
}

fn site_with_volume() -> Site {
    let site = Site::start(0, "", &[]);
    succeeds(&mut site.jbodadm(["create", "local:v", "--size", "8M"]));
    fs::write(site.path("new.img"), noise(2, 9000)).unwrap();
    site
}

#[test]
fn a_script_is_warned_unless_the_volume_is_blank_or_it_passes_force() {
    let site = site_with_volume();
    for (flag, warns) in [(None, false), (None, true), (Some("--force"), false)] {
        let mut import = site.jbodadm(["import", "local:v", "new.img"]);
        let output = import.args(flag).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success(), "{said}");
        assert_eq!(said.contains("local:v is not blank"), warns, "{said}");
        assert_eq!(said.lines().count(), usize::from(warns));
    }
    site.assert_holds("local:v", &noise(2, 9000));
}

#[test]
fn on_a_terminal_only_a_yes_overwrites_even_if_the_image_is_standard_input() {
    let site = site_with_volume();
    for file in ["new.img", "-"] {
        site.import("local:v", &noise(1, 9000));
        for (answer, seed) in [("\n", 1), ("no\n", 1), ("\x04", 1), ("Y\n", 2)] {
            let (mut user, terminal) = terminal();
            let input = match file {
                "-" => File::open(site.path("new.img")),
                _ => terminal.try_clone(),
            };
            let mut import = site.jbodadm(["import", "local:v", file]);
            import.stdin(input.unwrap()).stderr(terminal);
            // SAFETY: two system calls, which are safe after a fork.
            unsafe {
                import.pre_exec(|| {
                    libc::setsid();
                    libc::ioctl(2, libc::TIOCSCTTY as _, 0);
                    Ok(())
                })
            };
            user.write_all(answer.as_bytes()).unwrap();
            assert_eq!(import.output().unwrap().status.success(), seed == 2);
            site.assert_holds("local:v", &noise(seed, 9000));
        }
    }
}
